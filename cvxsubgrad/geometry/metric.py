"""The norm |x|_B in which the level method projects, read from the data if the user gave none."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError
from scipy import linalg

from cvxsubgrad.arrays import Array, Matrix, dense, largest_entries, scale_columns, scale_rows
from cvxsubgrad.geometry.simple_set import SimpleSet

#: The most variables for which a user's dense B is accepted: it and its factor take 1.6 GB.
LARGEST_DENSE_B = 10_000
#: Keeps B definite, and bounds how far a step can run along a direction that the sample missed.
RIDGE = 1e-9
#: B and its transpose may differ by this share of the largest entry: rounding, not asymmetry.
ASYMMETRY = 1e-10


@dataclass(frozen=True)
class Metric:
    """B = diag(1 / units) correlation diag(1 / units); no correlation means the identity."""

    units: Array
    correlation: Matrix | None = None

    @staticmethod
    def of(matrix: Matrix) -> "Metric":
        """From B itself: a vector for a diagonal one, or a dense or sparse matrix."""
        if matrix.ndim == 1:
            return Metric(matrix**-0.5)
        units = matrix.diagonal() ** -0.5
        return Metric(units, scale_rows(scale_columns(matrix, units), units))

    def extents(self) -> Array:
        """Return how far the unit ball reaches along each coordinate."""
        if self.correlation is None:
            return self.units
        return np.asarray(np.linalg.norm(self.basis(np.arange(len(self.units))), axis=1))

    def basis(self, free: Array) -> Array:
        """Return L such that x = L u moves only the `free` coordinates, and has |x|_B = |u|."""
        basis = np.zeros((len(self.units), len(free)))
        if self.correlation is None:
            basis[free, np.arange(len(free))] = self.units[free]
        elif len(free):
            factor = np.linalg.cholesky(dense(self.correlation)[np.ix_(free, free)])
            basis[free] = self.units[free, None] * linalg.lapack.dtrtri(factor, lower=True)[0].T
        return basis


def checked_b(prox: Any, expansion: Matrix) -> Matrix:
    """Check the user's B, and restate it for x: a vector if it is diagonal, else a matrix."""
    size = expansion.shape[0]
    if not sp.issparse(prox) and np.ndim(prox) == 2 and len(prox) > LARGEST_DENSE_B:
        raise SolverError(
            f"A dense prox matrix is limited to {LARGEST_DENSE_B:,} variables, and this one has "
            f"{len(prox):,}. Pass a vector (its diagonal) or a sparse matrix."
        )
    matrix = sp.csr_array(prox, dtype=float) if sp.issparse(prox) else dense(prox)
    if matrix.shape not in ((size,), (size, size)):
        raise ValueError(
            f"prox must have shape ({size},) or ({size}, {size}), one entry for each entry of "
            f"the variables, not {matrix.shape}."
        )
    matrix = sp.diags_array(dense(matrix), format="csr") if matrix.ndim == 1 else matrix
    if not _is_positive_definite(matrix):
        raise ValueError(
            "prox must be symmetric and positive definite, and this B is not. "
            "Add a multiple of the identity, or use prox='euclidean'."
        )
    matrix = expansion.T @ matrix @ expansion
    return matrix.diagonal() if (matrix != 0).sum() == matrix.shape[0] else matrix


def _is_positive_definite(matrix: Matrix) -> bool:
    if not abs(matrix - matrix.T).max() <= ASYMMETRY * abs(matrix).max() < np.inf:
        return False
    try:
        if not sp.issparse(matrix):
            return np.linalg.cholesky(matrix) is not None
        # With no pivoting off the diagonal, the pivots of LU are those of LDL'.
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factors = sp.linalg.splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", **options)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())


def metric_from_data(
    samples: Iterable[tuple[float, Matrix]],
    gradient: Array,
    scale: float,
    x: Array,
    simple_set: SimpleSet,
    full: bool,
) -> Metric:
    """Sum `w J'J` over the samples; `scale` is a change of the objective that counts as large."""
    size = len(x)
    diagonal, matrix = np.zeros(size), np.zeros((size, size)) if full else None
    for weight, rows in samples:
        if not largest_entries(rows, axis=0).max() < np.finfo(float).max ** 0.25:
            continue
        if matrix is None:
            diagonal += weight * dense((rows * rows).sum(axis=0))
        else:
            matrix += weight * dense(rows.T @ rows)
            diagonal = matrix.diagonal()
    lengths = _lengths(np.sqrt(scale / diagonal), scale / np.abs(gradient), x, simple_set)
    units = lengths / np.sqrt(scale)
    if matrix is None:
        return Metric(units)
    correlation = matrix * units * units[:, None]
    np.fill_diagonal(correlation, 1 + RIDGE)
    return Metric(units, correlation)


def _lengths(by_curvature: Array, by_slope: Array, x: Array, simple_set: SimpleSet) -> Array:
    """A natural length for every coordinate, from the first source that knows one."""
    widths = simple_set.upper - simple_set.lower
    by_bounds = np.where(widths > 0, widths, np.inf)
    lengths = np.where(np.isfinite(by_curvature), by_curvature, np.minimum(by_slope, by_bounds))
    if not simple_set.is_box:
        rows = abs(sp.vstack([simple_set.inequalities, simple_set.equalities], format="csr"))
        sides = np.abs(np.append(simple_set.limits, simple_set.targets))
        sizes = np.maximum(sides, rows @ np.where(np.isfinite(lengths), lengths, 0))
        shares = largest_entries(scale_rows(rows, np.where(sizes > 0, 1 / sizes, 0)), axis=0)
        lengths = np.where(np.isfinite(lengths), lengths, 1 / shares)
    return np.where(np.isfinite(lengths) & (lengths > 0), lengths, np.maximum(np.abs(x), 1))
