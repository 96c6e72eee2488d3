"""Optimal control, estimation and linear matrix inequalities."""

import cvxpy as cp
import numpy as np

# A damped point mass in the plane: the state is position and velocity, the input is force.
DRIFT = np.kron([[1, 0.5], [0, 0.95]], np.eye(2))
THRUST = np.kron([[0.125], [0.5]], np.eye(2))
START = np.array([5.0, -3, 0.5, 1])


def _trajectory(steps):
    x, u = cp.Variable((4, steps + 1)), cp.Variable((2, steps))
    return x, u, [x[:, 1:] == DRIFT @ x[:, :-1] + THRUST @ u, x[:, 0] == START]


def _stable_matrix(n, seed):
    A = np.random.default_rng(seed).standard_normal((n, n))
    return A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n)


def linear_quadratic_regulator():
    x, u, dynamics = _trajectory(20)
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.5 * cp.sum_squares(u)), dynamics)


def predictive_control_in_a_loop():
    x, u = cp.Variable((4, 16)), cp.Variable((2, 15))
    cost, constraints = 0, [x[:, 0] == START]
    for t in range(15):
        cost += cp.quad_form(x[:, t + 1], np.diag([1, 1, 0.1, 0.1])) + cp.sum_squares(u[:, t])
        constraints += [x[:, t + 1] == DRIFT @ x[:, t] + THRUST @ u[:, t]]
        constraints += [cp.norm_inf(u[:, t]) <= 0.8]
    return cp.Problem(cp.Minimize(cost), constraints)


def minimum_fuel():
    x, u, dynamics = _trajectory(25)
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(u))), [*dynamics, x[:, -1] == 0, cp.abs(u) <= 0.6])


def minimum_peak_thrust():
    x, u, dynamics = _trajectory(15)
    return cp.Problem(cp.Minimize(cp.max(cp.norm(u, axis=0))), [*dynamics, x[:, -1] == 0])


def fuel_with_two_rates():
    x, u, dynamics = _trajectory(12)
    fuel = cp.sum(cp.maximum(cp.abs(u), 2 * cp.abs(u) - 0.5))
    return cp.Problem(cp.Minimize(fuel), [*dynamics, x[:, -1] == 0])


def powered_descent():
    steps, tonnes, gravity = 15, 1.5, np.array([0, 0, -3.7])
    p, v, force = cp.Variable((steps + 1, 3)), cp.Variable((steps + 1, 3)), cp.Variable((steps, 3))
    constraints = [
        v[1:] == v[:-1] + 2 * (force / tonnes + gravity),
        p[1:] == p[:-1] + v[1:] + v[:-1],
        p[0] == [300, 100, 800],
        v[0] == [-10, 5, -40],
        p[-1] == 0,
        v[-1] == 0,
        cp.norm(force, axis=1) <= 13,  # kilonewtons
        p[:-1, 2] >= 0.5 * cp.norm(p[:-1, :2], axis=1),
    ]
    return cp.Problem(cp.Minimize(cp.sum(cp.norm(force, axis=1))), constraints)


def thrust_limit_as_explicit_cones():
    x, u, dynamics = _trajectory(12)
    throttle = cp.Variable(12)
    constraints = [*dynamics, cp.SOC(throttle, u), throttle <= 0.7]
    return cp.Problem(cp.Minimize(cp.sum(throttle) + 5 * cp.sum_squares(x[:, -1])), constraints)


def tracking_with_slew_limit():
    lag = np.subtract.outer(np.arange(40), np.arange(40))
    response = np.tril(0.2 * 0.8 ** np.abs(lag))
    target = np.repeat([0, 1, -0.5, 0.5], 10)
    u = cp.Variable(40, bounds=[-1.5, 1.5])
    return cp.Problem(cp.Minimize(cp.norm(response @ u - target)), [cp.abs(cp.diff(u)) <= 0.4])


def robust_kalman_smoother():
    seen = np.linspace([0, 0], [8, 4], 21).T + 0.3 * np.random.default_rng(0).standard_t(2, (2, 21))
    x, noise = cp.Variable((4, 21)), cp.Variable((2, 20))
    cost = cp.sum_squares(noise) + 2 * cp.sum(cp.huber(x[:2] - seen, 0.5))
    return cp.Problem(cp.Minimize(cost), [x[:, 1:] == DRIFT @ x[:, :-1] + THRUST @ noise])


def lyapunov_function():
    A = _stable_matrix(4, 1)
    P = cp.Variable((4, 4), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(4), P >> 0])


