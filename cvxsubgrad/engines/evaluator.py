"""One call of the oracles: the cuts go to the bundle, and the point to the evidence."""

import itertools
from dataclasses import dataclass

import numpy as np

from cvxsubgrad.certify.point import Point
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.engines.bundle import OBJECTIVE, Bundle
from cvxsubgrad.graph.affine import STEEPEST_SLOPE
from cvxsubgrad.graph.sensitivity import Origin
from cvxsubgrad.graph.tape import Evaluation
from cvxsubgrad.linear.arrays import (
    EPS,
    EXTENDED_EPS,
    Array,
    Matrix,
    dense,
    dense_as_is,
    magnitudes,
    top,
)
from cvxsubgrad.model.model import Model

#: One pass over the data gives up to this many cuts per variable, and this many coefficients.
CUTS_PER_VARIABLE, SPARE_CUTS, ENTRIES_PER_PASS = 3, 10, 300_000
#: The bundle holds this many passes' worth of cuts.
PASSES_KEPT = 2
#: Beside those it holds a cut for each variable, up to this many coefficients: 50 MB.
BUNDLE_ENTRIES = 4_000_000
#: While so few rows are violated, each is also searched for further pieces of a maximum.
FEW_ROWS = 3
#: A slope this many times the usual is a wall: its cut removes nothing but the point itself.
WALL = 1e4
#: So is a violated row that ends a step this many times as steep as at its start and on average.
ROW_WALL = 5.0


def cuts_per_pass(size: int) -> int:
    """How many cuts one evaluation may add for the objective, and as many for the constraints."""
    return max(min(CUTS_PER_VARIABLE * size, ENTRIES_PER_PASS // size), 0) + SPARE_CUTS


def new_bundle(size: int) -> Bundle:
    """A bundle with room for a vertex's worth of cuts, and a few passes besides."""
    return Bundle(
        size, min(size, 2_000, BUNDLE_ENTRIES // size) + 50 + PASSES_KEPT * cuts_per_pass(size)
    )


@dataclass(frozen=True)
class Trial:
    """What one evaluation found."""

    point: Point
    gradient: Array
    #: Values and slopes of the constraint cuts that were added.
    excesses: Array
    slopes: Matrix
    #: False if a value or a slope was infinite: the point is on or beyond the edge of a domain.
    regular: bool
    #: Whether that holds for the violated constraints at least, so that their distance is known.
    measured: bool
    #: Whether that is so because a violated row has grown far steeper on the way here.
    on_wall: bool

    @property
    def objective(self) -> Evaluation:
        """f0 at the point."""
        return self.point.f0.at

    @property
    def constraints(self) -> Evaluation:
        """The f_i at the point."""
        return self.point.functional.at


class Evaluator:
    """Evaluates a model."""

    def __init__(self, model: Model, evidence: Evidence) -> None:
        self.model, self.evidence = model, evidence
        self.bundle = new_bundle(model.size)
        self._count = cuts_per_pass(model.size)
        self._has_objective = False
        #: Set where the data is so ill-conditioned that slopes need extended precision.
        self.extended = False
        #: A point whose slope exceeds this in any coordinate counts as on the edge of a domain.
        self._steepest: Array | float = STEEPEST_SLOPE

    def set_walls(self, lengths: Array, change: float) -> None:
        """Over these natural lengths, this is a usual change of the objective."""
        self._steepest = np.minimum(WALL * change / lengths, STEEPEST_SLOPE)

    def __call__(self, x: Array, origin: Trial | None = None) -> Trial:
        """Evaluate at x, coming from `origin`. Only a point within Q's bounds can be the answer."""
        model, bundle = self.model, self.bundle
        point = Point(model, x, extended=self.extended)
        objective, constraints = point.f0.at, point.functional.at
        if min(objective.precision, constraints.precision) < EPS:
            bundle.extend_precision()
        values, slopes = objective.cuts(0, self._count)
        gradient = dense(slopes[:1])[0]
        regular = bool(np.isfinite(values[0]) and (np.abs(gradient) < self._steepest).all())
        if regular:
            origins = self._origins(objective, np.zeros(len(values), dtype=int))
            error = point.f0.errors[0]
            bundle.add(x, values, slopes, OBJECTIVE, error, _precision(objective), origins)
            if not self._has_objective and not model.objective.linear and model.nonnegative:
                bundle.add(x, np.zeros(1), np.zeros((1, model.size)), OBJECTIVE)
            self._has_objective = True
        # Among very many rows, those nearly violated now are the next to be violated.
        many = constraints.oracle.size > 2 * self._count
        excesses, normals, rows = violated_cuts(constraints, self._count, np.inf if many else 0.0)
        errors, origins = point.functional.errors[rows], self._origins(constraints, rows)
        usable = (
            bundle.add(x, excesses, normals, rows, errors, _precision(constraints), origins) >= 0
        )
        measured = bool(usable[excesses > 0].all() and not np.isnan(constraints.values).any())
        self.evidence.offer_point(point)
        kept = np.flatnonzero(usable & (excesses > 0))
        on_wall = origin is not None and _on_wall(
            origin.constraints, constraints, rows[kept], normals[kept]
        )
        measured &= not on_wall
        return Trial(
            point,
            gradient,
            excesses[kept],
            normals[kept].astype(float),
            regular and measured,
            measured,
            on_wall,
        )

    def _origins(self, at: Evaluation, rows: Array) -> list[Origin]:
        """The cuts of one row come together and in order, the tangent first."""
        if not self.model.presolved:
            return []
        return [
            Origin(at.oracle, at.x, at.precision < EPS, row, piece, self._count)
            for row, own in itertools.groupby(rows.tolist())
            for piece, _ in enumerate(own)
        ]


def _on_wall(origin: Evaluation, at: Evaluation, rows: Array, slopes: Matrix) -> bool:
    """On a wall a large violation passes for a short distance, and its cut removes little."""
    if not (len(rows) and at.oracle.steep):
        return False
    step, rises = at.x - origin.x, at.values[rows] + np.abs(origin.values[rows])
    sudden = np.flatnonzero(slopes @ step > ROW_WALL * rises)
    if not len(sudden):
        return False
    # A kink is sudden too, but no steeper than the function was before.
    now, before = (
        magnitudes(g) @ np.abs(step) for g in (slopes[sudden], origin.rows(rows[sudden]))
    )
    return bool((now > ROW_WALL * before).any())


def _precision(at: Evaluation) -> float:
    """The slopes of affine rows are the data itself."""
    return EXTENDED_EPS if at.oracle.linear else at.slope_precision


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
    slopes = np.vstack([dense_as_is(slopes) for _, slopes in found])
    owners = np.repeat(violated, [len(values) for values, _ in found])
    return values, slopes, owners
