"""The element for the maxima of many rows, such as a hinge loss for several classes has."""

from collections.abc import Sequence

import numpy as np

from cvxsubgrad.engines.interior.elements import Element
from cvxsubgrad.engines.interior.lowering import Maximum
from cvxsubgrad.engines.interior.maps import Map
from cvxsubgrad.engines.interior.pairs import Pair
from cvxsubgrad.graph.curvature import Factor, Square, by_group
from cvxsubgrad.linear.arrays import Array

#: t starts this many typical differences above the largest entry, for each entry of its group.
HEADROOM = 0.5


class Maxima(Element):
    """t >= each z in a group, with multipliers that add up to the weight on t."""

    def __init__(self, node: Maximum, maps: Sequence[Map]) -> None:
        super().__init__(maps)
        self._shape = (node.size, maps[0].size // node.size)
        self._height_step: Array | float = 0.0

    def _sums(self, entries: Array) -> Array:
        return np.asarray(entries.reshape(self._shape) @ np.ones(self._shape[1]))

    def _each(self, of_groups: Array) -> Array:
        return np.repeat(of_groups, self._shape[1])

    def begin(self, arguments: Sequence[Array], reach: float) -> Array:
        tops = arguments[0].reshape(self._shape).max(axis=1)
        width = max(float((self._each(tops) - arguments[0]).mean()), reach) or 1.0
        self._height = tops + HEADROOM * width * self._shape[1]
        slack = self._each(self._height) - arguments[0]
        self.pairs = [Pair(slack, slack, gives_way=True)]
        return self.output(arguments)

    def output(self, arguments: Sequence[Array], length: float = 0.0) -> Array:
        self._entries = arguments[0]
        return np.asarray(self._height + length * self._height_step if length else self._height)

    def weigh(self, weights: Array) -> None:
        weights, pair = np.where(weights > 0, weights, weights.mean() or 1.0), self.pairs[0]
        pair.dual = self._each(weights / self._sums(1 / pair.slack)) / pair.slack

    def pull(self, weights: Array) -> Sequence[Array | None]:
        self._unbalanced = weights - self._sums(self.pairs[0].dual)
        return [self.pairs[0].dual]

    def linearise(
        self, weights: Array, compliances: Sequence[Array | float]
    ) -> tuple[Sequence[Factor], list[Square]]:
        pair = self.pairs[0]
        self._stiffness = 1 / (pair.slack / pair.dual + compliances[0])
        total = self._sums(self._stiffness)
        self.compliance, self._shares = 1 / total, self._stiffness / self._each(total)
        self._residual = self._entries + pair.slack - self._each(self._height)
        return [by_group(self._shares.reshape(self._shape))], [
            Square([1.0], self._stiffness),
            Square(None, -total),
        ]

    def hold(self) -> None:
        """As for hinges, what overrun rows have left in the slacks stays too."""
        super().hold()
        self._residual = np.zeros(len(self._residual))

    def shift(self, shifts: Sequence[Array | float], target: float) -> Array:
        self._excess = self.pairs[0].excess(target)
        self._apart = shifts[0] + self._residual + self._excess
        rise = self._sums(self._shares * self._apart)
        return np.asarray(rise - self._unbalanced * self.compliance)

    def change(self, changes: Sequence[Array | float]) -> Array:
        self._apart = self._apart + changes[0]
        return self._sums(self._shares * changes[0])

    def respond(self, more_weight: Array | float, moved: bool) -> Sequence[Array | None]:
        more = more_weight + self._unbalanced
        self._height_step = self._sums(self._shares * self._apart) - more * self.compliance
        step = self._stiffness * (self._apart - self._each(self._height_step))
        if moved:
            self.pairs[0].follow(step, self._excess)
        return [step]

    def advance(self, primal: float, dual: float) -> None:
        self._height = self._height + primal * self._height_step

    def minorant(self, arguments: Sequence[Array]) -> tuple[Array, Sequence[Factor]]:
        """Any shares that add up to 1 give a cut."""
        shares = self.pairs[0].dual / self._each(self._sums(self.pairs[0].dual))
        return self._sums(shares * arguments[0]), [by_group(shares.reshape(self._shape))]
