"""Textbook models, of the classes on which Epsilon and OSQP were benchmarked."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def _sizes(scale, *sizes):
    """Grow every dimension alike, so that their product grows by `scale`."""
    return [max(2, round(size * scale ** (1 / len(sizes)))) for size in sizes]


def _sparse(rng, rows, columns, density):
    shape = (rows, columns)
    return sp.random_array(
        shape, density=density, format="csr", rng=rng, data_sampler=rng.standard_normal
    )


def _design(rng, rows, columns, density=1.0):
    """Gaussian features whose columns have a length of about 1."""
    if density == 1:
        return rng.normal(size=(rows, columns)) / np.sqrt(rows)
    return _sparse(rng, rows, columns, density) / np.sqrt(rows * density)


def _signal(rng, shape, share):
    """Gaussian entries, of which only this share is not 0."""
    return rng.normal(size=shape) * (rng.random(shape) < share)


def _regression(rng, rows, columns, density=1.0, share=0.02):
    X = _design(rng, rows, columns, density)
    return X, X @ _signal(rng, columns, share) + 0.05 * rng.normal(size=rows)


def _labelled(rng, rows, columns, density=1.0, share=0.02):
    X, scores = _regression(rng, rows, columns, density, share)
    return X, np.where(scores > 0, 1.0, -1.0)


def _hinge(X, labels, w):
    return cp.sum(cp.pos(1 - cp.multiply(labels, X @ w)))


def _lasso(X, y):
    w = cp.Variable((X.shape[1], *y.shape[1:]))
    weight = 0.5 * np.abs(X.T @ y).max()
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) + weight * cp.sum(cp.abs(w))))


def _logistic(X, labels, w):
    return cp.sum(cp.logistic(-cp.multiply(labels, X @ w)))


def _l1_classifier(X, labels, loss):
    w = cp.Variable(X.shape[1])
    weight = 0.25 * np.abs(X.T @ labels).max()
    return cp.Problem(cp.Minimize(loss(X, labels, w) + weight * cp.norm1(w)))


def _ridge_svm(X, labels):
    w = cp.Variable(X.shape[1])
    return cp.Problem(cp.Minimize(_hinge(X, labels, w) + cp.sum_squares(w)))


def _sparse_psd(rng, size):
    root = _sparse(rng, size, size, 0.15)
    return cp.psd_wrap((root @ root.T).toarray() + 0.01 * np.eye(size))


def basis_pursuit(seed=0, scale=1.0):
    """The least l1 norm under 300 dense equations in 900 unknowns."""
    rng, (m, n) = np.random.default_rng(seed), _sizes(scale, 300, 900)
    A, x = rng.normal(size=(m, n)), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A @ _signal(rng, n, 0.1)])


def robust_chebyshev(seed=0, scale=1.0):
    """The worst of 10 residuals, each with an ellipsoid of 300 x 100 uncertainty."""
    rng, (m, n) = np.random.default_rng(seed), _sizes(scale, 300, 100)
    B, c, x = _design(rng, 10, n), rng.random(10), cp.Variable(n)
    spreads = cp.hstack([cp.norm(_design(rng, m, n) @ x) for _ in range(10)])
    return cp.Problem(cp.Minimize(cp.max(cp.abs(B @ x - c) + spreads)))


def covariance_selection(seed=0, scale=1.0):
    """The graphical lasso for a 35 x 35 precision matrix."""
    rng, (n, _) = np.random.default_rng(seed), _sizes(scale, 35, 35)
    links = _signal(rng, (n, n), 0.05)
    covariance = np.linalg.inv(links @ links.T + np.eye(n))
    samples = rng.multivariate_normal(np.zeros(n), covariance, 2 * n)
    K = cp.Variable((n, n), symmetric=True)
    penalty = cp.sum(cp.abs(cp.multiply(1 - np.eye(n), K)))
    return cp.Problem(cp.Minimize(cp.trace(np.cov(samples.T) @ K) - cp.log_det(K) + 0.1 * penalty))


def group_lasso(seed=0, scale=1.0):
    """Least squares on 300 rows, with a 2-norm for each of 100 groups of unequal size."""
    rng, (m, count) = np.random.default_rng(seed), _sizes(scale, 300, 100)
    edges = np.cumsum([0, *rng.integers(2, 25, count)])
    groups = [slice(a, b) for a, b in itertools.pairwise(edges)]
    truth = rng.normal(size=edges[-1]) * np.repeat(rng.random(count) < 0.2, np.diff(edges))
    X, w = _design(rng, m, edges[-1]), cp.Variable(edges[-1])
    y = X @ truth + 0.03 * rng.normal(size=m)
    weight = 0.1 * max(np.linalg.norm(X[:, group].T @ y) for group in groups)
    penalty = sum(cp.norm(w[group]) for group in groups)
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) / 2 + weight * penalty))


def hinge_l1(seed=0, scale=1.0):
    """A support vector machine with an l1 penalty, on dense 300 x 1,000 data."""
    rng = np.random.default_rng(seed)
    return _l1_classifier(*_labelled(rng, *_sizes(scale, 300, 1000)), _hinge)


def hinge_l2_sparse(seed=0, scale=1.0):
    """The same on 4,000 x 600 data, a tenth of it filled."""
    return _ridge_svm(*_labelled(np.random.default_rng(seed), *_sizes(scale, 4000, 600), 0.1, 1))


def huber_fit(seed=0, scale=1.0):
    """Huber regression on 3,000 x 120 data with 5% outliers."""
    rng, (m, n) = np.random.default_rng(seed), _sizes(scale, 3000, 120)
    (X, y), w = _regression(rng, m, n, share=1), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(X @ w - y - 10 * _signal(rng, m, 0.05)))))


def lasso(seed=0, scale=1.0):
    """The lasso on dense 400 x 1,300 data."""
    return _lasso(*_regression(np.random.default_rng(seed), *_sizes(scale, 400, 1300)))


def logistic_l1_sparse(seed=0, scale=1.0):
    """The same on 250 x 8,000 data, a tenth of it filled."""
    rng = np.random.default_rng(seed)
    return _l1_classifier(*_labelled(rng, *_sizes(scale, 250, 8000), 0.1), _logistic)


def standard_lp(seed=0, scale=1.0):
    """A dense linear program in standard form, 500 x 625."""
    rng, (m, n) = np.random.default_rng(seed), _sizes(scale, 500, 625)
    A, x = rng.random((m, n)), cp.Variable(n)
    cost = rng.uniform(0.5, 1.5, n) @ x
    return cp.Problem(cp.Minimize(cost), [A @ x == A @ rng.random(n), x >= 0])


def worst_softmax(seed=0, scale=1.0):
    """Softmax regression, 12 classes and 30 features, on the worst 5 of 400 losses."""
    rng, (m, n, k) = np.random.default_rng(seed), _sizes(scale, 400, 30, 12)
    X, W = rng.normal(size=(m, n)), cp.Variable((n, k))
    chosen = np.eye(k)[np.argmax(X @ rng.normal(size=(n, k)), axis=1)]
    losses = cp.log_sum_exp(X @ W, axis=1) - cp.sum(cp.multiply(chosen, X @ W), axis=1)
    return cp.Problem(cp.Minimize(cp.sum_largest(losses, 5) + 0.1 * cp.sum_squares(W)))


def noncrossing_quantiles(seed=0, scale=1.0):
    """Thirty quantile curves in 10 radial features, which may not cross at any of 300 points."""
    rng, (m, k) = np.random.default_rng(seed), _sizes(scale, 300, 30)
    t = rng.uniform(0, 2 * np.pi, m)
    y, levels = np.sin(t) * (1 + 0.1 * rng.normal(size=m)), np.arange(1, k + 1) / (k + 1)
    X, W = np.exp(-0.7 * (t[:, None] - np.linspace(-1, 7.3, 10)) ** 2), cp.Variable((10, k))
    errors = y[:, None] - X @ W
    pinball = cp.maximum(cp.multiply(levels, errors), cp.multiply(levels - 1, errors))
    return cp.Problem(cp.Minimize(cp.sum(pinball)), [X @ cp.diff(W, axis=1) >= 0])


def robust_pca(seed=0, scale=1.0):
    """A 30 x 30 matrix as one of low rank plus a sparse one."""
    rng, (n, _) = np.random.default_rng(seed), _sizes(scale, 30, 30)
    M = rng.normal(size=(n, 3)) @ rng.normal(size=(3, n)) + 10 * _signal(rng, (n, n), 0.1)
    low, spikes = cp.Variable((n, n)), cp.Variable((n, n))
    cost = cp.normNuc(low) + cp.sum(cp.abs(spikes)) / np.sqrt(n)
    return cp.Problem(cp.Minimize(cost), [low + spikes == M])


def tv_1d(seed=0, scale=1.0):
    """Total variation denoising of a step signal of 50,000 samples."""
    rng, (n,) = np.random.default_rng(seed), _sizes(scale, 50_000)
    y, x = np.cumsum(3 * _signal(rng, n, n**-0.5)) + rng.normal(size=n), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + np.sqrt(n) * cp.tv(x)))


def qp_random(seed=0, scale=1.0):
    """A quadratic in 420 variables under 4,200 inequalities, 15% filled."""
    rng, (m, n) = np.random.default_rng(seed), _sizes(scale, 4200, 420)
    A, x = _sparse(rng, m, n, 0.15), cp.Variable(n)
    cost = cp.quad_form(x, _sparse_psd(rng, n)) / 2 + rng.normal(size=n) @ x
    return cp.Problem(cp.Minimize(cost), [A @ x <= A @ rng.normal(size=n) + rng.random(m)])


def qp_control(seed=0, scale=1.0):
    """Ten steps of a dense linear system with 200 states and 100 inputs, all bounded."""
    rng, (n, m) = np.random.default_rng(seed), _sizes(scale, 200, 100)
    A, B = np.eye(n) + 0.1 * rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= 0.99 / np.abs(np.linalg.eigvals(A)).max()
    x, u = cp.Variable((n, 11)), cp.Variable((m, 10))
    reach, push = rng.uniform(1, 2, (n, 1)), rng.random((m, 1))
    cost = cp.sum_squares(cp.multiply(rng.random((n, 1)), x)) + 0.1 * cp.sum_squares(u)
    motion = [x[:, 0] == rng.uniform(-0.5, 0.5, n), x[:, 1:] == A @ x[:, :-1] + B @ u]
    return cp.Problem(cp.Minimize(cost), [*motion, x <= reach, x >= -reach, u <= push, u >= -push])


def qp_portfolio(seed=0, scale=1.0):
    """A portfolio of 8,000 assets whose exposures to 80 factors are variables."""
    rng, (n, k) = np.random.default_rng(seed), _sizes(scale, 8000, 80)
    loadings, w, exposure = _sparse(rng, k, n, 0.5), cp.Variable(n), cp.Variable(k)
    own = sp.diags_array(np.sqrt(k) * rng.random(n))
    risk = cp.quad_form(w, own, assume_PSD=True) + cp.sum_squares(exposure)
    limits = [exposure == loadings @ w, cp.sum(w) == 1, w >= 0]
    return cp.Problem(cp.Minimize(risk - rng.normal(size=n) @ w), limits)


def qp_huber(seed=0, scale=1.0):
    """Huber regression on 12,000 x 120 data, each residual split into a square and two slacks."""
    rng, (m, n) = np.random.default_rng(seed), _sizes(scale, 12_000, 120)
    X, w = _sparse(rng, m, n, 0.15), cp.Variable(n)
    y = X @ rng.normal(size=n) / np.sqrt(n) + 0.5 * rng.normal(size=m) + 5 * _signal(rng, m, 0.05)
    inner, over, under = cp.Variable(m), cp.Variable(m), cp.Variable(m)
    limits = [X @ w - y == inner + over - under, over >= 0, under >= 0]
    return cp.Problem(cp.Minimize(cp.sum_squares(inner) / 2 + cp.sum(over + under)), limits)


MODELS = {
    model.__name__: model
    for model in (
        basis_pursuit,
        robust_chebyshev,
        covariance_selection,
        group_lasso,
        hinge_l1,
        hinge_l2_sparse,
        huber_fit,
        lasso,
        logistic_l1_sparse,
        standard_lp,
        worst_softmax,
        noncrossing_quantiles,
        robust_pca,
        tv_1d,
        qp_random,
        qp_control,
        qp_portfolio,
        qp_huber,
    )
}
