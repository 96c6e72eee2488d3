"""Cuts that follow a function round its nearest kinks.

A sum of many absolute values, or the like, has so many facets that flat cuts need a pass over the
data for each direction. But near a point only a few of its rows change sides. Keeping those rows
as they are, and the tangent of all others, gives a minorant that is exact around the point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cvxsubgrad.arrays import EPS, Array, dense, dense_as_is, largest_entries, selection
from cvxsubgrad.oracles.affine import STEEPEST_SLOPE, Affine, Node, Summary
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


def kinked_nodes(oracle: Oracle) -> list[Node]:
    """The nodes at which a cut may bend. None feeds another, which would change its weight."""
    found: list[Node] = []
    inner: set[Node] = set()
    for node in reversed(oracle.nodes):
        if node.summarises and node not in inner:
            found.append(node)
        elif isinstance(node, Nonlinear) and node.rule.kinks and node not in inner:
            sources = upstream(node.inputs)
            valid = node.rule.monotone or all(source.linear for source in sources)
            if valid and not (node.rule.tied and node.size > MOST_THRESHOLDS):
                found.append(node)
                inner.update(sources)
    return found


class Site:
    """The hinges of one node. `weights` are those that the function puts on the node's entries."""

    #: How many like it each hinge stands for.
    counts: Array | None = None

    def __init__(self, at: Evaluation, node: Nonlinear, weights: Array) -> None:
        self._at, self._node, self.tied = at, node, node.rule.tied
        self.margins, self.sides, self._factors = self._kinks(at)
        #: How many hinges each entry of the node has.
        self.width = len(self.margins) // node.size
        self.weights = weights if self.width == 1 else np.repeat(weights, self.width)

    def _kinks(self, at: Evaluation) -> Kinks:
        node = self._node
        assert node.rule.kinks is not None
        return node.rule.kinks(at.slopes_of(node), *at.arguments_of(node))

    def changes(self, other: Evaluation) -> Array:
        """Return how far each margin moves on the way to another point."""
        return np.asarray(self.margins - self._kinks(other).margins)

    def masked(self, distances: Array) -> Array:
        """Put infinitely far away, in place, the hinges that play no part."""
        distances[self.weights == 0] = np.inf
        return distances

    def seeds(self, rows: Array) -> Iterator[tuple[Affine, Array, Array]]:
        """Yield inputs of the node, an entry for each of these hinges, and the weight on it."""
        for part, factor in zip(self._node.inputs, self._factors, strict=True):
            yield part, rows, np.broadcast_to(factor, len(self.margins))[rows] * self.weights[rows]

    def hinges(self, rows: Array) -> tuple[Array, Array]:
        """Return those of the rows that have a usable slope, with their slopes."""
        slopes = self._slopes(rows) if len(rows) else np.zeros((0, len(self._at.x)))
        kept = largest_entries(slopes, axis=1) < STEEPEST_SLOPE
        return (rows, slopes) if kept.all() else (rows[kept], slopes[kept])

    def _slopes(self, rows: Array) -> Array:
        pulled = [
            dense_as_is(self._at.pull(part, selection(entries, part.size, factors)))
            for part, entries, factors in self.seeds(rows)
            if part.reach
        ]
        return sum(pulled[1:], pulled[0])


class _Summarised(Site):
    """The sample of hinges that a node gives of the data which it hides."""

    def __init__(self, at: Evaluation, node: Node, weight: float, summary: Summary) -> None:
        self._at, self._input, self.tied = at, node.inputs[0], False
        self.margins, self._rows, self.sides, self.counts, _ = summary
        self.width, self.weights = 1, np.full(len(self.margins), weight)

    def changes(self, other: Evaluation) -> Array:
        step = self._at.value_of(self._input) - other.value_of(self._input)
        return np.asarray(self._rows @ step)

    def seeds(self, rows: Array) -> Iterator[tuple[Affine, Array, Array]]:
        for entry, column in enumerate(self._rows[rows].T):
            yield self._input, np.full(len(rows), entry), column * self.weights[rows]

    def _slopes(self, rows: Array) -> Array:
        return dense_as_is(self._at.pull(self._input, self._rows[rows] * self.weights[rows, None]))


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
        many: Sequence[Node],
        few: Sequence[Node],
    ) -> None:
        self._at, self._index = at, index
        #: Where its tangent comes from.
        self.origin = Origin(at.oracle, at.x, at.precision < EPS, int(index))
        self._tangent, adjoints = at.sweep(index)
        #: The Hessian of the smooth atoms in data that nodes hide.
        self.hessian: Array | float = 0.0
        # For each ranked site: how far each margin moves in one step, and how many steps it takes.
        self._ranked: dict[Site, tuple[Array, Array]] = {}
        self._held: list[Site] = []
        for node in (*many, *few):
            site = self._site(node, np.abs(adjoints[node])) if node in adjoints else None
            if site is not None and node in few:
                self._held.append(site)
            elif site is not None:
                moves = np.abs(site.changes(other))
                # A row of high leverage moves more than the others, in this step and in the next.
                moves = moves.mean() + moves / 2
                self._ranked[site] = moves, site.masked(np.abs(site.margins) / moves)

    def _site(self, node: Node, weights: Array) -> Site | None:
        at = self._at
        if isinstance(node, Nonlinear):
            return Site(at, node, weights)
        if (summary := node.summary(at.memories[node])) is None:
            return None
        if np.any(summary.hessian):
            half = dense(at.pull(node.inputs[0], weights[0] * summary.hessian))
            self.hessian = self.hessian + dense(at.pull(node.inputs[0], half.T))
        return _Summarised(at, node, weights[0], summary) if len(summary.margins) else None

    @property
    def distances(self) -> Array:
        """How many steps away each of the ranked kinks is that plays a part."""
        distances = np.concatenate([np.zeros(0), *(own for _, own in self._ranked.values())])
        return np.asarray(distances[distances < np.inf])

    def cut(self, horizon: float, error: float = 0.0) -> BentCut:
        """Return the tangent, bent at the kinks that are fewer steps away than this."""
        at, none = self._at, np.zeros(0)
        pieces = [(none, np.zeros((0, len(at.x))), none, none.astype(bool))]
        ties, sources, count = [np.zeros((0, 0))], [], 0
        for site in (*self._ranked, *self._held):
            ranked = site in self._ranked
            chosen = self._ranked[site][1] < horizon if ranked else np.ones(len(site.margins))
            rows, slopes = site.hinges(np.flatnonzero(chosen))
            margins, groups = site.weights[rows] * site.margins[rows], rows // site.width
            partial = np.full(len(rows), ranked and horizon < np.inf)
            own, count = slice(count, count + len(rows)), count + len(rows)
            sources += [(part, own, entries, seed) for part, entries, seed in site.seeds(rows)]
            pieces.append((margins, slopes, site.sides[rows], partial))
            ties.append(groups[:, None] == np.unique(groups if site.tied else none))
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
        for site, (moves, distances) in self._ranked.items():
            near = np.flatnonzero(distances < horizon)
            rows, slopes = site.hinges(
                near[spread(len(near), count)] if site.counts is None else near
            )
            if len(rows):
                counts = len(near) / len(rows) if site.counts is None else site.counts[rows]
                weights, groups = (
                    counts / (2 * horizon * moves[rows] * site.weights[rows]),
                    rows // site.width,
                )
                for group in np.unique(groups) if site.tied else ():
                    # A threshold follows the mean of its rows.
                    own = groups == group
                    slopes[own] -= weights[own] @ slopes[own] / weights[own].sum()
                factors.append(slopes * np.sqrt(weights)[:, None])
        return np.vstack(factors)
