"""The level projection for a polyhedral Q and no psi: one small dense QP, solved by DAQP.

The nearest point of {u : A u <= b} is u / s, where (u, s) is the projection of (0, 1) on the cone
{A u <= b s}. That second problem always has a solution. If the polyhedron is empty, s is 0 and the
multipliers are the Farkas certificate, so one solve gives either the next point or a new bound.
"""

import daqp
import numpy as np
from scipy import optimize

from cvxsubgrad.arrays import Array
from cvxsubgrad.default.bundle import OBJECTIVE, ROUNDING, Bundle
from cvxsubgrad.default.level.coordinates import Chart
from cvxsubgrad.default.level.projection import Projection
from cvxsubgrad.errors import SubproblemError

#: The dense QP is used up to this many variables; it holds a few matrices of that side.
LARGEST_DIRECT = 1_500
#: Rows have unit length and the step about unit length, so this is relative to the step.
FEASIBILITY = 1e-11
#: Below this s the step is over 300 times the guess, and u / s has lost too many digits.
SMALLEST_S = 1e-5
#: A contradiction smaller than this share of its terms is rounding in the data, not infeasibility.
CONTRADICTION = 1e-9
#: An exploring step is this many times the distance to the farthest cut, and counts as running
#: along a face of Q if it leaves it at a smaller angle than this.
EXPLORATION, ALONG = 3.0, 1e-6
_NO_LIMIT = -1e30


class PolyhedralProjector:
    """Projects in the coordinates of a chart."""

    def __init__(self, chart: Chart) -> None:
        self._chart, self.metric = chart, chart.metric
        self._active = np.zeros(len(chart.rows), dtype=bool)
        self._distance = 0.0
        self._leeway = float(ROUNDING)
        self._cuts: tuple[object, Array] = (None, chart.reduced_rows)

    def project(
        self, bundle: Bundle, center: Array, upper: float, depth: float, longest: float = np.inf
    ) -> Projection:
        """Project `center` for the level `upper - depth`, which may be infinite."""
        chart = self._chart
        center = chart.centered(center)
        if self._cuts[0] is not bundle.slopes:
            self._cuts = (
                bundle.slopes,
                np.vstack([chart.reduced_rows, chart.reduce(bundle.slopes)]),
            )
        rows, level = self._cuts[1], upper - depth
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        values = chart.values(bundle, center)
        sizes = np.append(
            chart.magnitudes @ np.abs(center) + np.abs(chart.limits),
            np.abs(bundle.slopes) @ np.abs(center) + np.abs(bundle.constants),
        )
        of_level = np.append(np.zeros(len(chart.rows), dtype=bool), bundle.rows == OBJECTIVE)
        slacks = np.where(of_level, level, self._leeway * sizes) - values
        if (slacks >= 0).all():
            return Projection(chart.simple_set.clip(center), depth=depth)
        nearest = float(np.max(-slacks / lengths, where=lengths > 0, initial=0.0))
        guess: float = min(max(self._distance, nearest), 1e3 * nearest) or 1.0
        for solve in (self._by_daqp, self._by_daqp, _by_least_squares, _by_least_squares):
            cone = np.column_stack([rows, np.maximum(-slacks / guess, -1e150)])
            norms = np.hypot(lengths, cone[:, -1])
            norms[norms == 0] = 1.0
            cone /= norms[:, None]
            weights = solve(cone, np.append(self._active, bundle.active))
            self._active = weights[: len(chart.rows)] > 0
            bundle.use(weights[len(chart.rows) :] > 0)
            point = -weights @ cone
            point[-1] += 1
            weights = weights * guess / norms
            total = float(weights[of_level].sum())
            step, s = point[:-1], float(point[-1])
            found = s >= SMALLEST_S and (cone @ point).max() <= 100 * FEASIBILITY
            if found:
                self._distance = guess * float(np.linalg.norm(step)) / s
                x = chart.point(center, step * (guess / s))
                if not total or total / s > longest:
                    return Projection(x, None, total / s, depth)
            certificate = chart.certify(bundle, center, values, weights, total)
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
        rows = self._chart.reduced_rows
        step = step * (EXPLORATION * distance / np.linalg.norm(step))
        rates, room = rows @ step, np.maximum(slacks[: len(rows)], 0)
        crossing = rates > ALONG * np.linalg.norm(rows, axis=1) * np.linalg.norm(step)
        share = np.min(room / rates, where=crossing, initial=1.0)
        return self._chart.point(center, share * step)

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


def _by_least_squares(cone: Array, active: Array) -> Array:
    """Solve the dual by Lawson and Hanson's method: slower, but it never squares the condition."""
    target = np.zeros(cone.shape[1])
    target[-1] = 1.0
    try:
        return np.asarray(optimize.nnls(cone.T, target, maxiter=20 * len(cone))[0])
    except (RuntimeError, ValueError):
        return np.zeros(len(cone))
