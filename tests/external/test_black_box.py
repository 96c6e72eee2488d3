import cvxpy as cp
import numpy as np
import pytest

from cvxsubgrad import black_box
from cvxsubgrad.external import convexity
from tests.external.data import assert_same_as_plain, constrained, regression
from tests.support.compare import METHOD, assert_dual, assert_optimal

A, b = regression()


def l1(v):
    return np.abs(v).sum(), np.sign(v)


def minus_l1(v):
    return -np.abs(v).sum(), -np.sign(v)


@pytest.mark.parametrize(
    "model",
    [
        constrained,
        lambda f, x: constrained(0.5 * f + 20 * cp.sum_squares(x), x),
        lambda f, x: constrained(cp.maximum(f, 300 * cp.norm(x - 2)), x),
        lambda f, x: cp.Problem(cp.Maximize(cp.sum(x)), [f <= 900, cp.norm(x) <= 10]),
    ],
    ids=["alone", "in a sum", "in a maximum", "in a constraint"],
)
def test_gives_the_value_and_duals_of_the_plain_model(model):
    assert_same_as_plain(model, lambda x: black_box(l1, A @ x - b), lambda x: cp.norm1(A @ x - b))


def test_concave_function_is_maximised():
    assert_same_as_plain(
        lambda f, x: cp.Problem(cp.Maximize(f), [x >= 0]),
        lambda x: black_box(minus_l1, A @ x - b, curvature="concave"),
        lambda x: -cp.norm1(A @ x - b),
    )


def test_lagrangian_dual_reaches_the_linear_relaxation():
    rng = np.random.default_rng(1)
    profit, use, capacity = rng.random(40), rng.random((3, 40)), np.full(3, 5.0)

    def dual(prices):
        chosen = profit > prices @ use
        return -(profit - prices @ use) @ chosen - prices @ capacity, use @ chosen - capacity

    prices, share = cp.Variable(3, nonneg=True), cp.Variable(40, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(black_box(dual, prices, "concave")))
    problem.solve(method=METHOD)
    relaxation = cp.Problem(cp.Minimize(-profit @ share), [use @ share <= capacity])
    assert_optimal(problem, relaxation.solve(solver=cp.CLARABEL))


def test_badly_scaled_columns_inside_the_function():
    A, b = regression(spread=3)

    def loss(v):
        return np.abs(A @ v - b).sum(), np.sign(A @ v - b) @ A

    assert_same_as_plain(
        lambda f, x: cp.Problem(cp.Minimize(f)),
        lambda x: black_box(loss, x),
        lambda x: cp.norm1(A @ x - b),
        max_iters=200,
    )


def test_matrix_argument_keeps_its_shape_in_value_grad_and_solve():
    weights, X = np.arange(1.0, 7).reshape(2, 3), cp.Variable((2, 3))
    f = black_box(lambda V: (np.sum(weights * np.abs(V)), weights * np.sign(V)), X)
    assert f.value is None and f.shape == () and f.is_convex() and not f.is_concave()
    X.value = np.ones((2, 3))
    assert f.value == 21
    np.testing.assert_array_equal(f.grad[X].toarray().ravel(), weights.ravel("F"))
    problem = cp.Problem(cp.Minimize(f), [X >= 2])
    problem.solve(method=METHOD)
    assert_optimal(problem, 42)
    assert_dual(problem.constraints[0], weights)


def test_boxes_made_in_a_loop_stay_apart():
    x, centres = cp.Variable(), [1.0, 2.0, 7.0]
    terms = [black_box(lambda v, c=c: l1(v - c), x) for c in centres]
    problem = cp.Problem(cp.Minimize(sum(terms)))
    problem.solve(method=METHOD)
    assert_optimal(problem, 6)


def test_a_second_solve_forgets_the_cuts_of_the_first():
    x, shift, state = cp.Variable(2), cp.Parameter(2, value=np.zeros(2)), {"floor": 5.0}

    def changing(v):
        return np.abs(v).sum() + state["floor"], np.sign(v)

    problem = cp.Problem(cp.Minimize(black_box(changing, x - shift)), [x >= 1])
    problem.solve(method=METHOD)
    assert_optimal(problem, 7)
    state["floor"] = 1.0
    problem.solve(method=METHOD)
    assert_optimal(problem, 3)
    shift.value = np.array([4.0, 0.0])
    problem.solve(method=METHOD)
    assert_optimal(problem, 2)


