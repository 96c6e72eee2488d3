"""A use of every atom and function that CVXPY exports.

Each case is a function of one variable. Its name's first word is the function under test.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps

from tests.support.releases import RELEASE, SINCE_1_9

rng = np.random.default_rng(0)
VECTOR, MATRIX, SQUARE, CUBE = (4,), (3, 4), (4, 4), (2, 3, 4)
C, D, c = rng.standard_normal(MATRIX), rng.standard_normal(CUBE), rng.standard_normal(4)
SPARSE = sp.csr_array(C * (C > 0))
#: Too large to be folded into the maps around it.
TALL = rng.standard_normal((3000, 4))


@dataclass(frozen=True)
class Case:
    build: Any
    shape: tuple
    #: Whether the entries of the variable must be positive.
    positive: bool = False


CASES: dict[str, Case] = {}


def cases(shape, positive=False, **builds):
    for name, build in builds.items():
        CASES[f"{name.replace('__', ' ')} {shape}"] = Case(build, shape, positive)


def symmetric(X):
    return cp.symmetric_wrap(X + X.T)


def definite(X):
    """Positive definite at every point that is tested, with repeated eigenvalues at some."""
    return cp.symmetric_wrap((X + X.T) / 20 + np.eye(4))


for shape in [(), CUBE]:
    cases(shape, abs=cp.abs, exp=cp.exp, logistic=cp.logistic, pos=cp.pos, neg=cp.neg)
    cases(shape, square=cp.square, huber=lambda x: cp.huber(x, 0.5), conj=cp.conj)
    cases(shape, real=cp.real, imag=cp.imag, scalene=lambda x: cp.scalene(x, 2, 3))
    cases(shape, True, log=cp.log, log1p=cp.log1p, entr=cp.entr, sqrt=cp.sqrt)
    cases(shape, True, inv_pos=cp.inv_pos, xexp=lambda x: cp.xexp(wraps.nonneg_wrap(x)))
    cases(shape, sum=cp.sum, max=cp.max, norm1=cp.norm1, log_sum_exp=cp.log_sum_exp)
for p in [0, 1, 2, 4, 3, 1.5, 0.3, -1, -2.5]:
    cases(VECTOR, p not in (0, 1, 2, 4), **{f"power__{p}": lambda x, p=p: cp.power(x, p)})
cases(
    MATRIX,
    True,
    power__exact=lambda X: cp.power(X, np.pi, approx=False),
    loggamma=cp.loggamma,
    kl_div=lambda X: cp.kl_div(X, X[:1]),
    kl_div__constant=lambda X: cp.kl_div(np.abs(C), X),
    rel_entr=lambda X: cp.rel_entr(X[:, :1], X),
    rel_entr__zeros=lambda X: cp.rel_entr(SPARSE.toarray(), X),
    harmonic_mean=cp.harmonic_mean,
    inv_prod=lambda X: cp.inv_prod(X[0]),
    geo_mean__weights=lambda X: cp.geo_mean(X[0], [1, 0, 2, 3]),
    geo_mean__exact=lambda X: cp.geo_mean(X[0], approx=False),
    geo_mean__weighted_rows=lambda X: cp.geo_mean(X, [1, 0, 2, 3], axis=1),
    quad_over_lin=lambda X: cp.quad_over_lin(X - 1, X[0, 0]),
    quad_over_lin__axis=lambda X: cp.quad_over_lin(X - 1, X[0, 0], axis=0),
)

REDUCTIONS = {
    **{f.__name__: f for f in (cp.sum, cp.mean, cp.max, cp.min, cp.ptp, cp.sum_squares)},
    **{f.__name__: f for f in (cp.norm1, cp.norm_inf, cp.log_sum_exp, cp.geo_mean)},
    "sum_largest": lambda x, **how: cp.sum_largest(x, 2, **how),
    "sum_largest__fraction": lambda x, **how: cp.sum_largest(x, 1.5, **how),
    "sum_largest__all": lambda x, **how: cp.sum_largest(x, 30, **how),
    "sum_smallest": lambda x, **how: cp.sum_smallest(x, 2, **how),
}
NORMS = {f"pnorm__{p}": lambda x, p=p, **how: cp.pnorm(x, p, **how) for p in (2, 3, 1.5, 0.5, -1)}
for name, reduce in (REDUCTIONS | NORMS).items():
    positive = name in ("geo_mean", "pnorm__0.5", "pnorm__-1")
    ways = [(MATRIX, None, False), (MATRIX, 0, True), (MATRIX, -1, False), (VECTOR, 0, False)]
    ways += [(CUBE, 1, False), (CUBE, (0, 2), True), (CUBE, (2, 1), False)]
    for shape, axis, keepdims in ways:
        how = {"axis": axis, "keepdims": keepdims}
        if not SINCE_1_9 and name.startswith(("geo_mean", "sum_largest", "sum_smallest", "mean")):
            shape, how = MATRIX if name == "mean" else VECTOR, {}
        if name in NORMS and axis is not None and (name != "pnorm__2" or shape == CUBE):
            continue  # CVXPY has no such atom
        if name in ("norm1", "norm_inf") and isinstance(axis, tuple):
            continue
        build = lambda x, f=reduce, how=how: f(x, **how)  # noqa: E731
        cases(shape, positive, **{f"{name}__{axis}__{keepdims}": build})
for shape, axis in [(VECTOR, 0), (MATRIX, 0), (MATRIX, -1), (CUBE, 1)]:
    cases(shape, **{f"cumsum__{axis}": lambda x, axis=axis: cp.cumsum(x, axis)})
    cases(shape, **{f"cummax__{axis}": lambda x, axis=axis: cp.cummax(x, axis)})

cases(
    VECTOR,
    matmul__left=lambda x: C @ x,
    matmul__right=lambda x: x @ C.T,
    matmul__inner=lambda x: c @ x,
    matmul__tall=lambda x: cp.norm1(TALL @ x),
    matmul__few_rows=lambda x: (TALL @ x)[[5, 7, 2999]],
    matmul__tall_maximum=lambda x: cp.max(x @ TALL.T),
    matmul__tall_sparse=lambda x: cp.norm_inf(sp.csc_array(TALL * (TALL > 0)) @ x),
    matmul__convex=lambda x: np.abs(C) @ cp.abs(x),
    multiply__broadcast=lambda x: cp.multiply(C, x),
    multiply__division=lambda x: x / c,
    vdot=lambda x: cp.vdot(c, x),
    scalar_product=lambda x: cp.scalar_product(x, c),
    outer=lambda x: cp.outer(c[:3], x),
    conv=lambda x: cp.conv(c[:3], x),
    convolve=lambda x: cp.convolve(c[:2], x),
    diag=cp.diag,
    diag__offset=lambda x: cp.diag(x, -1),
    matmul__scaled_columns=lambda x: C @ cp.diag(x),
    matmul__scaled_rows=lambda x: cp.diag(x) @ C.T,
    matmul__scaled_vector=lambda x: c @ cp.diag(x) + cp.diag(x) @ c**2,
    matmul__shifted_diagonal=lambda x: C @ cp.diag(x[1:], 1),
    diff=lambda x: cp.diff(x, 2),
    hstack=lambda x: cp.hstack([x, 1.0, x[0], cp.abs(x), c]),
    vstack=lambda x: cp.vstack([x, C, cp.square(x), x]),
    promote=lambda x: cp.promote(x[1], (2, 3)),
    broadcast_to=lambda x: cp.broadcast_to(x, CUBE),
    vec_to_upper_tri=lambda x: cp.vec_to_upper_tri(x[:3]),
    index__reversed=lambda x: x[::-1],
    index__repeated=lambda x: x[[3, 0, 0, -1]],
    index__new_axis=lambda x: x[:, None],
    quad_form=lambda x: cp.quad_form(x - c, C.T @ C),
    quad_form__concave=lambda x: cp.quad_form(x, -C.T @ C - np.eye(4)),
    quad_form__sparse=lambda x: cp.quad_form(x, sp.diags_array(c**2)),
    quad_form__column=lambda x: cp.quad_form(x[:, None], cp.psd_wrap(C.T @ C)),
    quad_form__product=lambda x: x @ (C.T @ C) @ x,
    cvar=lambda x: cp.cvar(x, 0.6),
    dotsort=lambda x: cp.dotsort(x, c[:3]),
    norm2=cp.norm2,
    pnorm__exact=lambda x: cp.pnorm(x, np.pi, approx=False),
    tv=cp.tv,
    std=cp.std,
    var=lambda x: cp.var(x, ddof=1),
    log_normcdf=cp.log_normcdf,
    nonpos_wrap=lambda x: wraps.nonpos_wrap(-cp.abs(x)),
    max__nested=lambda x: cp.max(cp.hstack([cp.norm_inf(x), -cp.min(x), cp.sum_squares(x)])),
    min__of_concave=lambda x: -2 * cp.min(1 - cp.abs(x)) + cp.max(x),
    max__shared=lambda x: (peak := cp.max(x)) + cp.exp(peak),
)
cases(
    MATRIX,
    matmul__both_sides=lambda X: C.T @ X @ C.T,
    matmul__tall=lambda X: cp.max(TALL @ X.T, axis=0),
    matmul__tall_right=lambda X: cp.sum(cp.abs(X @ TALL.T), axis=1),
    norm__many_rows=lambda X: cp.max(cp.norm(TALL @ cp.vstack([X, X[0]]), axis=1)),
    matmul__batched=lambda X: D @ X.T,
    multiply__sparse=lambda X: cp.multiply(SPARSE, X),
    multiply__column=lambda X: cp.multiply(X[:, :1], C),
    add__sparse=lambda X: SPARSE - X + X[0],
    maximum=lambda X: cp.maximum(X, X[0], 0, SPARSE.toarray()),
    minimum=lambda X: cp.minimum(X[:, :1], X[:1], 1),
    kron__left=lambda X: cp.kron(C[:2, :2], X),
    kron__right=lambda X: cp.kron(X, SPARSE[:2, :2]),
    bmat=lambda X: cp.bmat([[X, C[:, :1]], [X[:1], X[:1, :1]]]),
    reshape__rows=lambda X: cp.reshape(X, (2, 6), order="C"),
    reshape__columns=lambda X: cp.reshape(X, (2, -1), order="F"),
    vec=lambda X: cp.vec(X, order="F"),
    deep_flatten=lambda X: cp.deep_flatten([X, [X[0]]]),
    diff=lambda X: cp.diff(X, axis=1),
    index__slices=lambda X: X[1:, ::-2],
    index__pairs=lambda X: X[[0, 2, 2], [1, 3, 3]],
    index__grid=lambda X: X[np.ix_([2, 0], [1, 3])],
    index__mask=lambda X: X[C > 0],
    index__row_mask=lambda X: X[np.array([True, False, True]), 1:],
    stack=lambda X: cp.stack([X, C, -X], axis=1),
    dotsort=lambda X: cp.dotsort(X, C[:2]),
    norm__frobenius=lambda X: cp.norm(X, "fro"),
    norm__1=lambda X: cp.norm(X, 1),
    norm__inf=lambda X: cp.norm(X, "inf"),
    norm__rows=lambda X: cp.norm(X, 2, axis=1),
    mixed_norm=lambda X: cp.mixed_norm(X, 2, 3),
    sigma_max=cp.sigma_max,
    sigma_max__vector=lambda X: cp.sigma_max(X[:, :1]),
    normNuc=cp.normNuc,
    normNuc__tall=lambda X: cp.norm(X.T, "nuc"),
    tv=lambda X: cp.tv(X, 2 * X),
    std=lambda X: cp.std(X, axis=0),
)
for kind in (sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_matrix, sp.dia_array, sp.bsr_array):
    cases(MATRIX, **{f"matmul__{kind.__name__}": lambda X, k=kind: k(SPARSE).T @ X @ k(SPARSE).T})
cases(
    CUBE,
    transpose=cp.transpose,
    permute_dims=lambda X: cp.permute_dims(X, (1, 2, 0)),
    swapaxes=lambda X: cp.swapaxes(X, 0, 1),
    moveaxis=lambda X: cp.moveaxis(X, [0], [2]),
    squeeze=lambda X: cp.squeeze(X[:, :1]),
    reshape=lambda X: cp.reshape(X, (4, 6), order="F"),
    concatenate=lambda X: cp.concatenate([X, D[:, :1], cp.abs(X)], axis=1),
    concatenate__flat=lambda X: cp.concatenate([X, C], axis=None),
    einsum=lambda X: cp.einsum("ijk,jk->ki", X, C),
    matmul=lambda X: X @ C.T,
    matmul__left=lambda X: C.T @ X,
    matmul__vector=lambda X: X @ c,
    matmul__stacks=lambda X: X @ D.mT,
    multiply=lambda X: cp.multiply(X[:, :1], C),
    index=lambda X: X[1, ..., ::2],
    index__apart=lambda X: X[[0, 1], :, [3, 0]],
    index__mask=lambda X: X[D > 0],
    Trace=lambda X: cp.Trace(X[:, :, :3]),
    lambda_max=lambda X: cp.lambda_max(X[:, :, :3] + cp.swapaxes(X[:, :, :3], 1, 2)),
)
cases(
    SQUARE,
    trace=cp.trace,
    trace__product=lambda X: cp.trace(C.T @ C @ X),
    diag=cp.diag,
    diag__offset=lambda X: cp.diag(X, 2),
    upper_tri=cp.upper_tri,
    partial_trace=lambda X: cp.partial_trace(X, (2, 2), 1),
    partial_transpose=lambda X: cp.partial_transpose(X, (2, 2), 0),
    symmetric_wrap=symmetric,
    hermitian_wrap=lambda X: cp.hermitian_wrap(X + X.T),
    skew_symmetric_wrap=lambda X: cp.skew_symmetric_wrap(X - X.T),
    psd_wrap=lambda X: cp.psd_wrap(definite(X)),
    nsd_wrap=lambda X: wraps.nsd_wrap(-definite(X)),
    lambda_max=lambda X: cp.lambda_max(symmetric(X)),
    lambda_max__scalar=lambda X: cp.lambda_max(X[:1, :1]),
    lambda_min=lambda X: cp.lambda_min(symmetric(X)),
    lambda_sum_largest=lambda X: cp.lambda_sum_largest(symmetric(X), 2),
    lambda_sum_largest__fraction=lambda X: cp.lambda_sum_largest(symmetric(X), 2.5),
    lambda_sum_smallest=lambda X: cp.lambda_sum_smallest(symmetric(X), 3),
    log_det=lambda X: cp.log_det(definite(X)),
    tr_inv=lambda X: cp.tr_inv(definite(X)),
    von_neumann_entr=lambda X: cp.von_neumann_entr(definite(X)),
    quantum_rel_entr=lambda X: cp.quantum_rel_entr(definite(X), definite(X[::-1])),
    quantum_cond_entr=lambda X: cp.quantum_cond_entr(definite(X), (2, 2)),
    matrix_frac=lambda X: cp.matrix_frac(X[0], definite(X)),
    matrix_frac__columns=lambda X: cp.matrix_frac(X[:, :2], definite(X)),
    matrix_frac__constant=lambda X: cp.matrix_frac(X[0], C.T @ C + np.eye(4)),
    quad_form=lambda X: cp.quad_form(c, symmetric(X)),
)

#: Neither convex nor concave. Their slopes are normals to level sets.
QUASICONVEX = {
    "ceil": Case(lambda x: cp.ceil(3 * x), ()),
    "floor": Case(lambda x: cp.floor(3 * x), ()),
    "sign": Case(lambda x: cp.sign(x - 1), ()),
    "length": Case(lambda x: cp.length(x), VECTOR),
    "dist_ratio": Case(lambda x: cp.dist_ratio(x, np.ones(4), -np.ones(4)), VECTOR),
    "gen_lambda_max": Case(lambda X: cp.gen_lambda_max(symmetric(X), definite(X[::-1])), SQUARE),
    "condition_number": Case(lambda X: cp.condition_number(definite(X)), SQUARE),
    "ratio": Case(lambda x: cp.norm(x - 1) / wraps.nonneg_wrap(x[0]), VECTOR),
    "product": Case(lambda x: -wraps.nonneg_wrap(x[0]) * wraps.nonneg_wrap(x[1]), VECTOR),
}

if RELEASE >= (1, 10):
    cases(MATRIX, block=lambda X: cp.block([[X, X[:, :1]], [X[:1], X[:1, :1]]]))
    cases(MATRIX, True, huber__scaled=lambda X: cp.huber(X - 1, 0.5, t=X[0, 0]))
    cases(MATRIX, cvar__axis=lambda X: cp.cvar(X, 0.5, axis=1))
    cases(CUBE, norm__of_matrices=lambda X: cp.norm(X, 2, axis=(0, 2)))
    cases(CUBE, **{f"{f.__name__}__tuple": partial(f, axis=(1,)) for f in (cp.norm1, cp.pnorm)})

if not SINCE_1_9:
    # That release cannot state these, or evaluates the entropies wrongly.
    LATER = ["geo_mean weighted_rows", "nsd_wrap", "quantum_"]
    LATER += [f"{name} {CUBE}" for name in ("matmul vector", "Trace", "lambda_max")]
    CASES = {name: case for name, case in CASES.items() if not name.startswith(tuple(LATER))}
