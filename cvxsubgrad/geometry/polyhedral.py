"""The level projection for a polyhedral Q and no psi: one small dense QP, solved by DAQP.

The nearest point of {u : A u <= b} is u / s, where (u, s) is the projection of (0, 1) on the cone
{A u <= b s}. That second problem always has a solution. If the polyhedron is empty, s is 0 and the
multipliers are the Farkas certificate, so one solve gives either the next point or a new bound.
"""

import daqp
import numpy as np
from scipy import linalg, optimize

from cvxsubgrad.arrays import Array, dense
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.geometry.bundle import OBJECTIVE, ROUNDING, Bundle
from cvxsubgrad.geometry.certificate import Certificate
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.geometry.projection import Projection
from cvxsubgrad.geometry.simple_set import SimpleSet

#: The dense QP is used up to this many variables; it holds a few matrices of that side.
LARGEST_DIRECT = 1_500
#: Rows have unit length and the step about unit length, so this is relative to the step.
FEASIBILITY = 1e-11
#: Below this s the step is over 300 times the guess, and u / s has lost too many digits.
SMALLEST_S = 1e-5
#: Slopes that cancel to this share of their sizes are zero: the data is no better than that.
CANCELLATION = 1e-10
#: A contradiction smaller than this share of its terms is rounding in the data, not infeasibility.
CONTRADICTION = 1e-9
#: A row that shrinks to this share of itself along Q's equalities is constant there.
PARALLEL = 1e-13
#: An exploring step is this many times the distance to the farthest cut, and counts as running
#: along a face of Q if it leaves it at a smaller angle than this.
EXPLORATION, ALONG = 3.0, 1e-6
_NO_LIMIT = -1e30


