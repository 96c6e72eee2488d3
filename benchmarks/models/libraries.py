"""Scenario-based models as three portfolio libraries build them, on the S&P 500 table of skfolio.

Each entry of `MODELS` fits one, given the returns and the keywords for `problem.solve`.
"""

import contextlib
import warnings
from functools import cache, partial
from unittest import mock

import cvxpy as cp
import pypfopt
import riskfolio
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk, ObjectiveFunction, RiskBudgeting

#: Of each measure: its names in skfolio and in Riskfolio-Lib, with those of their limits, and a
#: limit that binds on any long stretch of the table.
MEASURES = {
    "cvar": ("CVAR", "max_cvar", "CVaR", "upperCVaR", 0.028),
    "absolute_deviation": (
        "MEAN_ABSOLUTE_DEVIATION",
        "max_mean_absolute_deviation",
        "MAD",
        "uppermad",
        0.009,
    ),
    "semideviation": ("SEMI_DEVIATION", "max_semi_deviation", "MSV", "uppersdev", 0.009),
    "worst_case": ("WORST_REALIZATION", "max_worst_realization", "WR", "upperwr", 0.09),
    "cdar": ("CDAR", "max_cdar", "CDaR", "upperCDaR", 0.2),
    "largest_drawdown": ("MAX_DRAWDOWN", "max_max_drawdown", "MDD", "uppermdd", 0.35),
    "mean_drawdown": ("AVERAGE_DRAWDOWN", "max_average_drawdown", "ADD", "upperadd", 0.035),
    "evar": ("EVAR", "max_evar", "EVaR", "upperEVaR", 0.05),
}
GOALS = ("least", "limit", "ratio", "budget")


@cache
def daily_returns():
    return load_sp500_dataset().pct_change().dropna()


def with_skfolio(measure, goal, returns, options):
    name, limit, _, _, size = MEASURES[measure]
    keywords = {"risk_measure": RiskMeasure[name], "solver_params": options}
    if goal == "limit":
        keywords |= {limit: size, "objective_function": ObjectiveFunction.MAXIMIZE_RETURN}
    elif goal == "ratio":
        keywords |= {"objective_function": ObjectiveFunction.MAXIMIZE_RATIO}
    return (RiskBudgeting if goal == "budget" else MeanRisk)(**keywords).fit(returns).weights_


def with_riskfolio(measure, goal, returns, options):
    _, _, name, limit, size = MEASURES[measure]
    portfolio = riskfolio.Portfolio(returns=returns, **({limit: size} if goal == "limit" else {}))
    portfolio.assets_stats()
    portfolio.solvers, portfolio.sol_params = ["CLARABEL"], {"CLARABEL": options}
    if goal == "budget":
        return portfolio.rp_optimization(rm=name).to_numpy().ravel()
    aim = {"least": "MinRisk", "limit": "MaxRet", "ratio": "Sharpe"}[goal]
    return portfolio.optimization(rm=name, obj=aim).to_numpy().ravel()


def with_pypfopt(kind, method, arguments, returns, options):
    frontier = kind(252 * returns.mean(), returns, solver="CLARABEL", solver_options=options)
    getattr(frontier, method)(*arguments)
    return frontier.weights


MODELS = {
    f"{library} {measure} {goal}": partial(fit, measure, goal)
    for library, fit in (("skfolio", with_skfolio), ("riskfolio", with_riskfolio))
    for measure in MEASURES
    for goal in GOALS
    # Riskfolio-Lib has no risk budgets for these.
    if (library, goal) != ("riskfolio", "budget")
    or MEASURES[measure][2] not in ("WR", "MDD", "ADD")
}
for measure, kind, least, limit in [
    ("cvar", pypfopt.EfficientCVaR, "min_cvar", 0.028),
    ("cdar", pypfopt.EfficientCDaR, "min_cdar", 0.2),
    ("semideviation", pypfopt.EfficientSemivariance, "min_semivariance", 0.14),
]:
    MODELS[f"pypfopt {measure} least"] = partial(with_pypfopt, kind, least, ())
    MODELS[f"pypfopt {measure} limit"] = partial(with_pypfopt, kind, "efficient_risk", (limit,))


@contextlib.contextmanager
def watched(solve=cp.Problem.solve):
    """Yield the list of the problems that a library solves. `solve` takes the place of CVXPY's."""
    problems = []

    def noted(problem, *arguments, **options):
        problems.append(problem)
        return solve(problem, *arguments, **options)

    with warnings.catch_warnings(action="ignore"), mock.patch.object(cp.Problem, "solve", noted):
        yield problems
