"""Portfolios, risk, pricing and markets."""

import cvxpy as cp
import numpy as np


def _market(n, seed):
    """Annual mean returns and a covariance with three common factors."""
    rng = np.random.default_rng(seed)
    loadings = 0.1 * rng.standard_normal((n, 3))
    return rng.uniform(0.02, 0.15, n), loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.06, n))


def _scenarios(m, n, seed):
    mean, covariance = _market(n, seed)
    shocks = np.random.default_rng(seed + 1000).standard_t(6, (m, n))
    return mean + shocks @ np.linalg.cholesky(covariance).T


def markowitz():
    mean, covariance = _market(30, 0)
    w = cp.Variable(30)
    utility = mean @ w - 2 * cp.quad_form(w, covariance)
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0])


def minimum_variance_in_daily_units():
    mean, covariance = _market(20, 1)
    w = cp.Variable(20)
    constraints = [cp.sum(w) == 1, mean / 252 @ w >= 0.12 / 252]
    return cp.Problem(cp.Minimize(cp.quad_form(w, covariance / 252)), constraints)


def return_under_volatility_cap():
    mean, covariance = _market(25, 2)
    w = cp.Variable(25, nonneg=True)
    volatility = cp.norm(np.linalg.cholesky(covariance).T @ w)
    return cp.Problem(cp.Maximize(mean @ w), [volatility <= 0.08, cp.sum(w) == 1])


def factor_model_with_leverage_limit():
    rng = np.random.default_rng(3)
    n, k = 150, 8
    loadings = 0.1 * rng.standard_normal((n, k))
    w, exposure = cp.Variable(n), cp.Variable(k)
    risk = cp.sum_squares(exposure) + cp.sum_squares(cp.multiply(rng.uniform(0.1, 0.3, n), w))
    constraints = [exposure == loadings.T @ w, cp.sum(w) == 1, cp.norm1(w) <= 1.6]
    return cp.Problem(cp.Maximize(rng.normal(0.04, 0.04, n) @ w - 5 * risk), constraints)


def cvar_with_auxiliary_threshold():
    returns = _scenarios(300, 12, 4)
    w, threshold = cp.Variable(12), cp.Variable()
    cvar = threshold + cp.mean(cp.pos(-returns @ w - threshold)) / 0.05
    constraints = [w >= 0, cp.sum(w) == 1, returns.mean(axis=0) @ w >= 0.1]
    return cp.Problem(cp.Minimize(cvar), constraints)


def return_under_cvar_cap():
    returns = _scenarios(200, 15, 5)
    w = cp.Variable(15, bounds=[0, 0.3])
    constraints = [cp.cvar(-returns @ w, 0.9) <= 0.1, cp.sum(w) == 1]
    return cp.Problem(cp.Maximize(returns.mean(axis=0) @ w), constraints)


def mean_absolute_deviation():
    returns = _scenarios(120, 20, 6)
    mean = returns.mean(axis=0)
    w = cp.Variable(20, nonneg=True)
    deviation = cp.mean(cp.abs((returns - mean) @ w))
    return cp.Problem(cp.Minimize(deviation), [cp.sum(w) == 1, mean @ w >= 0.11])


def kelly_betting():
    rng = np.random.default_rng(7)
    payouts, chances = rng.lognormal(0, 0.5, (40, 10)), rng.dirichlet(np.ones(40))
    stakes = cp.Variable(10)
    growth = chances @ cp.log(payouts @ stakes)
    return cp.Problem(cp.Maximize(growth), [cp.sum(stakes) == 1, stakes >= 0])


def kelly_with_drawdown_limit():
    rng = np.random.default_rng(8)
    payouts = np.column_stack([rng.lognormal(0, 0.4, (50, 7)), np.ones(50)])
    stakes = cp.Variable(8, nonneg=True)
    log_wealth = cp.log(payouts @ stakes)
    drawdown = cp.log_sum_exp(-np.log(50) - 25 * log_wealth) <= 0
    return cp.Problem(cp.Maximize(cp.mean(log_wealth)), [cp.sum(stakes) == 1, drawdown])


def risk_parity():
    _, covariance = _market(15, 9)
    w = cp.Variable(15)
    return cp.Problem(cp.Minimize(cp.quad_form(w, covariance) / 2 - cp.sum(cp.log(w)) / 15))


def rebalancing_with_market_impact():
    mean, covariance = _market(20, 10)
    trade = cp.Variable(20)
    w = 0.05 + trade
    cost = 0.002 * cp.norm1(trade) + 0.05 * cp.sum(cp.abs(trade) ** 1.5)
    borrowing = 0.01 * cp.sum(cp.neg(w))
    utility = mean @ w - cp.quad_form(w, covariance) - cost - borrowing
    return cp.Problem(cp.Maximize(utility), [cp.sum(trade) == 0, cp.norm1(trade) <= 0.8])


