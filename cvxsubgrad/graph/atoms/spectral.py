"""Functions of the eigenvalues or singular values of a matrix."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.matrix_frac import MatrixFrac
from scipy import special
from scipy.linalg import lapack

from cvxsubgrad.graph.atoms.order import rank_weights
from cvxsubgrad.graph.rules import Function, always, matrices, never, rule, semidefinite
from cvxsubgrad.linear.arrays import Array, Matrix

#: Cuts come from this many leading eigenvectors and their pairs: optimal multiplicities are low.
LEADING_EIGENVECTORS = 4
#: LAPACK's workspace for each row: enough for its blocked reduction.
WORKSPACE = 40
#: Eigenvalues this close, relatively, get the derivative in place of the divided difference.
REPEATED_EIGENVALUE = 1e-8


def finite_only(function: Function) -> Function:
    """LAPACK raises on entries that are not finite; answer NaN, as other rules do."""

    @wraps(function)
    def guarded(atom: Atom, *arguments: Array) -> tuple[Array, ...]:
        if all(np.isfinite(argument).all() for argument in arguments):
            return function(atom, *arguments)
        return np.full(len(arguments[0]), np.nan), *(np.full(a.shape, np.nan) for a in arguments)

    return guarded


def spectrum(x: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of the symmetric part."""
    values, vectors = np.linalg.eigh((x + x.mT) / 2)
    return values, vectors


def compose(vectors: Array, values: Array) -> Array:
    """Return the matrices with these eigenvectors and eigenvalues."""
    return np.asarray((vectors * values[..., None, :]) @ vectors.mT)


def _trace_of(x: Array, function: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, ...]:
    """Sum a function of the eigenvalues, which are first raised to the domain's edge at 0."""
    eigenvalues, vectors = spectrum(x)
    values, slopes = function(np.maximum(eigenvalues, 0))
    return values.sum(axis=1), compose(vectors, slopes)


def _leading(x: Array) -> tuple[Array, Array]:
    """The top eigenpairs. The value and the further pieces ask for the same ones in turn."""
    return _leading_of(x.tobytes(), len(x))


@lru_cache(maxsize=1)
def _leading_of(entries: bytes, size: int) -> tuple[Array, Array]:
    x, count = np.frombuffer(entries).reshape(size, size), min(LEADING_EIGENVECTORS, size)
    # On a small matrix `eigh` spends a fifth of its time choosing this routine and its workspace.
    values, vectors, found, _, failed = lapack.dsyevx(
        (x + x.T).T, range="I", il=size - count + 1, iu=size, lwork=WORKSPACE * size, overwrite_a=1
    )
    # The driver for a few eigenvalues can lose some of a tight cluster.
    return (values[:count] / 2, vectors) if found == count and not failed else spectrum(x)


def _rayleigh_pieces(atom: Atom, x: Array, count: int) -> tuple[Array, Matrix]:
    """Every unit vector v gives the piece v'Xv; mixed pairs see the off-diagonal terms."""
    values, vectors = _leading(x)
    first, second = np.triu_indices(len(values), 1)
    mixes = [(vectors[:, first] + sign * vectors[:, second]) / np.sqrt(2) for sign in (1, -1)]
    means = (values[first] + values[second]) / 2
    deficits = values[-1] - np.concatenate([values, means, means])
    chosen = np.argsort(deficits)[:count]
    units = np.hstack([vectors, *mixes]).T[chosen]
    return deficits[chosen], (units[:, :, None] * units[:, None, :]).reshape(len(chosen), -1)


@rule(cp.lambda_max, layout=matrices, symmetric=(0,), pieces=_rayleigh_pieces)
@finite_only
def _lambda_max(atom: Atom, x: Array) -> tuple[Array, ...]:
    values, vectors = (part[None] for part in _leading(x[0])) if len(x) == 1 else spectrum(x)
    return values[:, -1], vectors[:, :, -1, None] * vectors[:, None, :, -1]


