"""One call of the oracles for the level method: cuts go to the bundle, the point to the ledger."""

from dataclasses import dataclass

import numpy as np

from cvxsubgrad.arrays import Array, Matrix, dense, top
from cvxsubgrad.default.bundle import OBJECTIVE, Bundle
from cvxsubgrad.driver.evidence import Ledger
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.violation import Point
from cvxsubgrad.oracles.tape import STEEPEST_SLOPE, Evaluation

#: One pass over the data gives up to this many cuts per variable, and this many coefficients.
CUTS_PER_VARIABLE, SPARE_CUTS, ENTRIES_PER_PASS = 3, 10, 300_000
#: The bundle holds this many passes' worth of cuts.
PASSES_KEPT = 2
#: While so few rows are violated, each is also searched for further pieces of a maximum.
FEW_ROWS = 3


def cuts_per_pass(size: int) -> int:
    """How many cuts one evaluation may add for the objective, and as many for the constraints."""
    return max(min(CUTS_PER_VARIABLE * size, ENTRIES_PER_PASS // size), 0) + SPARE_CUTS


def new_bundle(size: int) -> Bundle:
    """A bundle with room for a vertex's worth of cuts, and a few passes besides."""
    return Bundle(size, min(size, 2_000) + 50 + PASSES_KEPT * cuts_per_pass(size))


@dataclass(frozen=True)
class Probe:
    """What one evaluation found."""

    point: Point
    objective: Evaluation
    constraints: Evaluation
    gradient: Array
    #: Values and slopes of the constraint cuts that were added.
    excesses: Array
    slopes: Matrix
    #: False if a value or a slope was infinite: the point is on or beyond the edge of a domain.
    regular: bool
    #: Whether that holds for the violated constraints at least, so that their distance is known.
    measured: bool


class Prober:
    """Evaluates a model."""

    def __init__(self, model: Model, ledger: Ledger) -> None:
        self.model, self.ledger = model, ledger
        self.bundle = new_bundle(model.size)
        self._count = cuts_per_pass(model.size)
        self._sizes = np.zeros(model.size)
        self._has_objective = False

    def __call__(self, x: Array) -> Probe:
        """Evaluate at x. Only a point within Q's bounds can be the answer."""
        model, bundle = self.model, self.bundle
        objective, constraints = model.objective(x), model.constraints(x)
        psi = float(model.psi(x).values[0]) if model.psi_parts else 0.0
        values, slopes = objective.cuts(0, self._count)
        gradient = slopes[0]
        regular = bool(np.isfinite(values[0]) and np.abs(gradient).max() < STEEPEST_SLOPE)
        if regular and not (self._has_objective and model.objective.linear):
            bundle.add(x, values, slopes, OBJECTIVE)
            if not self._has_objective and not model.objective.linear and model.nonnegative:
                bundle.add(x, np.zeros(1), np.zeros((1, model.size)), OBJECTIVE)
            self._has_objective = True
        # Among very many rows, those nearly violated now are the next to be violated.
        many = constraints.oracle.size > 2 * self._count
        excesses, normals, rows = violated_cuts(constraints, self._count, np.inf if many else 0.0)
        usable = bundle.add(x, excesses, normals, rows) >= 0
        measured = bool(usable[excesses > 0].all() and not np.isnan(constraints.values).any())
        # Near an optimum at the origin, rounding is judged by the sizes that x has had.
        self._sizes = np.maximum(self._sizes, np.minimum(np.abs(x), 1))
        terms = np.abs(gradient) @ np.maximum(np.abs(x), self._sizes) if regular else 0.0
        value, enough = float(values[0]) + psi, self.ledger.tolerances.violation
        point = model.assess(x, value, constraints, enough, float(terms))
        if (model.simple_set.clip(x) == x).all():
            self.ledger.offer_point(point)
        kept = np.flatnonzero(usable & (excesses > 0))
        return Probe(
            point,
            objective,
            constraints,
            gradient,
            excesses[kept],
            normals[kept],
            regular and measured,
            measured,
        )


def violated_cuts(rows: Evaluation, count: int, margin: float = 0.0) -> tuple[Array, Matrix, Array]:
    """Return values, slopes and row numbers of up to about `count` cuts of the highest rows.

    A row counts if it is violated, or within `margin` of that.
    """
    violated = top(rows.values, count)
    violated = violated[rows.values[violated] > -margin]
    if not len(violated):
        return np.zeros(0), np.zeros((0, len(rows.x))), violated
    if len(violated) > FEW_ROWS or rows.oracle.linear:
        return rows.values[violated], rows.rows(violated), violated
    found = [rows.cuts(int(row), count) for row in violated]
    values = np.concatenate([values for values, _ in found])
    slopes = np.vstack([dense(slopes) for _, slopes in found])
    owners = np.repeat(violated, [len(values) for values, _ in found])
    return values, slopes, owners
