"""Every constraint class as "these arrays lie in this cone", checked with NumPy alone."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, SOC, Equality, Inequality

EQUALITIES = (Equality, cp.Zero)
INEQUALITIES = (Inequality, cp.NonPos, cp.NonNeg)


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def magnitude(arrays):
    """The largest finite absolute entry in a list of arrays."""
    entries = np.concatenate([np.abs(dense(array)).ravel() for array in arrays])
    return entries[np.isfinite(entries)].max(initial=0.0)


def cone_members(constraint):
    """The expressions that the constraint puts in its cone, signed as CVXPY's duals are."""
    if isinstance(constraint, (*EQUALITIES, Inequality, cp.NonPos)):
        return [-constraint.expr]
    return list(constraint.args)


def dual_parts(constraint):
    """The dual value as a list of arrays, one for each of `cone_members`."""
    dual = constraint.dual_value
    assert dual is not None, f"no dual for {constraint}"
    return [dense(part) for part in (dual if isinstance(dual, list) else [dual])]


def in_cone(constraint, point, slack):
    """Whether `point`, moved by `slack` towards the inside, lies in the constraint's cone."""
    if isinstance(constraint, EQUALITIES):
        return np.all(np.abs(point[0]) <= slack)
    if isinstance(constraint, INEQUALITIES):
        return np.all(point[0] >= -slack)
    if isinstance(constraint, PSD):
        hermitian = (point[0] + np.conj(np.swapaxes(point[0], -1, -2))) / 2
        return np.linalg.eigvalsh(hermitian).min() >= -slack
    if isinstance(constraint, SOC):
        t, X = point
        lengths = np.linalg.norm(X, axis=constraint.axis) if X.ndim == 2 else np.linalg.norm(X)
        return np.all(lengths <= t + slack)
    if isinstance(constraint, cp.ExpCone):
        x, y, z = point[0] - slack, point[1] + slack, point[2] + slack
        return np.all(y > 0) and np.all(z > 0) and np.all(x <= y * np.log(z / y))
    bases, weights, z = _power_cone_columns(constraint, point)
    bases = bases + slack
    return np.all(bases >= 0) and np.all(np.prod(bases**weights, axis=0) >= np.abs(z))


def in_dual_cone(constraint, point, slack):
    """Whether `point` lies in the dual of the constraint's cone, to within `slack`."""
    if isinstance(constraint, EQUALITIES):
        return True
    if isinstance(constraint, cp.ExpCone):
        u, v, w = point
        point = [-v, -u, np.e * w]
    elif isinstance(constraint, cp.PowCone3D):
        alpha = constraint.alpha.value
        point = [point[0] / alpha, point[1] / (1 - alpha), point[2]]
    elif isinstance(constraint, cp.PowConeND):
        alpha = constraint.alpha.value
        point = [point[0].reshape(alpha.shape) / alpha, point[1]]
    return in_cone(constraint, point, slack)


def _power_cone_columns(constraint, point):
    """Bases and weights with one column for each cone, and the entries that they bound."""
    alpha = constraint.alpha.value
    if isinstance(constraint, cp.PowCone3D):
        x, y, z, alpha = (np.ravel(array) for array in (*point, alpha))
        return np.array([x, y]), np.array([alpha, 1 - alpha]), z
    W, z = point
    return (W.T, alpha.T, z) if constraint.axis == 1 else (W, alpha, z)
