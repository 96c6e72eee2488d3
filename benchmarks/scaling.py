"""Measure what more accuracy, more data and re-solving cost cvxsubgrad.

Every solve must end as `optimal`, or its cell is a dash.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from tqdm import tqdm

from benchmarks import cli
from benchmarks.measure import (
    TIME_CAP,
    Case,
    Run,
    in_own_process,
    measure,
    register_method,
    timed_solve,
)
from benchmarks.models.direct import HEADLINE

TIGHT_TOLERANCE = 1e-6
GROWTH = 10
SWEEP_LENGTH = 20

#: Resident memory is too coarse to form a ratio with less than this.
MEMORY_RESOLUTION_MB = 1.0

#: Enough for ten times the data, or for both halves of a sweep.
LONG_CAP = 10 * TIME_CAP


@dataclass(frozen=True)
class Sweep:
    status: str
    warm_seconds: float
    cold_seconds: float
    #: The largest relative difference between a re-solve's value and the cold solve's.
    disagreement: float


@dataclass(frozen=True)
class Scaling:
    case: Case
    base: Run
    tight: Run
    large: Run
    sweep: Sweep | Run


def measure_scaling(case: Case) -> Scaling:
    return Scaling(
        case,
        base=measure(case, case.our_options()),
        tight=measure(case, case.our_options(TIGHT_TOLERANCE), LONG_CAP),
        large=measure(replace(case, scale=GROWTH * case.scale), case.our_options(), LONG_CAP),
        sweep=in_own_process(sweep, case, cap=LONG_CAP),
    )


def regularised(case: Case) -> tuple[cp.Problem, cp.Parameter]:
    """The family with a Parameter that pulls its largest variable towards zero."""
    problem, strength = case.build(), cp.Parameter(nonneg=True)
    x = _largest_variable(problem)
    if not problem.is_dcp():
        # A penalty would not leave a ratio quasi-convex, so the Parameter is a radius instead.
        constraints = [*problem.constraints, cp.norm(x) <= strength]
        return cp.Problem(problem.objective, constraints), strength
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    objective = type(problem.objective)(
        problem.objective.expr + sign * strength * cp.sum_squares(x)
    )
    return cp.Problem(objective, problem.constraints), strength


def regularisation_path(case: Case) -> np.ndarray:
    """Values of the Parameter, from one that matters as much as the objective to a slight one."""
    problem = case.build()
    optimum = problem.solve(**case.our_options())
    length = np.linalg.norm(_largest_variable(problem).value)
    if not problem.is_dcp():
        return length * np.linspace(0.5, 1, SWEEP_LENGTH)
    return abs(optimum) / length**2 * np.geomspace(1, 0.01, SWEEP_LENGTH)


def sweep(clock: Callable[[], None], case: Case) -> Sweep:
    """Follow the path on one problem, and solve each of its points on a fresh problem too."""
    register_method()
    clock()
    warm, warm_strength = regularised(case)
    warm_seconds = cold_seconds = disagreement = 0.0
    status = cp.OPTIMAL
    for value in regularisation_path(case):
        cold, cold_strength = regularised(case)
        warm_strength.value = cold_strength.value = value
        warm_seconds += timed_solve(warm, case.our_options())
        cold_seconds += timed_solve(cold, case.our_options())
        disagreement = max(disagreement, float(abs(warm.value / cold.value - 1)))
        status = next((p.status for p in (warm, cold) if p.status != cp.OPTIMAL), status)
    return Sweep(status, warm_seconds, cold_seconds, disagreement)


def table(results: list[Scaling]) -> str:
    header = [
        "Family",
        "Time at 1e-4",
        "1e-6 / 1e-4",
        "Added MB",
        f"Time at {GROWTH}x",
        f"Data at {GROWTH}x",
        f"Added memory at {GROWTH}x",
        "Sweep / cold",
    ]
    return cli.markdown_table(header, map(_row, results))


def failures(results: list[Scaling]) -> list[str]:
    return [
        f"- `{result.case.family}`, {name}: {getattr(run, 'error', None) or run.status}"
        for result in results
        for name in ("base", "tight", "large", "sweep")
        if (run := getattr(result, name)).status != cp.OPTIMAL
    ]


def _row(result: Scaling) -> list[str]:
    base, tight, large, path = result.base, result.tight, result.large, result.sweep
    cells = ["-"] * 7
    if base.status == cp.OPTIMAL:
        cells[0] = cli.number(base.seconds, " s")
        cells[2] = cli.number(base.added_mb)
    if base.status == tight.status == cp.OPTIMAL:
        cells[1] = cli.number(tight.seconds / base.seconds)
    if base.status == large.status == cp.OPTIMAL:
        data_growth = large.data_mb / base.data_mb
        cells[3] = cli.number(large.seconds / base.seconds)
        cells[4] = cli.number(data_growth)
        cells[5] = cli.number(large.added_mb / max(base.added_mb, MEMORY_RESOLUTION_MB))
    if path.status == cp.OPTIMAL:
        cells[6] = cli.number(path.warm_seconds / path.cold_seconds)
    return [f"`{result.case.family}`", *cells]


def _largest_variable(problem: cp.Problem) -> cp.Variable:
    return max(problem.variables(), key=lambda variable: variable.size)


def main() -> None:
    arguments = cli.parser(__doc__, HEADLINE).parse_args()
    results = []
    for family in (bar := tqdm(arguments.families, unit="family")):
        bar.set_description(family)
        results.append(measure_scaling(Case(family, arguments.seed, arguments.scale)))

    cli.show(arguments, table(results), results)
    if lines := failures(results):
        print("\nRuns that did not end as optimal:\n", *lines, sep="\n")


if __name__ == "__main__":
    main()
