"""Flows, transport, power grids, scheduling and graph spectra."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def _incidence(nodes, edges, seed):
    """A directed ring with random chords: +1 where an edge leaves, -1 where it arrives."""
    rng = np.random.default_rng(seed)
    tails = np.r_[np.arange(nodes), rng.integers(0, nodes, edges - nodes)]
    heads = (tails + np.r_[np.ones(nodes, int), rng.integers(2, nodes - 1, edges - nodes)]) % nodes
    identity = sp.eye_array(nodes, format="csc")
    return identity[:, tails] - identity[:, heads]


def _unit_demand(nodes, source, sink):
    return np.eye(nodes)[source] - np.eye(nodes)[sink]


def _routes(links, flows, seed):
    routes = np.random.default_rng(seed).random((links, flows)) < 0.25
    routes[np.arange(flows) % links, np.arange(flows)] = True
    return routes.astype(float)


def maximum_flow():
    capacity = np.random.default_rng(0).uniform(1, 10, 50)
    flow, total = cp.Variable(50), cp.Variable()
    balance = _incidence(15, 50, 0) @ flow == total * _unit_demand(15, 0, 7)
    return cp.Problem(cp.Maximize(total), [balance, flow >= 0, flow <= capacity])


def minimum_cost_flow():
    rng = np.random.default_rng(1)
    A = _incidence(20, 70, 1)
    flow = cp.Variable(70, bounds=[0, 10])
    balance = A @ flow == A @ rng.uniform(0, 8, 70)
    return cp.Problem(cp.Minimize(rng.uniform(1, 9, 70) @ flow), [balance])


def shortest_path_by_potentials():
    lengths = np.random.default_rng(2).uniform(1, 20, 80)
    potential = cp.Variable(25)
    slack = _incidence(25, 80, 2).T @ potential <= lengths
    return cp.Problem(cp.Maximize(potential[0] - potential[12]), [slack])


def multicommodity_congestion():
    demands = np.column_stack([_unit_demand(8, k, k + 4) for k in range(3)])
    capacity = np.random.default_rng(3).uniform(1, 3, 22)
    flow = cp.Variable((22, 3), nonneg=True)
    load = cp.max(cp.sum(flow, axis=1) / capacity)
    return cp.Problem(cp.Minimize(load), [_incidence(8, 22, 3) @ flow == demands])


def assignment():
    cost = np.random.default_rng(4).integers(1, 50, (8, 8))
    X = cp.Variable((8, 8))
    constraints = [X >= 0, cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1]
    return cp.Problem(cp.Minimize(cp.trace(cost.T @ X)), constraints)


def entropic_transport():
    rng = np.random.default_rng(5)
    plan = cp.Variable((6, 7))
    cost = cp.sum(cp.multiply(rng.random((6, 7)), plan)) - 0.2 * cp.sum(cp.entr(plan))
    margins = [cp.sum(plan, axis=1) == 1 / 6, cp.sum(plan, axis=0) == rng.dirichlet(np.full(7, 5))]
    return cp.Problem(cp.Minimize(cost), margins)


def proportional_fairness():
    rate = cp.Variable(20)
    capacity = np.random.default_rng(6).uniform(10, 100, 12)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(rate))), [_routes(12, 20, 6) @ rate <= capacity])


def max_min_fairness():
    rate = cp.Variable(15)
    capacity = np.random.default_rng(7).uniform(10, 100, 10)
    return cp.Problem(cp.Maximize(cp.min(rate)), [_routes(10, 15, 7) @ rate <= capacity])


def harmonic_fairness():
    rate = cp.Variable(10)
    return cp.Problem(cp.Maximize(cp.harmonic_mean(rate)), [_routes(6, 10, 8) @ rate <= 5])


def queueing_delay():
    capacity = np.random.default_rng(9).uniform(2, 4, 24)
    flow = cp.Variable(24, nonneg=True)
    queued = capacity @ cp.inv_pos(capacity - flow) - 24
    balance = _incidence(8, 24, 9) @ flow == 1.8 * _unit_demand(8, 0, 4)
    return cp.Problem(cp.Minimize(queued), [balance])


def traffic_equilibrium():
    rng = np.random.default_rng(10)
    minutes, capacity = rng.uniform(2, 10, 25), rng.uniform(500, 1500, 25)
    cars = cp.Variable(25, nonneg=True)
    potential = minutes @ cars + (0.03 * minutes * capacity) @ (cars / capacity) ** 5
    balance = _incidence(9, 25, 10) @ cars == 3000 * _unit_demand(9, 0, 5)
    return cp.Problem(cp.Minimize(potential), [balance])


def optimal_power_flow():
    rng = np.random.default_rng(11)
    A = _incidence(10, 16, 11)
    angle, megawatts = cp.Variable(10), cp.Variable(10)
    flow = cp.multiply(rng.uniform(500, 1500, 16), A.T @ angle)
    cost = rng.uniform(10, 40, 10) @ megawatts + 0.02 * cp.sum_squares(megawatts)
    constraints = [A @ flow == megawatts - rng.uniform(30, 120, 10), angle[0] == 0]
    constraints += [cp.abs(flow) <= 50, megawatts >= 0, megawatts <= 250]
    return cp.Problem(cp.Minimize(cost), constraints)


def radial_feeder_losses():
    resistance, load = np.full(5, 0.02), np.array([0.3, 0.2, 0.4, 0.1, 0.3])
    power, current, voltage = cp.Variable(5), cp.Variable(5), cp.Variable(6)
    constraints = [
        power - cp.multiply(resistance, current) - cp.hstack([power[1:], 0]) == load,
        cp.diff(voltage) == -2 * cp.multiply(resistance, power) + 0.02**2 * current,
        voltage[0] == 1,
        *(cp.quad_over_lin(power[i], voltage[i]) <= current[i] for i in range(5)),
    ]
    return cp.Problem(cp.Minimize(resistance @ current), constraints)


def fastest_averaging():
    A = _incidence(8, 14, 12).toarray()
    weights = cp.Variable(14)
    return cp.Problem(cp.Minimize(cp.sigma_max(np.eye(8) - A @ cp.diag(weights) @ A.T - 1 / 8)))


def algebraic_connectivity():
    A = _incidence(7, 13, 13).toarray()
    weights = cp.Variable(13, nonneg=True)
    connectivity = cp.lambda_sum_smallest(A @ cp.diag(weights) @ A.T, 2)
    return cp.Problem(cp.Maximize(connectivity), [cp.sum(weights) <= 1])


def maximum_cut_relaxation():
    A = _incidence(8, 17, 14).toarray()
    X = cp.Variable((8, 8), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(A @ A.T @ X) / 4), [cp.diag(X) == 1])


def lovasz_number_of_a_cycle():
    X = cp.Variable((7, 7), symmetric=True)
    independent = [X[i, (i + 1) % 7] == 0 for i in range(7)]
    return cp.Problem(cp.Maximize(cp.sum(X)), [X >> 0, cp.trace(X) == 1, *independent])


def project_crashing():
    rng = np.random.default_rng(15)
    days = rng.uniform(4, 12, 12)
    start, saved = [cp.Variable(nonneg=True) for _ in days], cp.Variable(12, bounds=[0, days / 2])
    finish = [start[i] + days[i] - saved[i] for i in range(12)]
    order = [finish[i] <= start[j] for i in range(12) for j in (i + 2, i + 3) if j < 12]
    deadline = cp.maximum(*finish[-2:]) <= 36
    return cp.Problem(cp.Minimize(rng.uniform(200, 900, 12) @ saved), [*order, deadline])


def advertising_allocation():
    rng = np.random.default_rng(16)
    click_rate, traffic = rng.uniform(0.01, 0.05, (4, 12)), rng.uniform(2e4, 1e5, 12)
    shown = cp.Variable((4, 12), nonneg=True)
    earned = cp.sum(cp.multiply(click_rate, shown), axis=1)
    revenue = cp.sum(cp.minimum(earned, [4000, 9000, 3000, 20_000]))
    return cp.Problem(cp.Maximize(revenue), [cp.sum(shown, axis=0) <= traffic])


def markov_decision_process():
    rng = np.random.default_rng(17)
    value = cp.Variable(12)
    backups = [rng.random(12) + 0.9 * rng.dirichlet(np.ones(12), 12) @ value for _ in range(3)]
    return cp.Problem(cp.Minimize(cp.sum(value)), [cp.maximum(*backups) <= value])
