"""The fixed-step switching method of section 7: one step rule for f0 and for the constraints.

1. Find lambda_i from phi_i(lambda) = h_k^2 / 2 for every constraint.
2. If some lambda_i f_i(x_k) >= h_k^2, set i_k = i and x_{k+1} = T_i(lambda_i).
3. Else set i_k = 0, find lambda_0 in the same way, and set x_{k+1} = T_0(lambda_0).
4. Set lambda_k to the lambda_i of i_k.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.screening import Outcome, Screen
from cvxsubgrad.paper.step import OBJECTIVE, Step, sized_step
from cvxsubgrad.paper.subproblems.operations import Subproblems


def fixed_step_switching(
    f0: Oracle, screen: Screen, subproblems: Subproblems, x: Array, bounds: Iterable[float]
) -> Iterator[Step]:
    """`screen` holds the f_i; `bounds` is the sequence h_0, h_1, ..."""
    for h in bounds:
        f = screen.constraints(x)
        chosen = screen.largest(f, _WeightedViolation(subproblems, x, h))
        x, cut = chosen or sized_step(subproblems, f0(x), OBJECTIVE, h)
        yield Step(x, (cut,), f)


class _WeightedViolation:
    """The test quantity lambda_i f_i(x_k)."""

    def __init__(self, subproblems: Subproblems, x: Array, h: float) -> None:
        self._subproblems, self._x, self.h, self.threshold = subproblems, x, h, h * h

    def exact(self, value: float, g: Array) -> Outcome:
        stepsize, point, _ = self._subproblems.sized_step(self._x, g, self.h)
        return Outcome(stepsize * value, stepsize, point)

    def trial_stepsizes(self, values: Array, record: float) -> Array:
        return record / values

    def upper_bounds(self, values: Array, falls: Array, points: Array) -> Array:
        """Any T in Q has phi(lambda) >= lambda <g, x - T> - beta(x, T), which limits the root."""
        costs = self._subproblems.prox.distance(self._x, points) + self.h**2 / 2
        return np.where(falls > 0, values * costs / falls, np.inf)
