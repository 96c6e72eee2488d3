"""The dual norm of a residual from products with the data alone, for any number of variables.

With the norm |Jd|, the least u with J'u = r has u = Jd and J'Jd = r. Conjugate gradients solve
that, and r'd rises towards |u|^2 as they go (Hestenes and Stiefel, 1952). A direction that the data
hardly sees is found last, so they must go on until all that is left is rounding.
"""

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from cvxsubgrad.certify.norm import DataNorm
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.kkt.choice import for_one_use
from cvxsubgrad.linear.arrays import Array

#: A residual that this many steps do not cancel counts as having no finite norm.
MOST_STEPS = 1_000
#: Jacobi's preconditioner gets this many first, and then so does a factor of the sparse rows.
TRIAL_STEPS = 25


def least_correction(
    norm: DataNorm, slope: Array, is_free: Array, floors: Array, limit: float
) -> tuple[float, Array]:
    """Return |u| and slope - J'u, which is within `floors` where `is_free`.

    The length is infinite if it is over `limit`, or cannot be found.
    """
    is_seen = is_free & (norm.columns > 0)

    def by_diagonal(left: Array) -> Array:
        return np.where(is_seen, left / norm.columns**2, 0.0)

    def by_factor(left: Array) -> Array:
        return is_seen * solver.estimate(is_seen * left, np.zeros(0)).dx

    attempt = partial(_conjugate_gradients, norm, slope, is_free, floors, limit)
    if found := attempt(by_diagonal, TRIAL_STEPS):
        return found
    with contextlib.suppress(SubproblemError):
        gram = norm.approximate_gram(is_free)
        solver = for_one_use(gram.coefficients, gram.size + gram.row_count).factored(gram)
        if not solver.is_iterative and (found := attempt(by_factor, TRIAL_STEPS)):
            return found
    return (not norm.is_factored and attempt(by_diagonal, MOST_STEPS)) or (math.inf, slope)


def _conjugate_gradients(
    norm: DataNorm,
    slope: Array,
    is_free: Array,
    floors: Array,
    limit: float,
    preconditioned: Callable[[Array], Array],
    most_steps: int,
) -> tuple[float, Array] | None:
    """Return None if the steps do not settle it. The preconditioner affects only their number."""
    left, direction = slope, np.zeros(len(slope))
    squared_length, product = 0.0, math.inf
    for _ in range(most_steps):
        if (np.abs(left) <= floors)[is_free].all():
            return math.sqrt(squared_length), left
        scaled = preconditioned(left)
        previous, product = product, float(left @ scaled)
        direction = scaled + product / previous * direction
        image = norm.gram_times(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            return None
        squared_length += product**2 / curvature
        if not squared_length <= limit**2:
            return math.inf, left
        left = left - product / curvature * image
    return None