def test_function_may_overwrite_its_argument_and_reuse_its_result():
    buffer = np.empty(len(b))

    def untidy(v):
        np.sign(v, out=buffer)
        return np.abs(v, out=v).sum(), buffer

    assert_same_as_plain(
        constrained, lambda x: black_box(untidy, A @ x - b), lambda x: cp.norm1(A @ x - b)
    )


def test_infinite_value_marks_the_outside_of_a_domain():
    def barrier(v):
        return (np.sum(5 * v - np.log(v)), 5 - 1 / v) if v.min() > 0 else (np.inf, None)

    x = cp.Variable(3, value=np.full(3, 4.0))
    problem = cp.Problem(cp.Minimize(black_box(barrier, x)))
    problem.solve(method=METHOD)
    assert_optimal(problem, 3 * (1 + np.log(5)))


def test_rounding_is_not_taken_for_nonconvexity():
    target = A @ np.arange(6.0)
    gram, moment, x = A.T @ A, A.T @ target, cp.Variable(6)

    def expanded(v):
        return v @ gram @ v - 2 * moment @ v + target @ target + 1e-3, 2 * (gram @ v - moment)

    problem = cp.Problem(cp.Minimize(black_box(expanded, x)))
    for _ in range(2):
        problem.solve(method=METHOD)
        assert_optimal(problem, 1e-3)


def test_single_precision_is_not_taken_for_nonconvexity():
    assert_same_as_plain(
        constrained,
        lambda x: black_box(lambda v: l1(v.astype(np.float32)), A @ x - b),
        lambda x: cp.norm1(A @ x - b),
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda v: (-(v @ v) + v.sum(), 1 - 2 * v),
        lambda v: (np.log1p((v - 4) ** 2).sum(), 2 * (v - 4) / (1 + (v - 4) ** 2)),
        lambda v: (np.abs(v - 1).sum(), 3 * np.sign(v - 1)),
        lambda v: (np.abs(v - 1).sum(), -np.sign(v - 1)),
    ],
    ids=["concave", "one minimum", "too steep", "wrong sign"],
)
def test_contradicted_cut_is_reported(function):
    x = cp.Variable(3, bounds=[-5, 5])
    problem = cp.Problem(cp.Minimize(black_box(function, x)))
    with pytest.raises(cp.SolverError, match="is not convex"):
        problem.solve(method=METHOD)
    assert problem.status is None and x.value is None


def test_record_of_cuts_is_bounded_and_still_sees_a_contradiction(monkeypatch):
    monkeypatch.setattr(convexity, "MOST_CUTS", 10)
    record, eps = convexity.CutRecord(2), np.finfo(float).eps
    for v in np.random.default_rng(0).standard_normal((100, 2)):
        assert record.add(v, v @ v, 2 * v, eps) == 0
    assert len(record.slopes) == 10
    assert record.add(v, v @ v - 1, 2 * v, eps) == pytest.approx(1)


def test_exception_is_named_and_kept_as_the_cause():
    def simulator(v):
        raise KeyError("no such run")

    problem = cp.Problem(cp.Minimize(black_box(simulator, cp.Variable(2))))
    with pytest.raises(cp.SolverError, match=r"simulator.*KeyError") as caught:
        problem.solve(method=METHOD)
    assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((np.nan, np.ones(2)), "NaN"),
        ((1.0, np.array([1, np.nan])), "NaN"),
        ((-np.inf, np.ones(2)), "-inf"),
        ((1.0, np.ones(3)), r"subgradient of shape \(3,\)"),
        ((np.ones(2), np.ones(2)), r"value of shape \(2,\)"),
        ((1j, np.ones(2)), "complex"),
        (1.0, "no pair"),
        (None, "no pair"),
    ],
)
def test_bad_answer_names_the_function(answer, message):
    def oracle(v):
        return answer

    problem = cp.Problem(cp.Minimize(black_box(oracle, cp.Variable(2))))
    with pytest.raises(cp.SolverError, match=f"oracle.*{message}"):
        problem.solve(method=METHOD)


def test_bad_arguments_are_refused_at_once():
    x = cp.Variable(2)
    with pytest.raises(TypeError, match="function comes first"):
        black_box(x, l1)
    with pytest.raises(ValueError, match="curvature"):
        black_box(l1, x, curvature="affine")
    with pytest.raises(cp.DCPError, match="must be affine"):
        black_box(l1, cp.abs(x))
    with pytest.raises(ValueError, match="complex"):
        black_box(l1, 1j * x)
    with pytest.raises(cp.DCPError):
        cp.Problem(cp.Maximize(black_box(l1, x))).solve(method=METHOD)
