"""Centres, distances, covering shapes and placement."""

import cvxpy as cp
import numpy as np


def _polytope(m, n, seed):
    """Random faces and a box, so that it is bounded and holds the origin."""
    rng = np.random.default_rng(seed)
    A = np.vstack([rng.standard_normal((m, n)), np.eye(n), -np.eye(n)])
    return A, np.r_[rng.uniform(1, 3, m), np.full(2 * n, 4.0)]


def _cloud(m, n, seed):
    return np.random.default_rng(seed).standard_normal((m, n)) * np.linspace(1, 2, n)


def chebyshev_centre():
    A, b = _polytope(40, 6, 0)
    centre, radius = cp.Variable(6), cp.Variable()
    return cp.Problem(cp.Maximize(radius), [A @ centre + radius * np.linalg.norm(A, axis=1) <= b])


def analytic_centre():
    A, b = _polytope(30, 8, 1)
    x = cp.Variable(8)
    return cp.Problem(cp.Minimize(-cp.sum(cp.log(b - A @ (x - 5)))))


def smallest_enclosing_ball():
    centre, radius = cp.Variable(5), cp.Variable()
    inside = [cp.norm(point - centre) <= radius for point in _cloud(40, 5, 2)]
    return cp.Problem(cp.Minimize(radius), inside)


def geometric_median():
    x = cp.Variable((1, 6))
    return cp.Problem(cp.Minimize(cp.sum(cp.norm(_cloud(50, 6, 3) - x, axis=1))))


def smallest_enclosing_ellipsoid():
    A, b = cp.Variable((3, 3), PSD=True), cp.Variable((1, 3))
    return cp.Problem(cp.Maximize(cp.log_det(A)), [cp.norm(_cloud(25, 3, 4) @ A + b, axis=1) <= 1])


def largest_inscribed_ellipsoid():
    A, b = _polytope(10, 3, 5)
    shape, centre = cp.Variable((3, 3), symmetric=True), cp.Variable(3)
    inside = [cp.norm(shape @ a) + a @ centre <= limit for a, limit in zip(A, b, strict=True)]
    return cp.Problem(cp.Maximize(cp.log_det(shape)), inside)


def largest_inscribed_box():
    A, b = _polytope(15, 4, 6)
    low, high = cp.Variable(4), cp.Variable(4)
    inside = np.maximum(A, 0) @ high + np.minimum(A, 0) @ low <= b
    return cp.Problem(cp.Maximize(cp.geo_mean(high - low)), [inside])


def distance_between_polytopes():
    (A, b), (C, d) = _polytope(15, 5, 7), _polytope(15, 5, 8)
    x, y = cp.Variable(5), cp.Variable(5)
    return cp.Problem(cp.Minimize(cp.norm(x - y)), [A @ x <= b, C @ (y - 6) <= d])


def distance_between_convex_hulls():
    p, q = cp.Variable(20, nonneg=True), cp.Variable(25, nonneg=True)
    gap = p @ _cloud(20, 4, 9) - q @ (_cloud(25, 4, 10) + 5)
    return cp.Problem(cp.Minimize(cp.sum_squares(gap)), [cp.sum(p) == 1, cp.sum(q) == 1])


def extreme_point_of_intersecting_ellipsoids():
    rng = np.random.default_rng(11)
    x = cp.Variable(6)
    inside = [
        cp.quad_form(x - 0.1 * rng.standard_normal(6), root @ root.T + np.eye(6)) <= 4
        for root in rng.standard_normal((4, 6, 6))
    ]
    return cp.Problem(cp.Maximize(cp.sum(x)), inside)


def projection_on_a_p_norm_ball():
    x = cp.Variable(10)
    return cp.Problem(cp.Minimize(cp.norm(x - _cloud(1, 10, 12)[0])), [cp.pnorm(x, 3) <= 1])


def projection_on_the_fantope():
    covariance = np.cov(_cloud(20, 5, 13).T)
    X = cp.Variable((5, 5), symmetric=True)
    constraints = [X >> 0, X << np.eye(5), cp.trace(X) == 2]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - covariance)), constraints)


