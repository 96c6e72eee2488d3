"""The Cholesky factor of a band matrix with a dense border: an arrowhead."""

import numpy as np
from scipy.linalg import lapack

from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.linear.cholesky import SHIFTS, Cholesky

#: Up to this side a dense factor takes no longer than finding the band.
SMALL_SIDE = 500


class ArrowCholesky:
    """Of [B C; C' E]. `band[j, k]` is B[j + k, j], which is LAPACK's storage transposed."""

    def __init__(self, band: Array, border: Array, corner: Array) -> None:
        diagonal = np.where(band[:, 0] == 0, 1.0, band[:, 0])
        for shift in SHIFTS if np.isfinite(diagonal).all() else ():
            band[:, 0] = diagonal * (1 + shift)
            self._lower, failed = lapack.dpbtrf(band.T, lower=1)
            if failed:
                continue
            #: The least ratio of a pivot to its diagonal entry. A small one shows cancellation.
            self.least_pivot = float(np.min(self._lower[0] ** 2 / diagonal))
            if not len(corner):
                self._corner = None
                return
            self._across = self._triangular(border, "N")
            schur = corner - self._across.T @ self._across
            schur[np.diag_indices_from(schur)] += shift * corner.diagonal()
            try:
                self._corner = Cholesky(schur, SHIFTS[:1])
            except SubproblemError:
                continue
            left = np.min(
                schur.diagonal() / corner.diagonal(), where=corner.diagonal() > 0, initial=1
            )
            self.least_pivot = min(self.least_pivot, float(left) * self._corner.least_pivot)
            return
        raise SubproblemError("the Newton system could not be factored")

    def _triangular(self, columns: Array, transpose: str) -> Array:
        return np.asarray(lapack.dtbtrs(self._lower, columns, uplo="L", trans=transpose)[0])

    def solve(self, of_band: Array, of_border: Array) -> tuple[Array, Array]:
        """Solve for a vector in its two parts, or for each row of two matrices."""
        half = self._triangular(of_band.T, "N").T
        if self._corner is not None:
            of_border = self._corner.solve(of_border - half @ self._across)
            half = half - of_border @ self._across.T
        return self._triangular(half.T, "T").T, of_border


class BandCholesky:
    """The same interface as `Cholesky`, for a dense matrix with this many diagonals in its band."""

    def __init__(self, matrix: Array, width: int) -> None:
        band = np.zeros((len(matrix), width))
        for offset in range(width):
            band[: len(matrix) - offset, offset] = matrix.diagonal(offset)
        self._factor = ArrowCholesky(band, band[:, :0], np.zeros((0, 0)))
        self.least_pivot = self._factor.least_pivot

    def solve(self, rhs: Array) -> Array:
        """Solve for a vector, or for each row of a matrix."""
        return self._factor.solve(rhs, rhs[..., :0])[0]


def cholesky_within_band(matrix: Array) -> Cholesky | BandCholesky:
    """Factor a dense matrix, as a band if it is one. Equalities that link stages give such."""
    size = len(matrix)
    if size > SMALL_SIDE and not matrix[-1, : size // 2].any():
        width = int((np.arange(size) - (matrix != 0).argmax(axis=1)).max()) + 1
        if width <= size / 3:
            return BandCholesky(matrix, width)
    return Cholesky(matrix)
