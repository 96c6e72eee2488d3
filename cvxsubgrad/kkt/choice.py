"""Chooses the solver of a KKT system from its pattern."""

from cvxsubgrad.kkt.dense import DenseSolver
from cvxsubgrad.kkt.hessian import Hessian
from cvxsubgrad.kkt.iterative import IterativeSolver
from cvxsubgrad.kkt.low_rank import LowRankSolver
from cvxsubgrad.kkt.solver import KKTSolver
from cvxsubgrad.linear.maps import LinearMap

#: The solvers that factor.
STRUCTURES: tuple[type[KKTSolver], ...] = (DenseSolver, LowRankSolver)
#: A factor holds no more numbers than a dense matrix of this side: 72 MB.
LARGEST_FACTOR = 3_000


def cheapest_solver(hessian: Hessian, equalities: LinearMap | None) -> KKTSolver:
    """Return the one with the least work among those whose factor fits, or else an iterative one.

    Conjugate gradients come last, since the weights of a barrier spread without limit.
    """
    solvers = [structure(equalities) for structure in STRUCTURES]
    costs = {solver: solver.cost(hessian) for solver in solvers}
    fitting = [solver for solver in solvers if costs[solver].entries <= LARGEST_FACTOR**2]
    return min(fitting, key=costs.__getitem__, default=IterativeSolver(equalities))
