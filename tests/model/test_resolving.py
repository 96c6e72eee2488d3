"""Solving again, after a change, with another solver, or in another thread."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import cvxpy as cp
import numpy as np
import pytest

from tests.catalogue import finance, statistics
from tests.support.compare import METHOD, assert_dual, assert_optimal, assert_same_answer
from tests.support.reference import solve_with_clarabel

RNG = np.random.default_rng(0)
START = {
    "A": RNG.standard_normal((40, 6)),
    "b": 3 * RNG.standard_normal(40),
    "penalty": 1.0,
    "radius": 0.5,
    "floor": -0.2,
    "total": 0.3,
}

# Each sequence moves the optimum both up and down, so a stale bound or cut shows either way.
CHANGES = {
    "A": [RNG.standard_normal((40, 6)), 100 * START["A"], START["A"]],
    "b": [10 * START["b"], 0.1 * START["b"]],
    "penalty": [20.0, 0.0, 3.0],
    "radius": [0.2, 5.0, 0.3],
    "floor": [0.04, -3.0, 0.0],
    "total": [1.1, -0.5],
}


def parametrised_fit(values):
    A, b = cp.Parameter((40, 6), "A"), cp.Parameter(40, "b")
    penalty = cp.Parameter(name="penalty", nonneg=True)
    radius, floor, total = (cp.Parameter(name=name) for name in ("radius", "floor", "total"))
    x = cp.Variable(6)
    constraints = [cp.norm(x) <= radius, x >= floor, cp.sum(x) == total]
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b) + penalty * cp.norm1(x)), constraints)
    for name, value in values.items():
        problem.param_dict[name].value = value
    return problem


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("warm_start", [True, False])
def test_changed_parameter(name, warm_start):
    problem = parametrised_fit(START)
    problem.solve(method=METHOD)
    for value in CHANGES[name]:
        problem.param_dict[name].value = value
        problem.solve(method=METHOD, warm_start=warm_start)
        assert_same_answer(problem, parametrised_fit(START | {name: value}))


def test_parameter_changed_in_place():
    target, x = cp.Parameter(3, value=np.full(3, 2.0)), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - target)), [x <= 1])
    problem.solve(method=METHOD)
    target.value[0] = 6.0
    problem.solve(method=METHOD)
    assert_optimal(problem, 7)


def test_from_optimal_to_infeasible_to_unbounded_and_back():
    slope, limit = cp.Parameter(), cp.Parameter()
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(slope * x[0]), [x[0] >= 1, cp.abs(x[1]) <= limit])
    for slope.value, limit.value, status in [
        (2.0, 1.0, cp.OPTIMAL),
        (2.0, -1.0, cp.INFEASIBLE),
        (-2.0, 1.0, cp.UNBOUNDED),
        (3.0, 1.0, cp.OPTIMAL),
    ]:
        problem.solve(method=METHOD)
        assert problem.status == status
    assert_optimal(problem, 3)
    assert_dual(problem.constraints[0], 3)


def test_parameter_in_a_geometric_program():
    area, sides = cp.Parameter(pos=True), cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum(sides)), [cp.prod(sides) >= area])
    for area.value in (4.0, 100.0, 0.25):
        problem.solve(method=METHOD, gp=True)
        assert_optimal(problem, 2 * np.sqrt(area.value))


def test_parameter_in_a_quasiconvex_problem():
    limit, x = cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(x / (x + 1)), [x <= limit])
    for limit.value in (1.0, 9.0, 0.25):
        problem.solve(method=METHOD, qcp=True)
        assert_optimal(problem, limit.value / (limit.value + 1))


def test_solving_again_after_a_limit():
    problem = statistics.huber_regression_on_diabetes()
    with pytest.warns(Warning):
        problem.solve(method=METHOD, max_iters=1)
    problem.solve(method=METHOD)
    assert_same_answer(problem, statistics.huber_regression_on_diabetes())


def test_alternating_with_another_solver():
    problem = parametrised_fit(START)
    problem.solve(method=METHOD)
    assert solve_with_clarabel(problem) == solve_with_clarabel(parametrised_fit(START))
    assert problem.solver_stats.solver_name == cp.CLARABEL
    problem.solve(method=METHOD)
    assert_same_answer(problem, parametrised_fit(START))


def test_problems_that_share_a_variable_and_a_constraint():
    x = cp.Variable(4)
    ball = cp.norm(x) <= 1
    for weight in (1, -3):
        problem = cp.Problem(cp.Maximize(weight * cp.sum(x)), [ball])
        problem.solve(method=METHOD)
        assert_optimal(problem, 2 * abs(weight))
        assert_dual(ball, 2 * abs(weight))


@pytest.mark.parametrize("subproblems", ["auto", "cvxpy"])
def test_two_problems_in_two_threads(subproblems):
    builders = [finance.mean_absolute_deviation, finance.return_under_volatility_cap]
    problems = [build() for build in builders]
    both_ready = Barrier(2)

    def solve(problem):
        both_ready.wait()
        problem.solve(method=METHOD, subproblems=subproblems)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(solve, problems))
    for problem, build in zip(problems, builders, strict=True):
        assert_same_answer(problem, build())
