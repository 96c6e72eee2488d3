"""Series, images and matrices: models in which x is as large as the data."""

import cvxpy as cp
import numpy as np


def series(seed, length):
    rng = np.random.default_rng(seed)
    slopes = np.repeat(rng.normal(size=length // 500 + 1), 500)[:length]
    return np.cumsum(slopes) / 100 + rng.normal(size=length)


def trend(seed=0, scale=1):
    """l1 trend filtering of 50,000 samples."""
    y = series(seed, round(50_000 * scale))
    x = cp.Variable(len(y))
    return cp.Problem(cp.Minimize(cp.sum_squares(y - x) / 2 + 200 * cp.norm1(cp.diff(x, 2))))


def robust_trend(seed=0, scale=1):
    """The same under an l1 loss, on 30,000 samples."""
    y = series(seed, round(30_000 * scale))
    x = cp.Variable(len(y))
    return cp.Problem(cp.Minimize(cp.norm1(y - x) + 100 * cp.norm1(cp.diff(x, 2))))


def denoising(seed=0, scale=1):
    """Total variation on a 200 x 200 image of overlapping discs."""
    rng, side = np.random.default_rng(seed), round(200 * scale**0.5)
    i, j = np.mgrid[:side, :side] / side
    discs = sum(
        h * ((i - a) ** 2 + (j - b) ** 2 < (0.3 * r) ** 2) for a, b, r, h in rng.random((12, 4))
    )
    image, U = discs + 0.2 * rng.normal(size=discs.shape), cp.Variable(discs.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(U - image) / 2 + 0.2 * cp.tv(U)))


def sparse_precision(seed=0, scale=1):
    """The graphical lasso on 100 columns."""
    rng, p = np.random.default_rng(seed), round(100 * scale**0.5)
    B = rng.normal(size=(p, p)) * (rng.random((p, p)) < 2 / p) * 0.5 + np.eye(p)
    S = np.corrcoef(
        rng.normal(size=(3 * p, p)) @ np.linalg.inv(B @ B.T + 0.1 * np.eye(p)), rowvar=False
    )
    K = cp.Variable((p, p), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(S @ K) - cp.log_det(K) + 0.1 * cp.sum(cp.abs(K))))


def completion(seed=0, scale=1):
    """A 150 x 150 matrix of rank 5, from three tenths of its entries."""
    rng, n = np.random.default_rng(seed), round(150 * scale**0.5)
    Y = rng.normal(size=(n, 5)) @ rng.normal(size=(5, n)) + 0.3 * rng.normal(size=(n, n))
    seen, X = rng.random((n, n)) < 0.3, cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(seen, X - Y)) / 2 + 4 * cp.normNuc(X)))


def nearest_correlation(seed=0, scale=1):
    """The correlation matrix nearest to a disturbed one, of side 200."""
    rng, n = np.random.default_rng(seed), round(200 * scale**0.5)
    C = np.corrcoef(rng.normal(size=(n, n // 4)) + rng.normal(size=n // 4))
    noise = 0.1 * rng.normal(size=(n, n))
    C += (noise + noise.T) / 2
    np.fill_diagonal(C, 1)
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1])


MODELS = {
    model.__name__: model
    for model in (trend, robust_trend, denoising, sparse_precision, completion, nearest_correlation)
}
