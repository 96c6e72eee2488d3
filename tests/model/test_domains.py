"""An atom's domain is part of the model, whether or not the user states it."""

import cvxpy as cp
import numpy as np
import pytest

from tests.support.compare import METHOD, assert_agrees_with_clarabel, assert_dual, assert_optimal

PRICES = np.array([0.5, 1.0, 2.0, 4.0])

CONVEX_ON_POSITIVES = {
    "log": lambda x: -cp.sum(cp.log(x)),
    "log1p": lambda x: -cp.sum(cp.log1p(x)),
    "sqrt": lambda x: -cp.sum(cp.sqrt(x)),
    "entr": lambda x: -cp.sum(cp.entr(x)),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x)),
    "kl_div": lambda x: cp.sum(cp.kl_div(x, 2)),
    "rel_entr": lambda x: cp.sum(cp.rel_entr(2, x)),
    "geo_mean": lambda x: -8 * cp.geo_mean(x),
    "harmonic_mean": lambda x: -8 * cp.harmonic_mean(x),
    "quad_over_lin": lambda x: 20 * cp.quad_over_lin(x[1:] - 3, x[0]),
    "log_det": lambda x: -cp.log_det(cp.diag(x) + 0.1),
}


@pytest.mark.parametrize("name", CONVEX_ON_POSITIVES)
@pytest.mark.parametrize("start", [None, -5.0], ids=["no start", "start outside"])
def test_optimum_inside_the_domain(name, start):
    def build():
        x = cp.Variable(4, value=None if start is None else np.full(4, start))
        cost = CONVEX_ON_POSITIVES[name](x) + PRICES @ x
        return cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 6])

    assert_agrees_with_clarabel(build)


def test_thin_domain_far_from_the_origin():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x - 1000) + cp.log(1000.01 - x))))
    problem.solve(method=METHOD)
    assert_optimal(problem, 6 * np.log(0.005))


def test_domain_of_a_constraint_that_is_otherwise_slack():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [cp.sqrt(x - 2) >= -1])
    problem.solve(method=METHOD)
    assert_optimal(problem, 2)


@pytest.mark.parametrize("exponent", [3, 1.5, 5])
def test_odd_and_fractional_powers_keep_their_argument_nonnegative(exponent):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x**exponent) + cp.sum_squares(x + 1)))
    problem.solve(method=METHOD)
    assert_optimal(problem, 2)


def test_even_power_has_no_domain():
    x = cp.Variable()
    limit = x <= -2
    problem = cp.Problem(cp.Minimize(x**4), [limit])
    problem.solve(method=METHOD)
    assert_optimal(problem, 16)
    assert_dual(limit, 32)


def test_lambda_max_makes_its_argument_symmetric():
    X = cp.Variable((2, 2))
    problem = cp.Problem(cp.Minimize(cp.lambda_max(X)), [cp.diag(X) == 1, X[0, 1] == 2])
    problem.solve(method=METHOD)
    assert_optimal(problem, 3)


@pytest.mark.parametrize(
    ("atom", "optimum"), [(cp.sqrt, np.sqrt(2)), (cp.entr, np.log(2))], ids=["sqrt", "entr"]
)
def test_optimum_on_the_edge_where_the_slope_is_infinite(atom, optimum):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.sum(atom(x))), [cp.sum(x) == 1, x[0] <= 0])
    problem.solve(method=METHOD)
    assert_optimal(problem, optimum)


def test_optimum_within_rounding_of_the_edge():
    """The optimal weights are proportional to exp(-cost), so the last is about 1e-26."""
    cost = np.array([1.0, 2.0, 20.0, 60.0])
    x = cp.Variable(4)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x)) - cost @ x), [cp.sum(x) == 1])
    problem.solve(method=METHOD)
    assert_optimal(problem, np.log(np.exp(-cost).sum()))


def test_exponential_that_overflows_at_the_start():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(800 - x) + x)))
    problem.solve(method=METHOD)
    assert_optimal(problem, 1602)
