"""The least change, within a box, that makes a vector satisfy linear equations.

It serves to repair a point's rows, and to repair multipliers so that their dual residual vanishes.
The projection w = clip(M'y) on {Mw = r, lower <= w <= upper} is found by a semismooth Newton method
in y (Hager and Zhang, 2016). That needs no interior, and puts entries on their bounds exactly.
"""

import numpy as np
from scipy import optimize

from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.kkt.choice import for_one_use
from cvxsubgrad.kkt.hessian import Hessian
from cvxsubgrad.linear.arrays import (
    EPS,
    Array,
    column_norms,
    largest_entries,
    scale_columns,
    scale_rows,
)
from cvxsubgrad.linear.maps import as_stored
from cvxsubgrad.linear.sparse import Sparse, csr

#: A row is met when its residual is this share of its terms.
MET = 4 * EPS
#: Each step factors one matrix.
MOST_STEPS = 40
#: The steps end when this many in a row have not halved the residual. One such step ends them if
#: every row is within the second number of times of being met.
PATIENCE, NEARLY_MET = 15, 4
#: Dependent rows make the Hessian singular, so this is added to its diagonal of about 1.
REGULARISATION = 1e-12
#: An entry of this share of its unit is on its way to 0, which the steps would never reach.
DUST = 1e-18
#: A row gives way by about this share of its allowance.
YIELDING = 0.1
EQUILIBRATION_PASSES = 4


def least_change(
    matrix: Sparse,
    sides: Array,
    start: Array,
    lower: Array,
    upper: Array,
    reaches: Array | float = np.inf,
) -> Array:
    """Return v in the box near `start`, with `matrix @ v = sides` to rounding if it finds one.

    Entries count in the units that equilibrate the matrix, or in `reaches` where that is less.
    """
    scales = np.minimum(_equilibrating(matrix, start), reaches)
    scaled = scale_columns(matrix, scales)
    norms = column_norms(scaled.T)
    weights = np.where(norms > 0, 1 / norms, 0)
    rows, magnitudes = csr(scale_rows(scaled, weights)), abs(matrix)
    transposed, solvers = as_stored(rows.T), for_one_use(matrix.nnz, sum(matrix.shape))
    unclipped = v = best = start
    least, idle_steps = np.inf, 0
    for _ in range(MOST_STEPS):
        residual = weights * (sides - matrix @ v.astype(np.longdouble)).astype(float)
        allowed = MET * weights * (magnitudes @ np.abs(v) + np.abs(sides))
        worst = float(np.abs(residual).max(where=np.abs(residual) > allowed, initial=0))
        idle_steps = 0 if worst <= least / 2 else idle_steps + 1
        if worst < least:
            best, least = v, worst
        is_near = (np.abs(residual) <= NEARLY_MET * allowed).all()
        if not 0 < worst < np.inf or idle_steps >= (1 if is_near else PATIENCE):
            break
        # Dependent rows disagree by rounding. That must fall on those whose terms can hide it.
        ridge = REGULARISATION + (YIELDING * allowed / worst) ** 2
        hessian = Hessian(ridge)
        hessian.add(
            transposed,
            ((lower <= unclipped) & (unclipped <= upper) & (lower < upper)).astype(float),
        )
        try:
            step = solvers.factored(hessian).estimate(residual, np.zeros(0)).dx
        except SubproblemError:
            break
        rate = transposed.matvec(step)
        low, high = ((side - unclipped) / scales for side in (lower, upper))
        curvature = float(step @ (ridge * step))
        change = scales * rate * _line_search(rate, low, high, float(residual @ step), curvature)
        unclipped = unclipped + change
        unclipped[np.abs(unclipped) <= DUST * scales] = 0
        v = np.clip(unclipped, lower, upper)
    return best


def _equilibrating(matrix: Sparse, start: Array) -> Array:
    """Ruiz's column scales, whatever the rows' units, at the level of the entries of `start`."""
    of_rows = largest_entries(matrix, axis=1)
    scales, scaled = np.ones(len(start)), scale_rows(abs(matrix), 1 / (of_rows + (of_rows == 0)))
    for _ in range(EQUILIBRATION_PASSES):
        of_rows, of_columns = (largest_entries(scaled, axis=k) for k in (1, 0))
        of_rows, of_columns = (np.where(own > 0, own, 1) ** -0.5 for own in (of_rows, of_columns))
        scaled, scales = scale_rows(scale_columns(scaled, of_columns), of_rows), scales * of_columns
    return scales * (float(np.abs(start / scales).mean()) or 1.0)


def _line_search(rate: Array, low: Array, high: Array, slope: float, curvature: float) -> float:
    """Return where the dual's slope, which is piecewise linear along the step, reaches 0."""
    before = np.clip(0, low, high)

    def slope_at(length: float) -> float:
        moved = np.clip(length * rate, low, high) - before
        return slope - length * curvature - float(rate @ moved)

    if not slope > 0 or slope_at(1.0) >= -slope / 1000:
        return 1.0
    short = 1.0
    while slope_at(short := short / 4) < 0:
        pass
    return float(optimize.brentq(slope_at, short, 4 * short, xtol=short / 1000))
