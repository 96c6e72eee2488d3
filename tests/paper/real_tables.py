"""Constrained fits on the tables of scikit-learn, in raw units. Every limit is active."""

import cvxpy as cp
import numpy as np
from sklearn import datasets


def _with_intercept(features):
    return np.c_[np.ones(len(features)), features]


def diabetes():
    """A median fit, with a limit on the weights and one on the worst error."""
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    w = cp.Variable(11)
    errors = _with_intercept(X) @ w - y
    limits = [cp.norm1(w[1:]) <= 30, cp.norm_inf(errors) <= 140]
    return cp.Problem(cp.Minimize(cp.norm1(errors) / len(y)), limits)


def diabetes_in_a_ball():
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    w = cp.Variable(11)
    errors = _with_intercept(X) @ w - y
    limits = [cp.norm(w[1:]) <= 10, cp.sum_largest(errors, 40) / 40 <= 80]
    return cp.Problem(cp.Minimize(cp.sum_squares(errors) / len(y)), limits)


def breast_cancer():
    """Few false alarms, for a given loss on the malignant cases."""
    X, benign = datasets.load_breast_cancer(return_X_y=True)
    w = cp.Variable(11)
    scores = _with_intercept(X[:, :10]) @ w
    missed = cp.mean(cp.pos(1 - scores[benign == 0]))
    alarms = cp.mean(cp.pos(1 + scores[benign == 1]))
    return cp.Problem(cp.Minimize(alarms), [missed <= 0.1, cp.norm(w[1:]) <= 3])


def wine():
    """The alcohol of a wine from its chemistry, whose columns span four orders of magnitude."""
    X = datasets.load_wine().data
    w = cp.Variable(13)
    errors = _with_intercept(X[:, 1:]) @ w - X[:, 0]
    limits = [cp.norm_inf(errors) <= 1.3, cp.sum_squares(w[1:]) <= 0.05]
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(errors, 0.5))), limits)


def iris():
    X, kind = datasets.load_iris(return_X_y=True)
    w = cp.Variable(5)
    margins = cp.multiply(np.where(kind == 2, 1, -1), _with_intercept(X) @ w)
    return cp.Problem(cp.Minimize(cp.mean(cp.logistic(-margins))), [cp.norm1(w[1:]) <= 5])


TABLES = [diabetes, diabetes_in_a_ball, breast_cancer, wine, iris]
