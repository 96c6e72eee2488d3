"""Time the paper's switching method with restarts, beside the default method and Clarabel.

All three solve to 1e-4, each in a process of its own.
"""

from dataclasses import dataclass

import cvxpy as cp
from tqdm import tqdm

from benchmarks import cli
from benchmarks.measure import STOPPED, Case, Run, measure
from benchmarks.peers import Attempt, fastest, is_correct, race
from benchmarks.speed import REFERENCE_CAP, reference_optimum

FAMILIES = ("l1_regression", "hinge_svm", "cvar_portfolio")
RESTARTED = {"algorithm": "projection_switching", "prox": "data", "restarts": True}


@dataclass(frozen=True)
class Comparison:
    case: Case
    optimum: float
    restarted: Run
    default: Run
    clarabel: Attempt | None


def compare(case: Case) -> Comparison:
    optimum = reference_optimum(case)
    ours = [measure(case, case.our_options() | more) for more in (RESTARTED, {})]
    return Comparison(
        case, optimum, *ours, fastest(race(case, optimum, REFERENCE_CAP, solvers=[cp.CLARABEL]))
    )


def _row(result: Comparison) -> list[str]:
    restarted, default = (
        run.seconds if run.status == cp.OPTIMAL and is_correct(run, result.optimum) else None
        for run in (result.restarted, result.default)
    )
    peer = result.clarabel and result.clarabel.run
    return [
        f"`{result.case.family}`",
        cli.number(restarted, " s"),
        cli.number(default, " s"),
        "over " * (peer.status == STOPPED) + cli.number(peer.seconds, " s") if peer else "-",
        cli.number(peer and restarted and peer.seconds / restarted, "x"),
    ]


def main() -> None:
    arguments = cli.parser(__doc__, FAMILIES).parse_args()
    cases = [Case(family, arguments.seed, arguments.scale) for family in arguments.families]
    results = [compare(case) for case in tqdm(cases, unit="family")]
    header = ["Family", "With restarts", "Default method", "Clarabel", "Restarts against Clarabel"]
    cli.show(arguments, cli.markdown_table(header, map(_row, results)), results)


if __name__ == "__main__":
    main()