@rule(cp.lambda_sum_largest, layout=matrices, symmetric=(0,))
@finite_only
def _lambda_sum_largest(atom: cp.lambda_sum_largest, x: Array) -> tuple[Array, ...]:
    values, vectors = spectrum(x)
    weights = rank_weights(atom.k, x.shape[1])
    return values @ weights, compose(vectors, weights)


@rule(cp.sigma_max, layout=matrices)
@finite_only
def _sigma_max(atom: Atom, x: Array) -> tuple[Array, ...]:
    left, values, right = np.linalg.svd(x, full_matrices=False)
    return values[:, 0], left[:, :, :1] @ right[:, :1]


@rule(cp.normNuc, layout=matrices)
@finite_only
def _norm_nuc(atom: Atom, x: Array) -> tuple[Array, ...]:
    left, values, right = np.linalg.svd(x, full_matrices=False)
    return values.sum(axis=1), left @ right


_ON_THE_CONE: dict[str, Any] = {"layout": matrices, "smooth": always, "steep": always}


@rule(cp.log_det, domain=semidefinite(0), **_ON_THE_CONE)
@finite_only
def _log_det(atom: Atom, x: Array) -> tuple[Array, ...]:
    # Eigenvalues are found only to a share of the largest, so raw units must be taken out first.
    powers = -(np.frexp(np.diagonal(x, axis1=1, axis2=2))[1] // 2)
    if not np.isfinite(np.ldexp(x, both := powers[:, :, None] + powers[:, None, :])).all():
        powers, both = 0 * powers, 0 * both
    value, slopes = _trace_of(np.ldexp(x, both), lambda values: (np.log(values), 1 / values))
    return value - np.log(4) * powers.sum(axis=1), np.ldexp(slopes, both)


@rule(cp.tr_inv, domain=semidefinite(0), **_ON_THE_CONE)
@finite_only
def _tr_inv(atom: Atom, x: Array) -> tuple[Array, ...]:
    return _trace_of(x, lambda values: (1 / values, -1 / values**2))


@rule(
    cp.von_neumann_entr,
    domain=semidefinite(0),
    symmetric=(0,),
    conic=lambda atom: not atom.quad_approx,
    **_ON_THE_CONE,
)
@finite_only
def _von_neumann_entr(atom: Atom, x: Array) -> tuple[Array, ...]:
    return _trace_of(x, lambda values: (special.entr(values), -1 - np.log(values)))


@rule(MatrixFrac, domain=semidefinite(1), symmetric=(1,), **_ON_THE_CONE)
@finite_only
def _matrix_frac(atom: Atom, x: Array, p: Array) -> tuple[Array, ...]:
    values, vectors = spectrum(p)
    rotated = vectors.mT @ x
    scaled = np.where(rotated != 0, rotated / np.maximum(values, 0)[:, :, None], 0)
    solved = vectors @ scaled
    return np.sum(rotated * scaled, axis=(1, 2)), 2 * solved, -solved @ solved.mT


@rule(cp.quantum_rel_entr, domain=semidefinite(0, 1), conic=never, cancels=True, **_ON_THE_CONE)
@finite_only
def _quantum_rel_entr(atom: Atom, x: Array, y: Array) -> tuple[Array, ...]:
    entropy, entropy_slope = _von_neumann_entr(atom, x)
    values, vectors = spectrum(y)
    values = np.maximum(values, 0)
    logs, rotated = np.log(values), vectors.mT @ ((x + x.mT) / 2) @ vectors
    # The derivative of the matrix logarithm multiplies by divided differences of log.
    row, column = values[:, :, None], values[:, None, :]
    apart = np.abs(row - column) > REPEATED_EIGENVALUE * (row + column)
    differences = np.where(apart, np.log(row / column) / (row - column), 2 / (row + column))
    cross = special.xlogy(np.maximum(np.diagonal(rotated, axis1=1, axis2=2), 0), values)
    by_y = -vectors @ (rotated * differences) @ vectors.mT
    return -entropy - cross.sum(axis=1), -entropy_slope - compose(vectors, logs), by_y
