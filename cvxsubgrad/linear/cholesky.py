"""Dense Cholesky factors.

NumPy and SciPy each bring a BLAS with threads of its own, and the two would compete for the cores.
So all threaded work is NumPy's; SciPy's triangular solve with one vector runs on one thread.
"""

import contextlib
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.linear.arrays import Array, Matrix, dense

#: The diagonal grows by the least of these shares for which the factorisation succeeds.
SHIFTS = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5, 1e-2)
#: A triangle up to this side is inverted in one piece.
SMALL_TRIANGLE = 64
#: Vectors are solved for one by one while the side of the triangle is this many times their number.
FEW_VECTORS = 12


class Cholesky:
    """The factor of a positive semidefinite matrix, whose diagonal it overwrites."""

    def __init__(self, matrix: Array, shifts: tuple[float, ...] = SHIFTS) -> None:
        diagonal = np.diagonal(matrix).copy()
        diagonal[diagonal == 0] = 1.0
        for shift in shifts if np.isfinite(diagonal).all() else ():
            np.fill_diagonal(matrix, diagonal * (1 + shift))
            with contextlib.suppress(np.linalg.LinAlgError):
                self._upper = np.linalg.cholesky(matrix).T
                self._diagonal = diagonal
                return
        raise SubproblemError("the Newton system could not be factored")

    @property
    def least_pivot(self) -> float:
        """The least ratio of a pivot to its diagonal entry. A small one shows cancellation."""
        return float((np.diagonal(self._upper) ** 2 / self._diagonal).min(initial=1))

    @cached_property
    def _inverse(self) -> Array:
        return triangular_inverse(self._upper)

    def solve(self, rhs: Array) -> Array:
        """Solve for a vector, or for each row of a matrix."""
        if rhs.ndim == 2:
            if FEW_VECTORS * len(rhs) < len(self._upper):
                return np.array([self.solve(row) for row in rhs]).reshape(rhs.shape)
            return np.asarray(rhs @ self._inverse @ self._inverse.T)
        return np.asarray(blas.dtrsv(self._upper, blas.dtrsv(self._upper, rhs, trans=1)))

    def inverse_form(self, rows: Matrix) -> Array:
        """Return A H^-1 A', for dense or sparse rows A."""
        if FEW_VECTORS * rows.shape[0] < len(self._upper):
            return dense(rows @ self.solve(dense(rows)).T)
        half = dense(rows @ self._inverse)
        return np.asarray(half @ half.T)


def triangular_inverse(upper: Array) -> Array:
    """Invert an upper triangle by halves. NumPy has no triangular solve."""
    half = len(upper) // 2
    if len(upper) <= SMALL_TRIANGLE:
        return np.triu(np.linalg.inv(upper))
    inverse = np.zeros(upper.shape)
    first = inverse[:half, :half] = triangular_inverse(upper[:half, :half])
    second = inverse[half:, half:] = triangular_inverse(upper[half:, half:])
    inverse[:half, half:] = -first @ upper[:half, half:] @ second
    return inverse
