import contextlib

import cvxpy as cp
import numpy as np
import pytest

from tests.support.compare import METHOD

for library in ("skfolio", "pypfopt", "riskfolio"):
    pytest.importorskip(library, reason="`make test-oldest` has the portfolio libraries")

from benchmarks.models.libraries import MODELS, daily_returns, watched  # noqa: E402

DAYS = 700
# The libraries' models are scaled so that Clarabel's own answers are off by nearly this much.
AGREEMENT = 1e-4


def reference_value(name, returns):
    """Clarabel's. On some exponential cones it breaks down unless its steps are shortened."""
    for step in (0.99, 0.8, 0.5):
        settings = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "max_step_fraction": step}
        with watched() as theirs, contextlib.suppress(AttributeError):  # no weights came back
            MODELS[name](returns, settings)
        if theirs[-1].status is not None:
            return theirs[-1].value
    raise AssertionError("Clarabel failed")


@pytest.mark.parametrize("name", MODELS)
def test_one_keyword_gives_the_same_portfolio(name):
    returns = daily_returns().iloc[-DAYS:]
    with watched() as ours:
        weights = MODELS[name](returns, {"method": METHOD})
    problem, split = ours[-1], ours[-1].solver_stats.extra_stats.split
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(reference_value(name, returns), rel=AGREEMENT)
    assert np.sum(weights) == pytest.approx(1) and weights.min() > -1e-6
    # No subproblem can hold the scenarios, since their helpers are gone.
    assert "undone" not in split.get("presolve", "") and int(split["x"].split()[0]) < 30
