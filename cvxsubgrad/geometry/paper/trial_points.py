"""Cheap points of Q near many prox steps at once, for a Q that has no formula."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from cvxsubgrad.arrays import Array, dense
from cvxsubgrad.geometry.paper.prox_functions import ProxFunction, Quadratic
from cvxsubgrad.geometry.paper.region import Region
from cvxsubgrad.geometry.polyhedral import LARGEST_DIRECT

#: A row that x misses, or that a step along it misses, by this share of its terms still holds.
ROUNDING = 1e-12


class TrialPoints:
    """Steps that ignore most of Q, pulled back along a segment until they are inside."""

    def __init__(self, region: Region, prox: ProxFunction) -> None:
        self._region, self._prox = region, prox
        self._mean, self._count = np.zeros(len(region.simple_set.lower)), 0

    def note(self, point: Array) -> None:
        """Take note of a point of Q. The mean of many is usually well inside."""
        self._count += 1
        self._mean = self._mean + (point - self._mean) / self._count

    def __call__(self, x: Array, shifts: Array) -> Iterator[Array]:
        """Yield matrices that have a point of Q for each row of `shifts`."""
        prox, q = self._prox, self._region.simple_set
        anchors = [x, self._mean] if self._count else [x]
        if self._count:
            yield np.broadcast_to(self._mean, shifts.shape)
        if not isinstance(prox, Quadratic) or len(x) > LARGEST_DIRECT:
            return
        steps, equalities = -prox.solve(shifts), dense(q.equalities)
        normals = np.vstack([np.eye(len(x)), -np.eye(len(x)), dense(q.inequalities)])
        slacks = np.concatenate([q.upper - x, x - q.lower, q.limits - q.inequalities @ x])
        reach = np.median(prox.dual_norm(shifts)) * prox.dual_norm(normals)
        # Slide along the walls that a typical step could hit, then along none.
        for held in (np.vstack([equalities, normals[slacks < reach / len(x) ** 0.5]]), equalities):
            moves = steps
            if len(held):
                across = prox.solve(held)
                moves = steps - (steps @ held.T) @ linalg.pinvh(held @ across.T) @ across
            if (
                np.abs(moves @ equalities.T) <= ROUNDING * (np.abs(steps) @ abs(equalities.T))
            ).all():
                excesses = self._excesses(x + moves)
                for anchor in anchors:
                    yield self._pulled_back(x + moves, excesses, anchor)

    def _pulled_back(self, points: Array, excesses: Array, anchor: Array) -> Array:
        """A convex row lies below its chord, so it holds wherever the chord is negative."""
        inside = np.minimum(self._excesses(anchor[None]), 0)
        shares = np.where(excesses <= 0, 1.0, np.nan_to_num(inside / (inside - excesses)))
        return np.asarray(anchor + shares.min(axis=1, keepdims=True) * (points - anchor))

    def _excesses(self, points: Array) -> Array:
        q, curved = self._region.simple_set, self._region.curved
        noise = ROUNDING * np.abs(points).max(axis=1, keepdims=True)
        rows = [points - q.upper - noise, q.lower - points - noise]
        rows.append((q.inequalities @ points.T).T - q.limits - noise * abs(q.inequalities).sum(1))
        if q.curved:
            rows.append(np.array([curved(point).values for point in points]))
        return np.hstack(rows)
