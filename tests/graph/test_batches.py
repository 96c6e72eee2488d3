"""Expressions written in a loop share nodes, but only if they differ in nothing that matters."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from tests.graph.cases import C, c, symmetric
from tests.graph.checks import Compiled, assert_sound, assert_sound_everywhere
from tests.support.compare import METHOD
from tests.support.releases import SINCE_1_9

X = cp.Variable((4, 4))
x, S = X[0], symmetric(X)
rng = np.random.default_rng(1)

#: A function of a datum, and the data to give it.
FAMILIES = {
    "power": (lambda p: cp.power(x, p), [2, 3, 0.5, -1]),
    "exact power": (lambda p: cp.power(x, p, approx=False), [1.5, 1.5001]),
    "huber": (lambda M: cp.huber(x, M), [0.5, 1, cp.Parameter(nonneg=True, value=0.7)]),
    "pnorm": (lambda p: cp.pnorm(x, p), [2, 3, 0.5]),
    "sum_largest": (lambda k: cp.sum_largest(x, k), [1, 2, 2.5]),
    "lambda_sum_largest": (lambda k: cp.lambda_sum_largest(S, k), [1, 2]),
    "geo_mean": (lambda w: cp.geo_mean(x, w), [[1, 0, 2, 3], [1, 2, 0, 3], [3, 2, 0, 1]]),
    "dotsort": (lambda w: cp.dotsort(x, w), [c, -c]),
    "reshape": (lambda order: cp.reshape(X, (2, 8), order=order), "CF"),
    "diag": (lambda k: cp.diag(X, k), [1, -1]),
    "diag of a vector": (lambda k: cp.diag(x, k), [1, -1]),
    "transpose": (lambda axes: cp.transpose(X, axes), [(0, 1), (1, 0)]),
    "concatenate": (lambda order: cp.concatenate([x, c][::order]), [1, -1]),
    "index": (lambda key: X[key], [0, 2, (slice(None), 1), (3, slice(None, None, -1))]),
    "fancy index": (lambda key: x[key], [[0, 1], [3, 3], np.array([True, False, False, True])]),
    "matrix": (lambda M: cp.abs(M @ x), [C, -2 * C, sp.csr_array(C), sp.csc_array(C[::-1])]),
    "matrix on the right": (lambda M: X @ M.T, [C, C[::-1]]),
    "matrix and argument": (lambda i: (C + i) @ X[i : i + 2].T, range(3)),
    "large matrix": (lambda M: cp.max(M @ x), rng.standard_normal((2, 6000, 4))),
    "factor": (lambda f: f * cp.norm(x), [2, -2, 0]),
    "divisor": (lambda f: cp.quad_over_lin(x, f), [2, 3]),
    "quad_form": (lambda P: cp.quad_form(x, P), [np.eye(4), -np.eye(4), C.T @ C + np.eye(4)]),
    "convolve": (lambda k: cp.convolve(k, x), C),
    "kron": (lambda K: cp.kron(K, X), [C[:2, :2], C[1:, 1:3]]),
    "sum of terms": (lambda i: sum(cp.abs(x[j] - i * j) for j in range(4)), range(3)),
    "one term twice": (lambda f: (t := cp.exp(f * x)) + t, [1, -1]),
    **{
        f"axis of {f.__name__}": (lambda axis, f=f: f(X, axis=axis), [0, 1])
        for f in (cp.sum, cp.max, cp.min, cp.norm, cp.norm1, cp.norm_inf, cp.log_sum_exp)
    },
    **{
        f"axis of {f.__name__}": (lambda axis, f=f: f(X, axis=axis), [0, 1])
        for f in (cp.cumsum, cp.cummax, cp.geo_mean, cp.sum_squares)
    },
    "axis of sum_largest": (lambda axis: cp.sum_largest(X, 2, axis=axis), [0, 1]),
}
if not SINCE_1_9:
    del FAMILIES["axis of geo_mean"], FAMILIES["axis of sum_largest"]


@pytest.mark.parametrize("name", FAMILIES)
def test_data_is_not_confused(name):
    build, data = FAMILIES[name]
    assert_sound_everywhere(Compiled(*[build(datum) for datum in data]), positive=True)


def test_a_loop_gives_as_few_nodes_as_a_vector():
    rows = rng.standard_normal((200, 2, 4))
    compiled = Compiled(*[cp.norm(M @ x) + cp.abs(x[i % 4] - i) for i, M in enumerate(rows)])
    assert len(compiled.oracle.nodes) <= 4
    assert_sound(compiled, np.ones(16), [np.zeros(16)])


@pytest.mark.parametrize(
    "build",
    [
        lambda f: f * cp.norm(x),
        lambda f: cp.norm(x) / f,
        lambda f: np.full(4, f) @ cp.abs(x),
        lambda f: cp.square(cp.abs(x[0]) + f),
        lambda f: cp.quad_form(x, f * np.eye(4)),
        lambda f: cp.sum(cp.convolve([f, f], cp.abs(x))),
        lambda f: cp.sum(cp.kron(f * np.ones((2, 2)), cp.abs(X))),
        lambda f: cp.pnorm(x, 1 + f / 2),
    ],
)
def test_a_convex_member_does_not_vouch_for_one_that_is_not(build):
    problem = cp.Problem(cp.Minimize(0), [build(1.0) <= 1, build(-1.0) <= 1])
    with pytest.raises(cp.DCPError):
        problem.solve(method=METHOD)
