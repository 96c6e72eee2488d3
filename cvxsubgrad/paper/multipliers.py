"""Sums over the window k(N) <= k < N, whose start moves as the run goes on.

The multipliers need two numbers per step, and are exact for every N. The sum of the cuts needs a
vector, so it is kept for a few blocks of steps, and covers the nearest whole blocks.
"""

from array import array
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.cuts import OBJECTIVE, Cut

#: A sum of cuts is lowered by this share of its terms, for the rounding of a long run.
ROUNDING = 1e-13


class MultiplierLog:
    """i_k and lambda_k of every step of a switching method."""

    def __init__(self) -> None:
        self._rows, self._weights = array("q"), array("d")

    def add(self, row: int, weight: float) -> None:
        """Record the next step."""
        self._rows.append(row)
        self._weights.append(weight)

    def estimates(self, first: int, end: int, count: int) -> Array | None:
        """Return sigma_i / sigma_0 over `first <= k < end`, for `count` rows, if it exists."""
        rows, weights = np.array(self._rows[first:end]), np.array(self._weights[first:end])
        sigma = np.bincount(rows - OBJECTIVE, weights, count + 1)
        return sigma[1:] / sigma[0] if sigma[0] > 0 else None


@dataclass
class _Block:
    """`value + slope @ (x - origin)` is the weighted sum of the cuts from step `first` on."""

    first: int
    origin: Array
    slope: Array
    value: float = 0.0
    terms: float = 0.0
    weights: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))


@dataclass(frozen=True)
class Minorant:
    """`value + slope @ (x - center)` is at most `f0(x) + multipliers @ f(x)`."""

    center: Array
    value: float
    slope: Array
    multipliers: Array


class CutSums:
    """The weighted sum of the cuts, by blocks of steps."""

    def __init__(self, x: Array) -> None:
        self._blocks = [_Block(0, x, np.zeros(len(x)))]

    def begin_block(self, k: int, x: Array) -> None:
        """Let a later window start at step k, which is about to be taken from x."""
        self._blocks.append(_Block(k, x, np.zeros(len(x))))

    def add(self, cut: Cut) -> None:
        """Add a cut with a finite weight."""
        block, weight = self._blocks[-1], cut.weight
        rise = float(cut.slope @ (block.origin - cut.point))
        # One assignment, so that Ctrl-C cannot leave a cut half added.
        block.value, block.slope, block.terms, block.weights[cut.row] = (
            block.value + weight * (cut.value + rise),
            block.slope + weight * cut.slope,
            block.terms + weight * (abs(cut.value) + abs(rise)),
            block.weights[cut.row] + weight,
        )

    def minorant(self, first: int, center: Array, count: int) -> Minorant | None:
        """Average the cuts from about step `first` on, and forget those before.

        Return None if none of them is the objective's. The constraints have `count` rows.
        """
        while len(self._blocks) > 1 and self._blocks[1].first <= first:
            del self._blocks[0]
        sigma, value, slope = np.zeros(count + 1), 0.0, np.zeros(len(center))
        for block in self._blocks:
            sigma[list(block.weights)] += list(block.weights.values())
            rise = float(block.slope @ (center - block.origin))
            value += block.value + rise - ROUNDING * (block.terms + abs(rise))
            slope += block.slope
        total = float(sigma[OBJECTIVE])
        return Minorant(center, value / total, slope / total, sigma[:-1] / total) if total else None
