"""A norm |x|_B, given by the user or read from rows of data, and coordinates that make it round."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from cvxsubgrad.linear.arrays import (
    CHUNK_ENTRIES,
    EPS,
    Array,
    Matrix,
    column_norms,
    dense,
    magnitudes,
    scale_columns,
    scale_rows,
)
from cvxsubgrad.linear.cholesky import triangular_inverse
from cvxsubgrad.linear.maps import as_stored
from cvxsubgrad.linear.sparse import canonical, diagonal_matrix, is_sparse

#: The most variables for which a user's dense B is accepted: it and its factor take 1.6 GB.
LARGEST_DENSE_B = 10_000
#: A solver that is given B itself, and not a factor, needs this much on the diagonal.
RIDGE = 1e-9
#: Cholesky's method squares the condition, so beyond this one a QR factorisation takes over.
MILD_CONDITION = 1e5
#: A matrix with more than this share of nonzeros has its Gram matrix formed faster by BLAS.
THIN = 0.03
#: Passes of geometric scaling of blocks against columns; more change little.
BALANCING_PASSES = 8
#: Columns that cancel to this share of their lengths are dependent: the rest is rounding.
DEPENDENT = 2e-14
#: B and its transpose may differ by this share of the largest entry: rounding, not asymmetry.
ASYMMETRY = 1e-10


@dataclass(frozen=True)
class Metric:
    """B = diag(1 / units) C diag(1 / units). C is `given`, or the sum of J'J over `rows`, or I."""

    units: Array
    given: Matrix | None = None
    rows: Sequence[Matrix] = ()

    @staticmethod
    def of(matrix: Matrix) -> "Metric":
        """From B itself: a vector for a diagonal one, or a dense or sparse matrix."""
        if matrix.ndim == 1:
            return Metric(dense(matrix) ** -0.5)
        units = matrix.diagonal() ** -0.5
        return Metric(units, scale_rows(scale_columns(matrix, units), units))

    @staticmethod
    def of_rows(blocks: Sequence[Matrix], units: Array) -> "Metric":
        """B = the sum of J'J over the blocks, with its diagonal raised to `units ** -2`."""
        scaled = [scale_columns(block, units).astype(float, copy=False) for block in blocks]
        thin = (is_sparse(b) and b.nnz < THIN * math.prod(b.shape) for b in scaled)
        rows = [block if keep else dense(block) for block, keep in zip(scaled, thin, strict=True)]
        lacking = 1 - sum((column_norms(block) ** 2 for block in rows), np.zeros(len(units)))
        if (lacking > RIDGE).any():
            rows.append(diagonal_matrix(np.sqrt(np.where(lacking > RIDGE, lacking, 0))))
        return Metric(units, rows=rows)

    @property
    def is_diagonal(self) -> bool:
        """Whether C is the identity."""
        return self.given is None and not self.rows

    @cached_property
    def correlation(self) -> Matrix | None:
        """C as a definite matrix, or None for the identity."""
        if not self.rows:
            return self.given
        return _gram(self.rows) + RIDGE * np.eye(len(self.units))

    @cached_property
    def _whole_basis(self) -> Array:
        return self._basis(np.arange(len(self.units)))

    @cached_property
    def _root(self) -> Array:
        """Any L with the L L' of a basis. Few rows that are well apart give one on their side."""
        if self.rows and 2 * sum(block.shape[0] for block in self.rows) < len(self.units):
            rows = np.vstack([dense(block) for block in self.rows])
            squares, mixtures = np.linalg.eigh(rows @ rows.T)
            if len(rows) and squares[0] * MILD_CONDITION**2 > squares[-1] > 0:
                directions = rows.T @ (mixtures / np.sqrt(squares))
                root = np.multiply(directions, squares**-0.5 - 1, out=rows.T) @ directions.T
                root.flat[:: len(root) + 1] += 1
                root *= self.units[:, None]
                return np.asarray(root)
        return self._whole_basis

    @cached_property
    def extents(self) -> Array:
        """How far the unit ball reaches along each coordinate."""
        return self.units if self.is_diagonal else column_norms(self._root.T)

    @property
    def ill_conditioned(self) -> bool:
        """Whether some direction is far longer than the coordinates that make it up."""
        return bool(np.max(self.extents / self.units, initial=1) > MILD_CONDITION)

    def dual_norm(self, slope: Array) -> float:
        """Return the most that a linear function with this slope falls within the unit ball."""
        if self.is_diagonal:
            return float(np.linalg.norm(slope[slope != 0] * self.units[slope != 0]))
        return float(np.linalg.norm(slope @ self._root))

    def unseen(self, basis: Array) -> Array:
        """Mark the columns of a basis that lie in the null space of the rows."""
        if not self.rows:
            return np.zeros(basis.shape[1], dtype=bool)
        # A few random sums of the rows are 0 only where all of them are.
        rng = np.random.default_rng(0)
        sums = sum(rng.standard_normal((4, block.shape[0])) @ block for block in self.rows)
        return np.asarray(column_norms((sums / self.units) @ basis) < RIDGE)

    def basis(self, free: Array) -> Array:
        """Return L such that x = L u moves only the `free` coordinates, and has |x|_B = |u|."""
        return self._whole_basis if len(free) == len(self.units) else self._basis(free)

    def _basis(self, free: Array) -> Array:
        basis = np.zeros((len(self.units), len(free)))
        if self.is_diagonal or not len(free):
            basis[free, np.arange(len(free))] = 1.0
        elif self.given is not None and not self.rows:
            basis[free] = _inverse_root(dense(self.given)[np.ix_(free, free)])
        else:
            whole = len(free) == len(self.units)
            rows = self.rows if whole else [block[:, free] for block in self.rows]
            basis[free] = _whitening(rows)
        return np.asarray(basis * self.units[:, None])


