"""T(lambda) and T-hat on a polyhedron in a B-norm: one small dense QP each, solved by DAQP."""

import numpy as np

from cvxsubgrad.backends.daqp import solve_qp
from cvxsubgrad.geometry.simple_set import SimpleSet
from cvxsubgrad.linear.arrays import Array, dense
from cvxsubgrad.paper.subproblems.engine import Engine, Projected
from cvxsubgrad.paper.subproblems.prox_functions import Quadratic

#: Rows have unit length and the step about unit length, so this is relative to the step.
FEASIBILITY = 1e-12
#: An answer that misses a row by more than this, again relative to the step, is a failure.
ACCEPTED = 1e-8


class DirectQP(Engine):
    """Solves for the step in units that give B a unit diagonal. A failure goes to `general`."""

    accuracy = 1e-12

    def __init__(self, simple_set: SimpleSet, prox: Quadratic, general: Engine) -> None:
        self._set, self._prox, self._general = simple_set, prox, general
        self._units = units = prox.diagonal**-0.5
        self._hessian = (
            np.eye(len(units)) if prox.is_diagonal else dense(prox.matrix) * units * units[:, None]
        )
        rows = np.vstack([dense(simple_set.equalities), dense(simple_set.inequalities)])
        lengths = np.linalg.norm(rows * units, axis=1)
        self._rows = rows / lengths[:, None]
        self._sides = np.append(simple_set.targets, simple_set.limits) / lengths

    def prox_step(self, x: Array, shift: Array, length: float) -> Array:
        found = self._solve(x, shift, np.zeros(0), np.zeros((0, len(x))), length)
        return self._general.prox_step(x, shift, length) if found is None else found.point

    def project(self, x: Array, values: Array, slopes: Array) -> Projected:
        norms = np.linalg.norm(slopes * self._units, axis=1)
        norms[norms == 0] = 1.0
        length = float(np.max(values / norms))
        found = self._solve(x, np.zeros(len(x)), values / norms, slopes / norms[:, None], length)
        if found is None:
            return self._general.project(x, values, slopes)
        return Projected(found.point, found.multipliers / norms)

    def _solve(
        self, x: Array, shift: Array, values: Array, slopes: Array, length: float
    ) -> Projected | None:
        """The point is `x + length * units * u`."""
        q, size, units = self._set, len(x), self._units
        rows = np.vstack([self._rows, slopes]) * units
        upper = np.concatenate([(q.upper - x) / units, self._sides - self._rows @ x, -values])
        upper, lower = upper / length, np.full(len(upper), -np.inf)
        lower[:size] = (q.lower - x) / (units * length)
        equal = slice(size, size + len(q.targets))
        lower[equal], cost = upper[equal], shift * units / length
        found = solve_qp(self._hessian, cost, rows, lower, upper, equal, FEASIBILITY)
        if found is None:
            return None
        u, duals = found
        reached = np.append(u, rows @ u)
        if not np.maximum(reached - upper, lower - reached).max() <= ACCEPTED:
            return None
        multipliers = length * np.maximum(duals[len(upper) - len(values) :], 0)
        return Projected(q.clip(x + length * units * u), multipliers)
