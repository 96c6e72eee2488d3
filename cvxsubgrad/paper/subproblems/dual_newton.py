"""T-hat for several pieces where the prox step is a formula: Newton's method on the multipliers.

The dual function is concave, and its gradient is the excess of each piece at the prox step.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.subproblems.engine import Projected
from cvxsubgrad.paper.subproblems.prox_functions import Entropy, ProxFunction

#: The Hessian is a difference of prox steps this far apart, which balances rounding and curvature.
DIFFERENCE = 1e-7
#: Added to the Hessian, whose entries are at most about 1, since the pieces may be dependent.
RIDGE = 1e-8
#: The optimality conditions are met to this share of their terms.
ACCURACY = 1e-13
#: After this many steps, or this many cuts of one step to a quarter, it gives up.
MOST_STEPS, MOST_CUTS = 30, 20


def project_by_newton(
    along: Callable[[Array, Array, Array | float], Array],
    psi: Callable[[Array], Array | float],
    prox: ProxFunction,
    x: Array,
    values: Array,
    slopes: Array,
) -> Projected | None:
    """`along(x, shift, weight)` is the prox step with `weight * psi`. Return None on a failure."""
    norms = prox.dual_norm(slopes)
    norms = np.where(norms > 0, norms, norms.max() or 1.0)
    normals, offsets = slopes / norms[:, None], values / norms
    noise = ACCURACY * (np.abs(offsets) + np.abs(normals) @ np.abs(x))
    length = 1.0 if isinstance(prox, Entropy) else np.sqrt(2 * prox.distance(0 * x, x))

    def at(weights: Array) -> tuple[Array, Array, float]:
        point = along(x, weights @ normals, weights @ (1 / norms))
        excess = offsets + normals @ (point - x) + psi(point) / norms
        return point, excess, float(prox.distance(x, point) + weights @ excess)

    weights = np.zeros(len(values))
    point, excess, dual = x, offsets + psi(x) / norms, 0.0
    for _ in range(MOST_STEPS):
        if (
            np.where(weights > 0, np.abs(excess), excess) <= noise + ACCURACY * weights.sum()
        ).all():
            return Projected(point, weights / norms)
        rows = np.flatnonzero((weights > 0) | (excess > 0))
        apart = DIFFERENCE * max(length, excess.max(), weights.max())
        totals = (weights @ (1 / norms) + apart / norms[rows])[:, None]
        nearby = along(x, weights @ normals + apart * normals[rows], totals)
        falls = (point - nearby) @ normals[rows].T
        falls += np.multiply.outer(psi(point) - psi(nearby), 1 / norms[rows])
        target = np.zeros(len(weights))
        try:
            target[rows] = _newton_point(falls / apart, weights[rows], excess[rows])
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            return None
        for _ in range(MOST_CUTS):
            trial = at(target)
            if trial[2] >= dual - prox.noise - weights @ noise:
                break
            target = weights + (target - weights) / 4
        else:
            return None
        weights, (point, excess, dual) = target, trial
    return None


def _newton_point(curvature: Array, weights: Array, excess: Array) -> Array:
    """Maximise the quadratic model over nonnegative weights, as a least-squares problem."""
    eigenvalues, vectors = linalg.eigh((curvature + curvature.T) / 2)
    roots = np.sqrt(np.maximum(eigenvalues, 0) + RIDGE)
    factor = roots[:, None] * vectors.T
    return np.asarray(optimize.nnls(factor, factor @ weights + excess @ vectors / roots)[0])
