"""Models built piece by piece in Python loops, and large sparse ones."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.compare import (
    METHOD,
    assert_close_duals,
    assert_dual,
    assert_optimal,
    assert_same_answer,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")

# Twice Python's recursion limit, so that a walk which recurses once per piece fails.
PIECES = 2000

# A hundred times the sparse model's data, and under a hundredth of one dense n x n matrix.
SPARSE_MEMORY_LIMIT = 500e6


def test_thousands_of_added_terms():
    points = np.random.default_rng(0).standard_normal(PIECES)
    x, cost = cp.Variable(), 0
    for point in points:
        cost += cp.abs(x - point)
    problem = cp.Problem(cp.Minimize(cost))
    problem.solve(method=METHOD)
    assert_optimal(problem, np.abs(points - np.median(points)).sum())


def test_thousands_of_scalar_variables():
    rng = np.random.default_rng(1)
    prices, floors = rng.uniform(1, 2, (2, PIECES))
    amounts = [cp.Variable() for _ in range(PIECES)]
    cost = sum(price * amount for price, amount in zip(prices, amounts, strict=True))
    constraints = [amount >= floor for amount, floor in zip(amounts, floors, strict=True)]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(method=METHOD)
    assert_optimal(problem, prices @ floors)
    for constraint, price in zip(constraints, prices, strict=True):
        assert_dual(constraint, price)


def test_thousands_of_constraints_keep_their_own_duals():
    """Planted: the first five rows are active at x = 1, with multipliers 1 to 5."""
    rng = np.random.default_rng(2)
    A = rng.standard_normal((PIECES, 5))
    b = A.sum(axis=1) + np.r_[np.zeros(5), rng.uniform(0.5, 2, PIECES - 5)]
    multipliers = np.r_[1:6, np.zeros(PIECES - 5)]
    order = rng.permutation(PIECES)
    x = cp.Variable(5)
    problem = cp.Problem(cp.Maximize(multipliers @ A @ x), [A[i] @ x <= b[i] for i in order])
    problem.solve(method=METHOD)
    assert_optimal(problem, multipliers @ b)
    duals = [constraint.dual_value for constraint in problem.constraints]
    assert_close_duals(duals, multipliers[order])


def test_constraints_of_several_forms_interleaved():
    def build():
        rng = np.random.default_rng(3)
        x, constraints = cp.Variable(6), []
        for _ in range(50):
            constraints.append(cp.norm(x - 0.3 * rng.standard_normal(6)) <= 2.3)
            constraints.append(rng.standard_normal(6) @ x <= rng.uniform(1.5, 3))
            constraints.append(cp.norm1(rng.standard_normal((rng.integers(1, 4), 6)) @ x) <= 4)
        return cp.Problem(cp.Maximize(cp.sum(x)), constraints)

    problem = build()
    problem.solve(method=METHOD)
    assert_same_answer(problem, build())


def test_state_carried_through_a_loop():
    """Each step nests the expression two levels deeper."""
    u, state = cp.Variable(60), 0
    for step in range(60):
        state = 0.98 * state + u[step]
    problem = cp.Problem(cp.Minimize(cp.norm(u)), [state == 1])
    problem.solve(method=METHOD)
    assert_optimal(problem, 1 / np.linalg.norm(0.98 ** np.arange(60)))


def test_one_subexpression_shared_by_many_constraints():
    x = cp.Variable(4)
    distance = cp.norm(x - 1)
    limits = [distance <= radius for radius in np.linspace(3, 1, 200)]
    problem = cp.Problem(cp.Maximize(cp.sum(x)), limits)
    problem.solve(method=METHOD)
    assert_optimal(problem, 6)
    assert_dual(limits[-1], 2)


def test_large_sparse_model_forms_no_dense_matrix():
    """Planted: the linear term makes the gradient vanish at a point inside the orthant."""
    n = 100_000
    D = sp.diags_array([2.0, -0.5], offsets=[0, 1], shape=(n, n), format="csr")
    image = D @ np.random.default_rng(4).uniform(1, 2, n)
    x = cp.Variable(n, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(D @ x) - 2 * (D.T @ image) @ x))
    tracemalloc.start()
    try:
        problem.solve(method=METHOD)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert_optimal(problem, -image @ image)
    assert peak < SPARSE_MEMORY_LIMIT
