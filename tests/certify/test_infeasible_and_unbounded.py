"""A problem without an optimum is named as such, and no other problem is."""

import cvxpy as cp
import numpy as np
import pytest

from tests.catalogue import finance, statistics
from tests.support.compare import METHOD, assert_optimal

A = np.random.default_rng(0).standard_normal((60, 3))

INFEASIBLE = {
    "crossed bounds": lambda x: [x >= 1, x <= 0],
    "inconsistent equalities": lambda x: [cp.sum(x) == 1, 2 * cp.sum(x) == 3],
    "simplex out of reach": lambda x: [x >= 0.5, cp.sum(x) == 1],
    "many half-spaces": lambda x: [A @ x <= -1],
    "disjoint balls": lambda x: [cp.norm(x - 2) <= 1, cp.norm(x + 2) <= 1],
    "negative norm": lambda x: [cp.norm1(x) <= -1],
    "residual too small": lambda x: [cp.norm_inf(A @ x - 1) <= 0.5],
    "outside a domain": lambda x: [cp.sum(cp.log(x)) >= -50, x[0] <= -1],
    "second-order cone": lambda x: [cp.SOC(x[0], x[1:]), x[0] <= -1],
    "semidefinite cone": lambda x: [cp.diag(x) + np.ones((3, 3)) >> 0, cp.sum(x) <= -4],
    "exponential cone": lambda x: [cp.ExpCone(x[0], x[1], x[2]), x[2] <= -1],
    "narrowly": lambda x: [cp.norm(x) <= 1, x[0] >= 1.001],
    "no variable": lambda x: [x >= 0, cp.Constant(2) <= 1],
    "runaway objective": lambda x: [x[0] >= 1, x[0] <= 0],
    "runaway objective, nonlinear": lambda x: [cp.square(x[0]) <= 1, cp.abs(x[0] - 5) <= 1],
}

# Each is a convex cost and its constraints.
UNBOUNDED = {
    "no constraints": lambda x: (cp.sum(x), []),
    "orthant": lambda x: (x[0] - x[1], [x >= 0]),
    "subspace": lambda x: (x[0], [cp.sum(x) == 1]),
    "many half-spaces": lambda x: (cp.sum(x), [np.abs(A) @ x <= 1]),
    "penalty too weak": lambda x: (cp.norm1(x) - 2 * x[0], []),
    "singular quadratic": lambda x: (cp.sum_squares(x[:2] - 1) + x[2], []),
    "cylinder": lambda x: (x[2], [cp.norm(x[:2] - 4) <= 1]),
    "second-order cone": lambda x: (x[1] - 0.5 * x[0], [cp.SOC(x[0], x[1:])]),
    "semidefinite cone": lambda x: (-cp.sum(x), [cp.diag(x) >> np.ones((3, 3))]),
    "log_sum_exp": lambda x: (cp.log_sum_exp(x), []),
    "gentle slope": lambda x: (1e-8 * cp.sum(x), [x <= 1]),
}

SENSES = [pytest.param(cp.Minimize, 1, id="minimize"), pytest.param(cp.Maximize, -1, id="maximize")]


@pytest.mark.parametrize("name", INFEASIBLE)
@pytest.mark.parametrize(("sense", "sign"), SENSES)
def test_infeasible(name, sense, sign):
    x = cp.Variable(3)
    problem = cp.Problem(sense(cp.sum(x)), INFEASIBLE[name](x))
    assert problem.solve(method=METHOD) == sign * np.inf
    assert problem.status == cp.INFEASIBLE
    assert x.value is None


@pytest.mark.parametrize("name", UNBOUNDED)
@pytest.mark.parametrize(("sense", "sign"), SENSES)
def test_unbounded(name, sense, sign):
    x = cp.Variable(3)
    cost, constraints = UNBOUNDED[name](x)
    problem = cp.Problem(sense(sign * cost), constraints)
    assert problem.solve(method=METHOD) == -sign * np.inf
    assert problem.status == cp.UNBOUNDED
    assert x.value is None


def test_attribute_against_a_constraint():
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [cp.sum(x) <= -1])
    problem.solve(method=METHOD)
    assert problem.status == cp.INFEASIBLE


def test_infeasible_geometric_program():
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.sum(x) <= 1, cp.prod(x) >= 1])
    problem.solve(method=METHOD, gp=True)
    assert problem.status == cp.INFEASIBLE


def test_infeasible_quasiconvex_problem():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(x[0] / (x[1] + 1)), [cp.norm(x) <= 1, x[0] >= 2])
    problem.solve(method=METHOD, qcp=True)
    assert problem.status == cp.INFEASIBLE


def test_distant_feasible_set_is_not_infeasible():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [cp.norm(x - 1e6) <= 1e3])
    problem.solve(method=METHOD)
    assert_optimal(problem, 1e6 - 1e3)


def test_long_slope_is_not_unbounded():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.maximum(-x, x - 2e7)))
    problem.solve(method=METHOD)
    assert_optimal(problem, -1e7)


@pytest.mark.parametrize(
    "build", [finance.kelly_with_drawdown_limit, statistics.logistic_regression_on_cancer]
)
def test_hitting_a_limit_is_neither(build):
    problem = build()
    with pytest.warns(Warning):
        problem.solve(method=METHOD, max_iters=1)
    assert problem.status == cp.USER_LIMIT
