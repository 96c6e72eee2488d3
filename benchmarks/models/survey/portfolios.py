"""Portfolio models, written directly and built by libraries.

Names are source/model/ASSETSxROWS. All data is synthetic and seeded: a market, sector and style
factor structure with Student-t tails and clustered volatility, in daily units. Library models are
captured at the library's first call of Problem.solve.
"""

import warnings
from contextlib import redirect_stdout, suppress
from functools import cache, partial
from types import SimpleNamespace
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pandas as pd

MODELS = {}
SECTORS, STYLES = 10, 5


@cache
def market(n, T, seed=0):
    """Returns R (T x n) with their loadings, a cap-weighted benchmark and today's holdings."""
    rng = np.random.default_rng([seed, n, T])
    sector = np.arange(n) % SECTORS
    S = np.eye(SECTORS)[sector]
    B = np.column_stack([rng.normal(1, 0.3, n), S, rng.normal(size=(n, STYLES))])
    factor_vol = np.r_[0.01, np.full(SECTORS, 0.005), np.full(STYLES, 0.002)]
    own_vol = rng.lognormal(np.log(0.014), 0.35, n)
    regime = np.convolve(rng.normal(size=T + 99), 0.95 ** np.arange(100), "valid")
    regime = np.exp(0.1 * regime - 0.1)[:, None]

    def tails(k):
        return rng.standard_t(4, (T, k)) / np.sqrt(2)

    mu = 3e-4 * B[:, 0] + rng.normal(1e-4, 2e-4, n)
    R = mu + regime * ((tails(B.shape[1]) * factor_vol) @ B.T + tails(n) * own_vol)
    cap = rng.lognormal(0, 1, n)
    bench = cap / cap.sum()
    held = bench * rng.lognormal(0, 0.5, n)
    return SimpleNamespace(
        n=n, T=T, R=np.maximum(R, -0.6), B=B, S=S, sector=sector, mu=mu, factor_vol=factor_vol,
        own_vol=own_vol, bench=bench, held=held / held.sum(), alpha=rng.normal(0, 3e-4, n),
        spread=rng.uniform(1e-4, 5e-4, n), impact=own_vol * np.sqrt(0.01 / (n * bench)),
    )  # fmt: skip


def frame(m):
    days = pd.date_range("2000-01-03", periods=m.T, freq="B" if m.T < 20_000 else "h")
    return pd.DataFrame(m.R, index=days).add_prefix("a")


def add(name, build, *sizes, **options):
    for n, T in sizes:
        MODELS[f"{name}/{n}x{T}"] = partial(lambda n, T: build(market(n, T), **options), n, T)


def own(*sizes):
    return lambda build: add(f"own/{build.__name__}", build, *sizes) or build


def cvar(loss, level=0.95, p=None):
    """Rockafellar and Uryasev's form."""
    t = cp.Variable()
    excess = cp.pos(loss - t)
    return t + (cp.mean(excess) if p is None else p @ excess) / (1 - level)


def factor_variance(m, w):
    return cp.sum_squares((m.B * m.factor_vol).T @ w) + cp.sum_squares(cp.multiply(m.own_vol, w))


def factor_vol(m, w):
    return cp.norm(cp.hstack([(m.B * m.factor_vol).T @ w, cp.multiply(m.own_vol, w)]))


def costs(m, z):
    return m.spread @ cp.abs(z) + m.impact @ cp.power(cp.abs(z), 1.5)


def long_only(m, w):
    return [cp.sum(w) == 1, w >= 0, w <= max(10 / m.n, 1.2 * m.held.max())]


def mandate(m, w):
    active = w - m.bench
    return [
        *long_only(m, w),
        cp.abs(m.S.T @ active) <= 0.03,
        cp.abs(m.B[:, -STYLES:].T @ active) <= 0.1,
        cp.norm1(w - m.held) <= 0.4,
    ]


@own((500, 250))
def cvar_plain(m):
    w = cp.Variable(m.n)
    return cp.Problem(cp.Minimize(cvar(-m.R @ w)), long_only(m, w))


@own((300, 1000))
def cvar_mandate_impact(m):
    w = cp.Variable(m.n)
    gain = m.mu @ w - 0.05 * cvar(-m.R @ w) - costs(m, w - m.held) / 5
    return cp.Problem(cp.Maximize(gain), mandate(m, w))


@own((100, 777))
def cvar_of_net_returns(m):
    """A rebalance from last month's optimum. The cost is inside the tail, as skfolio puts it."""
    w = cp.Variable(m.n)
    cp.Problem(cp.Minimize(cp.cvar(-m.R[:-21] @ w, 0.95)), long_only(m, w)).solve("CLARABEL")
    held, w = w.value.round(6), cp.Variable(m.n)
    loss = 1e-4 * cp.norm1(w - held) - m.R[21:] @ w
    return cp.Problem(cp.Minimize(cp.cvar(loss, 0.95)), long_only(m, w))


@own((2000, 1))
def factor_te_only(m):
    """The limit as a norm. With `factor_variance` and the limit squared it is the same model."""
    w = cp.Variable(m.n)
    limits = [*long_only(m, w), factor_vol(m, w - m.bench) <= 0.01 / 16]
    return cp.Problem(cp.Maximize(m.alpha @ w - m.spread @ cp.abs(w - m.held) / 5), limits)


