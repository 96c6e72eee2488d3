"""Constants work in whatever form people have them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.compare import (
    METHOD,
    assert_agrees_with_clarabel,
    assert_close_duals,
    assert_dual,
    assert_optimal,
    assert_same_answer,
)

RNG = np.random.default_rng(0)
COUNTS = RNG.integers(0, 120, (20, 5)) * (RNG.random((20, 5)) < 0.6)  # squares overflow an int8
TARGET = RNG.uniform(0, 200, 20)
SPARSE_CLASSES = [
    getattr(sp, f"{layout}_{kind}")
    for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
]


def fit(A):
    x = cp.Variable(5)
    cost = cp.norm1(A @ x - TARGET) + 1e-3 * cp.sum_squares(A @ x)
    return cp.Problem(cp.Minimize(cost), [cp.norm_inf(A @ x) <= 60])


@pytest.mark.parametrize("sparse_class", SPARSE_CLASSES, ids=lambda each: each.__name__)
def test_sparse_formats(sparse_class):
    problem = fit(sparse_class(COUNTS))
    problem.solve(method=METHOD)
    assert_same_answer(problem, fit(COUNTS.astype(float)))


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int16, np.int64, np.float32])
def test_narrow_types(dtype, store):
    A = COUNTS.astype(dtype)
    problem = fit(store(A))
    problem.solve(method=METHOD)
    assert_same_answer(problem, fit(A.astype(float)))


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "store",
    [
        pytest.param(np.matrix, id="np.matrix"),
        pytest.param(np.asfortranarray, id="column-major"),
        pytest.param(lambda A: np.repeat(A, 2, axis=1)[:, ::2], id="strided view"),
        pytest.param(lambda A: np.broadcast_to(A, A.shape), id="read-only"),
    ],
)
def test_dense_layouts(store):
    problem = fit(store(COUNTS.astype(float)))
    problem.solve(method=METHOD)
    assert_same_answer(problem, fit(COUNTS.astype(float)))


def test_the_users_data_is_left_unchanged():
    A = COUNTS.astype(float)
    fit(A).solve(method=METHOD)
    np.testing.assert_array_equal(A, COUNTS)


def test_lists():
    x = cp.Variable(3)
    floor = x >= [1, 0, 4]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0, 2, 1])), [floor])
    problem.solve(method=METHOD)
    assert_optimal(problem, 10)
    assert_dual(floor, [2, 0, 6])


def test_sparse_elementwise_factor():
    def build():
        X = cp.Variable((20, 5))
        misfit = cp.sum(cp.abs(cp.multiply(sp.csr_array(COUNTS), X) - sp.coo_array(COUNTS)))
        return cp.Problem(cp.Minimize(misfit), [cp.sum(X, axis=1) <= 2, X >= 0])

    assert_agrees_with_clarabel(build)


def test_sparse_quadratic_form():
    def build():
        x = cp.Variable(8)
        P = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(8, 8), format="csc")
        return cp.Problem(cp.Maximize(np.arange(8) @ x), [cp.quad_form(x, P) <= 1])

    assert_agrees_with_clarabel(build)


@pytest.mark.parametrize("mixing", [np.eye(3), np.tril(np.ones((3, 3)))], ids=["bounds", "rows"])
def test_infinite_limits(mixing):
    x = cp.Variable(3)
    y = mixing @ x
    upper, lower = y <= np.array([1, np.inf, np.inf]), y >= np.array([-np.inf, 5, -np.inf])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - 3)), [upper, lower])
    problem.solve(method=METHOD)
    assert_optimal(problem, 8)
    assert_dual(upper, [4, 0, 0])
    assert_dual(lower, [0, 4, 0])


def test_infinite_limit_on_a_nonlinear_constraint():
    x = cp.Variable(3)
    limit = cp.norm(x) <= np.inf
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 2) + 1), [limit])
    problem.solve(method=METHOD)
    assert_optimal(problem, 1)
    assert limit.dual_value == 0


def test_nonlinear_expressions_of_parameters():
    rate, weights = cp.Parameter(pos=True, value=2.0), cp.Parameter(2, value=[3.0, -4.0])
    x = cp.Variable(2)
    budget = cp.norm(x) <= cp.exp(rate) / rate**2
    problem = cp.Problem(cp.Maximize(cp.sqrt(rate) * (weights @ x) + cp.norm(weights)), [budget])
    problem.solve(method=METHOD)
    assert_optimal(problem, np.sqrt(2) * 5 * np.exp(2) / 4 + 5)
    assert_dual(budget, np.sqrt(2) * 5)


def test_true_constraints_without_a_variable():
    x, stock = cp.Variable(), cp.Parameter(2, value=[1.0, 2.0])
    floor, spare = x >= 2, stock <= 3
    problem = cp.Problem(cp.Minimize(x), [floor, spare, cp.Constant(1) == 1, True])
    problem.solve(method=METHOD)
    assert_optimal(problem, 2)
    assert_close_duals(np.r_[floor.dual_value, spare.dual_value], [1, 0, 0])


def test_problem_without_an_objective():
    x = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(0), [cp.norm(x - 3) <= 1, cp.sum(x) == 14, x[0] >= 3.2])
    problem.solve(method=METHOD)
    assert_optimal(problem, 0, scale=1)


def test_problem_without_a_variable():
    problem = cp.Problem(cp.Maximize(cp.norm(cp.Parameter(2, value=[3.0, 4.0]))))
    assert problem.solve(method=METHOD) == 5
    assert problem.status == cp.OPTIMAL


def test_variable_multiplied_by_zero_gets_a_value():
    x, unused = cp.Variable(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.abs(x - 1) + 0 * cp.sum(unused)), [x >= 3])
    problem.solve(method=METHOD)
    assert_optimal(problem, 2)
    assert np.isfinite(unused.value).all()