class PolyhedralProjector:
    """Works in coordinates u in which the metric is Euclidean and the equalities hold."""

    def __init__(self, simple_set: SimpleSet, metric: Metric) -> None:
        self._set, self.metric = simple_set, metric
        free = np.flatnonzero(simple_set.lower < simple_set.upper)
        basis = metric.basis(free)
        self._equalities = dense(simple_set.equalities)
        count = len(self._equalities)
        self._correction = np.zeros((len(basis), 0))
        if count:
            orthogonal, triangle = linalg.qr((self._equalities @ basis).T)
            spanned = (basis @ orthogonal[:, :count]).T
            self._correction = linalg.solve_triangular(triangle[:count], spanned).T
        self._sizes = np.linalg.norm(basis, axis=1)
        self._basis = basis @ orthogonal[:, count:] if count else basis
        self._above, self._below = (
            free[np.isfinite(side[free])] for side in (simple_set.upper, simple_set.lower)
        )
        unit = np.eye(len(basis))
        self._rows = np.vstack(
            [dense(simple_set.inequalities), unit[self._above], -unit[self._below]]
        )
        self._limits = np.concatenate(
            [simple_set.limits, simple_set.upper[self._above], -simple_set.lower[self._below]]
        )
        self._magnitudes = np.abs(self._rows)
        self._reduced = self._reduce(self._rows)
        self._active = np.zeros(len(self._rows), dtype=bool)
        self._distance = 0.0
        self._leeway = float(ROUNDING)
        self._cuts: tuple[object, Array] = (None, self._reduced)

    def project(
        self, bundle: Bundle, center: Array, upper: float, depth: float, longest: float = np.inf
    ) -> Projection:
        """Project `center` for the level `upper - depth`, which may be infinite."""
        center = np.where(self._set.lower == self._set.upper, self._set.lower, center)
        center = center + self._correction @ (self._set.targets - self._equalities @ center)
        if self._cuts[0] is not bundle.slopes:
            self._cuts = (bundle.slopes, np.vstack([self._reduced, self._reduce(bundle.slopes)]))
        rows, level = self._cuts[1], upper - depth
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        values = np.append(self._rows @ center - self._limits, bundle.values(center))
        sizes = np.append(
            self._magnitudes @ np.abs(center) + np.abs(self._limits),
            np.abs(bundle.slopes) @ np.abs(center) + np.abs(bundle.constants),
        )
        of_level = np.append(np.zeros(len(self._rows), dtype=bool), bundle.rows == OBJECTIVE)
        slacks = np.where(of_level, level, self._leeway * sizes) - values
        if (slacks >= 0).all():
            return Projection(self._set.clip(center), depth=depth)
        nearest = float(np.max(-slacks / lengths, where=lengths > 0, initial=0.0))
        guess: float = min(max(self._distance, nearest), 1e3 * nearest) or 1.0
        for solve in (self._by_daqp, self._by_daqp, _by_least_squares, _by_least_squares):
            cone = np.column_stack([rows, np.maximum(-slacks / guess, -1e150)])
            norms = np.hypot(lengths, cone[:, -1])
            norms[norms == 0] = 1.0
            cone /= norms[:, None]
            weights = solve(cone, np.append(self._active, bundle.active))
            self._active = weights[: len(self._rows)] > 0
            bundle.use(weights[len(self._rows) :] > 0)
            point = -weights @ cone
            point[-1] += 1
            weights = weights * guess / norms
            total = float(weights[of_level].sum())
            step, s = point[:-1], float(point[-1])
            found = s >= SMALLEST_S and (cone @ point).max() <= 100 * FEASIBILITY
            if found:
                self._distance = guess * float(np.linalg.norm(step)) / s
                x = self._set.clip(center + self._basis @ step * (guess / s))
                if not total or total / s > longest:
                    return Projection(x, None, total / s, depth)
            certificate = self._certify(bundle, center, values, weights, total)
            if found:
                return Projection(x, certificate, total / s, depth)
            if not total and certificate.bound > CONTRADICTION * (weights @ sizes):
                return Projection(None, certificate)
            if total and certificate.bound > level:
                return Projection(None, certificate)
            if not total and certificate.bound > 0 and self._leeway < CONTRADICTION:
                self._leeway = min(1e3 * self._leeway, 2 * CONTRADICTION)
                return self.project(bundle, center, upper, depth, longest)
            if s < SMALLEST_S and weights.any():
                guess *= min(1 / max(float(np.linalg.norm(step)), 1e-300), 1e4)
        if total and certificate.value > level and step.any():
            return Projection(
                self._explore(center, step, slacks, nearest), certificate, np.inf, depth
            )
        raise SubproblemError("the projection QP could not be solved")

    def _explore(self, center: Array, step: Array, slacks: Array, distance: float) -> Array:
        """The level set is a sliver too far away to compute, so go some way towards it in Q.

        That is the one direction which the cuts leave open, and a cut from there closes it.
        """
        step = step * (EXPLORATION * distance / np.linalg.norm(step))
        rates, room = self._reduced @ step, np.maximum(slacks[: len(self._rows)], 0)
        crossing = rates > ALONG * np.linalg.norm(self._reduced, axis=1) * np.linalg.norm(step)
        share = np.min(room / rates, where=crossing, initial=1.0)
        return self._set.clip(center + share * (self._basis @ step))

    def _reduce(self, rows: Array) -> Array:
        reduced = rows @ self._basis
        if len(self._equalities):
            constant = np.linalg.norm(reduced, axis=1) <= PARALLEL * (np.abs(rows) @ self._sizes)
            reduced[constant] = 0
        return np.asarray(reduced)

    @staticmethod
    def _by_daqp(cone: Array, active: Array) -> Array:
        """Return the multipliers of the rows; all zero on a failure, which the checks catch."""
        count, size = cone.shape
        # In the variable s - 1 the objective is a plain sum of squares.
        limits, no_limits = -cone[:, -1], np.full(count, _NO_LIMIT)
        *_, flag, info = daqp.solve(
            *(np.eye(size), np.zeros(size), cone, limits, no_limits, active.astype(np.intc)),
            primal_tol=FEASIBILITY,
            zero_tol=1e-14,
            iter_limit=10 * (count + size),
        )
        return np.maximum(np.nan_to_num(info["lam"]), 0) if flag > 0 else np.zeros(count)

    def _certify(
        self, bundle: Bundle, center: Array, values: Array, weights: Array, total: float
    ) -> Certificate:
        """Add up the cuts and Q's rows with these weights, in the original coordinates."""
        weights = weights / (total or 1.0)
        general, own = len(self._set.limits), len(self._rows)
        on_rows, on_cuts = weights[:general], weights[own:]
        slope = on_cuts @ bundle.slopes + on_rows @ self._rows[:general]
        terms = on_cuts @ np.abs(bundle.slopes) + weights[:own] @ self._magnitudes
        value = on_cuts @ values[own:] + on_rows @ values[:general]
        with_bounds = slope + weights[general:own] @ self._rows[general:]
        on_equalities = -with_bounds @ self._correction
        if len(on_equalities):
            slope += on_equalities @ self._equalities
            terms += np.abs(on_equalities) @ np.abs(self._equalities)
            value += on_equalities @ (self._equalities @ center - self._set.targets)
        # A weight that is itself only rounding leaves a slope that nothing cancels.
        stray = ROUNDING * 100 * np.max(terms * self._sizes) / self._sizes
        mixed = np.where(self._coupled(bundle, on_cuts, on_rows), stray, 0)
        multipliers = bundle.multipliers(on_cuts, inequalities=on_rows, equalities=on_equalities)
        rounding = CANCELLATION * terms + np.nan_to_num(mixed, posinf=0)
        return Certificate(self._set, center, float(value), slope, rounding, multipliers, not total)

    def _coupled(self, bundle: Bundle, on_cuts: Array, on_rows: Array) -> Array:
        """The coordinates that some row with an adjustable weight involves."""
        cuts = bundle.slopes[on_cuts > 0] if np.count_nonzero(on_cuts) > 1 else bundle.slopes[:0]
        rows = self._rows[: len(on_rows)][on_rows > 0]
        return np.asarray(cuts.any(axis=0) | rows.any(axis=0) | self._equalities.any(axis=0))


def _by_least_squares(cone: Array, active: Array) -> Array:
    """Solve the dual by Lawson and Hanson's method: slower, but it never squares the condition."""
    target = np.zeros(cone.shape[1])
    target[-1] = 1.0
    try:
        return np.asarray(optimize.nnls(cone.T, target, maxiter=20 * len(cone))[0])
    except (RuntimeError, ValueError):
        return np.zeros(len(cone))
