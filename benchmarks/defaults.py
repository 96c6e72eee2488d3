"""Time cvxsubgrad against Clarabel, both at their default settings.

The models have helper variables, or are so small that there is nothing to gain.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
from tqdm import tqdm

from benchmarks import cli
from benchmarks.measure import METHOD, Case, Run, measure
from benchmarks.models.slack import SLACK
from benchmarks.models.small import SMALL
from benchmarks.scaling import GROWTH, LONG_CAP


@dataclass(frozen=True)
class Comparison:
    case: Case
    ours: Run
    clarabel: Run
    #: Ours with more rows, for a model that has rows of data.
    large: Run | None


def compare(case: Case) -> Comparison:
    options, larger = {"method": METHOD}, replace(case, scale=GROWTH * case.scale)
    return Comparison(
        case,
        measure(case, options),
        measure(case, {"solver": cp.CLARABEL}),
        measure(larger, options, LONG_CAP) if case.family in SLACK else None,
    )


def _row(result: Comparison) -> list[str]:
    ours, theirs, large = result.ours, result.clarabel, result.large
    if ours.status != cp.OPTIMAL:
        return [f"`{result.case.family}`", ours.error or ours.status, *["-"] * 6]
    grown = large.seconds / ours.seconds if large and large.status == cp.OPTIMAL else None
    return [
        f"`{result.case.family}`",
        cli.number(ours.seconds, " s"),
        cli.number(ours.added_mb),
        cli.number(theirs.seconds, " s"),
        cli.number(theirs.added_mb),
        "-" if theirs.value is None else f"{abs(ours.value / theirs.value - 1):.0e}",
        cli.number(theirs.seconds and theirs.seconds / ours.seconds, "x"),
        cli.number(grown),
    ]


def main() -> None:
    arguments = cli.parser(__doc__, SLACK | SMALL).parse_args()
    cases = [Case(family, arguments.seed, arguments.scale) for family in arguments.families]
    results = [compare(case) for case in tqdm(cases, unit="family")]
    header = ["Family", "cvxsubgrad", "Added MB", "Clarabel", "Added MB", "Values differ by"]
    header += ["Speed-up", f"Time at {GROWTH}x"]
    cli.show(arguments, cli.markdown_table(header, map(_row, results)), results)


if __name__ == "__main__":
    main()