def common_lyapunov_function():
    rng = np.random.default_rng(2)
    nominal = np.array([[-1, 3, 0], [0, -1, 2], [0, 0, -1.5]])
    modes = nominal + 0.05 * rng.standard_normal((3, 3, 3))
    P = cp.Variable((3, 3), symmetric=True)
    decay = [A.T @ P + P @ A << 0 for A in modes]
    return cp.Problem(cp.Minimize(cp.lambda_max(P)), [P >> np.eye(3), *decay])


def h_infinity_norm():
    rng = np.random.default_rng(3)
    A, B, C = _stable_matrix(3, 3), rng.standard_normal((3, 1)), rng.standard_normal((1, 3))
    P, gain = cp.Variable((3, 3), PSD=True), cp.Variable((1, 1))
    bounded_real = cp.bmat([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -gain]])
    return cp.Problem(cp.Minimize(gain[0, 0]), [bounded_real << 0])


def riccati_inequality():
    P = cp.Variable((4, 4), symmetric=True)
    A, B = DRIFT, THRUST
    block = cp.bmat(
        [[A.T @ P @ A - P + np.eye(4), A.T @ P @ B], [B.T @ P @ A, np.eye(2) + B.T @ P @ B]]
    )
    return cp.Problem(cp.Maximize(cp.trace(P)), [block >> 0])


def largest_invariant_ellipsoid():
    A = np.array([[-0.3, 2, 0], [-1, -0.3, 1], [0, -0.5, -0.4]])
    Q = cp.Variable((3, 3), symmetric=True)
    return cp.Problem(cp.Maximize(cp.log_det(Q)), [A @ Q + Q @ A.T << 0, cp.diag(Q) <= [1, 4, 2]])


def contracting_output_feedback():
    rng = np.random.default_rng(4)
    A, B, C = rng.standard_normal((5, 5)), rng.standard_normal((5, 2)), rng.standard_normal((3, 5))
    K = cp.Variable((2, 3))
    return cp.Problem(cp.Minimize(cp.sigma_max(A + B @ K @ C)), [cp.norm(K, "fro") <= 0.3])


def stable_system_identification():
    rng = np.random.default_rng(5)
    before = rng.standard_normal((4, 30))
    after = DRIFT @ before + 0.1 * rng.standard_normal((4, 30))
    A = cp.Variable((4, 4))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ before - after)), [cp.sigma_max(A) <= 0.99])


def battery_arbitrage():
    hours = np.arange(48)
    price = 0.15 + 0.08 * np.sin(hours * np.pi / 12) + 0.02 * np.cos(hours)
    charge, discharge = cp.Variable(48, bounds=[0, 50]), cp.Variable(48, bounds=[0, 50])
    stored = 100 + cp.cumsum(0.95 * charge - discharge / 0.95)
    constraints = [stored >= 0, stored <= 200, stored[-1] == 100]
    return cp.Problem(cp.Maximize(price @ (discharge - charge)), constraints)


def building_heating():
    outside = 5 + 6 * np.sin(np.arange(24) * np.pi / 12)
    tariff = np.where(np.arange(24) >= 16, 3e-4, 1e-4)
    celsius, watts = cp.Variable(25), cp.Variable(24, nonneg=True)
    dynamics = celsius[1:] == 0.9 * celsius[:-1] + 0.1 * outside + 5e-4 * watts
    discomfort = cp.sum(cp.square(cp.pos(20 - celsius)))
    constraints = [dynamics, celsius[0] == 18, watts <= 5000, celsius <= 23]
    return cp.Problem(cp.Minimize(tariff @ watts + 0.2 * discomfort), constraints)


def inventory_with_backlog():
    demand = np.random.default_rng(6).uniform(20, 100, 26)
    orders = cp.Variable(26)
    stock = 30 + cp.cumsum(orders - demand)
    cost = 2 * cp.sum(orders) + cp.sum(cp.scalene(stock, 0.3, 4))
    return cp.Problem(cp.Minimize(cost), [orders >= 0, orders <= 70])


def processor_speed_scaling():
    arrivals = np.random.default_rng(7).uniform(0, 3, 16)
    speed = cp.Variable(16)  # the cube keeps it nonnegative
    done = cp.cumsum(speed)
    constraints = [done[:-1] <= np.cumsum(arrivals)[:-1], done[-1] == arrivals.sum()]
    return cp.Problem(cp.Minimize(cp.sum(speed**3)), constraints)


def fastest_speed_profile():
    bend = 0.02 + 0.05 * np.sin(np.linspace(0, 6, 30)) ** 2
    speed_squared = cp.Variable(30)
    constraints = [cp.multiply(bend, speed_squared) <= 8, cp.abs(cp.diff(speed_squared)) <= 40]
    return cp.Problem(cp.Minimize(10 * cp.sum(cp.power(speed_squared, -0.5))), constraints)
