"""Repairs a point that the judge has refused for its linear rows, whichever engine found it."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.certify.lengths import units
from cvxsubgrad.certify.point import Point
from cvxsubgrad.kkt.least_change import least_change
from cvxsubgrad.linear.arrays import Array, selection
from cvxsubgrad.model.linear_rows import Rows

#: An entry this small beside the mean of all is tried at 0.
DUST = 1e-14


def repaired_points(point: Point, certificate: Certificate | None) -> Iterator[Point]:
    """Yield the point on the rows of Q: first with its active bounds met exactly, then as it is.

    Where rows force a variable to its bound, an interior-point solver leaves both slightly off.
    """
    model, x, box = point.model, point.x, point.model.simple_set
    if certificate is not None:
        lengths, reduced_costs = np.maximum(np.abs(x), units(model)), certificate.slope
        room = box.room_downhill(x, reduced_costs)
        # By complementarity one of the two is small, each on its own scale.
        is_active = room / lengths < np.abs(reduced_costs) * lengths / (point.size or 1.0)
        if is_active.any():
            bounds = np.where(reduced_costs > 0, box.lower, box.upper)
            lower, upper = (np.where(is_active, bounds, side) for side in (box.lower, box.upper))
            yield Point(model, met := onto_rows(model.rows.general, x, lower, upper))
            # Rounding in large rows may have spilt into entries that other rows force to 0.
            is_dust = (np.abs(met) <= DUST * np.abs(met).mean()) & (lower <= 0) & (upper >= 0)
            if met[is_dust].any():
                lower, upper = (np.where(is_dust, 0.0, side) for side in (lower, upper))
                yield Point(model, onto_rows(model.rows.general, met, lower, upper))
    if len(model.rows.general.sides):
        yield Point(model, onto_rows(model.rows.general, x, box.lower, box.upper))


def onto_rows(rows: Rows, x: Array, lower: Array, upper: Array) -> Array:
    """Return the nearest point within these bounds that meets the rows to rounding."""
    x = np.clip(x, lower, upper)
    if not len(rows.sides):
        return x
    unequal = np.flatnonzero(~rows.equal)
    slacks = np.maximum(rows.sides - rows.matrix @ x, 0)[unequal]
    found = least_change(
        sp.hstack([rows.matrix, selection(unequal, len(rows.sides)).T], format="csr"),
        rows.sides,
        np.append(x, slacks),
        np.append(lower, np.zeros(len(slacks))),
        np.append(upper, np.full(len(slacks), np.inf)),
    )
    return found[: len(x)]
