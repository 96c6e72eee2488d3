"""Bent cuts and Hessians, against CVXPY's own values."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

from cvxsubgrad.graph.kinks import NearKinks
from cvxsubgrad.graph.quadratics import Hessian, diagonal_curvature
from cvxsubgrad.graph.sites import kinked_nodes
from tests.graph.checks import ROUNDING, Compiled

RNG = np.random.default_rng(0)
A, B, WEIGHTS = RNG.standard_normal((60, 4)), RNG.standard_normal(60), RNG.random(60)
X = cp.Variable(4)
ERRORS = A @ X - B
DRAWDOWNS = cp.cummax(cp.cumsum(ERRORS)) - cp.cumsum(ERRORS)
TABLE = cp.reshape(ERRORS, (20, 3), order="F")

# All kinks of these are hinges, so a cut that holds them all is the function itself.
PIECEWISE_LINEAR = {
    "norm1": cp.norm1(ERRORS),
    "weighted": (WEIGHTS * (WEIGHTS > 0.3)) @ cp.abs(ERRORS),
    "hinge": cp.sum(cp.pos(ERRORS)) + 3 * cp.norm1(X),
    "quantile": cp.sum(cp.maximum(0.9 * ERRORS, -0.1 * ERRORS)),
    "minimum": -cp.sum(cp.minimum(A @ X, B)),
    "largest": 2 * cp.sum_largest(ERRORS, 7),
    "fractional": cp.sum_largest(ERRORS, 7.25),
    "two_tails": cp.sum_largest(ERRORS[:30], 5) - 3 * cp.sum_smallest(ERRORS[30:], 9),
    "columns": WEIGHTS[:3] @ cp.norm1(TABLE, axis=0),
}
PEAKS = {
    "mean_drawdown": cp.sum(DRAWDOWNS),
    "some_peaks": (WEIGHTS * (WEIGHTS > 0.5)) @ cp.cummax(ERRORS),
    "peaks_by_row": cp.sum(cp.cummax(TABLE, axis=1)),
}
NESTED = {
    "dead_zone": cp.sum(cp.pos(cp.abs(ERRORS) - 0.5)),
    "largest_sizes": cp.sum_largest(cp.abs(ERRORS), 9),
    "abs_of_convex": cp.norm1(cp.square(ERRORS)),
    "floored_squares": cp.sum(cp.maximum(cp.square(ERRORS), 1)),
    "squared_norm": cp.square(cp.norm1(ERRORS)),
    "three_pieces": cp.sum(cp.maximum(ERRORS, -ERRORS, 0.5)) + cp.norm1(X),
    "least_of_three": -cp.sum(cp.minimum(ERRORS, -2 * ERRORS, -0.5)),
    "drawdown_tail": cp.sum_largest(DRAWDOWNS, 9),
    "drawdown_excess": cp.sum(cp.pos(DRAWDOWNS - 2)),
    "largest_drawdown": cp.max(DRAWDOWNS),
    "squared_drawdowns": cp.sum_squares(cp.pos(DRAWDOWNS)),
    "peaks_by_column": cp.sum(cp.cummax(TABLE, axis=0)),
    "peaks_of_sizes": cp.sum(cp.cummax(cp.abs(ERRORS))),
    "peaks_in_two_tails": cp.sum_largest(DRAWDOWNS, 9) + cp.sum_largest(DRAWDOWNS[20:], 3.5),
    "shared": cp.sum(sizes := cp.abs(ERRORS)) + 5 * cp.sum(cp.pos(sizes - 1)),
}


def near_kinks(compiled, x, step):
    return NearKinks(compiled(x), 0, compiled(x + step), kinked_nodes(compiled.oracle), [])


def highest(cut, x):
    """The bent cut at x: the highest of its flat cuts, found by a linear program."""
    heights = cut.margins + cut.hinges @ (x - cut.x)
    shares = cut.sides
    if len(heights):
        tied = {"A_eq": cut.ties.T, "b_eq": cut.sides @ cut.ties} if cut.ties.size else {}
        shares = optimize.linprog(-heights, bounds=(0, 1), **tied).x
    value, slope, _ = cut.flattened(shares)
    return value + slope @ (x - cut.x)


@pytest.mark.parametrize("name", PIECEWISE_LINEAR)
@pytest.mark.parametrize("start", [np.zeros(4), RNG.standard_normal(4)], ids=["origin", "random"])
def test_cut_with_every_kink_is_the_function(name, start):
    compiled, rng = Compiled(PIECEWISE_LINEAR[name]), np.random.default_rng(1)
    cut = near_kinks(compiled, start, rng.standard_normal(4)).cut(np.inf)
    for x in 3 * rng.standard_normal((5, 4)):
        assert highest(cut, x) == pytest.approx(compiled.expected(x)[0], rel=ROUNDING)


@pytest.mark.parametrize("name", PIECEWISE_LINEAR)
def test_cut_with_the_nearest_kinks_is_exact_nearby(name):
    compiled, rng = Compiled(PIECEWISE_LINEAR[name]), np.random.default_rng(2)
    start, step = rng.standard_normal(4), 0.2 * rng.standard_normal(4)
    cut, expected = near_kinks(compiled, start, step).cut(2.0), compiled.expected(start + step)[0]
    assert 0 < len(cut.margins) < 45
    assert highest(cut, start + step) == pytest.approx(expected, rel=ROUNDING)


@pytest.mark.parametrize("name", [*PEAKS, "drawdown_tail", "drawdown_excess"])
@pytest.mark.parametrize("seed", range(4))
def test_cut_with_the_rivals_to_the_peaks_is_exact_nearby(name, seed):
    compiled, rng = Compiled((PEAKS | NESTED)[name]), np.random.default_rng(seed)
    start, step = 0.3 * rng.standard_normal(4), 0.1 * rng.standard_normal(4)
    cut, expected = near_kinks(compiled, start, step).cut(3.0), compiled.expected(start + step)[0]
    assert highest(cut, start + step) == pytest.approx(expected, rel=ROUNDING)


@pytest.mark.parametrize("name", PIECEWISE_LINEAR | PEAKS | NESTED)
@pytest.mark.parametrize("horizon", [1.0, np.inf])
def test_no_choice_of_shares_passes_the_function(name, horizon):
    compiled, rng = Compiled((PIECEWISE_LINEAR | PEAKS | NESTED)[name]), np.random.default_rng(3)
    cut = near_kinks(compiled, rng.standard_normal(4), rng.standard_normal(4)).cut(horizon)
    for length in (0.1, 1.0, 30.0):
        for x in cut.x + length * rng.standard_normal((4, 4)):
            # The highest shares without regard to the ties or the limits, which must be restored.
            value, slope, _ = cut.flattened(3 * np.sign(cut.margins + cut.hinges @ (x - cut.x)))
            ceiling = compiled.expected(x)[0]
            ceiling += ROUNDING * abs(ceiling)
            assert value + slope @ (x - cut.x) <= ceiling
            assert highest(cut, x) <= ceiling


def test_mean_curvature_of_many_kinks_is_twice_the_density_of_the_errors():
    rng = np.random.default_rng(4)
    data, errors = rng.standard_normal((100_000, 4)) * [1, 2, 3, 4], rng.uniform(-1, 1, 100_000)
    near = near_kinks(Compiled(cp.norm1(data @ X - errors)), np.zeros(4), np.full(4, 0.01))
    rows = np.vstack(list(near.curvature(1.0, 4_000, 1.0))) / [1, 2, 3, 4]
    np.testing.assert_allclose(rows.T @ rows / 100_000, np.eye(4), atol=0.1)


FACTOR = RNG.standard_normal((3, 4))
GRAM, SCALES = FACTOR.T @ FACTOR, np.array([1.0, 0.0, 2.0, 5.0])
HESSIANS = {
    "ridge": (3 * cp.sum_squares(X - 1), 6 * np.eye(4)),
    "parameter": (cp.Parameter(nonneg=True, value=2) * cp.sum_squares(X), 4 * np.eye(4)),
    "squares": (SCALES @ cp.square(X), np.diag(2 * SCALES)),
    "over_a_constant": (cp.quad_over_lin(FACTOR @ X + 1, 4), GRAM / 2),
    "form": (cp.quad_form(X, GRAM), 2 * GRAM),
    "concave_form": (-cp.quad_form(X + 2, -GRAM), 2 * GRAM),
    "over_a_variable": (cp.quad_over_lin(X[:3], X[3]), np.zeros((4, 4))),
    "fourth_power": (cp.sum(cp.power(X, 4)), np.zeros((4, 4))),
    "one_sided": (cp.sum_squares(cp.pos(X)), np.zeros((4, 4))),
}


@pytest.mark.parametrize("name", HESSIANS)
def test_hessian_is_that_of_exactly_quadratic_terms_only(name):
    term, expected = HESSIANS[name]
    terms, is_diagonal = [Compiled(term).oracle], not np.triu(expected, 1).any()
    with np.errstate(all="ignore"):
        hessian, diagonal = Hessian.of(terms, 4), diagonal_curvature(terms, 4)
    np.testing.assert_allclose(hessian.times(np.eye(4)), expected, atol=ROUNDING)
    np.testing.assert_allclose(hessian.along(np.eye(4)), expected, atol=ROUNDING)
    np.testing.assert_allclose(diagonal, is_diagonal * np.diag(expected), atol=ROUNDING)
