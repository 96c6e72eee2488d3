"""A Euclidean ball as the set Q."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxsubgrad.geometry.simple_set import SimpleSet
from cvxsubgrad.linear.arrays import Array


@dataclass(frozen=True)
class Ball:
    """Q = {|x - center| <= radius}, with any bounds on x passing through the center."""

    simple_set: SimpleSet
    center: Array
    radius: float
    #: Turns the multiplier of `|x - center| <= radius` into the dual of the user's constraint.
    duals: Callable[[float], dict[int, Array]]

    def project(self, points: Array) -> Array:
        """Return the Euclidean projection of points that are within the bounds."""
        away = points - self.center
        lengths = np.sqrt(np.vecdot(away, away))[..., None]
        return np.where(lengths > self.radius, self.center + away * (self.radius / lengths), points)
