"""A square root R'R = H of a positive semidefinite matrix, which is sparse if H is."""

import contextlib
import math

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.linear.arrays import EPS, Array, Matrix, dense, scale_columns, scale_rows
from cvxsubgrad.linear.maps import DENSE_SHARE, SMALL_BLOCK
from cvxsubgrad.linear.sparse import Sparse, csr, diagonal_matrix, is_sparse


def square_root(matrix: Matrix) -> Matrix:
    """Return R, with one row at least. The matrix is scaled to a unit diagonal first.

    A negative semidefinite matrix gets the root of its negative.
    """
    diagonal = matrix.diagonal()
    units, used = np.sqrt(np.abs(diagonal)), np.flatnonzero(diagonal)
    if not len(used):
        return np.zeros((1, len(units)))
    if (matrix != 0).sum() == len(used):
        return diagonal_matrix(units)[used]
    inverse = np.where(units > 0, 1 / units, 0)
    correlation = scale_rows(scale_columns(matrix, inverse), np.sign(diagonal) * inverse)
    entries = math.prod(matrix.shape)
    if is_sparse(correlation) and entries > SMALL_BLOCK and correlation.nnz < DENSE_SHARE * entries:
        with contextlib.suppress(RuntimeError):
            return scale_columns(_sparse_root(correlation), units)
    return np.asarray(_dense_root(dense(correlation)) * units)


def _dense_root(correlation: Array) -> Array:
    """From the eigenvalues, so that R has as many rows as H has rank."""
    values, vectors = np.linalg.eigh(correlation)
    values = np.abs(values)
    kept = values > len(values) * EPS * values.max()
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T)


def _sparse_root(correlation: Sparse) -> Sparse:
    """With pivots on the diagonal, LU is LDL'. A shift of the size of rounding keeps D positive."""
    size = correlation.shape[0]
    shifted = correlation + diagonal_matrix(np.full(size, size * EPS))
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = sp.linalg.splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", **options)
    pivots = factors.U.diagonal()
    if not ((pivots > 0).all() and (factors.perm_r == factors.perm_c).all()):
        raise RuntimeError("the matrix is not semidefinite to rounding")
    return scale_rows(csr(factors.U), pivots**-0.5)[:, factors.perm_c]
