"""Coordinates for subproblems on a polyhedral Q, and the certificates that their weights give."""

import numpy as np

from cvxsubgrad.arrays import Array, dense
from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.default.bundle import ROUNDING, Bundle
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.geometry.simple_set import SimpleSet

#: Slopes that cancel to this share of their sizes are zero: the data is no better than that.
CANCELLATION = 1e-10
#: The rounding error of a sum of many terms, as a share of their sizes.
SUMMATION = 1e-13
#: A row that shrinks to this share of itself along Q's equalities is constant there.
PARALLEL = 1e-13


class Chart:
    """In x = center + basis @ u the metric is Euclidean, and Q's equalities hold for every u."""

    def __init__(self, simple_set: SimpleSet, metric: Metric) -> None:
        self.simple_set, self.metric = simple_set, metric
        free = np.flatnonzero(simple_set.lower < simple_set.upper)
        basis = metric.basis(free)
        self._equalities = dense(simple_set.equalities)
        count = len(self._equalities)
        self._correction = np.zeros((len(basis), 0))
        if count:
            orthogonal, triangle = np.linalg.qr((self._equalities @ basis).T, mode="complete")
            spanned = (basis @ orthogonal[:, :count]).T
            self._correction = np.linalg.solve(triangle[:count], spanned).T
        self._sizes = np.linalg.norm(basis, axis=1)
        self.basis = basis @ orthogonal[:, count:] if count else basis
        above, below = (
            free[np.isfinite(side[free])] for side in (simple_set.upper, simple_set.lower)
        )
        unit = np.eye(len(basis))
        #: Q's inequalities and then its bounds, as `rows @ x <= limits`.
        self.rows = np.vstack([dense(simple_set.inequalities), unit[above], -unit[below]])
        self.limits = np.concatenate(
            [simple_set.limits, simple_set.upper[above], -simple_set.lower[below]]
        )
        self.magnitudes = np.abs(self.rows)
        self.reduced_rows = self.reduce(self.rows)

    def centered(self, x: Array) -> Array:
        """Return the nearest point that meets the equalities."""
        box = self.simple_set
        x = np.where(box.lower == box.upper, box.lower, x)
        return np.asarray(x + self._correction @ (box.targets - self._equalities @ x))

    def point(self, center: Array, step: Array) -> Array:
        """Return x for u = `step`, with any rounding past a bound removed."""
        return self.simple_set.clip(center + self.basis @ step)

    def reduce(self, rows: Array) -> Array:
        """Restate slopes in x as slopes in u."""
        reduced = rows @ self.basis
        if len(self._equalities):
            constant = np.linalg.norm(reduced, axis=1) <= PARALLEL * (np.abs(rows) @ self._sizes)
            reduced[constant] = 0
        return np.asarray(reduced)

    def values(self, bundle: Bundle, x: Array) -> Array:
        """Return by how much x exceeds each of Q's rows, and then the value of each cut."""
        return np.append(self.rows @ x - self.limits, bundle.values(x))

    def certify(
        self,
        bundle: Bundle,
        center: Array,
        values: Array,
        weights: Array,
        total: float,
        summed: Array | float = 0.0,
    ) -> Certificate:
        """Add up Q's rows and the cuts, which have these values at the center, with these weights.

        `total` is the weight on the objective. `summed` is the size of any terms that have
        cancelled already, in the making of a cut.
        """
        weights = weights / (total or 1.0)
        general, own = len(self.simple_set.limits), len(self.rows)
        on_rows, used = weights[:general], np.flatnonzero(weights[own:])
        on_cuts, cuts = weights[own + used], bundle.slopes[used]
        slope = on_cuts @ cuts + on_rows @ self.rows[:general]
        terms = on_cuts @ np.abs(cuts) + weights[:own] @ self.magnitudes
        value = on_cuts @ values[own + used] + on_rows @ values[:general]
        with_bounds = slope + weights[general:own] @ self.rows[general:]
        on_equalities = -with_bounds @ self._correction
        if len(on_equalities):
            slope += on_equalities @ self._equalities
            terms += np.abs(on_equalities) @ np.abs(self._equalities)
            value += on_equalities @ (self._equalities @ center - self.simple_set.targets)
        # A weight that is itself only rounding leaves a slope that nothing cancels.
        stray = ROUNDING * 100 * np.max(terms * self._sizes) / self._sizes
        mixed = np.where(self._coupled(cuts, on_rows) & (stray < np.inf), stray, 0)
        multipliers = bundle.multipliers(
            weights[own:], inequalities=on_rows, equalities=on_equalities
        )
        rounding = CANCELLATION * terms + SUMMATION * summed + mixed
        return Certificate(
            self.simple_set, center, float(value), slope, rounding, multipliers, not total
        )

    def _coupled(self, cuts: Array, on_rows: Array) -> Array:
        """The coordinates that some row with an adjustable weight involves."""
        cuts = cuts if len(cuts) > 1 else cuts[:0]
        rows = self.rows[: len(on_rows)][on_rows > 0]
        return np.asarray(cuts.any(axis=0) | rows.any(axis=0) | self._equalities.any(axis=0))
