"""Small or purely conic models: the home ground of a conic solver."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def dense_lp(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """60 variables under 120 inequalities."""
    rng, n = np.random.default_rng(seed), int(60 * scale)
    A, x = rng.standard_normal((2 * n, n)), cp.Variable(n)
    return cp.Problem(cp.Maximize(rng.random(2 * n) @ A @ x), [A @ x <= 1 + rng.random(2 * n)])


def sparse_lp(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """Standard form, with 500 equalities in 1,500 variables."""
    rng, m = np.random.default_rng(seed), int(500 * scale)
    A, x = sp.random_array((m, 3 * m), density=4 / m, rng=rng), cp.Variable(3 * m, nonneg=True)
    return cp.Problem(cp.Minimize(rng.random(3 * m) @ x), [A @ x == A @ rng.random(3 * m)])


def mean_variance(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """A dense quadratic form of 80 assets on the simplex."""
    rng, n = np.random.default_rng(seed), int(80 * scale)
    covariance, w = np.cov(rng.standard_normal((n, 2 * n))), cp.Variable(n, nonneg=True)
    utility = rng.random(n) @ w - 5 * cp.quad_form(w, covariance)
    return cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1])


def control(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """A linear system of 8 states, steered for 50 steps by bounded inputs."""
    rng, steps = np.random.default_rng(seed), int(50 * scale)
    A, B = np.eye(8) + 0.02 * rng.standard_normal((8, 8)), rng.standard_normal((8, 3))
    x, u = cp.Variable((8, steps + 1)), cp.Variable((3, steps))
    limits = [x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == 5, cp.abs(u) <= 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), limits)


def small_lasso(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """50 rows of 90 features."""
    rng, m, n = np.random.default_rng(seed), int(50 * scale), int(90 * scale)
    x = cp.Variable(n)
    misfit = cp.sum_squares(rng.standard_normal((m, n)) @ x - rng.standard_normal(m))
    return cp.Problem(cp.Minimize(misfit + cp.norm1(x)))


def denoising(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """Total variation of a signal of length 2,000."""
    rng, n = np.random.default_rng(seed), int(2_000 * scale)
    x, signal = cp.Variable(n), np.sign(np.sin(np.arange(n) / 50)) + rng.standard_normal(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + 5 * cp.tv(x)))


def max_cut(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """The semidefinite relaxation, of side 30."""
    rng, n = np.random.default_rng(seed), int(30 * scale)
    weights, X = rng.random((n, n)), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(weights, 1 - X))), [cp.diag(X) == 1])


def lovasz_theta(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """Of a random graph on 50 vertices, with a constraint for each edge."""
    rng, n = np.random.default_rng(seed), int(50 * scale)
    X, edges = (
        cp.Variable((n, n), symmetric=True),
        np.argwhere(np.triu(rng.random((n, n)) < 0.1, 1)),
    )
    return cp.Problem(
        cp.Maximize(cp.sum(X)), [X >> 0, cp.trace(X) == 1, *(X[i, j] == 0 for i, j in edges)]
    )


def small_eigenvalue(seed: int = 0, scale: float = 1.0) -> cp.Problem:
    """A matrix inequality of side 12 in 30 variables."""
    rng, side, n = np.random.default_rng(seed), int(12 * scale), int(30 * scale)
    M, x = rng.standard_normal((n, side, side)), cp.Variable(n)
    pencil = np.eye(side) + sum(x[i] * (M[i] + M[i].T) for i in range(n))
    return cp.Problem(cp.Minimize(np.trace(M, axis1=1, axis2=2) @ x + cp.sum(x)), [pencil >> 0])


SMALL = {
    build.__name__: build
    for build in (
        dense_lp,
        sparse_lp,
        mean_variance,
        control,
        small_lasso,
        denoising,
        max_cut,
        lovasz_theta,
        small_eigenvalue,
    )
}
