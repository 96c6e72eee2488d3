import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from cvxsubgrad import linear_operator
from tests.external.data import assert_same_as_plain, constrained, regression
from tests.support.compare import METHOD

A, b = regression()


def hidden(matrix):
    return LinearOperator(matrix.shape, lambda v: matrix @ v, lambda w: w @ matrix, dtype=float)


@pytest.mark.parametrize(
    "model",
    [
        lambda Ax, x: constrained(cp.norm1(Ax - b), x),
        lambda Ax, x: constrained(cp.norm_inf(Ax - b), x),
        lambda Ax, x: cp.Problem(cp.Minimize(cp.sum(x)), [Ax <= 1 + np.abs(b)]),
        lambda Ax, x: cp.Problem(cp.Minimize(cp.norm1(x)), [Ax[:2] == b[:2]]),
        lambda Ax, x: cp.Problem(cp.Minimize(cp.sum(x)), [cp.SOC(cp.Constant(60), Ax - b)]),
        lambda Ax, x: cp.Problem(cp.Maximize(cp.sum(cp.log(1 - Ax[:40])))),
        lambda Ax, x: cp.Problem(cp.Minimize(b @ Ax), [cp.norm(x) <= 1]),
    ],
    ids=["l1", "minimax", "inequality", "equality", "cone", "domain", "linear objective"],
)
def test_gives_the_value_and_duals_of_the_plain_model(model):
    problem = assert_same_as_plain(model, lambda x: linear_operator(hidden(A), x), lambda x: A @ x)
    assert problem.solver_stats.extra_stats.oracle_calls > 0


def test_badly_scaled_columns():
    A, b = regression(spread=3)
    assert_same_as_plain(
        lambda Ax, x: cp.Problem(cp.Minimize(cp.norm1(Ax - b))),
        lambda x: linear_operator(hidden(A), x),
        lambda x: A @ x,
        max_iters=100,
    )


def test_matrix_argument_and_nested_operators():
    inner, targets = A[:6, :3], A[:50, :2]
    assert_same_as_plain(
        lambda AX, X: cp.Problem(cp.Minimize(cp.sum(cp.abs(AX - targets))), [X >= 0]),
        lambda X: linear_operator(hidden(A[:50]), linear_operator(hidden(inner), X)),
        lambda X: A[:50] @ inner @ X,
        shape=(3, 2),
    )


def test_is_affine_with_a_value_and_a_grad():
    X = cp.Variable((6, 2), value=A[:6, :2])
    product = linear_operator(hidden(A[:4]), X)
    assert product.is_affine() and product.shape == (4, 2) and product.sign == "UNKNOWN"
    np.testing.assert_allclose(product.value, A[:4] @ X.value)
    np.testing.assert_allclose(product.grad[X].toarray(), (A[:4] @ X).grad[X].toarray())


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (LinearOperator(A.shape, lambda v: A @ v), "no adjoint"),
        (LinearOperator(A.shape, lambda v: A @ v, lambda w: 1.001 * w @ A), "not the adjoint"),
        (LinearOperator(A.shape, lambda v: A @ v - b, lambda w: w @ A), "not the adjoint"),
        (hidden(1j * A), "complex"),
        (hidden(np.nan * A), "NaN"),
        (hidden(A.T), "600 rows"),
    ],
)
def test_bad_operator_is_refused_at_once(operator, message):
    with pytest.raises(ValueError, match=message):
        linear_operator(operator, cp.Variable(6))


def test_swapped_arguments_are_refused():
    with pytest.raises(TypeError, match="operator comes first"):
        linear_operator(lambda v: v, cp.Variable(6))


def test_failure_in_a_solve_keeps_its_cause():
    matrices = [A]
    operator = LinearOperator(A.shape, lambda v: matrices[0] @ v, lambda w: w @ A)
    problem = cp.Problem(cp.Minimize(cp.norm1(linear_operator(operator, cp.Variable(6)) - b)))
    matrices.clear()
    with pytest.raises(cp.SolverError, match="matvec of linear_operator") as caught:
        problem.solve(method=METHOD)
    assert isinstance(caught.value.__cause__, IndexError)
