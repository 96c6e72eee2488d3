"""Cuts that follow a function round its nearest kinks.

A sum of many absolute values, or the like, has so many facets that flat cuts need a pass over the
data for each direction. But near a point only a few of its rows change sides. Keeping those rows
as they are, and the tangent of all others, gives a minorant that is exact around the point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from cvxsubgrad.arrays import EPS, Array, dense_as_is, largest_entries, selection
from cvxsubgrad.oracles.affine import STEEPEST_SLOPE, Affine, Node
from cvxsubgrad.oracles.nodes import Nonlinear
from cvxsubgrad.oracles.rules import Kinks
from cvxsubgrad.oracles.sensitivity import Origin
from cvxsubgrad.oracles.tape import Evaluation, Oracle, spread, upstream

#: Each threshold is a variable of the subproblem that holds its hinges.
MOST_THRESHOLDS = 50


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
    #: Marks the hinges that are only the nearest of many: beyond them the cut is loose.
    nearest_only: Array
    #: The rounding error of the value, and the spacing of the type in which slopes were computed.
    error: float
    precision: float
    #: Each hinge is made of entries of maps on the tape: a map, hinges, their entries, factors.
    sources: Sequence[tuple[Affine, slice, Array, Array]] = ()

    def bends(self, shares: Array) -> list[tuple[Affine, Array, Array]]:
        """Return the weights that these shares add to entries of those maps."""
        changes = self._changes(shares)
        return [(part, rows, changes[own] * factors) for part, own, rows, factors in self.sources]

    def flattened(self, shares: Array) -> tuple[float, Array, Array]:
        """Return the value at x and the slope for these shares, and the sizes of its terms."""
        changes = self._changes(shares)
        terms = np.abs(self.slope) + np.abs(changes) @ np.abs(self.hinges)
        return float(self.value + changes @ self.margins), self.slope + changes @ self.hinges, terms

    def _changes(self, shares: Array) -> Array:
        changes = np.clip(shares, 0, 1) - self.sides
        for tied in self.ties.T > 0:
            rising, falling = tied & (changes > 0), tied & (changes < 0)
            gained, lost = changes[rising].sum(), -changes[falling].sum()
            if gained != lost:
                changes[rising if gained > lost else falling] *= min(gained, lost) / max(
                    gained, lost
                )
        return np.asarray(changes)


def kinked_nodes(oracle: Oracle) -> list[Nonlinear]:
    """The nodes at which a cut may bend. None feeds another, which would change its weight."""
    found: list[Nonlinear] = []
    inner: set[Node] = set()
    for node in reversed(oracle.nodes):
        if isinstance(node, Nonlinear) and node.rule.kinks and node not in inner:
            sources = upstream(node.inputs)
            valid = node.rule.monotone or all(source.linear for source in sources)
            if valid and not (node.rule.tied and node.size > MOST_THRESHOLDS):
                found.append(node)
                inner.update(sources)
    return found


@dataclass(frozen=True, eq=False)
class _Site:
    """The hinges of one node, each with the weight that it has in the function."""

    at: Evaluation
    node: Nonlinear
    kinks: Kinks
    weights: Array
    #: How far each margin moves in one step.
    moves: Array

    @cached_property
    def distances(self) -> Array:
        """How many steps away each kink is; infinite or NaN if it plays no part."""
        distances = np.abs(self.kinks.margins)
        distances /= self.moves
        distances.reshape(self.node.size, -1)[self.weights == 0] = np.inf
        return np.asarray(distances)

    def seeds(self, rows: Array, groups: Array) -> Iterator[tuple[Affine, Array]]:
        """Yield each input of the node, with the weights that these hinges put on its entries."""
        for part, factor in zip(self.node.inputs, self.kinks.factors, strict=True):
            yield part, np.broadcast_to(factor, len(self.moves))[rows] * self.weights[groups]

    def hinges(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return those of the rows that have a usable slope, with their groups and slopes."""
        length = len(self.kinks.margins)
        groups, slopes = rows // (length // self.node.size), np.zeros((len(rows), len(self.at.x)))
        for part, factors in self.seeds(rows, groups):
            if part.reach and len(rows):
                slopes = slopes + dense_as_is(self.at.pull(part, selection(rows, length, factors)))
        kept = largest_entries(slopes, axis=1) < STEEPEST_SLOPE
        return (rows, groups, slopes) if kept.all() else (rows[kept], groups[kept], slopes[kept])


