"""A lower bound with its proof: multipliers, and the minorant of the Lagrangian that they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.geometry.simple_set import SimpleSet

#: A restricted bound holds within this many times max(1, |x|) of the answer.
RADIUS_FACTOR = 10.0
#: A bound that is valid around one point serves another this near, as a share of the radius.
SAME_POINT = 1e-2


def _none() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Multipliers:
    """Multipliers of everything but the bounds on x, which follow from a certificate's slope."""

    #: Rows of the functional constraints, which may repeat, and the weight of each.
    rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    weights: Array = field(default_factory=_none)
    #: Where each row was linearised. A cone needs this to turn its weight into a dual vector.
    points: Sequence[Array] = ()
    #: The slope of each, if the method kept it.
    slopes: Any = None
    #: One for each row of Q's inequalities and equalities; empty stands for all zero.
    inequalities: Array = field(default_factory=_none)
    equalities: Array = field(default_factory=_none)
    #: Gives the duals of Q's curved constraints, by id.
    curved: Callable[[], dict[int, Any]] = dict


@dataclass(frozen=True)
class Certificate:
    """For every feasible x, the objective is at least `value + slope @ (x - center)`.

    With `infeasibility` set the objective took no part, so a positive bound is a contradiction.
    """

    simple_set: SimpleSet
    center: Array
    value: float
    slope: Array
    #: A slope no larger than this is what rounding left of terms that cancel, and counts as 0.
    rounding: Array | float
    multipliers: Multipliers
    infeasibility: bool = False
    #: The inequality is only known within this distance of the center.
    valid_within: float = np.inf

    @staticmethod
    def constant(simple_set: SimpleSet, value: float) -> "Certificate":
        """A bound that needs no multipliers."""
        flat = np.zeros(len(simple_set.lower))
        return Certificate(simple_set, flat, value, flat, 0.0, Multipliers())

    @cached_property
    def _room(self) -> Array:
        """How far each coordinate can move downhill."""
        lower, upper = self.simple_set.lower, self.simple_set.upper
        room = np.where(self.slope > 0, self.center - lower, upper - self.center)
        cancelled = np.abs(self.slope) <= self.rounding
        return np.where(cancelled, np.minimum(room, np.abs(self.center)), room)

    @cached_property
    def bound(self) -> float:
        """The bound on all of Q; minus infinity if the minorant falls without limit there."""
        return self._lowest(self._room) if self.valid_within == np.inf else -np.inf

    @property
    def proves(self) -> float:
        """The bound on the optimal value, which is infinite for an infeasible problem."""
        return np.inf if self.infeasibility else self.bound

    def bound_near(self, x: Array, lengths: Array | float = 0.0) -> float:
        """The bound within `radius_at(x)` of x, or more on coordinates with longer `lengths`."""
        if (
            self.valid_within < np.inf
            and np.linalg.norm(x - self.center) > SAME_POINT * self.valid_within
        ):
            return -np.inf
        reach = np.maximum(radius_at(x), RADIUS_FACTOR * lengths)
        downhill = np.sign(self.slope) * (self.center - x) + reach
        return self._lowest(np.minimum(self._room, downhill))

    def _lowest(self, room: Array) -> float:
        lowest = float(self.value - np.abs(self.slope) @ room)
        return -np.inf if np.isnan(lowest) else lowest


def radius_at(x: Array) -> float:
    """The radius that a restricted bound must cover."""
    return RADIUS_FACTOR * max(1.0, float(np.linalg.norm(x)))
