"""Slacks with their multipliers, and how far a step can take them."""

import math
from dataclasses import dataclass

import numpy as np

from cvxsubgrad.arrays import Array

#: A step goes this share of the way to the nearest zero of a slack or a multiplier.
TO_BOUNDARY = 0.995
#: Among many rows some always stand in the way. A step may overrun this share of them, and then
#: leaves none below the second share of its value. The next step makes up for the residual.
OVERRUN, LEFT = 0.02, 0.1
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

    def excess(self, target: float) -> Array:
        """Return how far the products are from their aim, over the multipliers."""
        return np.asarray((target + self.correction) / self.dual - self.slack)

    def follow(self, dual_step: Array, excess: Array) -> None:
        """Set both steps, so that the products change as asked."""
        self.dual_step, self.slack_step = dual_step, excess - self.slack / self.dual * dual_step

    def room(self, overrunning: bool) -> tuple[float, float]:
        """Return how far the slacks, and the multipliers, can go along their steps."""
        way = _to_some_zeros if overrunning and self.gives_way else to_zero
        return way(self.slack, self.slack_step), way(self.dual, self.dual_step)

    def hold_back(self, primal: float, dual: float) -> None:
        """Shorten the steps of the rows that these lengths would overrun."""
        if self.gives_way:
            self.slack_step = _held_back(self.slack, np.asarray(self.slack_step), primal)
            self.dual_step = _held_back(self.dual, np.asarray(self.dual_step), dual)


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


def _held_back(values: Array, steps: Array, length: float) -> Array:
    if not TO_BOUNDARY * to_zero(values, steps) < length:
        return steps
    floors = values * ((LEFT - 1) / length)
    return np.asarray(np.maximum(steps, floors, out=floors))
