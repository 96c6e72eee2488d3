"""The dual norm of a residual from products with the data alone, for any number of variables.

With the norm |Jd|, the least u with J'u = r has u = Jd and J'Jd = r. Conjugate gradients solve
that, and r'd rises towards |u|^2 as they go (Hestenes and Stiefel, 1952). A direction that the data
hardly sees is found last, so they must go on until all that is left is rounding.
"""

import math

import numpy as np

from cvxsubgrad.certify.norm import DataNorm
from cvxsubgrad.linear.arrays import Array

#: A residual that this many steps do not cancel counts as having no finite norm.
MOST_STEPS = 1_000


def least_correction(
    norm: DataNorm, slope: Array, is_free: Array, floors: Array, limit: float
) -> tuple[float, Array]:
    """Return |u| and slope - J'u, which is within `floors` where `is_free`.

    The length is infinite if it is over `limit`, or cannot be found.
    """
    inverse_diagonal = np.where(is_free, norm.columns**-2.0, 0.0)
    left, direction = slope, np.zeros(len(slope))
    squared_length, product = 0.0, math.inf
    for _ in range(MOST_STEPS):
        if (np.abs(left) <= floors)[is_free].all():
            return math.sqrt(squared_length), left
        scaled = np.where(norm.columns > 0, inverse_diagonal * left, 0.0)
        previous, product = product, float(left @ scaled)
        direction = scaled + product / previous * direction
        image = norm.gram_times(direction)
        curvature = float(direction @ image)
        if not curvature > 0:
            break
        squared_length += product**2 / curvature
        if not squared_length <= limit**2:
            break
        left = left - product / curvature * image
    return math.inf, left
