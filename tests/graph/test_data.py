"""Constants and Parameters on the tape."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad.graph.affine import STEEPEST_SLOPE
from cvxsubgrad.graph.nodes import Product
from tests.graph.cases import SPARSE, TALL, C, c
from tests.graph.checks import Compiled, assert_close, assert_sound_everywhere, jacobian

x, X = cp.Variable(4), cp.Variable((3, 4))

WITH_A_PARAMETER = {
    "offset": ((4,), lambda p: cp.norm1(x - p)),
    "factor": ((), lambda p: p * cp.norm(x)),
    "entrywise factor": ((4,), lambda p: cp.multiply(cp.abs(X), p)),
    "divisor": ((4,), lambda p: cp.square(x) / p),
    "matrix": ((3, 4), lambda p: cp.max(p @ x)),
    "matrix on the right": ((4, 2), lambda p: cp.abs(X @ p)),
    "stack of matrices": ((2, 2, 3), lambda p: p @ X),
    "expression of it": ((4,), lambda p: (cp.exp(p) / cp.sum(p)) @ x + cp.norm(p)),
    "times data": ((4,), lambda p: cp.norm_inf((TALL @ cp.diag(p)) @ x)),
    "times a diagonal": ((3, 4), lambda p: p @ cp.diag(x)),
    "times sparse data": ((), lambda p: (p * SPARSE) @ x),
    "huber": ((), lambda p: cp.huber(x, p)),
    "maximum": ((), lambda p: cp.maximum(x, p)),
    "quad_over_lin": ((), lambda p: cp.quad_over_lin(x, p)),
    "quad_form": ((4,), lambda p: cp.quad_form(x, cp.psd_wrap(cp.diag(p)))),
    "dotsort": ((3,), lambda p: cp.dotsort(x, p)),
    "convolve": ((2,), lambda p: cp.convolve(p, x)),
    "kron": ((2, 2), lambda p: cp.kron(p, X)),
    "stacked": ((2,), lambda p: cp.log_sum_exp(cp.hstack([p, x]))),
}


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("name", WITH_A_PARAMETER)
def test_refresh_takes_new_values(name, count):
    (shape, build), rng = WITH_A_PARAMETER[name], np.random.default_rng(0)
    parameters = [cp.Parameter(shape, nonneg=True, value=np.ones(shape)) for _ in range(count)]
    compiled = Compiled(*map(build, parameters))
    compiled(np.ones(compiled.layout.size))
    for parameter in parameters:
        parameter.value = rng.uniform(0.2, 2, shape)
    compiled.compiler.refresh()
    assert_sound_everywhere(compiled)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.float32])
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
def test_narrow_types_do_not_overflow(dtype, wrap):
    data = np.full((3, 4), 100).astype(dtype)
    compiled = Compiled(*[cp.sum(2 * (wrap(data) @ x)) - cp.sum(wrap(data)) for _ in range(2)])
    assert_close(compiled(np.ones(4)).values, np.full(2, 12 * float(data[0, 0])))


def test_sparse_constants_among_dense_ones():
    compiled = Compiled(cp.hstack([X, SPARSE]), cp.maximum(X, SPARSE))
    point = compiled.layout.flatten({X.id: C[::-1]})
    expected = [np.hstack([C[::-1], SPARSE.toarray()]), np.maximum(C[::-1], SPARSE.toarray())]
    assert_close(compiled(point).values, np.concatenate([part.ravel() for part in expected]))


@pytest.mark.parametrize(
    "attribute", [{"symmetric": True}, {"diag": True}, {"sparsity": ([0, 1, 2], [1, 1, 0])}]
)
def test_structured_variables(attribute):
    Y = cp.Variable((3, 3), **attribute)
    compiled = Compiled(cp.sum_squares(Y))
    point = np.arange(1.0, compiled.layout.size + 1)
    assert_close(compiled(point).values, [point @ point])
    assert_close(jacobian(compiled(point))[0], 2 * point)


def test_large_matrix_is_used_where_it_lies():
    product = TALL @ x
    (node,) = Compiled(product).oracle.nodes
    assert isinstance(node, Product) and np.shares_memory(node.matrix, product.args[0].value)


def test_a_diagonal_of_weights_is_never_laid_out():
    data, weights = np.random.default_rng(0).normal(size=(500, 3)), cp.Variable(500)
    assert Compiled(data.T @ cp.diag(weights) @ data).oracle.width <= data.size


def test_infinite_limit_spoils_no_other_entry():
    limits = np.array([np.inf, 1, np.inf, 2])
    evaluation = Compiled(cp.sum(cp.pos(x - limits)), cp.max(x - limits))(np.full(4, 3.0))
    assert_close(evaluation.values, [3, 2])
    assert_close(jacobian(evaluation), [[0, 1, 0, 1], [0, 1, 0, 0]])


@pytest.mark.parametrize(
    "build",
    [
        lambda k: k @ x,
        lambda k: cp.multiply(k, x),
        lambda k: sp.csr_array(k[None]) @ x,
        lambda k: cp.convolve(k, x),
        lambda k: cp.kron(k[None], X),
        lambda k: k[None, None] @ X.T,
    ],
)
@pytest.mark.parametrize(("entry", "message"), [(np.nan, "NaN"), (np.inf, "infinite coefficient")])
def test_bad_coefficient_is_refused(build, entry, message):
    with pytest.raises(ValueError, match=message):
        Compiled(build(np.append(c[:3], entry)))


@pytest.mark.parametrize(
    "build",
    [
        *(cp.log, cp.sqrt, cp.entr, cp.inv_pos, cp.geo_mean, cp.harmonic_mean),
        lambda v: cp.rel_entr(1, v),
        lambda v: cp.quad_over_lin(1, v[0]),
        lambda v: cp.log_det(cp.diag(v)),
        lambda v: cp.tr_inv(cp.diag(v)),
        lambda v: cp.von_neumann_entr(cp.diag(v)),
        lambda v: cp.matrix_frac(np.ones(4), cp.diag(v)),
    ],
)
@pytest.mark.parametrize("edge", [0.0, -1.0])
def test_no_cut_is_offered_where_the_slope_is_infinite(build, edge):
    evaluation = Compiled(build(x), cp.sum(x))(np.array([edge, 1, 2, 3]))
    with np.errstate(all="ignore"):
        assert not np.abs(evaluation.row(0)).max() < STEEPEST_SLOPE
        assert_close(evaluation.row(len(evaluation.values) - 1), np.ones(4))
