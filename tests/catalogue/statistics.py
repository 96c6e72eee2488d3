"""Regression, classification and estimation. The real data sets keep their raw units."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn import datasets


def _diabetes():
    return datasets.load_diabetes(return_X_y=True, scaled=False)


def _cancer(columns):
    """Areas are in the hundreds, and smoothness is about 0.1."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return X[:, :columns], 2.0 * y - 1


def _regression(m, n, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n))
    return X, X @ (rng.standard_normal(n) * (rng.random(n) < 0.4)) + 0.5 * rng.standard_normal(m)


def least_absolute_deviations_on_diabetes():
    X, y = _diabetes()
    w, b = cp.Variable(10), cp.Variable()
    return cp.Problem(cp.Minimize(cp.norm1(X @ w + b - y)), [cp.norm1(w) <= 30, w[0] >= 0])


def quantile_regression_on_diabetes():
    X, y = _diabetes()
    w, b = cp.Variable(10), cp.Variable()
    residual = y - X @ w - b
    return cp.Problem(cp.Minimize(cp.mean(0.5 * cp.abs(residual) + 0.4 * residual)))


def huber_regression_on_diabetes():
    X, y = _diabetes()
    w, b = cp.Variable(10), cp.Variable()
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(X @ w + b - y, 30))), [cp.norm(w) <= 20])


def nonnegative_least_squares_on_diabetes():
    X, y = _diabetes()
    w, b = cp.Variable(10), cp.Variable()
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ w + b - y)), [w >= 0])


def minimax_fit_on_wine():
    X = datasets.load_wine().data
    w, b = cp.Variable(12), cp.Variable()
    return cp.Problem(cp.Minimize(cp.norm_inf(X[:, 1:] @ w + b - X[:, 0])), [cp.abs(w) <= 0.5])


def support_vector_machine_on_cancer():
    X, y = _cancer(30)
    w, b = cp.Variable(30), cp.Variable()
    hinge = cp.mean(cp.pos(1 - cp.multiply(y, X @ w + b)))
    return cp.Problem(cp.Minimize(hinge + 0.01 * cp.sum_squares(w)))


def logistic_regression_on_cancer():
    X, y = _cancer(10)
    w, b = cp.Variable(10), cp.Variable()
    loss = cp.mean(cp.logistic(-cp.multiply(y, X @ w + b)))
    return cp.Problem(cp.Minimize(loss), [cp.norm1(w) <= 5])


def hard_margin_on_iris():
    X, species = datasets.load_iris(return_X_y=True)
    w, b = cp.Variable(4), cp.Variable()
    margins = cp.multiply(np.where(species == 0, 1, -1), X @ w + b)
    return cp.Problem(cp.Minimize(cp.norm(w)), [margins >= 1])


def softmax_regression_on_iris():
    X, species = datasets.load_iris(return_X_y=True)
    W, b = cp.Variable((4, 3)), cp.Variable((1, 3))
    scores = X @ W + b
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(scores[np.arange(150), species])
    return cp.Problem(cp.Minimize(loss + 0.5 * cp.sum_squares(W)), [cp.sum(b) == 0])


def kernel_machine_dual_on_iris():
    X, species = datasets.load_iris(return_X_y=True)
    X, y = X[50::2], 2.0 * species[50::2] - 3
    kernel = np.exp(-((X[:, None] - X) ** 2).sum(axis=2)) * np.outer(y, y)
    alpha = cp.Variable(50)
    margin = cp.sum(alpha) - cp.quad_form(alpha, cp.psd_wrap(kernel)) / 2
    return cp.Problem(cp.Maximize(margin), [alpha >= 0, alpha <= 2, y @ alpha == 0])


def sparse_classifier_on_digits():
    X, digit = datasets.load_digits(return_X_y=True)
    chosen = (digit == 3) | (digit == 8)
    X, y = sp.csr_array(X[chosen]), np.where(digit[chosen] == 3, 1, -1)
    w, b = cp.Variable(64), cp.Variable()
    hinge = cp.mean(cp.pos(1 - cp.multiply(y, X @ w + b)))
    return cp.Problem(cp.Minimize(hinge + 0.1 * cp.norm1(w)))


def multitask_regression_on_linnerud():
    X, Y = datasets.load_linnerud(return_X_y=True)
    W, b = cp.Variable((3, 3)), cp.Variable((1, 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ W + b - Y) + 2000 * cp.mixed_norm(W, 2, 1)))


