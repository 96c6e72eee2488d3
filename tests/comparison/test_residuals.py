"""Each residual has its closed form on an answer that is wrong on purpose."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from cvxsubgrad.analysis import cones, kkt, solvers


@pytest.fixture(params=[solvers.minimum_by_clarabel, solvers.minimum_by_cuts])
def residuals(request):
    def measure(problem, value, duals, gp=False):
        problem.variables()[0].save_value(np.array(value))
        minimisers = [partial(request.param, time_limit=None)]
        return kkt.measure(problem, [np.array(dual) for dual in duals], gp, minimisers)[0]

    return measure


@pytest.fixture(params=["minimise", "maximise"])
def kinked(request):
    """The optimum is x = 1, where any dual from 0 to 1 is right."""
    x = cp.Variable()
    cost = cp.abs(x - 1) + 2
    return cp.Problem(
        cp.Minimize(cost) if request.param == "minimise" else cp.Maximize(-cost), [x <= 1]
    )


@pytest.mark.parametrize("dual", [0.0, 0.4, 1.0])
def test_every_multiplier_of_a_kink_is_stationary(residuals, kinked, dual):
    assert residuals(kinked, 1.0, [dual]).satisfied


def test_stationarity_is_the_fall_of_the_lagrangian_over_the_box(residuals, kinked):
    found = residuals(kinked, 1.0, [1.5])
    assert found.stationarity == pytest.approx(0.5, abs=1e-6)
    assert (found.primal, found.dual, found.complementarity) == (0, 0, 0)
    assert not found.satisfied


@pytest.mark.parametrize(
    ("x", "dual", "name", "expected"),
    [(1.25, 0.0, "primal", 0.25), (1.0, -0.5, "dual", 0.5), (0.5, 1.0, "complementarity", 0.5)],
)
def test_each_other_residual(residuals, kinked, x, dual, name, expected):
    found = residuals(kinked, x, [dual])
    assert getattr(found, name) == expected
    assert not found.satisfied


def test_an_attribute_is_checked_and_needs_no_multiplier(residuals):
    x = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(x + 1), [x <= 1])
    assert residuals(problem, 0.0, [0.0]).satisfied
    assert residuals(problem, -0.5, [0.0]).primal == 0.5


def test_a_large_constant_does_not_hide_a_wrong_dual(residuals):
    x = cp.Variable()
    assert not residuals(cp.Problem(cp.Minimize(x + 1e6), [x >= 1]), 1.0, [0.5]).satisfied


def test_a_wrong_dual_of_a_geometric_program(residuals):
    x = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x**2), [x >= 2])
    assert residuals(problem, 2.0, [2.0], gp=True).satisfied
    assert residuals(problem, 2.0, [1.5], gp=True).stationarity == pytest.approx(0.5, abs=1e-6)


@np.errstate(all="ignore")
def test_dual_cones_are_not_the_cones_themselves():
    v = cp.Variable(3)
    for constraint, inside, outside in [
        (cp.ExpCone(v[0], v[1], v[2]), [-1, 0, 0.4], [1, 1, 3]),
        (cp.PowCone3D(v[0], v[1], v[2], 0.5), [1, 1, 1.9], [1, 1, 2.1]),
    ]:
        distances = [
            cones.outside_dual_cone(constraint, cones.dual_parts(constraint, dual))
            for dual in (inside, outside)
        ]
        assert distances[0] == 0 < distances[1]
