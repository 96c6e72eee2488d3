import copy
import tracemalloc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad import max_blocks, sum_blocks
from cvxsubgrad.external import streaming
from tests.external.data import assert_same_as_plain, constrained, regression
from tests.support.compare import METHOD, assert_optimal, assert_same_answer

A, b = regression()
weights = np.linspace(0.5, 2, len(b))


def split(over, build, *arrays):
    """Both ways to write `build(x, *rows)`: over blocks of unequal length, and on all rows."""
    return (
        lambda x: over(lambda *rows: build(x, *rows), *arrays, block_rows=170),
        lambda x: build(x, *arrays),
    )


def l1(x, A, b):
    return cp.norm1(A @ x - b)


def minimax(x, A, b):
    return cp.norm_inf(A @ x - b)


def maximised(f, x):
    return cp.Problem(cp.Maximize(f), [cp.norm(x) <= 3])


CASES = {
    "l1": (constrained, sum_blocks, l1, A, b),
    "minimax": (constrained, max_blocks, minimax, A, b),
    "sparse": (constrained, sum_blocks, l1, sp.coo_matrix(A * (A > 0)), b),
    "single precision": (constrained, sum_blocks, l1, A.astype(np.float32), b),
    "columns of one array": (
        constrained,
        sum_blocks,
        lambda x, D: l1(x, D[:, :-1], D[:, -1]),
        np.column_stack([A, b]),
    ),
    "weights and NumPy": (
        constrained,
        sum_blocks,
        lambda x, A, b, w: w @ cp.logistic(-(np.sign(b)[:, None] * A) @ x) + float(b.sum()),
        *(A, b, weights),
    ),
    "concave": (maximised, sum_blocks, lambda x, A, b: -cp.sum(cp.huber(A @ x - b)), A, b),
    "sign under a square": (lambda f, x: constrained(cp.square(f), x), sum_blocks, l1, A, b),
    "with a penalty": (
        lambda f, x: constrained(f / 600 + 0.3 * cp.norm(x), x),
        *(sum_blocks, l1, A, b),
    ),
    "sum in a constraint": (
        lambda f, x: cp.Problem(cp.Minimize(cp.sum(x)), [f <= 900]),
        *(sum_blocks, l1, A, b),
    ),
    "maximum in a constraint": (
        lambda f, x: cp.Problem(cp.Minimize(cp.sum(x)), [f <= 1]),
        *(max_blocks, lambda x, A, b: cp.max(A @ x - np.abs(b)), A, b),
    ),
    "affine in an equality": (
        lambda f, x: cp.Problem(cp.Minimize(cp.norm1(x - 1)), [f == 5]),
        *(sum_blocks, lambda x, A: cp.sum(A @ x), A),
    ),
    "affine objective": (maximised, sum_blocks, lambda x, A: cp.sum(A @ x), A),
    "logarithm": (maximised, sum_blocks, lambda x, A: cp.sum(cp.log(1 + (A + 0.3) @ x)), A),
    "start outside the domain": (
        maximised,
        *(sum_blocks, lambda x, A: cp.sum(cp.log(A @ x - 1)), np.abs(A)),
    ),
    "no domain after all": (
        constrained,
        *(sum_blocks, lambda x, A: cp.sum(cp.power(cp.abs(A @ x) + A @ x + 1, 3)), A),
    ),
    "hidden domain": (
        lambda f, x: cp.Problem(cp.Minimize(f + 2e5 * cp.sum(x))),
        *(sum_blocks, lambda x, A: cp.sum(cp.power(A @ x + 1, 3)), A),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_gives_the_value_and_duals_of_the_plain_model(case):
    model, *expression = CASES[case]
    assert_same_as_plain(model, *split(*expression))


@pytest.mark.parametrize(
    ("over", "build", "passes"), [(sum_blocks, l1, 60), (max_blocks, minimax, 20)]
)
def test_badly_scaled_columns_take_few_passes(over, build, passes):
    assert_same_as_plain(
        lambda f, x: cp.Problem(cp.Minimize(f)),
        *split(over, build, *regression(columns=10, spread=3)),
        shape=10,
        max_iters=passes,
    )


def test_value_and_grad_with_several_variables():
    X, c = cp.Variable((6, 2)), cp.Variable()
    loss = sum_blocks(lambda A: cp.sum_squares(c + A @ X), A, block_rows=250)
    assert loss.value is None and loss.is_convex() and loss.is_nonneg() and loss.shape == ()
    X.value, c.value = A[:6, :2], 0.5
    residual = A @ X.value + 0.5
    assert loss.value == pytest.approx(np.sum(residual**2))
    np.testing.assert_allclose(loss.grad[X].toarray().ravel(), (2 * A.T @ residual).ravel("F"))
    assert loss.grad[c] == pytest.approx(2 * residual.sum())


def test_sign_must_hold_in_every_block():
    x, offsets = cp.Variable(), np.array([1.0, -5.0])
    arguments = (lambda c: cp.abs(x - 1) + c[0], offsets)
    assert max_blocks(*arguments, block_rows=1).is_nonneg()
    problem = cp.Problem(cp.Minimize(sum_blocks(*arguments, block_rows=1)))
    problem.solve(method=METHOD)
    assert_optimal(problem, -4)


def test_parameters_change_without_another_build():
    limit, shift, built = cp.Parameter(nonneg=True), cp.Parameter(6), []

    def huber(x, A, b):
        built.append(len(b))
        return cp.sum(cp.huber(A @ (x - shift) - b, limit))

    external, plain = split(sum_blocks, huber, A, b)
    x, y = cp.Variable(6), cp.Variable(6)
    problem = constrained(external(x), x)
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method=METHOD)
    for value in (1.0, 0.2):
        limit.value, shift.value = value, np.full(6, value)
        built.clear()
        problem.solve(method=METHOD)
        assert not built
        assert_same_answer(problem, constrained(plain(y), y))


def test_a_deep_copy_has_parameters_of_its_own():
    x, centre = cp.Variable(), cp.Parameter(value=1.0)
    loss = sum_blocks(lambda w: w.sum() * cp.abs(x - centre), np.ones(4), block_rows=2)
    twin = copy.deepcopy(cp.Problem(cp.Minimize(loss), [x <= 0]))
    twin.parameters()[0].value = 3.0
    twin.solve(method=METHOD)
    assert_optimal(twin, 12)
    assert centre.value == 1


def test_an_expression_keeps_only_the_globals_that_build_names():
    names = {"cp": cp, "x": cp.Variable(6), "other": np.zeros(3)}
    other = weakref.ref(names["other"])
    loss = sum_blocks(eval("lambda A: cp.norm1(A @ x)", names), A)
    names.clear()
    assert other() is None and loss.is_convex()


def test_rebuilt_blocks_keep_the_meaning_that_a_loop_gave_them(monkeypatch):
    monkeypatch.setattr(streaming, "KEPT_BYTES", 0)
    x, terms = cp.Variable(2), []

    def distance(c):
        return cp.norm1(x[i] - c)

    for i in range(2):
        terms.append(sum_blocks(lambda c: distance(c) + i, np.arange(3.0) + 5 * i, block_rows=2))  # noqa: B023
    problem = cp.Problem(cp.Minimize(sum(terms)))
    problem.solve(method=METHOD)
    assert_optimal(problem, 6)
    np.testing.assert_allclose(x.value, [1, 6], atol=1e-4)


@pytest.mark.parametrize(("dtype", "kept"), [(np.float64, 10**9), (np.float32, 10**6)])
def test_memory_map_is_not_held_in_private_memory(tmp_path, monkeypatch, dtype, kept):
    monkeypatch.setattr(streaming, "KEPT_BYTES", kept)
    np.save(tmp_path / "data.npy", np.column_stack(regression(40_000, 50)).astype(dtype))
    data, x = np.load(tmp_path / "data.npy", mmap_mode="r"), cp.Variable(50)
    x.value = np.ones(50)
    tracemalloc.start()
    try:
        value = sum_blocks(
            lambda A, b: l1(x, A, b), data[:, :-1], data[:, -1], block_rows=1000
        ).value
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert value == pytest.approx(np.abs(data[:, :-1] @ x.value - data[:, -1]).sum())
    assert peak < 8 * data.size / 5


@pytest.mark.parametrize("place", range(3))
def test_nan_names_its_block(place):
    x, arrays = cp.Variable(6), [A.copy(), b.copy(), weights.copy()]
    arrays[place][450] = np.nan
    with pytest.raises(ValueError, match=r"block 2 \(rows 400:600\).*NaN"):
        loss = sum_blocks(lambda A, b, w: w @ cp.abs(A @ x - b), *arrays, block_rows=200)
        cp.Problem(cp.Minimize(loss)).solve(method=METHOD)
    assert x.value is None


def test_unsymmetric_matrix_is_refused_and_not_relaxed():
    X = cp.Variable((2, 2))
    loss = sum_blocks(lambda c: cp.lambda_max(c[0] * X), np.ones(2), block_rows=1)
    with pytest.raises(ValueError, match="symmetric"):
        cp.Problem(cp.Minimize(loss), [X[0, 1] == 1, cp.trace(X) == 0]).solve(method=METHOD)


x = cp.Variable(6)


@pytest.mark.parametrize(
    ("over", "arguments", "error", "message"),
    [
        (sum_blocks, (lambda A, b: l1(x, A, b), A, b[1:]), ValueError, r"rows.*\[600, 599\]"),
        (sum_blocks, (lambda: cp.sum(x),), ValueError, "one or more arrays"),
        (sum_blocks, (lambda A: cp.sum(A @ x), A[:0]), ValueError, "at least 1"),
        (sum_blocks, (lambda A: A @ x, A), ValueError, "scalar"),
        (sum_blocks, (lambda A: None, A), TypeError, "CVXPY expression"),
        (sum_blocks, (lambda A: A.sum(), A), ValueError, "no Variable"),
        (sum_blocks, (lambda A: cp.sum(A @ cp.Variable(6)), A), ValueError, "of its own"),
        (sum_blocks, (lambda A: cp.norm(1j * A @ x), A), ValueError, "complex"),
        (sum_blocks, (lambda A: cp.sqrt(cp.norm1(A @ x)), A), cp.DCPError, "DCP"),
        (sum_blocks, (lambda c: c[0] * cp.norm(x), [1] * 300 + [-1]), cp.DCPError, "block 1"),
        (max_blocks, (lambda A: cp.min(A @ x), A), cp.DCPError, "convex terms"),
        (sum_blocks, (A, b), TypeError, "function comes first"),
        (sum_blocks, (lambda A, x: cp.sum(A @ x), A, x), TypeError, "not a Variable"),
        (sum_blocks, (lambda c: c * x[0], 2.0), ValueError, "scalar by rows"),
        (sum_blocks, (lambda A: A.fill(0), A), ValueError, "read-only"),
    ],
)
def test_bad_input_is_refused_at_once(over, arguments, error, message):
    with pytest.raises(error, match=message):
        over(*arguments, block_rows=300)


@pytest.mark.parametrize("rows", [0, -1, 2.5])
def test_block_rows_must_be_a_positive_integer(rows):
    with pytest.raises(ValueError, match="block_rows"):
        sum_blocks(lambda A: cp.sum(A @ x), A, block_rows=rows)