@own((2000, 1))
def factor_impact_only(m):
    w = cp.Variable(m.n)
    limits = [*long_only(m, w), cp.norm1(w - m.held) <= 0.4]
    return cp.Problem(cp.Maximize(m.alpha @ w - costs(m, w - m.held) / 5), limits)


@own((2000, 5000))
def factor_scenario_cvar(m):
    """Simulated factor returns for the tail, and a diagonal specific risk."""
    w, f = cp.Variable(m.n), cp.Variable(m.B.shape[1])
    F = np.linalg.lstsq(m.B, m.R.T, rcond=None)[0].T
    risk = cvar(-F @ f) + 2 * cp.norm(cp.multiply(m.own_vol, w))
    gain = m.mu @ w - 0.05 * risk - m.spread @ cp.abs(w - m.held) / 5
    return cp.Problem(cp.Maximize(gain), [*mandate(m, w), f == m.B.T @ w])


@own((100, 5))
def multi_period(m):
    """Here the second number is the horizon."""
    w = cp.Variable((m.T, m.n))
    gain, limits, before = 0, [], m.held
    for t in range(m.T):
        gain += 0.8**t * m.alpha @ w[t] - 20 * factor_variance(m, w[t] - m.bench)
        gain -= costs(m, w[t] - before)
        limits += [*long_only(m, w[t]), cp.norm1(w[t] - before) <= 0.1]
        before = w[t]
    return cp.Problem(cp.Maximize(gain), limits)


@own((200, 2500))
def kelly_levered(m):
    w = cp.Variable(m.n)
    growth = cp.mean(cp.log(1 + m.R @ w))
    return cp.Problem(cp.Maximize(growth), [cp.sum(w) == 1, cp.norm1(w) <= 3])


class Captured(BaseException):
    """Stops the library where it would solve."""


def capture(run):
    problems = []

    def stop(problem, *_, **__):
        problems.append(problem)
        raise Captured

    quiet = warnings.catch_warnings(action="ignore")
    with patch.object(cp.Problem, "solve", stop), suppress(Captured), redirect_stdout(None), quiet:
        run()
    return problems[0]


def skfolio(m, measure=None, goal=None, model="MeanRisk", extra=None, **options):
    from skfolio import RiskMeasure, optimization

    if measure:
        options["risk_measure"] = RiskMeasure[measure]
    if goal:
        options["objective_function"] = optimization.ObjectiveFunction[goal]
    options |= extra(m) if extra else {}
    X = frame(m)
    return capture(lambda: getattr(optimization, model)(**options).fit(X, X @ m.bench))


def sk_mandate(m):
    share = m.S.T @ m.bench
    return dict(
        groups=[[f"s{k}" for k in m.sector]],
        linear_constraints=[f"s{k} <= {share[k] + 0.03:.4f}" for k in range(SECTORS)],
        previous_weights=m.held, transaction_costs=m.spread / 20, max_weights=0.08,
        max_tracking_error=0.04 / 16, l2_coef=1e-3,
    )  # fmt: skip


def sk(name, *sizes, **options):
    add(f"skfolio/{name}", skfolio, *sizes, **options)


RATIO = "MAXIMIZE_RATIO"
sk("cvar_mandate", (300, 750), measure="CVAR", extra=sk_mandate)
sk("sortino", (300, 1000), measure="SEMI_DEVIATION", goal=RATIO)
sk("cdar", (300, 1000), measure="CDAR")
sk("calmar", (100, 1250), measure="MAX_DRAWDOWN", goal=RATIO)
sk("edar", (200, 1250), measure="EDAR")
sk("gini", (50, 250), measure="GINI_MEAN_DIFFERENCE")


def rebalance(m):
    """One step of a walk-forward: last month's optimum is the holding, and trades have a cost."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    X = frame(m)
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, max_weights=0.1)
    held = model.fit(X.iloc[:-21]).weights_.round(6)
    model.set_params(previous_weights=held, transaction_costs=1e-4)
    return capture(lambda: model.fit(X.iloc[21:]))


def riskfolio(m, measure=None, goal="MinRisk", owa=None, **options):
    import riskfolio

    portfolio = riskfolio.Portfolio(returns=frame(m))
    with redirect_stdout(None):
        portfolio.assets_stats(method_mu="hist", method_cov="hist")
    if owa:
        weights = getattr(riskfolio, owa)(m.T)
        return capture(lambda: portfolio.owa_optimization(obj=goal, owa_w=weights))
    return capture(lambda: portfolio.optimization(rm=measure, obj=goal, **options))


add("riskfolio/rlvar", riskfolio, (50, 1000), measure="RLVaR")
add("riskfolio/gini", riskfolio, (50, 500), measure="GMD")


def pypfopt(m):
    from pypfopt import EfficientCVaR, objective_functions

    X = frame(m)
    model = EfficientCVaR(X.mean(), X, weight_bounds=(0, 0.05))
    model.add_objective(objective_functions.L2_reg, gamma=0.01)
    model.add_objective(objective_functions.transaction_cost, w_prev=m.held, k=1e-3)
    return capture(lambda: model.efficient_return(float(X.mean().quantile(0.7))))


add("pypfopt/cvar_costs", pypfopt, (200, 1250))
