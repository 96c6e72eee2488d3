"""The least change, within a box, that makes a vector satisfy linear equations.

It serves to repair a point's rows, and to repair multipliers so that their dual residual vanishes.
"""

import numpy as np

from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.kkt.choice import Solvers
from cvxsubgrad.kkt.hessian import Hessian
from cvxsubgrad.linear.arrays import EPS, Array, column_norms, scale_columns, scale_rows
from cvxsubgrad.linear.maps import as_stored
from cvxsubgrad.linear.sparse import Sparse

#: Each round factors one matrix. Entries that leave the box are fixed for the next.
MOST_ROUNDS = 8
#: An entry that a round brings this near a bound, as a share of where it was, is put on it.
ARRIVED = 1e-3


def least_change(
    matrix: Sparse, sides: Array, start: Array, lower: Array, upper: Array, scales: Array
) -> Array:
    """Return v in the box near `start`, with `matrix @ v = sides` to rounding if it finds one.

    Entry j counts in units of `scales[j]`, or of its distance from a bound if that is less, as in
    affine scaling (Dikin, 1967). So a small correction keeps every entry inside.
    """
    v, magnitudes, solvers = start.copy(), abs(matrix), None
    for _ in range(MOST_ROUNDS):
        residual = (sides - matrix @ v.astype(np.longdouble)).astype(float)
        if (np.abs(residual) <= 2 * EPS * (magnitudes @ np.abs(v) + np.abs(sides))).all():
            break
        units = np.minimum(scales, np.minimum(v - lower, upper - v))
        rows = scale_columns(matrix, units)
        norms = column_norms(rows.T)
        inverse = np.where(norms > 0, 1 / norms, 0)
        hessian, equalities = Hessian(np.ones(len(v))), as_stored(scale_rows(rows, inverse))
        solvers = solvers.with_equalities(equalities) if solvers else Solvers(equalities)
        try:
            solver = solvers.factored(hessian)
        except SubproblemError:
            break
        moved = v + units * solver.solve(np.zeros(len(v)), inverse * residual).dx
        if not np.isfinite(moved).all():
            break
        moved = np.where((moved - lower <= ARRIVED * (v - lower)) & (lower > -np.inf), lower, moved)
        v = np.where((upper - moved <= ARRIVED * (upper - v)) & (upper < np.inf), upper, moved)
    return v
