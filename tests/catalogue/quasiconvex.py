"""Ratios and other quasi-convex models, solved with `qcp=True`."""

import cvxpy as cp
import numpy as np


def sharpe_ratio():
    rng = np.random.default_rng(0)
    root = 0.1 * rng.standard_normal((8, 8)) + 0.2 * np.eye(8)
    w = cp.Variable(8, nonneg=True)
    risk_per_return = cp.norm(root @ w) / (rng.uniform(0.03, 0.15, 8) @ w)
    return cp.Problem(cp.Minimize(risk_per_return), [cp.sum(w) == 1])


def return_on_cost():
    rng = np.random.default_rng(1)
    made = cp.Variable(10, nonneg=True)
    ratio = (rng.uniform(2, 9, 10) @ made) / (rng.uniform(1, 4, 10) @ made + 20)
    return cp.Problem(cp.Maximize(ratio), [rng.uniform(0.2, 2, (6, 10)) @ made <= 30])


def energy_efficiency():
    gains = np.random.default_rng(2).uniform(0.5, 4, 6)
    power = cp.Variable(6, nonneg=True)
    efficiency = cp.sum(cp.sqrt(cp.multiply(gains, power))) / (cp.sum(power) + 2)
    return cp.Problem(cp.Maximize(efficiency), [power <= 0.4])


def von_neumann_growth():
    rng = np.random.default_rng(3)
    used, made = rng.uniform(0.1, 1, (4, 6)), rng.uniform(0.2, 1.3, (4, 6))
    activity = cp.Variable(6, nonneg=True)
    growth = cp.minimum(*((made[i] @ activity) / (used[i] @ activity) for i in range(4)))
    return cp.Problem(cp.Maximize(growth), [cp.sum(activity) == 1])


def camera_triangulation():
    rng = np.random.default_rng(4)
    point = cp.Variable(5, nonneg=True)
    errors = [
        cp.norm(rng.standard_normal((2, 5)) @ (point - 1) + rng.standard_normal(2))
        / (rng.uniform(0.1, 0.5, 5) @ point + 1)
        for _ in range(6)
    ]
    return cp.Problem(cp.Minimize(cp.maximum(*errors)), [point <= 3])


def cheapest_blend_with_a_ratio_limit():
    rng = np.random.default_rng(5)
    sulphur = rng.uniform(0.5, 3, 8)
    amounts = cp.Variable(8, nonneg=True)
    share = (sulphur @ amounts) / cp.sum(amounts)
    constraints = [share <= 1.4, cp.sum(amounts) >= 10, amounts <= 4]
    return cp.Problem(cp.Minimize((5 - sulphur + rng.random(8)) @ amounts), constraints)


def revenue_as_price_times_volume():
    price, volume = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    adverts = cp.Variable(4, nonneg=True)
    demand = volume <= 10 - 2 * price + np.array([1, 0.5, 2, 1.5]) @ cp.sqrt(adverts)
    return cp.Problem(cp.Maximize(price * volume), [demand, cp.sum(adverts) <= 2])


def shortest_adequate_expansion():
    t = np.linspace(-1, 1, 30)
    coefficients = cp.Variable(10)
    error = cp.norm_inf(np.polynomial.chebyshev.chebvander(t, 9) @ coefficients - np.exp(2 * t))
    return cp.Problem(cp.Minimize(cp.length(coefficients)), [error <= 0.01])


def fewest_whole_shifts():
    rng = np.random.default_rng(6)
    hours = cp.Variable(6, nonneg=True)
    output = rng.uniform(0.5, 2, (3, 6)) @ hours >= [310, 280, 330]
    return cp.Problem(cp.Minimize(cp.ceil(cp.max(hours) / 8)), [output])
