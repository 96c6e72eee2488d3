"""Chooses the solver of a KKT system from its pattern."""

import math
from collections.abc import Sequence

from cvxsubgrad.kkt.banded import BandedSolver
from cvxsubgrad.kkt.dense import DenseSolver
from cvxsubgrad.kkt.hessian import Hessian
from cvxsubgrad.kkt.iterative import IterativeSolver
from cvxsubgrad.kkt.low_rank import LowRankSolver
from cvxsubgrad.kkt.slacks import SlackSolver
from cvxsubgrad.kkt.solver import Cost, KKTSolver
from cvxsubgrad.kkt.sparse import SparseSolver
from cvxsubgrad.linear.gram import BLAS_SPEEDUP
from cvxsubgrad.linear.maps import LinearMap

#: The solvers that factor. Those whose cost takes long to estimate come last.
STRUCTURES: tuple[type[KKTSolver], ...] = (DenseSolver, LowRankSolver, BandedSolver, SparseSolver)
#: A factor holds no more numbers than a dense matrix of this side, 72 MB,
LARGEST_FACTOR = 3_000
#: or than this many for each number in the system itself.
LARGEST_FILL = 10
#: Nor may it take both more work than that matrix, and this many times that of conjugate gradients.
DEAREST = 10.0
#: The choice is made again if the number of coefficients changes by this factor.
REPATTERNED = 1.5
#: A matrix with up to this many entries for each row and column is thin.
THIN = 8


def for_one_use(coefficients: float, sides: int) -> "Solvers":
    """A thin matrix gets a sparse factor at once: the estimates would cost more than that."""
    return Solvers(None, [SparseSolver] if coefficients <= THIN * sides else STRUCTURES)


class Solvers:
    """Holds the cheapest solver for a sequence of systems."""

    def __init__(
        self, equalities: LinearMap | None, structures: Sequence[type[KKTSolver]] = STRUCTURES
    ) -> None:
        self._equalities, self._structures = equalities, structures
        self._coefficients = math.nan
        #: None before the first system.
        self.current: KKTSolver | None = None
        self.cost = Cost(math.inf, math.inf)

    def choose(self, hessian: Hessian) -> KKTSolver:
        """Return the one with the least work among those that fit, or else an iterative one.

        Conjugate gradients come last, since the weights of a barrier spread without limit.
        """
        maps = [*hessian.terms, *([self._equalities] if self._equalities else [])]
        count = hessian.size + sum(float(rows.nonzeros_by_row.sum()) for rows in maps)
        is_alike = 1 / REPATTERNED < count / self._coefficients < REPATTERNED
        if self.current is None or not (is_alike and self.current.still_suits(hessian)):
            self._coefficients, room = count, max(LARGEST_FACTOR**2, LARGEST_FILL * count)
            self.current, self.cost = IterativeSolver(self._equalities), Cost(math.inf, math.inf)
            solvers = [structure(self._equalities) for structure in self._structures]
            if self._equalities is not None:
                solvers.insert(1, SlackSolver(self._equalities, Solvers))
            for solver in solvers:
                cost = solver.cost(hessian, limit=self.cost.work)
                if cost.entries <= room and cost.work < self.cost.work:
                    self.current, self.cost = solver, cost
            iterative = IterativeSolver(self._equalities)
            cost = iterative.cost(hessian)
            is_dear = self.cost.work > max(
                DEAREST * cost.work, LARGEST_FACTOR**3 / 3 / BLAS_SPEEDUP
            )
            if is_dear and (self.current.is_iterative or cost.entries <= room):
                self.current, self.cost = iterative, cost
        return self.current

    def factored(self, hessian: Hessian) -> KKTSolver:
        """Return the solver, ready for this H. Raise `SubproblemError` if that fails."""
        solver = self.choose(hessian)
        solver.factor(hessian)
        return solver
