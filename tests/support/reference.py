"""Reference answers from Clarabel, run as tightly as rounding lets it on each problem."""

import contextlib
import warnings
from itertools import product
from typing import ClassVar

import cvxpy as cp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

# Tried in turn. Even the last, Clarabel's default, is ten times finer than any comparison made.
# The first is so fine because Clarabel's gap is absolute for optima below 1, and some are 1e-5.
TOLERANCES = (1e-13, 1e-11, 1e-10, 1e-9, 1e-8)

# On thousands of exponential cones Clarabel's own steps, the first, can stall where shorter do not.
STEP_FRACTIONS = (0.99, 0.8)

# CVXPY's bisection stops on an absolute interval. The quasi-convex optima here are 0.3 or more.
BISECTION_INTERVAL = 1e-8


class DecisiveClarabel(CLARABEL):
    """Clarabel for bisection: a level counts as infeasible unless it is solved outright.

    Next to the optimum the level sets are almost empty and Clarabel breaks down. CVXPY would then
    give up, or keep the last iterate as if it were feasible.
    """

    STATUS_MAP: ClassVar = dict.fromkeys(CLARABEL.STATUS_MAP, cp.INFEASIBLE) | {
        "Solved": cp.OPTIMAL
    }

    def name(self):
        return "DECISIVE_CLARABEL"


def solve_with_clarabel(problem, *, gp=False, qcp=False, tolerances=TOLERANCES):
    """Solve `problem` in place and return its optimal value."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        if qcp:
            problem.solve(solver=DecisiveClarabel(), qcp=True, eps=BISECTION_INTERVAL)
        else:
            _solve_tightly(problem, gp, tolerances)
    assert problem.status == cp.OPTIMAL, f"Clarabel: {problem.status}"
    return problem.value


def _solve_tightly(problem, gp, tolerances):
    for step, tolerance in product(STEP_FRACTIONS, tolerances):
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        settings["max_step_fraction"] = step
        with contextlib.suppress(cp.SolverError):
            problem.solve(solver=cp.CLARABEL, gp=gp, warm_start=False, **settings)
        if problem.status == cp.OPTIMAL:
            return
