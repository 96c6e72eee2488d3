"""Time cvxsubgrad on real tables and many variables, against solvers written for one problem.

A specialist runs at the loosest of its tolerances that comes within 1e-4 of the optimum. A family
that has none is given to Clarabel.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
from tqdm import tqdm

from benchmarks import cli
from benchmarks.measure import (
    FAILED,
    STOPPED,
    TIME_CAP,
    TOLERANCE,
    Case,
    Run,
    in_own_process,
    measure,
    relative_violation,
)
from benchmarks.models.large import LARGE
from benchmarks.peers import Attempt, fastest, is_correct, race
from benchmarks.specialists import SPECIALISTS
from benchmarks.speed import REFERENCE_CAP, REFERENCE_TOLERANCE

#: Loosest first.
SPECIALIST_TOLERANCES = [10.0**-digits for digits in range(9)]


@dataclass(frozen=True)
class Comparison:
    case: Case
    ours: Run
    tight: Run
    attempts: list[Attempt]


def compare(case: Case) -> Comparison:
    tight = measure(case, case.our_options(REFERENCE_TOLERANCE), REFERENCE_CAP)
    if tight.status != cp.OPTIMAL:
        raise SystemExit(f"{case.family}: no reference value ({tight.error or tight.status})")
    ours, attempts = measure(case, case.our_options()), []
    for name in SPECIALISTS.get(case.family, ()):
        for tolerance in SPECIALIST_TOLERANCES:
            run = in_own_process(_fit_once, case, name, tolerance, cap=TIME_CAP)
            attempts.append(Attempt(name, tolerance, run, is_correct(run, tight.value, TOLERANCE)))
            if attempts[-1].correct or run.status in (STOPPED, FAILED):
                break
    return Comparison(
        case, ours, tight, attempts or race(case, tight.value, TIME_CAP, solvers=[cp.CLARABEL])
    )


def _fit_once(clock: Callable[[], None], case: Case, name: str, tolerance: float) -> Run:
    fit = SPECIALISTS[case.family][name](tolerance, case.seed)
    clock()
    start = time.perf_counter()
    answer = fit()
    seconds = time.perf_counter() - start
    clock()
    problem = case.build()
    problem.variables()[0].value = answer
    violation = max(map(relative_violation, problem.constraints), default=0.0)
    return Run(cp.OPTIMAL, seconds, float(problem.objective.value), violation)


def _row(result: Comparison) -> list[str]:
    ours, peer = result.ours, fastest(result.attempts)
    if ours.status != cp.OPTIMAL or not is_correct(ours, result.tight.value):
        return [f"`{result.case.family}`", f"wrong ({ours.status})", *["-"] * 4]
    stopped = peer is not None and peer.run.status == STOPPED
    return [
        f"`{result.case.family}`",
        cli.number(ours.seconds, " s"),
        cli.number(ours.added_mb),
        cli.number(result.tight.seconds / ours.seconds),
        f"{peer.solver}, {'over ' * stopped}{cli.number(peer.run.seconds, ' s')}"
        if peer
        else "none is right",
        cli.number(peer and peer.run.seconds / ours.seconds, "x"),
    ]


def main() -> None:
    arguments = cli.parser(__doc__, LARGE, scales=False).parse_args()
    results = [
        compare(Case(family, arguments.seed)) for family in tqdm(arguments.families, unit="family")
    ]
    header = ["Family", "cvxsubgrad", "Added MB", "1e-6 / 1e-4", "Fastest correct peer", "Speed-up"]
    cli.show(arguments, cli.markdown_table(header, map(_row, results)), results)


if __name__ == "__main__":
    main()
