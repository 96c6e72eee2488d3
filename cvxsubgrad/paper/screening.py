"""Finds the constraint with the largest test quantity, without a subproblem for each.

A row that x satisfies cannot pass either test. For a violated one, any point of Q bounds the
quantity from above. So the likeliest row is tested exactly, and its result rules out most others.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from cvxsubgrad.graph.tape import Evaluation, Oracle
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.slopes import Slopes
from cvxsubgrad.paper.step import Cut, no_subgradient
from cvxsubgrad.paper.subproblems.operations import Subproblems

#: Rows are screened in batches of about this many coefficients, which stay in the cache.
BATCH_ENTRIES = 100_000
#: Quantities that differ by this share are equal up to rounding, and the earlier row stands.
TIE = 1e-12
#: Exact tests reveal more of a Q that has no formula, so after this many it is screened again.
RESCREEN_EVERY = 32


class Outcome(NamedTuple):
    """A row's test quantity, with the lambda and the point of the step that it would take."""

    quantity: float
    stepsize: float
    point: Array


class Test(Protocol):
    """The test of section 6 or 7, at one point x."""

    #: The step bound, and the quantity from which a row passes.
    h: float
    threshold: float

    def exact(self, value: float, g: Array) -> Outcome:
        """Solve the subproblem for one violated row."""

    def trial_stepsizes(self, values: Array, record: float) -> Array:
        """Return for each row the lambda at which T best shows that it is below the record."""

    def upper_bounds(self, values: Array, falls: Array, points: Array) -> Array:
        """Bound each row's quantity, given a point T of Q for it, and <g, x - T>."""


class Screen:
    """The functional constraints of a switching method."""

    def __init__(self, constraints: Oracle, subproblems: Subproblems) -> None:
        self.constraints, self._subproblems = constraints, subproblems
        self._slopes = Slopes(constraints)
        #: The paper's M_i: each row's largest dual norm at the iterates that violated it.
        self.norms = np.zeros(constraints.size)

    def largest(self, f: Evaluation, test: Test) -> tuple[Array, Cut] | None:
        """Return the step of the row with the largest quantity, if that reaches the threshold."""
        worst = f.values.max(initial=-math.inf)
        if worst <= 0:
            return None
        if not worst < math.inf:
            raise no_subgradient()
        violated, batch = (f.values > 0).nonzero()[0], max(BATCH_ENTRIES // len(f.x), 1)
        chosen, record, tested = None, test.threshold, 0
        for first in range(0, len(violated), batch):
            rows = violated[first : first + batch]
            values, slopes = f.values[rows], self._slopes.of(f, rows)
            norms = self._subproblems.prox.dual_norm(slopes)
            self.norms[rows] = np.maximum(self.norms[rows], norms)
            # Without Q, both quantities would rise with f_i / |g_i|, and pass from h on.
            waiting = (-values / norms).argsort(kind="stable")
            screened = chosen is None and values[waiting[0]] >= test.h * norms[waiting[0]]
            while len(waiting):
                if not screened and len(waiting) > self._subproblems.cost_of_trial_points:
                    limit, screened = record * (1 + TIE if chosen else 1 - TIE), True
                    left = self._may_pass(f.x, values[waiting], slopes[waiting], test, limit)
                    waiting = waiting[left]
                    continue
                at, waiting = waiting[0], waiting[1:]
                quantity, stepsize, point = test.exact(float(values[at]), slopes[at])
                tested += 1
                screened &= tested % RESCREEN_EVERY > 0
                self._subproblems.note(point)
                if quantity > record * (1 + TIE) if chosen else quantity >= record:
                    cut = Cut(int(rows[at]), stepsize, f.x, values[at], slopes[at], norms[at])
                    chosen, record, screened = (point, cut), quantity, False
                if record == math.inf:
                    return chosen
        return chosen

    def _may_pass(self, x: Array, values: Array, slopes: Array, test: Test, limit: float) -> Array:
        """Return which rows no trial point shows to be below the limit."""
        shifts = test.trial_stepsizes(values, limit)[:, None] * slopes
        possible = np.ones(len(values), dtype=bool)
        for points in self._subproblems.trial_points(x, shifts):
            possible &= ~(test.upper_bounds(values, np.vecdot(slopes, x - points), points) < limit)
            if not possible.any():
                break
        return possible
