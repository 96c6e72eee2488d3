"""Models on which restarts meet the edge of a domain, or a vertex."""

import cvxpy as cp
import numpy as np


def logarithmic_utility(seed=0):
    rng, x = np.random.default_rng(seed), cp.Variable(12)
    return cp.Problem(
        cp.Maximize(cp.sum(cp.log(x))), [rng.uniform(0, 1, (6, 12)) @ x <= rng.uniform(1, 9, 6)]
    )


def entropy_on_a_simplex(seed=0):
    rng, x = np.random.default_rng(seed), cp.Variable(15, nonneg=True)
    F = rng.normal(size=(3, 15))
    return cp.Problem(
        cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1, F @ x <= F.mean(axis=1) - 0.4]
    )


def truss(seed=0):
    """A cantilever on a grid, with a bar between any two near nodes. Many bars tie."""
    nodes = np.array([(i, j) for i in range(4 + seed) for j in range(3)], dtype=float)
    pairs = [
        (a, b)
        for a in range(len(nodes))
        for b in range(a)
        if np.abs(nodes[a] - nodes[b]).max() <= 1
    ]
    B = np.zeros((len(pairs), len(nodes), 2))
    for row, (a, b) in zip(B, pairs, strict=True):
        along = nodes[a] - nodes[b]
        row[a], row[b] = along / (along @ along), -along / (along @ along)
    B = B[:, 3:].reshape(len(pairs), -1)
    u = cp.Variable(B.shape[1])
    return cp.Problem(cp.Maximize(-u[-3]), [cp.abs(B @ u) <= 1])


def compliance(seed=0):
    rng, t = np.random.default_rng(seed), cp.Variable(20, nonneg=True)
    B = rng.normal(size=(20, 4))
    return cp.Problem(
        cp.Minimize(cp.matrix_frac(rng.normal(size=4), B.T @ cp.diag(t) @ B)), [cp.sum(t) == 1]
    )


EDGE_MODELS = [logarithmic_utility, entropy_on_a_simplex, truss, compliance]