def graphical_lasso_on_wine():
    correlation = np.corrcoef(datasets.load_wine().data[:, :6].T)
    precision = cp.Variable((6, 6), symmetric=True)
    likelihood = cp.log_det(precision) - cp.trace(correlation @ precision)
    return cp.Problem(cp.Maximize(likelihood - 0.1 * cp.sum(cp.abs(precision))))


def entropy_balancing_on_diabetes():
    X, y = _diabetes()
    control, target = X[:120, [0, 2, 3]], X[y > 150][:, [0, 2, 3]].mean(axis=0)
    weights = cp.Variable(120)
    constraints = [cp.sum(weights) == 1, control.T @ weights == target]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(weights))), constraints)


def lasso_with_more_features_than_samples():
    X, y = _regression(40, 100, 0)
    w, penalty = cp.Variable(100), cp.Parameter(nonneg=True, value=8.0)
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) + penalty * cp.norm1(w)))


def square_root_group_lasso():
    X, y = _regression(60, 24, 1)
    w = cp.Variable(24)
    groups = sum(cp.norm(w[start : start + 4]) for start in range(0, 24, 4))
    return cp.Problem(cp.Minimize(cp.norm(X @ w - y) + 3 * groups))


def sorted_l1_penalty():
    X, y = _regression(50, 12, 2)
    w = cp.Variable(12)
    penalty = cp.dotsort(cp.abs(w), np.linspace(20, 2, 12))
    return cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y) + penalty))


def dantzig_selector():
    X, y = _regression(50, 30, 3)
    w = cp.Variable(30)
    return cp.Problem(cp.Minimize(cp.norm1(w)), [cp.norm_inf(X.T @ (X @ w - y)) <= 6])


def poisson_regression():
    rng = np.random.default_rng(4)
    X = np.column_stack([np.ones(150), rng.uniform(-1, 1, (150, 6))])
    counts = rng.poisson(np.exp(X @ rng.uniform(-0.5, 1, 7)))
    w = cp.Variable(7)
    return cp.Problem(cp.Maximize(counts @ X @ w - cp.sum(cp.exp(X @ w))), [w[1:] >= 0])


def isotonic_regression():
    y = np.log1p(np.arange(60)) + 0.4 * np.random.default_rng(5).standard_normal(60)
    fit = cp.Variable(60)
    return cp.Problem(cp.Minimize(cp.sum_squares(fit - y)), [cp.diff(fit) >= 0])


def log_concave_density():
    counts = np.bincount(np.random.default_rng(6).binomial(14, 0.5, 80), minlength=15) + 1
    log_density = cp.Variable(15)
    constraints = [cp.log_sum_exp(log_density) <= 0, cp.diff(log_density, 2) <= 0]
    return cp.Problem(cp.Maximize(counts @ log_density), constraints)


def matrix_completion():
    rng = np.random.default_rng(7)
    ratings = rng.standard_normal((7, 2)) @ rng.standard_normal((2, 6))
    known = rng.random((7, 6)) < 0.6
    X = cp.Variable((7, 6))
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [X[known] == ratings[known]])


def _experiment_design(seed):
    tests = np.random.default_rng(seed).standard_normal((20, 4))
    share = cp.Variable(20)
    return tests.T @ cp.diag(share) @ tests, [share >= 0, cp.sum(share) == 1]


def d_optimal_design():
    information, simplex = _experiment_design(8)
    return cp.Problem(cp.Maximize(cp.log_det(information)), simplex)


def a_optimal_design():
    information, simplex = _experiment_design(9)
    return cp.Problem(cp.Minimize(cp.tr_inv(information)), simplex)


def e_optimal_design():
    information, simplex = _experiment_design(10)
    return cp.Problem(cp.Maximize(cp.lambda_min(information)), simplex)


def c_optimal_design():
    information, simplex = _experiment_design(11)
    return cp.Problem(cp.Minimize(cp.matrix_frac(np.array([1, 2, 0, -1.0]), information)), simplex)


def raking_a_contingency_table():
    sample = np.random.default_rng(12).integers(5, 60, (4, 5)).astype(float)
    table = cp.Variable((4, 5))
    totals = [cp.sum(table, axis=1) == [100, 200, 150, 250], cp.sum(table, axis=0) == 140]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(table, sample))), totals)


def p_norm_regression_by_power_cones():
    X, y = _regression(20, 5, 13)
    w, losses = cp.Variable(5), cp.Variable(20)
    cones = cp.PowCone3D(losses, np.ones(20), X @ w - y, 1 / 1.6)
    return cp.Problem(cp.Minimize(cp.sum(losses)), [cones])
