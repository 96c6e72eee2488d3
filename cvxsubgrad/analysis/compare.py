"""`compare_duals`: two solves, two sets of residuals, and our answer put back."""

import dataclasses
import math
import re
import time
import warnings
from functools import partial
from typing import Any, Unpack, cast

import cvxpy as cp
import numpy as np
from cvxpy.expressions.leaf import Leaf

from cvxsubgrad import cvxpy_internals
from cvxsubgrad.analysis import agreement, kkt, solvers
from cvxsubgrad.analysis.lagrangian import Minimiser
from cvxsubgrad.analysis.result import Comparison, Side
from cvxsubgrad.linear.arrays import Matrix
from cvxsubgrad.options import SolveOptions
from cvxsubgrad.report import report_of
from cvxsubgrad.solve import solve

#: Clarabel minimises the Lagrangians, as the independent judge, unless it took this many seconds
#: over the problem and was the slower of the two.
SLOW = 1.0
#: The longest name made from a constraint's text.
NAME_LENGTH = 48


def compare_duals(problem: cp.Problem, **options: Unpack[SolveOptions]) -> Comparison:
    """Solve a problem with this package and with Clarabel, and compare the duals.

    The options are those of `solve`; Clarabel gets `gp`, `qcp` and `time_limit`. Afterwards the
    problem holds this package's values, duals, status and `solver_stats`. Print the result, or
    call its `plot()`. If Clarabel fails, the result says so and still shows our side.
    """
    solve(problem, **options)
    ours = _side(problem, report_of(problem).time)
    leaves = problem.variables() + [d for c in problem.constraints for d in c.dual_variables]
    held = cvxpy_internals.held_values(leaves)
    try:
        # Clarabel's status is in the result, and the other solves are not the user's.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _compare(problem, ours, held, options)
    finally:
        cvxpy_internals.put_back(held)


def _compare(
    problem: cp.Problem, ours: Side, held: list[tuple[Leaf, Matrix | None]], options: SolveOptions
) -> Comparison:
    gp, time_limit = bool(options.get("gp")), options.get("time_limit")
    # A twin shares the variables and constraints, but has a status and statistics of its own.
    twin, began = cp.Problem(problem.objective, problem.constraints), time.perf_counter()
    cvxpy_internals.put_back([(leaf, None) for leaf, _ in held])
    bisects = bool(options.get("qcp")) and not twin.is_dcp()  # which takes no time limit
    error = solvers.run_clarabel(twin, None if bisects else time_limit, gp=gp, qcp=bisects)
    theirs = _side(twin, time.perf_counter() - began)
    if error or bisects:
        # Whatever bisection leaves behind are the duals of its last feasibility problem.
        theirs = dataclasses.replace(theirs, duals=[None] * len(ours.duals))
    if error:
        theirs = dataclasses.replace(theirs, status=cp.SOLVER_ERROR, value=math.nan, error=error)

    minimisers: list[Minimiser] = [
        partial(minimise, time_limit=time_limit)
        for minimise in (solvers.minimum_by_clarabel, solvers.minimum_by_cuts)
    ]
    if error or theirs.time > max(SLOW, ours.time):
        minimisers.reverse()
    theirs, their_scales = _judged(problem, theirs, gp, minimisers)
    cvxpy_internals.put_back(held)
    ours, scales = _judged(problem, ours, gp, minimisers)
    return Comparison(ours, theirs, _rows(problem, ours, theirs, scales or their_scales))


def _side(problem: cp.Problem, seconds: float) -> Side:
    value = math.nan if problem.value is None else float(cast(float, problem.value))
    return Side(problem.status, value, seconds, [c.dual_value for c in problem.constraints])


def _judged(
    problem: cp.Problem, side: Side, gp: bool, minimisers: list[Minimiser]
) -> tuple[Side, kkt.Scales | None]:
    """Add the residuals of the point that the variables hold, if they hold one."""
    values = [cvxpy_internals.stored_value(variable) for variable in problem.variables()]
    if side.status not in cp.settings.SOLUTION_PRESENT or any(v is None for v in values):
        return side, None
    residuals, scales = kkt.measure(problem, side.duals, gp, minimisers)
    return dataclasses.replace(side, kkt=residuals), scales


def _rows(
    problem: cp.Problem, ours: Side, theirs: Side, scales: kkt.Scales | None
) -> list[dict[str, Any]]:
    constraints = problem.constraints
    found = agreement.differences(constraints, ours.duals, theirs.duals)
    if scales is None or any("infeasible" in side.status for side in (ours, theirs)):
        verdicts = [agreement.NO_DUAL if math.isnan(d) else agreement.CERTIFICATE for d, _ in found]
    else:
        verdicts = agreement.verdicts(found, scales, [ours.kkt, theirs.kkt])
    return [
        {
            "constraint": _name(constraint),
            "ours": ours.duals[place],
            "clarabel": theirs.duals[place],
            "difference": found[place][0],
            "verdict": verdicts[place],
        }
        for place, constraint in enumerate(constraints)
    ]


def _name(constraint: cp.Constraint) -> str:
    """The constraint's label, or its text without the data."""
    if constraint.label is not None:
        return str(constraint.label)
    text = re.sub(r"\[\[.*?\]\]|\[[^][]{24,}\]", "[...]", " ".join(str(constraint).split()))
    half = (NAME_LENGTH - len(" ... ")) // 2
    return text if len(text) <= NAME_LENGTH else f"{text[:half]} ... {text[-half:]}"
