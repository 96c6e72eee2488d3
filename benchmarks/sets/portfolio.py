"""Time the solve call inside skfolio, Riskfolio-Lib and PyPortfolioOpt, with and without `method=`.

The data is skfolio's table of 20 stocks of the S&P 500 over 8,312 days. Both sides run at their
default settings. A model that Clarabel does not solve is counted, and left out of the means.
"""

import contextlib
import io
import time
from statistics import geometric_mean
from typing import Any

import cvxpy as cp

from benchmarks.measure import METHOD, Case, Run, register_method
from benchmarks.models.libraries import MEASURES, daily_returns, watched
from benchmarks.models.libraries import MODELS as FITS
from benchmarks.tables import Row, number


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
        FITS[name](daily_returns(), options)
    return Run(problems[-1].status, sum(seconds), problems[-1].value)


def inside_libraries(case: Case) -> Row:
    """All models of one risk measure. Times are geometric means."""
    register_method()
    names = [name for name in FITS if name.split()[1] == case.family]
    pairs = [(fit(name, {"method": METHOD}), fit(name, {})) for name in names]
    both = [pair for pair in pairs if pair[0].status == pair[1].status == cp.OPTIMAL]
    ours, theirs = (geometric_mean(pair[side].seconds for pair in both) for side in (0, 1))
    solved = [str(sum(pair[side].status == cp.OPTIMAL for pair in pairs)) for side in (0, 1)]
    cells = {
        "Models": str(len(pairs)),
        "Solved here / by Clarabel": " / ".join(solved),
        "cvxsubgrad": number(ours, " s"),
        "Clarabel": number(theirs, " s"),
        "Values differ by": f"{max(abs(a.value / b.value - 1) for a, b in both):.0e}",
    }
    return Row(cells, theirs / ours)


MODELS = {inside_libraries: MEASURES}