def _inverse_root(gram: Array) -> Array:
    return triangular_inverse(np.linalg.cholesky(gram).T)


def _gram(rows: Sequence[Matrix]) -> Array:
    """Return the sum of J'J over these blocks."""
    return np.asarray(sum(as_stored(block).gram(np.ones(block.shape[0])) for block in rows))


def _whitening(rows: Sequence[Matrix]) -> Array:
    """Return L such that the rows times L are orthonormal. Their null space keeps its lengths."""
    if (missing := rows[0].shape[1] - sum(block.shape[0] for block in rows)) > 0:
        _, values, directions = np.linalg.svd(np.vstack([dense(block) for block in rows]))
        values = np.pad(values, (0, missing))
    else:
        with contextlib.suppress(np.linalg.LinAlgError):
            basis = _inverse_root(_gram(rows))
            if np.abs(basis).max() <= MILD_CONDITION:
                return basis
        _, values, directions = np.linalg.svd(_triangle(rows))
    seen = values > DEPENDENT * values[0]
    if not seen.all() and len(rows) > 1 and (even := _balanced_basis(rows, seen.sum())) is not None:
        # A heavy block, such as a large penalty, hides what the others do see. In coordinates that
        # suit the blocks at equal weights, only their weights are left to resolve.
        basis, null = even
        _, values, directions = np.linalg.svd(_triangle([block @ basis for block in rows]))
        return np.hstack([basis @ (directions.T / np.maximum(values, EPS**1.5 * values[0])), null])
    return np.asarray(directions.T / np.where(seen, values, 1.0))


def _triangle(rows: Sequence[Matrix]) -> Array:
    """The R of a QR factorisation, made a few rows at a time."""
    size = rows[0].shape[1]
    triangle, step = np.zeros((size, size)), max(4 * size, CHUNK_ENTRIES // size)
    for block in rows:
        for start in range(0, block.shape[0], step):
            triangle = np.vstack([triangle, dense(block[start : start + step])])
            if len(triangle) > step:
                triangle = np.asarray(np.linalg.qr(triangle, mode="r"))
    return np.asarray(np.linalg.qr(triangle, mode="r"))


def _balanced_basis(rows: Sequence[Matrix], rank: int) -> tuple[Array, Array] | None:
    """Whiten the blocks at equal weights, and return their null space too; if above this rank."""
    norms = np.array([column_norms(block) for block in rows])
    logs, present = np.log(np.where(norms > 0, norms, 1)), norms > 0
    if np.ptp(logs[present]) < np.log(MILD_CONDITION) if present.any() else True:
        return None
    of_blocks, of_columns = np.zeros((len(rows), 1)), np.zeros(norms.shape[1])
    for _ in range(BALANCING_PASSES):
        of_columns = ((logs - of_blocks) * present).sum(0) / np.maximum(present.sum(0), 1)
        of_blocks = ((logs - of_columns) * present).sum(1, keepdims=True)
        of_blocks /= np.maximum(present.sum(1, keepdims=True), 1)
    factors = np.exp(-of_blocks - of_columns)
    triangle = _triangle([scale_columns(b, f) for b, f in zip(rows, factors, strict=True)])
    lengths = column_norms(triangle)
    lengths[lengths == 0] = 1
    _, values, directions = np.linalg.svd(triangle / lengths)
    seen = values > DEPENDENT * values[0]
    basis = (np.exp(-of_columns) / lengths)[:, None] * directions.T / np.where(seen, values, 1.0)
    null = basis[:, ~seen] / column_norms(basis[:, ~seen])
    return (basis[:, seen], null) if seen.sum() > rank else None


def checked_b(prox: Matrix, expansion: Matrix) -> Matrix:
    """Check the user's B, and restate it for x: a vector if it is diagonal, else a matrix."""
    size = expansion.shape[0]
    if not is_sparse(prox) and np.ndim(prox) == 2 and len(prox) > LARGEST_DENSE_B:
        raise SolverError(
            f"A dense prox matrix is limited to {LARGEST_DENSE_B:,} variables, and this one has "
            f"{len(prox):,}. Pass a vector (its diagonal) or a sparse matrix."
        )
    matrix = sp.csr_array(canonical(prox), dtype=float) if is_sparse(prox) else dense(prox)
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
    restated: Matrix = expansion.T @ matrix @ expansion
    return restated.diagonal() if (restated != 0).sum() == restated.shape[0] else restated


def _is_positive_definite(matrix: Matrix) -> bool:
    if not magnitudes(matrix - matrix.T).max() <= ASYMMETRY * magnitudes(matrix).max() < np.inf:
        return False
    try:
        if not is_sparse(matrix):
            return np.linalg.cholesky(matrix) is not None
        # With no pivoting off the diagonal, the pivots of LU are those of LDL'.
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factors = sp.linalg.splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", **options)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())
