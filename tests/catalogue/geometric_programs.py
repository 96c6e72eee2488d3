"""Engineering designs that are convex in the logarithms, solved with `gp=True`."""

import cvxpy as cp
import numpy as np


def box_of_largest_volume():
    h, w, d = (cp.Variable(pos=True) for _ in range(3))
    constraints = [2 * (h * w + h * d) <= 100, w * d <= 10, h / w <= 2, h / w >= 0.5, d / w >= 0.5]
    return cp.Problem(cp.Maximize(h * w * d), constraints)


def wireless_power_control():
    crosstalk = np.random.default_rng(0).uniform(0.01, 0.1, (5, 5))
    power = cp.Variable(5, pos=True)
    constraints = [power <= 5]
    for i in range(5):
        interference = sum(crosstalk[i, j] * power[j] for j in range(5) if j != i)
        constraints.append((0.5 + interference) / power[i] <= 0.5)
    return cp.Problem(cp.Minimize(cp.sum(power)), constraints)


def cantilever_beam():
    w, h = cp.Variable(6, pos=True), cp.Variable(6, pos=True)
    arm = np.arange(1.0, 7)
    stress = 6 * arm / cp.multiply(w, h**2)
    deflection = cp.sum(12 * arm**2 / cp.multiply(w, h**3))
    constraints = [stress <= 1, deflection <= 8, h <= 4 * w, w >= 0.5]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(w, h))), constraints)


def gate_sizing():
    size = cp.Variable(7, pos=True)
    delays = [(1 + size[i + 1]) / size[i] for i in range(6)] + [20 / size[6]]
    slowest = cp.maximum(sum(delays[:4]), sum(delays[3:]))
    return cp.Problem(cp.Minimize(slowest), [cp.sum(size) <= 30, size >= 1])


def epidemic_spectral_radius():
    contacts = np.random.default_rng(1).uniform(0.1, 1, (4, 4))
    kept = cp.Variable((4, 4), pos=True)
    growth = cp.pf_eigenvalue(cp.multiply(contacts, kept))
    return cp.Problem(cp.Minimize(growth), [cp.sum(kept**-1) <= 30, kept <= 1])


def order_quantities():
    rng = np.random.default_rng(2)
    batch = cp.Variable(8, pos=True)
    cost = cp.sum(rng.uniform(1e4, 1e5, 8) / batch) + rng.uniform(0.5, 2, 8) @ batch
    return cp.Problem(cp.Minimize(cost), [rng.uniform(1, 3, 8) @ batch <= 1500])


def matrix_balancing():
    M = np.random.default_rng(3).lognormal(0, 1.5, (5, 5))
    d = cp.Variable(5, pos=True)
    size = sum((M[i, j] * d[i] / d[j]) ** 2 for i in range(5) for j in range(5))
    return cp.Problem(cp.Minimize(size**0.5), [cp.prod(d) == 1])


def wing_design():
    aspect, area, speed, weight, lift = (cp.Variable(pos=True) for _ in range(5))
    pressure = 0.6 * speed**2
    drag = pressure * area * (0.03 / area + 0.009 + lift**2 / (3 * aspect))
    constraints = [
        weight <= pressure * area * lift,
        5000 + 45 * area + 0.005 * aspect**1.5 * weight * area**0.5 / 4 <= weight,
        weight <= 450 * area,
    ]
    return cp.Problem(cp.Minimize(drag), constraints)
