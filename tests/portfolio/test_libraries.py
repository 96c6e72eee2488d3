import contextlib

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxsubgrad
from tests.support.compare import METHOD

for library in ("skfolio", "pypfopt", "riskfolio", "cvxportfolio"):
    pytest.importorskip(library, reason="`make test-oldest` has the portfolio libraries")

import cvxportfolio  # noqa: E402
import riskfolio  # noqa: E402
from skfolio import RiskMeasure  # noqa: E402
from skfolio.model_selection import WalkForward, cross_val_predict  # noqa: E402
from skfolio.optimization import MeanRisk  # noqa: E402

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


def test_a_parallel_back_test_finds_the_method_in_its_workers():
    returns, folds = daily_returns().iloc[-400:], WalkForward(test_size=100, train_size=200)

    def weights(options, jobs):
        model = MeanRisk(risk_measure=RiskMeasure.CVAR, solver_params=options)
        return np.array(
            [p.weights for p in cross_val_predict(model, returns, cv=folds, n_jobs=jobs)]
        )

    assert weights({"method": cvxsubgrad.METHOD}, 2) == pytest.approx(weights(None, 1), abs=1e-3)


def test_riskfolio_survives_an_infeasible_mandate():
    portfolio = riskfolio.Portfolio(returns=daily_returns().iloc[-DAYS:], upperCVaR=1e-4)
    portfolio.assets_stats()
    portfolio.solvers = ["CLARABEL"]
    portfolio.sol_params = {"CLARABEL": {"method": cvxsubgrad.METHOD}}
    assert portfolio.optimization(rm="CVaR", obj="MaxRet") is None


def test_cvxportfolio_makes_the_same_trades():
    returns = daily_returns().iloc[-300:, :10].assign(cash=0.0)
    data = cvxportfolio.UserProvidedMarketData(
        returns=returns, cash_key="cash", min_history=pd.Timedelta(days=100)
    )
    holdings = pd.Series(1e5, index=returns.columns)

    def trades(**options):
        gain = cvxportfolio.ReturnsForecast() - 20 * cvxportfolio.FullCovariance()
        limits = [cvxportfolio.LongOnly(), cvxportfolio.LeverageLimit(1)]
        policy = cvxportfolio.SinglePeriodOptimization(gain, limits, solver="CLARABEL", **options)
        return policy.execute(holdings, data)[0].to_numpy()

    with watched() as seen:
        ours = trades(method=cvxsubgrad.METHOD)
    assert seen[-1].solver_stats.extra_stats.status == cp.OPTIMAL
    assert ours == pytest.approx(trades(), abs=1e-3 * holdings.sum())