def separating_ellipsoid():
    inner, outer = 0.4 * _cloud(20, 2, 14), _cloud(30, 2, 15)
    outer *= 3 / np.linalg.norm(outer, axis=1, keepdims=True)
    P, q, margin = cp.Variable((2, 2), PSD=True), cp.Variable(2), cp.Variable()
    constraints = [cp.sum(cp.multiply(inner @ P, inner), axis=1) + inner @ q <= 1 - margin]
    constraints += [cp.sum(cp.multiply(outer @ P, outer), axis=1) + outer @ q >= 1 + margin]
    return cp.Problem(cp.Maximize(margin), constraints)


def hanging_chain():
    joints = cp.Variable((15, 2))
    links = cp.norm(cp.diff(joints, axis=0), axis=1) <= 0.2
    ends = [joints[0] == [0, 1], joints[-1] == [2, 1.5]]
    return cp.Problem(cp.Minimize(cp.sum(joints[:, 1])), [links, *ends])


def shortest_path_through_discs():
    centres = np.column_stack([2.0 * np.arange(8), 2 * np.cos(2 * np.arange(8))])
    stops = cp.Variable((8, 2))
    length = cp.sum(cp.norm(stops[1:] - stops[:-1], axis=1))
    return cp.Problem(cp.Minimize(length), [cp.SOC(np.full(8, 0.6), stops - centres, axis=1)])


def facility_placement_in_metres():
    rng = np.random.default_rng(16)
    customers = np.array([450_000, 5_400_000]) + rng.uniform(0, 9000, (12, 2))
    depots = [cp.Variable(2) for _ in range(3)]
    cost = sum(cp.norm1(depots[i % 3] - place) for i, place in enumerate(customers))
    close = [cp.norm(depots[i] - depots[i - 1]) <= 500 for i in range(3)]
    return cp.Problem(cp.Minimize(cost), close)


def floor_plan():
    areas = np.array([12.0, 20, 8, 15])
    x, y = cp.Variable(4, nonneg=True), cp.Variable(4, nonneg=True)
    w, h, outline = cp.Variable(4), cp.Variable(4), cp.Variable(2)
    constraints = [cp.multiply(areas, cp.inv_pos(w)) <= h, w <= 3 * h, h <= 3 * w]
    constraints += [x + w <= outline[0], y + h <= outline[1]]
    constraints += [
        x[0] + w[0] <= x[1],
        x[2] + w[2] <= x[3],
        cp.max(y[:2] + h[:2]) <= cp.min(y[2:]),
    ]
    return cp.Problem(cp.Minimize(2 * cp.sum(outline)), constraints)


def minimal_surface():
    edge = np.sin(np.linspace(0, np.pi, 7))
    z = cp.Variable((7, 7))
    slopes = [cp.vec(6 * (side - z[:-1, :-1]), order="F") for side in (z[1:, :-1], z[:-1, 1:])]
    area = cp.sum(cp.norm(cp.vstack([*slopes, np.ones(36)]), axis=0)) / 36
    rim = [z[0] == edge, z[-1] == edge, z[1:-1, 0] == 0, z[1:-1, -1] == 0]
    return cp.Problem(cp.Minimize(area), rim)


def unfolding_a_spiral():
    angles = np.linspace(0, 4, 6)
    points = np.column_stack([np.cos(angles), np.sin(angles)]) * (1 + angles[:, None] / 4)
    gram = cp.Variable((6, 6), PSD=True)
    keep = [
        gram[i, i] + gram[j, j] - 2 * gram[i, j] <= np.sum((points[i] - points[j]) ** 2)
        for i in range(6)
        for j in range(i + 1, min(i + 3, 6))
    ]
    spread = cp.trace(gram) - cp.sum(gram) / 6
    return cp.Problem(cp.Maximize(spread), [*keep, cp.trace(gram) <= 100])


def grasp_with_friction_cones():
    forces = [cp.Variable(3) for _ in range(3)]
    total, cones = 0, []
    for force, angle in zip(forces, [0.0, 2.0, 4.3], strict=True):
        c, s = np.cos(angle), np.sin(angle)
        total += np.array([[-c, s, 0], [-s, -c, 0], [0, 0, 1]]) @ force
        cones.append(cp.SOC(0.5 * force[0], force[1:]))
    grip = cp.maximum(*(force[0] for force in forces))
    return cp.Problem(cp.Minimize(grip), [total == [1, 0, 9.81], *cones])
