"""Time cvxsubgrad against the fastest correct peer among Clarabel, SCS, HiGHS and DAQP.

Each solve is the whole `problem.solve(...)` call on a fresh problem, compilation included, in a
process of its own, at a tolerance of 1e-4. An answer counts only if it is right to 2e-4.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
from tqdm import tqdm

from benchmarks import cli
from benchmarks.measure import STOPPED, TIME_CAP, Case, Run, measure
from benchmarks.models.direct import FAMILIES, solve_options
from benchmarks.peers import TOLERANCE_OPTIONS, Attempt, fastest, is_correct, race
from benchmarks.plot import plot_times

#: Answers are judged against a certified solve that is a hundred times tighter than they are.
REFERENCE_TOLERANCE = 1e-6

#: The reference is not timed, so it may take longer than a contestant.
REFERENCE_CAP = 5 * TIME_CAP


@dataclass(frozen=True)
class Comparison:
    case: Case
    optimum: float
    ours: Run
    attempts: list[Attempt]

    @property
    def peer(self) -> Attempt | None:
        return fastest(self.attempts)

    @property
    def correct(self) -> bool:
        return self.ours.status == cp.OPTIMAL and is_correct(self.ours, self.optimum)

    @property
    def speedup(self) -> float | None:
        return self.peer.run.seconds / self.ours.seconds if self.correct and self.peer else None


def compare(case: Case, cap: float, announce: Callable[[str], None]) -> Comparison:
    announce("reference")
    optimum = reference_optimum(case)
    announce("cvxsubgrad")
    ours = measure(case, case.our_options(), cap)
    return Comparison(case, optimum, ours, race(case, optimum, cap, announce))


def reference_optimum(case: Case) -> float:
    """Our own tight solve, because no peer finishes every family; failing that, Clarabel's.

    A correct peer confirms the value independently, and every peer that disagrees is listed.
    """
    clarabel = {"solver": cp.CLARABEL, **solve_options(case.family)}
    for options in (case.our_options(REFERENCE_TOLERANCE), clarabel):
        run = measure(case, options, REFERENCE_CAP)
        if run.status == cp.OPTIMAL:
            return run.value
    raise SystemExit(f"{case.family}: no reference value ({run.error or run.status})")


def table(results: list[Comparison]) -> str:
    header = ["Family", "cvxsubgrad", "Error", "Peak (added) MB"]
    header += ["Fastest correct peer", "Peak (added) MB", "Speed-up"]
    return cli.markdown_table(header, map(_row, results))


def disagreements(results: list[Comparison]) -> list[str]:
    """One line for each run of ours that went wrong, and each wrong answer of a peer."""
    lines = []
    for result in results:
        runs = [] if result.correct else [("cvxsubgrad", result.ours)]
        runs += [
            (f"{attempt.solver} at {attempt.tolerance:.0e}", attempt.run)
            for attempt in result.attempts
            if not attempt.correct and attempt.run.value is not None
        ]
        for name, run in runs:
            outcome = run.error or run.status
            if run.value is not None:
                outcome += f" at {run.value:.6g} with violation {run.violation:.0e}"
            lines.append(f"- `{result.case.family}` ({result.optimum:.6g}), {name}: {outcome}")
    return lines


def _row(result: Comparison) -> list[str]:
    ours, peer = result.ours, result.peer
    error = "-" if ours.value is None else f"{abs(ours.value / result.optimum - 1):.0e}"
    if peer is None:
        winner = "none"
    elif peer.run.status == STOPPED:
        winner = f"none within {cli.number(peer.run.seconds, ' s')}"
    else:
        winner = f"{peer.solver}, {cli.number(peer.run.seconds, ' s')}"
    return [
        f"`{result.case.family}`",
        cli.number(ours.seconds, " s") if result.correct else f"wrong ({ours.status})",
        error,
        _memory(ours),
        winner,
        _memory(peer.run) if peer else "-",
        cli.number(result.speedup, "x"),
    ]


def _memory(run: Run) -> str:
    return "-" if run.peak_mb is None else f"{run.peak_mb:.0f} ({run.added_mb:.0f})"


def main() -> None:
    parser = cli.parser(__doc__, FAMILIES)
    parser.add_argument("--cap", type=float, default=TIME_CAP, help="seconds a solve (default 60)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a bar chart here")
    arguments = parser.parse_args()

    results = []
    stages = len(TOLERANCE_OPTIONS) + 2  # the reference and ours come first
    with tqdm(total=stages * len(arguments.families), unit="solver") as bar:
        for family in arguments.families:

            def announce(stage: str, family: str = family) -> None:
                bar.set_description(f"{family}: {stage}")
                bar.update()

            case = Case(family, arguments.seed, arguments.scale)
            results.append(compare(case, arguments.cap, announce))

    cli.show(arguments, table(results), results)
    if lines := disagreements(results):
        print("\nAnswers that did not count (the optimum is in brackets):\n", *lines, sep="\n")
    if arguments.plot:
        timed = [(r.case.family, r.ours.seconds, r.peer) for r in results if r.speedup is not None]
        plot_times(timed, arguments.plot)


if __name__ == "__main__":
    main()
