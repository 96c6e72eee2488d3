"""DAQP's dual active-set method, and Lawson and Hanson's method as a retry, for small dense QPs."""

import math
import time

import daqp
import numpy as np
from scipy import optimize

from cvxsubgrad.backends.costs import SPARSE_RATE, fits_in_time
from cvxsubgrad.linear.arrays import Array

#: Rows have unit length and the step about unit length, so this is relative to the step.
FEASIBILITY = 1e-11
_NO_LIMIT, _EQUALITY = 1e30, 5


def cone_multipliers(cone: Array, active: Array, tolerance: float, deadline: float) -> Array:
    """Project the last unit vector on `cone @ y <= 0`. Return the multipliers; 0 on a failure.

    `active` marks the rows to start from.
    """
    count, size = cone.shape
    # In the variable that is y less that unit vector, the objective is a plain sum of squares.
    found = lowest(np.eye(size), np.zeros(size), cone, -cone[:, -1], active, deadline, tolerance)
    return np.zeros(count) if found is None else found[1]


def lowest(
    hessian: Array | None,
    cost: Array,
    rows: Array,
    limits: Array,
    active: Array,
    deadline: float,
    tolerance: float = FEASIBILITY,
) -> tuple[Array, Array] | None:
    """Minimise a QP, or an LP, on `rows @ y <= limits`. Return y and the multipliers.

    Rows, and the likely solution, are about 1 in size. `active` marks the rows to start from.
    """
    y, _, flag, info = daqp.solve(
        *(hessian, cost, rows, limits, np.full(len(limits), -_NO_LIMIT), active.astype(np.intc)),
        primal_tol=tolerance,
        zero_tol=1e-14,
        iter_limit=10 * sum(rows.shape),
        time_limit=max(deadline - time.perf_counter(), 1e-2) if deadline < math.inf else 0.0,
    )
    return (y, np.fmax(info["lam"], 0)) if flag > 0 else None


def cone_multipliers_by_least_squares(cone: Array, deadline: float) -> Array:
    """The same through the dual: slower, but it never squares the condition."""
    seconds = 10 * cone.size * min(cone.shape) / SPARSE_RATE
    found = _least_squares(cone) if fits_in_time(seconds, deadline) else None
    return np.zeros(len(cone)) if found is None else found


def _least_squares(cone: Array) -> Array | None:
    target = np.eye(1, cone.shape[1], cone.shape[1] - 1)[0]
    try:
        return np.asarray(optimize.nnls(cone.T, target, maxiter=20 * len(cone))[0])
    except (RuntimeError, ValueError):
        return None


def solve_qp(
    hessian: Array,
    cost: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    equal: slice,
    tolerance: float,
) -> tuple[Array, Array] | None:
    """Minimise under limits on y and then on `rows @ y`. Return y and the multipliers."""
    kinds = np.zeros(len(upper), dtype=np.intc)
    kinds[equal] = _EQUALITY
    limits = np.minimum(upper, _NO_LIMIT), np.maximum(lower, -_NO_LIMIT)
    y, _, flag, info = daqp.solve(hessian, cost, rows, *limits, kinds, primal_tol=tolerance)
    return (y, info["lam"]) if flag > 0 else None