def _kinks(at: Evaluation, node: Nonlinear) -> Kinks:
    assert node.rule.kinks is not None
    return node.rule.kinks(at.slopes_of(node), *at.arguments_of(node))


class NearKinks:
    """The kinks of one entry of an evaluation, ranked by how soon a step would cross them.

    The step is one like that from `other`, an evaluation of the same oracle. The kinks of `few`
    are not ranked: every cut holds them all.
    """

    def __init__(
        self,
        at: Evaluation,
        index: int,
        other: Evaluation,
        many: Sequence[Nonlinear],
        few: Sequence[Nonlinear],
    ) -> None:
        self._at, self._index = at, index
        #: Where its tangent comes from.
        self.origin = Origin(at.oracle, at.x, at.precision < EPS, int(index))
        self._tangent, adjoints = at.sweep(index)
        self._ranked: list[_Site] = []
        self._held: list[_Site] = []
        for node in (*many, *few):
            if node in adjoints:
                kinks, before = _kinks(at, node), _kinks(other, node)
                moves = np.abs(kinks.margins - before.margins)
                # A row of high leverage moves more than the others, in this step and in the next.
                site = _Site(at, node, kinks, np.abs(adjoints[node]), moves.mean() + moves / 2)
                (self._held if node in few else self._ranked).append(site)

    @property
    def distances(self) -> Array:
        """How many steps away each of the ranked kinks is that plays a part."""
        distances = np.concatenate([np.zeros(0), *(site.distances for site in self._ranked)])
        return np.asarray(distances[distances < np.inf])

    def cut(self, horizon: float, error: float = 0.0) -> BentCut:
        """Return the tangent, bent at the kinks that are fewer steps away than this."""
        at, none = self._at, np.zeros(0)
        pieces = [(none, np.zeros((0, len(at.x))), none, none.astype(bool))]
        ties, sources, count = [np.zeros((0, 0))], [], 0
        for site in (*self._ranked, *self._held):
            ranked = site in self._ranked
            chosen = site.distances < horizon if ranked else np.ones(len(site.moves), dtype=bool)
            rows, groups, slopes = site.hinges(np.flatnonzero(chosen))
            margins = site.weights[groups] * site.kinks.margins[rows]
            partial = np.full(len(rows), ranked and horizon < np.inf)
            own, count = slice(count, count + len(rows)), count + len(rows)
            sources += [(part, own, rows, factors) for part, factors in site.seeds(rows, groups)]
            pieces.append((margins, slopes, site.kinks.sides[rows], partial))
            ties.append(groups[:, None] == np.unique(groups if site.node.rule.tied else none))
        margins, hinges, sides, partial = (
            np.concatenate(part) for part in zip(*pieces, strict=True)
        )
        value, tied = float(at.values[self._index]), linalg.block_diag(*ties)
        return BentCut(
            at.x,
            value,
            self._tangent,
            margins,
            hinges,
            sides,
            tied,
            partial,
            error,
            at.slope_precision,
            sources,
        )

    def curvature(self, horizon: float, count: int) -> Array:
        """Return rows J such that J'J is the curvature that the kinks within `horizon` add up to.

        A hinge a whose margin lies anywhere in a band of width w is, on average, bent by aa' / w.
        """
        factors = [np.zeros((0, len(self._at.x)))]
        for site in self._ranked:
            near = np.flatnonzero(site.distances < horizon)
            rows, groups, slopes = site.hinges(near[spread(len(near), count)])
            if len(rows):
                weights = (
                    len(near)
                    / len(rows)
                    / (2 * horizon * (site.moves[rows] * site.weights[groups]))
                )
                for group in np.unique(groups) if site.node.rule.tied else ():
                    # A threshold follows the mean of its rows.
                    own = groups == group
                    slopes[own] -= weights[own] @ slopes[own] / weights[own].sum()
                factors.append(slopes * np.sqrt(weights)[:, None])
        return np.vstack(factors)
