"""The switching method of section 6, for f0 on Q under constraints f_i <= 0.

1. Compute r_i = beta(x_k, T-hat_i(x_k)) for every constraint.
2. If some r_i >= h_k^2 / 2, set i_k = i, x_{k+1} = T-hat_i(x_k), and lambda_k its multiplier.
3. Else set i_k = 0, find lambda_k from phi(lambda) = h_k^2 / 2, and set x_{k+1} = T(lambda_k).
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.screening import Outcome, Screen
from cvxsubgrad.paper.step import OBJECTIVE, Step, sized_step
from cvxsubgrad.paper.subproblems.operations import Subproblems


def projection_switching(
    f0: Oracle, screen: Screen, subproblems: Subproblems, x: Array, bounds: Iterable[float]
) -> Iterator[Step]:
    """`screen` holds the f_i; `bounds` is the sequence h_0, h_1, ..."""
    for h in bounds:
        f = screen.constraints(x)
        chosen = screen.largest(f, _Distance(subproblems, x, h))
        x, cut = chosen or sized_step(subproblems, f0(x), OBJECTIVE, h)
        yield Step(x, (cut,), f)


class _Distance:
    """The test quantity r_i."""

    def __init__(self, subproblems: Subproblems, x: Array, h: float) -> None:
        self._subproblems, self._x, self.h, self.threshold = subproblems, x, h, h * h / 2

    def exact(self, value: float, g: Array) -> Outcome:
        point, multipliers = self._subproblems.project(self._x, np.array([value]), g[None])
        return Outcome(self._subproblems.prox.distance(self._x, point), multipliers[0], point)

    def trial_stepsizes(self, values: Array, record: float) -> Array:
        # Where phi is quadratic, a row with r_i at the record has the multiplier 2 r_i / f_i.
        # Twice that carries a row below the record past its hyperplane even where phi flattens.
        return 4 * record / values

    def upper_bounds(self, values: Array, falls: Array, points: Array) -> Array:
        """On the way to a point beyond the hyperplane lies one on it, no nearer than T-hat."""
        x, reached = self._x, falls >= values
        crossings = x + np.where(reached, values / falls, 0)[:, None] * (points - x)
        return np.where(reached, self._subproblems.prox.distance(x, crossings), np.inf)
