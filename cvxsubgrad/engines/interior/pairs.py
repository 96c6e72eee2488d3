"""Slacks with their multipliers, and how far a step can take them."""

import math
from dataclasses import dataclass

import numpy as np

from cvxsubgrad.linear.arrays import Array

#: A step goes this share of the way to the nearest zero of a slack or a multiplier.
TO_BOUNDARY = 0.995
#: Among many rows some always stand in the way. A step that would be shorter than this
SHORT = 0.75
#: may overrun this share of them, and then leaves none below the second share of its value. The
#: next step makes up for the residual.
OVERRUN, LEFT = 0.02, 0.2
#: That share is judged from about this many rows.
SAMPLED = 5_000


@dataclass
class Pair:
    """Slacks and their multipliers, which stay positive, and the step in each."""

    slack: Array
    dual: Array
    slack_step: Array | float = 0.0
    dual_step: Array | float = 0.0
    #: What a step should add to the products beyond its target, against terms of second order.
    correction: Array | float = 0.0
    #: Whether a few of its rows may be overrun.
    gives_way: bool = False
    #: The lengths at which the first slack, and the first multiplier, would be 0.
    _zeros: tuple[float, ...] = (math.inf, math.inf)

    def excess(self, target: float) -> Array:
        """Return how far the products are from their aim, over the multipliers."""
        return np.asarray((target + self.correction) / self.dual - self.slack)

    def follow(self, dual_step: Array, excess: Array) -> None:
        """Set both steps, so that the products change as asked."""
        self.dual_step, self.slack_step = dual_step, excess - self.slack / self.dual * dual_step

    def room(self, overrunning: bool) -> tuple[float, float]:
        """Return how far the slacks, and the multipliers, can go along their steps."""
        sides = (self.slack, self.slack_step), (self.dual, self.dual_step)
        self._zeros = tuple(to_zero(*side) for side in sides)
        primal, dual = (
            _to_some_zeros(*side) if overrunning and self.gives_way and first < SHORT else first
            for side, first in zip(sides, self._zeros, strict=True)
        )
        return primal, dual

    def hold_back(self, primal: float, dual: float) -> None:
        """After `room`, shorten the steps of the rows that these lengths would overrun."""
        if TO_BOUNDARY * self._zeros[0] < primal:
            self.slack_step = np.maximum(self.slack_step, (LEFT - 1) / primal * self.slack)
        if TO_BOUNDARY * self._zeros[1] < dual:
            self.dual_step = np.maximum(self.dual_step, (LEFT - 1) / dual * self.dual)


def products(pairs: list[Pair], primal: float = 0.0, dual: float = 0.0) -> float:
    """Return the sum of all products after steps of these lengths."""
    if not primal:
        return sum(float(pair.slack @ pair.dual) for pair in pairs)
    return sum(
        float((p.slack + primal * p.slack_step) @ (p.dual + dual * p.dual_step)) for p in pairs
    )


def to_zero(values: Array, steps: Array | float) -> float:
    """Return the length of step at which the first of these positive values is 0."""
    return _inverse(-float((steps / values).min()))


def _to_some_zeros(values: Array, steps: Array | float) -> float:
    every = slice(None, None, len(values) // SAMPLED | 1)  # odd, since rows often come in twos
    rates = np.asarray(steps)[every] / values[every]
    rank = int(OVERRUN * len(rates))
    return _inverse(-float(np.partition(rates, rank)[rank]))


def _inverse(rate: float) -> float:
    return 1 / rate if rate > 0 else math.inf
