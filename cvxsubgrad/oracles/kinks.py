"""Cuts that follow a function round its nearest kinks.

A sum of many absolute values, or the like, has so many facets that flat cuts need a pass over the
data for each direction. But near a point only a few of its rows change sides. Keeping those rows
as they are, and the tangent of all others, gives a minorant that is exact around the point.
"""

from dataclasses import dataclass

import numpy as np

from cvxsubgrad.arrays import Array, dense, largest_entries, selection
from cvxsubgrad.oracles.affine import Node
from cvxsubgrad.oracles.nodes import Nonlinear
from cvxsubgrad.oracles.rules import Kinks
from cvxsubgrad.oracles.tape import STEEPEST_SLOPE, Evaluation, Oracle, upstream


@dataclass(frozen=True)
class BentCut:
    """For all `shares` in [0, 1] that keep `shares @ ties` at `sides @ ties`, f(x + d) is at least

    value + slope @ d + (shares - sides) @ (margins + hinges @ d).
    """

    x: Array
    value: float
    slope: Array
    margins: Array
    hinges: Array
    sides: Array
    #: One column of zeros and ones for each set of hinges whose shares have a fixed sum.
    ties: Array
    #: Whether further kinks were left out, so that the cut is loose beyond those that it holds.
    nearest_only: bool

    def flattened(self, shares: Array) -> tuple[float, Array, Array]:
        """Return the value at x and the slope for these shares, and the sizes of its terms."""
        changes = np.clip(shares, 0, 1) - self.sides
        for tied in self.ties.T > 0:
            rising, falling = tied & (changes > 0), tied & (changes < 0)
            gained, lost = changes[rising].sum(), -changes[falling].sum()
            if gained != lost:
                changes[rising if gained > lost else falling] *= min(gained, lost) / max(
                    gained, lost
                )
        terms = np.abs(self.slope) + np.abs(self.hinges).sum(axis=0)
        return float(self.value + changes @ self.margins), self.slope + changes @ self.hinges, terms


def kinked_nodes(oracle: Oracle) -> list[Nonlinear]:
    """The nodes at which a cut may bend. None feeds another, which would change its weight."""
    found: list[Nonlinear] = []
    inner: set[Node] = set()
    for node in reversed(oracle.nodes):
        if isinstance(node, Nonlinear) and node.rule.kinks and node not in inner:
            sources = upstream(node.inputs)
            if node.rule.monotone or all(source.linear for source in sources):
                found.append(node)
                inner.update(sources)
    return found


def _kinks(at: Evaluation, node: Nonlinear) -> Kinks | None:
    assert node.rule.kinks is not None
    return node.rule.kinks(at.slopes_of(node), *at.arguments_of(node))


class NearKinks:
    """The kinks of one entry of an evaluation, ranked by how soon a step would cross them.

    The step is one like that from `other`, an evaluation of the same oracle.
    """

    def __init__(self, at: Evaluation, index: int, other: Evaluation, nodes: list[Nonlinear]):
        self._at, self._index = at, index
        self._tangent, adjoints = at.sweep(index)
        self._found: list[tuple[Nonlinear, Kinks, Array]] = []
        distances = [np.zeros(0)]
        for node in nodes:
            kinks, before = _kinks(at, node), _kinks(other, node)
            if kinks is None or before is None or node not in adjoints:
                continue
            weights = np.abs(adjoints[node])
            moves = np.abs(kinks.margins - before.margins)
            # A row of high leverage moves more than the others, in this step and in the next.
            distance = np.abs(kinks.margins) / (moves.mean() + moves / 2)
            distance.reshape(node.size, -1)[weights == 0] = np.inf
            self._found.append((node, kinks, weights))
            distances.append(distance)
        self._starts = np.cumsum([len(distance) for distance in distances])
        #: How many such steps away each kink is; infinite or NaN if it plays no part.
        self.distances = np.concatenate(distances)

    def cut(self, horizon: float) -> BentCut:
        """Return the tangent, bent at the kinks that are fewer steps away than this."""
        at, chosen = self._at, np.flatnonzero(self.distances < horizon)
        margins, sides, hinges = [np.zeros(0)], [np.zeros(0)], [np.zeros((0, len(at.x)))]
        labels = [np.zeros(0, dtype=int)]
        for start, (node, kinks, weights) in zip(self._starts, self._found):  # noqa: B905
            length = len(kinks.margins)
            rows = chosen[(chosen >= start) & (chosen < start + length)] - start
            groups = rows // (length // node.size)
            slopes = np.zeros((len(rows), len(at.x)))
            for part, factor in zip(node.inputs, kinks.factors, strict=True):
                if part.reach and len(rows):
                    slopes += dense(
                        at.pull(part, selection(rows, length, factor * weights[groups]))
                    )
            kept = largest_entries(slopes, axis=1) < STEEPEST_SLOPE
            margins.append((weights[groups] * kinks.margins[rows])[kept])
            sides.append(kinks.sides[rows][kept])
            hinges.append(slopes if kept.all() else slopes[kept])
            labels.append((start + groups if kinks.tied else np.full(len(rows), -1))[kept])
        label = np.concatenate(labels)
        ties = label[:, None] == np.unique(label[label >= 0])
        return BentCut(
            at.x,
            float(at.values[self._index]),
            self._tangent,
            np.concatenate(margins),
            np.vstack(hinges),
            np.concatenate(sides),
            ties.astype(float),
            horizon < np.inf,
        )
