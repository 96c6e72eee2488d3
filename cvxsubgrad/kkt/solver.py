"""What every KKT solver offers, and the refinement that they share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cvxsubgrad.kkt.hessian import Hessian
from cvxsubgrad.linear.arrays import Array, dense
from cvxsubgrad.linear.cholesky import Cholesky
from cvxsubgrad.linear.gram import BLAS_SPEEDUP
from cvxsubgrad.linear.maps import LinearMap

#: A pivot below this share of its diagonal entry has lost digits that a bound needs.
SMALL_PIVOT = 1e-8
#: Refinement restores them: it cuts the residual to this share, in at most so many steps.
REFINED, MOST_REFINEMENTS = 1e-7, 12


class Solution(NamedTuple):
    """The steps in x, and in the multipliers of the equalities."""

    dx: Array
    dy: Array


class Cost(NamedTuple):
    """Of one factorisation: multiplications at the speed of sparse code, and numbers stored."""

    work: float
    entries: float


class KKTSolver(ABC):
    """Solves a sequence of systems with the same equalities and about the same pattern."""

    #: Whether it does without a factor of H, so that widely differing weights slow it down.
    is_iterative = False

    def __init__(self, equalities: LinearMap | None) -> None:
        self._equalities = equalities

    @abstractmethod
    def cost(self, hessian: Hessian) -> Cost:
        """Estimate the cost of `factor` from the pattern alone."""

    @abstractmethod
    def factor(self, hessian: Hessian) -> None:
        """Prepare for solves with this H. Raise `SubproblemError` if that fails."""

    @abstractmethod
    def estimate(self, rhs: Array, equality_rhs: Array) -> Solution:
        """Solve without refinement, which is enough for a predictor."""

    @abstractmethod
    def solve(self, rhs: Array, equality_rhs: Array, tolerance: float = REFINED) -> Solution:
        """Solve to this relative residual or better, as far as rounding allows."""


class RangeSpaceSolver(KKTSolver):
    """Inverts H, and eliminates the equalities by the Schur complement A H^-1 A'.

    An inverse that is only approximate serves as the preconditioner of projected conjugate
    gradients (Gould, Hribar and Nocedal, 2001).
    """

    _hessian: Hessian

    @abstractmethod
    def _factor_hessian(self) -> bool:
        """Prepare `_inverse`. Return whether it is exact but for mild rounding."""

    @abstractmethod
    def _inverse(self, rhs: Array) -> Array:
        """Apply H^-1 to a vector, or to each row of a matrix."""

    def _schur_complement(self, equalities: LinearMap) -> Array:
        return dense(equalities.matrix @ self._inverse(dense(equalities.matrix)).T)

    def _schur_cost(self, work_per_solve: float) -> Cost:
        if self._equalities is None:
            return Cost(0.0, 0.0)
        count, size = self._equalities.shape
        work = count * work_per_solve + (count**2 * size + count**3 / 3) / BLAS_SPEEDUP
        return Cost(work, count**2)

    def factor(self, hessian: Hessian) -> None:
        self._hessian = hessian
        self._is_exact = self._factor_hessian()
        if self._equalities is not None:
            self._schur = Cholesky(self._schur_complement(self._equalities))
            self._is_exact &= self._schur.least_pivot > SMALL_PIVOT

    def estimate(self, rhs: Array, equality_rhs: Array) -> Solution:
        return self._preconditioned(rhs, equality_rhs)[0]

    def solve(self, rhs: Array, equality_rhs: Array, tolerance: float = REFINED) -> Solution:
        if self._is_exact:
            return self._onto_equalities(self.estimate(rhs, equality_rhs), equality_rhs)
        return self._conjugate_gradients(rhs, equality_rhs, REFINED, MOST_REFINEMENTS)[0]

    def _preconditioned(self, rhs: Array, equality_rhs: Array | float) -> tuple[Solution, Array]:
        """Solve with the factors. Also return rhs - A'dy."""
        dx = self._inverse(rhs)
        if self._equalities is None:
            return Solution(dx, np.zeros(0)), rhs
        dy = self._schur.solve(self._equalities.matvec(dx) - equality_rhs)
        rhs = rhs - self._equalities.rmatvec(dy)
        return Solution(self._inverse(rhs), dy), rhs

    def _onto_equalities(self, found: Solution, equality_rhs: Array) -> Solution:
        """Remove the residual that rounding has left in the equalities."""
        if self._equalities is None:
            return found
        dy = self._schur.solve(self._equalities.matvec(found.dx) - equality_rhs)
        return Solution(found.dx - self._inverse(self._equalities.rmatvec(dy)), found.dy + dy)

    def _conjugate_gradients(
        self,
        rhs: Array,
        equality_rhs: Array,
        tolerance: float,
        most_steps: int,
        start: Array | None = None,
    ) -> tuple[Solution, bool]:
        """Return the solution, and whether it was reached within the steps allowed.

        A `start` must satisfy the equalities. Residuals are measured in the preconditioner's norm.
        """
        (dx, dy), residual = self._preconditioned(rhs, equality_rhs)
        goal = tolerance**2 * abs(float(residual @ dx))
        dx = dx if start is None else start
        residual = residual - self._hessian.matvec(dx)
        direction = np.zeros(len(dx))
        squared_norm = 1.0
        converged = True
        for _ in range(most_steps):
            (projected, more_dy), residual = self._preconditioned(residual, 0.0)
            dy = dy + more_dy
            previous, squared_norm = squared_norm, float(residual @ projected)
            if not squared_norm > goal:
                break
            direction = projected + squared_norm / previous * direction
            image = self._hessian.matvec(direction)
            curvature = float(direction @ image)
            if not curvature > 0:
                break
            dx = dx + squared_norm / curvature * direction
            residual = residual - squared_norm / curvature * image
        else:
            converged = False
        return self._onto_equalities(Solution(dx, dy), equality_rhs), converged
