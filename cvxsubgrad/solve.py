"""The entry point."""

import enum
import sys
import time
from collections.abc import Mapping
from typing import Any, Unpack

import cvxpy as cp
import numpy as np
from cvxpy.error import SolverError

from cvxsubgrad.backends.conic import Backend
from cvxsubgrad.choice import choose_search
from cvxsubgrad.driver.answer import warn_if_unproved, write_answer
from cvxsubgrad.driver.loop import drive
from cvxsubgrad.options import SolveOptions, checked_options
from cvxsubgrad.report import Report


class Method(enum.StrEnum):
    """Unpickling a member imports this package, which registers the method in a worker process."""

    PRIMAL_SUBGRADIENT = "primal_subgradient"


METHOD = Method.PRIMAL_SUBGRADIENT


def solve(problem: cp.Problem, **options: Unpack[SolveOptions]) -> float:
    """Solve a CVXPY problem; the same as `problem.solve(method="primal_subgradient", ...)`.

    Returns the value, and leaves the variables' values, the duals and the status on the problem.
    `problem.solver_stats.extra_stats` is a `Report` with the certified bound. The options are
    described in docs/options.md.
    """
    report = run(problem, options)
    warn_if_unproved(report)
    return report.value


def run(problem: cp.Problem, options: Mapping[str, Any]) -> Report:
    """The same without a warning."""
    began = time.perf_counter()
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"Expected a cvxpy.Problem, not {type(problem).__name__}.")
    checked = checked_options(options)
    is_free = not (options.get("solver") or options.get("solver_options"))
    backend = Backend(checked.solver, checked.solver_options, began + checked.time_limit, is_free)
    backend.check_options()
    # Overflow and division by zero are how the oracles meet the edge of a domain.
    with np.errstate(all="ignore"):
        try:
            search = choose_search(problem, checked, backend)
            setup_time = time.perf_counter() - began
            finished = drive(search, checked, began)
        except RecursionError:
            raise SolverError(
                "An expression is nested more deeply than CVXPY can walk within Python's recursion "
                f"limit of {sys.getrecursionlimit()}. Give intermediate results variables of their "
                "own, or raise the limit with sys.setrecursionlimit."
            ) from None
        return write_answer(problem, search, finished, backend.solves, began, setup_time)
