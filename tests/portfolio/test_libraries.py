import cvxpy as cp
import numpy as np
import pytest

from tests.support.compare import METHOD

for library in ("skfolio", "pypfopt", "riskfolio"):
    pytest.importorskip(library, reason="`make test-oldest` has the portfolio libraries")

from tests.portfolio.libraries import MODELS, daily_returns, watched  # noqa: E402

DAYS = 700
# The libraries' models are scaled so that Clarabel's own answers are off by nearly this much.
AGREEMENT = 1e-4


@pytest.mark.parametrize("name", MODELS)
def test_one_keyword_gives_the_same_portfolio(name):
    returns = daily_returns().iloc[-DAYS:]
    with watched() as ours:
        weights = MODELS[name](returns, {"method": METHOD})
    with watched() as theirs:
        MODELS[name](returns, {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10})
    problem, split = ours[-1], ours[-1].solver_stats.extra_stats.split
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(theirs[-1].value, rel=AGREEMENT)
    assert np.sum(weights) == pytest.approx(1) and weights.min() > -1e-6
    assert int(split["x"].split()[0]) < 30
    assert problem.solver_stats.extra_stats.conic_solves == 0
