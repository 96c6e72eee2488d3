"""The cuts that the level method keeps: affine minorants of f0 and of the rows f_i."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.arrays import Array, Matrix, dense, largest_entries, stack_rows
from cvxsubgrad.certify.certificate import Multipliers
from cvxsubgrad.oracles.tape import STEEPEST_SLOPE

#: In place of a constraint's row number, for a cut of the objective.
OBJECTIVE = -1
#: Each cut is lowered by this share of its terms, so that rounding cannot make it invalid.
ROUNDING = 4 * np.finfo(float).eps
#: Two slopes whose marks agree this closely are one slope, computed twice.
SAME_SLOPE = 1e-14
#: Longer cuts are stored sparse.
LONGEST_DENSE_CUT = 2_000


class Bundle:
    """Cut k says that `constants[k] + slopes[k] @ x` is at most function `rows[k]`."""

    def __init__(self, size: int, capacity: int) -> None:
        self.capacity = capacity
        self._sparse = size > LONGEST_DENSE_CUT
        self.slopes: Matrix = sp.csr_array((0, size)) if self._sparse else np.zeros((0, size))
        self.constants = np.zeros(0)
        self.rows = np.zeros(0, dtype=int)
        #: Which cuts the last subproblem used: its warm start.
        self.active = np.zeros(0, dtype=bool)
        #: Changes whenever a cut is added.
        self.version = 0
        self._last_used = np.zeros(0, dtype=int)
        self._points = np.zeros(0, dtype=object)
        # A slope is recognised by its product with these weights.
        self._weights, self._marks = np.random.default_rng(0).uniform(1, 2, size), np.zeros(0)

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, x: Array, values: Array, slopes: Matrix, rows: Array | int) -> Array:
        """Add cuts with these values at x. Return their places; -1 if too steep to be of use."""
        if not len(values):
            return np.zeros(0, dtype=int)
        slopes = sp.csr_array(slopes) if self._sparse else dense(slopes)
        usable = np.isfinite(values) & (largest_entries(slopes, axis=1) < STEEPEST_SLOPE)
        slack = ROUNDING * (np.abs(values) + abs(slopes) @ np.abs(x))
        constants, rows = values - slopes @ x - slack, np.broadcast_to(rows, len(values))
        marks = slopes @ self._weights
        # The pieces of a maximum, and affine rows, come up again and again.
        same = np.abs(marks[:, None] - self._marks) <= SAME_SLOPE * np.abs(marks)[:, None]
        again, held = np.nonzero(same)
        repeated = (rows[again] == self.rows[held]) & usable[again]
        repeated &= constants[again] <= self.constants[held] + slack[again]
        self._last_used[held[repeated]] = self.version
        places = np.full(len(values), -1)
        places[again[repeated]] = held[repeated]
        new = np.flatnonzero(usable & (places < 0))
        places[new] = len(self) + np.arange(len(new))
        if len(new):
            self.version += 1
            points = np.empty(len(new), dtype=object)
            points.fill(x)
            self.slopes = stack_rows([self.slopes, slopes[new]])
            self.constants = np.append(self.constants, constants[new])
            self.rows = np.append(self.rows, rows[new])
            self.active = np.append(self.active, np.zeros(len(new), dtype=bool))
            self._last_used = np.append(self._last_used, np.full(len(new), self.version))
            self._points = np.append(self._points, points)
            self._marks = np.append(self._marks, marks[new])
        return places

    def values(self, x: Array) -> Array:
        """Return the value of every cut."""
        return np.asarray(self.constants + self.slopes @ x)

    def points(self, places: Array) -> Array:
        """Return, as rows, the points at which these cuts were made."""
        return np.array(list(self._points[places])).reshape(len(places), self.slopes.shape[1])

    def highest(self, x: Array) -> tuple[float, float]:
        """Return the model of f0 at x, and how many cuts of constraints x violates."""
        values, of_objective = self.values(x), self.rows == OBJECTIVE
        return values[of_objective].max(initial=-np.inf), (values[~of_objective] > 0).sum()

    def cuts_off(self, x: Array, before: tuple[float, float]) -> bool:
        """Return whether cuts added since `highest` gave `before` tell something new about x."""
        model, violated = self.highest(x)
        return bool(model - before[0] > 100 * ROUNDING * abs(model) or violated > before[1])

    def use(self, active: Array) -> None:
        """Note which cuts a subproblem rested on."""
        self.active = active
        self._last_used[active] = self.version

    def prune(self) -> None:
        """Drop the cuts idle for longest. Those in use stay, so the last subproblem still holds."""
        if len(self) <= self.capacity:
            return
        recency = np.where(self.active, self.version + 1, self._last_used)
        # An affine objective gives its one cut only once.
        recency[np.flatnonzero(self.rows == OBJECTIVE)[-1:]] = self.version + 1
        count = max(self.capacity, int(self.active.sum()) + 1)
        kept = np.sort(np.argsort(recency, kind="stable")[-count:])
        self.slopes, self.constants = self.slopes[kept], self.constants[kept]
        self.rows, self.active = self.rows[kept], self.active[kept]
        self._last_used, self._points = self._last_used[kept], self._points[kept]
        self._marks = self._marks[kept]

    def multipliers(self, weights: Array, **of_the_set: Any) -> Multipliers:
        """Turn weights on cuts into multipliers of the constraints that they came from."""
        used = (self.rows != OBJECTIVE) & (weights > 0)
        at = np.flatnonzero(used)
        points = list(self._points[at])
        return Multipliers(self.rows[at], weights[at], points, self.slopes[at], **of_the_set)