def index_tracking_with_concentration_limit():
    returns = _scenarios(100, 40, 11)
    w = cp.Variable(15, nonneg=True)
    error = cp.norm(returns[:, :15] @ w - returns.mean(axis=1)) / 10
    return cp.Problem(cp.Minimize(error), [cp.sum(w) == 1, cp.sum_largest(w, 3) <= 0.25])


def worst_case_covariance():
    _, estimate = _market(5, 12)
    w = np.array([0.4, -0.2, 0.3, 0.6, -0.1])
    covariance = cp.Variable((5, 5), PSD=True)
    constraints = [cp.abs(covariance - estimate) <= 0.03, cp.diag(covariance) == np.diag(estimate)]
    return cp.Problem(cp.Maximize(w @ covariance @ w), constraints)


def nearest_correlation_matrix():
    noisy = np.random.default_rng(13).uniform(-1, 1, (7, 7))
    X = cp.Variable((7, 7), symmetric=True)
    distance = cp.norm(X - (noisy + noisy.T) / 2, "fro")
    return cp.Problem(cp.Minimize(distance), [X >> 0, cp.diag(X) == 1])


def cash_flow_matching_in_dollars():
    rng = np.random.default_rng(14)
    maturity, coupon = np.arange(20) // 2, rng.uniform(20, 60, 20)
    years = np.arange(10)[:, None]
    flows = coupon * (years <= maturity) + 1000 * (years == maturity)
    prices = 0.96 ** np.arange(1, 11) @ flows * rng.uniform(0.99, 1.01, 20)
    bonds = cp.Variable(20, nonneg=True)
    return cp.Problem(cp.Minimize(prices @ bonds), [flows @ bonds >= rng.uniform(2e5, 2e6, 10)])


def option_price_upper_bound():
    spot = np.linspace(50, 150, 60)
    belief = np.exp(-(((spot - 100) / 20) ** 2))
    calls = np.maximum(spot - np.array([[80], [95], [110], [125]]), 0)
    chance = cp.Variable(60)
    constraints = [
        chance >= 0,
        cp.sum(chance) == 1,
        calls @ chance == calls @ belief / belief.sum(),
    ]
    return cp.Problem(cp.Maximize(np.maximum(spot - 102, 0) @ chance), constraints)


def optimal_execution_in_shares():
    held = cp.Variable(21)
    cost = 2.5e-6 * cp.sum_squares(cp.diff(held)) + 1e-7 * cp.sum_squares(held)
    constraints = [held[0] == 1e6, held[-1] == 0, cp.diff(held) >= -1.2e5]
    return cp.Problem(cp.Minimize(cost), constraints)


def fisher_market():
    rng = np.random.default_rng(15)
    liking, budgets = rng.uniform(0.1, 1, (5, 7)), rng.uniform(1, 3, 5)
    goods = cp.Variable((5, 7), nonneg=True)
    welfare = budgets @ cp.log(cp.sum(cp.multiply(liking, goods), axis=1))
    return cp.Problem(cp.Maximize(welfare), [cp.sum(goods, axis=0) <= 1])


def market_maker_arbitrage():
    reserves = np.array([100.0, 200, 150, 80, 120])
    prices = np.array([1.2, 0.45, 0.7, 1.1, 0.9])
    paid, received = cp.Variable(5, nonneg=True), cp.Variable(5, nonneg=True)
    invariant = cp.geo_mean(reserves + 0.997 * paid - received) >= reserves.prod() ** 0.2
    return cp.Problem(cp.Maximize(prices @ (received - paid)), [invariant])


def consumption_and_saving():
    income = np.random.default_rng(16).uniform(0.5, 2, 15)
    spent, wealth = cp.Variable(15), cp.Variable(16)
    dynamics = wealth[1:] == 1.03 * wealth[:-1] + income - spent
    utility = 0.95 ** np.arange(15) @ cp.sqrt(spent)
    return cp.Problem(cp.Maximize(utility), [dynamics, wealth[0] == 1, wealth[1:] >= 0])


def entropic_value_at_risk():
    returns = _scenarios(30, 6, 17)
    w, level, spread, u = cp.Variable(6, nonneg=True), cp.Variable(), cp.Variable(), cp.Variable(30)
    cone = cp.ExpCone(-returns @ w - level, spread * np.ones(30), u)
    risk = level - spread * np.log(0.3 * 30)
    return cp.Problem(cp.Minimize(risk), [cone, cp.sum(u) <= spread, cp.sum(w) == 1])


def cobb_douglas_production():
    elasticity = np.array([0.3, 0.25, 0.2, 0.15, 0.1])
    inputs, output = cp.Variable(5), cp.Variable()
    constraints = [cp.PowConeND(inputs, output, elasticity), np.arange(2, 7) @ inputs <= 100]
    return cp.Problem(cp.Maximize(output), constraints)


def maximum_drawdown_limit():
    returns = _scenarios(60, 8, 18) / 4
    w = cp.Variable(8, nonneg=True)
    gain = cp.cumsum(returns @ w)
    constraints = [cp.cummax(gain) - gain <= 0.06, cp.sum(w) <= 1]
    return cp.Problem(cp.Maximize(gain[-1]), constraints)
