"""Time the solve call inside skfolio, Riskfolio-Lib and PyPortfolioOpt, with and without `method=`.

The data is skfolio's table of 20 stocks of the S&P 500 over 8,312 days. Both sides run at their
default settings. A model that Clarabel does not solve is counted, and left out of the means.
"""

import contextlib
import io
import time
from collections import defaultdict
from statistics import geometric_mean
from typing import Any

import cvxpy as cp
from tqdm import tqdm

from benchmarks import cli
from benchmarks.measure import METHOD, Run, register_method
from benchmarks.models.libraries import MODELS, daily_returns, watched


def fit(name: str, options: dict[str, Any]) -> Run:
    solve, seconds = cp.Problem.solve, []

    def timed(problem: cp.Problem, *arguments: Any, **keywords: Any) -> float:
        start = time.perf_counter()
        value = solve(problem, *arguments, **keywords)
        seconds.append(time.perf_counter() - start)
        return value

    # Each library reports a failed solve in its own way.
    with (
        watched(timed) as problems,
        contextlib.suppress(Exception),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        MODELS[name](daily_returns(), options)
    return Run(problems[-1].status, sum(seconds), problems[-1].value)


def _row(measure: str, pairs: list[tuple[Run, Run]]) -> list[str]:
    both = [pair for pair in pairs if pair[0].status == pair[1].status == cp.OPTIMAL]
    ours, theirs = (geometric_mean(pair[side].seconds for pair in both) for side in (0, 1))
    solved = [str(sum(pair[side].status == cp.OPTIMAL for pair in pairs)) for side in (0, 1)]
    return [
        measure,
        str(len(pairs)),
        " / ".join(solved),
        cli.number(ours, " s"),
        cli.number(theirs, " s"),
        f"{max(abs(a.value / b.value - 1) for a, b in both):.0e}",
        cli.number(theirs / ours, "x"),
    ]


def main() -> None:
    register_method()
    by_measure, everything = defaultdict(list), []
    for name in tqdm(MODELS, unit="model"):
        everything.append((fit(name, {"method": METHOD}), fit(name, {})))
        by_measure[name.split()[1].replace("_", " ")].append(everything[-1])
    header = ["Measure", "Models", "Solved here / by Clarabel", "cvxsubgrad", "Clarabel"]
    header += ["Values differ by", "Speed-up"]
    rows = [_row(measure, pairs) for measure, pairs in (by_measure | {"all": everything}).items()]
    print(f"{cli.markdown_table(header, rows)}\n\n{cli.machine()}.")


if __name__ == "__main__":
    main()
