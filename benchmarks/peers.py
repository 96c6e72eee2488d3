"""Find the fastest conic solver that gets a problem right."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from benchmarks.measure import FAILED, STOPPED, TOLERANCE, Case, Run, measure
from benchmarks.models.direct import solve_options

#: Twice the tolerance, since a violation within tolerance also moves the value.
ACCEPTED_ERROR = 2e-4

#: A peer that is wrong at the matching tolerance gets a second run, this much tighter.
SECOND_CHANCE = 1e-2

#: The names under which each peer takes its tolerance.
TOLERANCE_OPTIONS = {
    cp.CLARABEL: ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    cp.SCS: ("eps_abs", "eps_rel"),
    cp.HIGHS: ("primal_feasibility_tolerance", "dual_feasibility_tolerance"),
    cp.DAQP: ("primal_tol",),
}

#: Running the likely winner first stops the others sooner. It cannot change who wins.
LIKELY_FASTEST = {
    "chebyshev_fit": cp.DAQP,
    "tall_lp": cp.DAQP,
    "largest_eigenvalue": cp.SCS,
    "worst_ratio": cp.HIGHS,
    "matrix_game": cp.HIGHS,
    "transport": cp.HIGHS,
}


@dataclass(frozen=True)
class Attempt:
    solver: str
    tolerance: float
    run: Run
    correct: bool


def is_correct(run: Run, optimum: float, allowed: float = ACCEPTED_ERROR) -> bool:
    if run.value is None or run.violation is None:
        return False
    error = abs(run.value - optimum)
    return error <= allowed * abs(optimum) and run.violation <= allowed


def race(
    case: Case,
    optimum: float,
    cap: float,
    solvers: Iterable[str] = TOLERANCE_OPTIONS,
) -> list[Attempt]:
    """Run every peer, stopping each once it is slower than the fastest correct one so far."""
    # The peers' tolerances are absolute for optima below 1, and ours is always relative.
    matching = TOLERANCE * min(1.0, abs(optimum))
    attempts = []
    for solver in sorted(solvers, key=lambda s: s != LIKELY_FASTEST.get(case.family)):
        for tolerance in (matching, matching * SECOND_CHANCE):
            run = measure(case, _options(case, solver, tolerance), cap)
            attempts.append(Attempt(solver, tolerance, run, is_correct(run, optimum)))
            if attempts[-1].correct:
                cap = min(cap, run.seconds)
            if attempts[-1].correct or run.status in (STOPPED, FAILED):
                break
    return attempts


def fastest(attempts: list[Attempt]) -> Attempt | None:
    """The fastest correct attempt, or failing that one that was still running at the cap."""
    correct = [attempt for attempt in attempts if attempt.correct]
    stopped = [attempt for attempt in attempts if attempt.run.status == STOPPED]
    return min(correct or stopped, key=lambda attempt: attempt.run.seconds, default=None)


def _options(case: Case, solver: str, tolerance: float) -> dict[str, Any]:
    keywords = solve_options(case.family)
    # CVXPY's bisection takes a tolerance of its own, and passes none to the solver.
    names = ("eps",) if keywords.get("qcp") else TOLERANCE_OPTIONS[solver]
    return {"solver": solver, **keywords, **dict.fromkeys(names, tolerance)}
