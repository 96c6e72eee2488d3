"""Repairs a point that the judge has refused for its linear rows, whichever engine found it."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.certify.lengths import units
from cvxsubgrad.certify.point import Point
from cvxsubgrad.kkt.least_change import least_change
from cvxsubgrad.linear.arrays import Array, selection
from cvxsubgrad.model.model import Model


def repaired_points(point: Point, certificate: Certificate | None) -> Iterator[Point]:
    """Yield the point on the rows of Q: first with its active bounds met exactly, then as it is.

    Where rows force a variable to its bound, an interior-point solver leaves both slightly off.
    """
    model, x = point.model, point.x
    lengths = np.maximum(np.abs(x), units(model))
    if certificate is not None:
        box, reduced_costs = model.simple_set, certificate.slope
        room = box.room_downhill(x, reduced_costs)
        # By complementarity one of the two is small, each on its own scale.
        is_active = room / lengths < np.abs(reduced_costs) * lengths / (point.size or 1.0)
        on_bounds = np.where(is_active, np.where(reduced_costs > 0, box.lower, box.upper), x)
        if (on_bounds != x).any():
            yield Point(model, onto_rows(model, on_bounds, lengths))
    if len(model.rows.general.sides):
        yield Point(model, onto_rows(model, x, lengths))


def onto_rows(model: Model, x: Array, scales: Array) -> Array:
    """Return the nearest point, in these scales, that meets the linear rows of Q to rounding."""
    rows, box = model.rows.general, model.simple_set
    if not len(rows.sides):
        return x
    unequal = np.flatnonzero(~rows.equal)
    slacks = np.maximum(rows.sides - rows.matrix @ x, 0)[unequal]
    matrix = sp.hstack([rows.matrix, selection(unequal, len(rows.sides)).T], format="csr")
    no_limit = np.full(len(slacks), np.inf)
    found = least_change(
        matrix,
        rows.sides,
        np.append(x, slacks),
        np.append(box.lower, np.zeros(len(slacks))),
        np.append(box.upper, no_limit),
        np.append(scales, no_limit),
    )
    return found[: len(x)]
