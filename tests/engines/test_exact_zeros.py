"""Entries that sit on a bound or a kink come back exactly there, whatever the engine."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls
from sklearn.linear_model import Lasso

from tests.support.compare import METHOD
from tests.support.reference import solve_with_clarabel

SHAPES = [(400, 30), (500, 150), (60, 200)]
# With the level method named, tall tables get cuts, and wide ones go whole to a conic solver.
engines = pytest.mark.parametrize("options", [{}, {"algorithm": "level"}], ids=["auto", "level"])


def table(shape, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape) + 0.5 * rng.normal(size=(shape[0], 1))
    return X, X[:, :12] @ rng.normal(size=12) + rng.normal(size=shape[0])


def lasso(X, y, alpha):
    w = cp.Variable(X.shape[1])
    return w, cp.Problem(
        cp.Minimize(cp.sum_squares(X @ w - y) / (2 * len(y)) + alpha * cp.norm1(w))
    )


def support_of_lasso(X, y, alpha):
    return np.flatnonzero(
        Lasso(alpha, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(X, y).coef_
    )


@engines
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_a_lasso_has_scikit_learns_support(shape, seed, options):
    X, y = table(shape, seed)
    w, problem = lasso(X, y, 0.05)
    problem.solve(method=METHOD, **options)
    assert np.flatnonzero(w.value).tolist() == support_of_lasso(X, y, 0.05).tolist()


@engines
@pytest.mark.parametrize("shape", SHAPES[:2], ids=str)
def test_nonnegative_least_squares_has_scipys_support(shape, options):
    (X, y), w = table(shape, 0), cp.Variable(shape[1], nonneg=True)
    X = X * np.logspace(-2, 3, shape[1])
    cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y))).solve(method=METHOD, **options)
    assert np.flatnonzero(w.value).tolist() == np.flatnonzero(nnls(X, y)[0]).tolist()


@engines
def test_a_planted_group_lasso(options):
    """The residual is chosen so that the optimality conditions hold at three groups of ten."""
    rng = np.random.default_rng(0)
    X, planted = rng.normal(size=(120, 40)), rng.normal(size=(10, 4)) * (np.arange(10) < 3)[:, None]
    directions = np.where(planted != 0, planted, rng.normal(size=(10, 4)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[3:] *= rng.uniform(0.2, 0.9, (7, 1))
    y = X @ planted.ravel() + np.linalg.pinv(X.T) @ (20 * directions.ravel())
    W = cp.Variable((10, 4))
    fit = cp.sum_squares(X @ cp.vec(W, order="C") - y) / 2
    cp.Problem(cp.Minimize(fit + 20 * cp.sum(cp.norm(W, axis=1)))).solve(method=METHOD, **options)
    assert ((W.value != 0) == (planted != 0)).all()


@pytest.mark.parametrize("as_limit", [False, True], ids=["a cost", "a limit on turnover"])
def test_a_rebalance_leaves_untraded_assets_exactly_alone(as_limit):
    rng = np.random.default_rng(0)
    F, held, mean = (
        rng.normal(0, 0.1, (20, 300)),
        rng.dirichlet(np.ones(300)),
        rng.normal(0, 0.01, 300),
    )
    w = cp.Variable(300, nonneg=True)
    risk, traded = cp.sum_squares(F @ w) + 0.1 * cp.sum_squares(w) - mean @ w, cp.norm1(w - held)
    limits = [cp.sum(w) == 1] + [traded <= 0.3] * as_limit
    problem = cp.Problem(cp.Minimize(risk + (0 if as_limit else 0.015 * traded)), limits)
    solve_with_clarabel(problem)
    untraded, sold = np.abs(w.value - held) < 1e-7, w.value < 1e-7
    problem.solve(method=METHOD, warm_start=False)
    assert untraded.sum() > 100 and sold.any()
    assert ((w.value == held) == untraded).all() and ((w.value == 0) == sold).all()
    assert w.value.sum() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("shape", [(600, 200), (100, 500)], ids=str)
def test_a_path_of_penalties_takes_few_steps_from_the_last_support(shape):
    (X, y), alpha = table(shape, 0), cp.Parameter(nonneg=True)
    (w, problem), steps = lasso(X, y, alpha), []
    for alpha.value in np.geomspace(0.5, 0.02, 12):
        problem.solve(method=METHOD)
        steps.append(problem.solver_stats.num_iters)
        assert np.flatnonzero(w.value).tolist() == support_of_lasso(X, y, alpha.value).tolist()
    assert problem.solver_stats.extra_stats.engine == "active_set" and np.mean(steps[1:]) <= 4
