"""Corrects the weights on cuts and on Q's rows, so that their dual residual is only rounding.

A QP solver leaves a residual of about 1e-9 of its terms. On a raw column such as a date, that is
enough to move the multiplier of a bound in its second digit.
"""

import numpy as np

from cvxsubgrad.certify.bound import ROUNDING
from cvxsubgrad.certify.bundle import OBJECTIVE, CutWeights
from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.certify.duals import RowDuals
from cvxsubgrad.certify.point import Point
from cvxsubgrad.geometry.simple_set import fits_dense_qp
from cvxsubgrad.linear.arrays import EPS, dense, dense_as_is

#: A coordinate is on its bound, and may keep a slope, within this share of its natural length.
ON_BOUND = 1e-6
#: The second round of least squares cancels what rounding left in the first.
ROUNDS = 2


def reweighted(point: Point, certificate: Certificate) -> Certificate | None:
    """Cancel the slope by the least relative change of the weights in use, if they are enough."""
    match certificate.duals:
        case [CutWeights() as cuts, RowDuals()]:
            bundle, center, q = cuts.bundle, certificate.center, point.model.simple_set
        case _:
            return None
    slope, terms, multipliers = certificate.slope, certificate.terms, certificate.multipliers
    is_free = (q.room_downhill(point.x, slope) > ON_BOUND * point.lengths) & (terms > 0)
    if not (np.abs(slope) > ROUNDING * terms)[is_free].any():
        return None
    on_rows = np.append(multipliers.inequalities, multipliers.equalities)
    used_cuts, used_rows = np.flatnonzero(cuts.weights), np.flatnonzero(on_rows)
    weights = np.append(cuts.weights[used_cuts], on_rows[used_rows])
    if len(weights) <= is_free.sum() or not fits_dense_qp(int(is_free.sum()), len(weights)):
        return None

    # One equation for each free coordinate, in units of its terms, and one for the objective's sum.
    columns = np.hstack(
        [dense_as_is(bundle.slopes[used_cuts]).T, dense(q.columns[0][:, used_rows])]
    )
    in_sum = np.append(bundle.rows[used_cuts] == OBJECTIVE, np.zeros(len(used_rows)))
    matrix = np.vstack([columns[is_free] / terms[is_free, None], in_sum]).astype(np.longdouble)
    sides = np.append(np.zeros(is_free.sum()), float(in_sum.any()))
    scales = np.sqrt(np.abs(dense(weights)))
    inverse = np.linalg.pinv(dense(matrix) * scales, rcond=EPS * len(weights))
    for _ in range(ROUNDS):
        weights = weights + scales * (inverse @ dense(sides - matrix @ weights))

    on_cuts, on_rows = np.zeros(len(bundle), weights.dtype), np.zeros(len(on_rows), weights.dtype)
    on_cuts[used_cuts], on_rows[used_rows] = np.split(weights, [len(used_cuts)])
    rows = RowDuals(q, center, *np.split(on_rows, [len(q.limits)]))
    return Certificate(center, [CutWeights(bundle, center, on_cuts), rows])
