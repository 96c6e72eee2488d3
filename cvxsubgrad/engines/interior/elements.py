"""What each nonlinear node, and each batch of rows, adds to one Newton step.

A step changes x by d. Every element answers with a linear model of itself: its output changes by
`J d + shift - compliance * (change of the weight on it)`, and its pull on its arguments by a
constant plus its curvature times their change. Slacks and multipliers are thus eliminated row by
row, and only a system in d is left.
"""

from collections.abc import Iterator, Sequence
from typing import cast

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from cvxsubgrad.engines.interior.lowering import Hinge
from cvxsubgrad.engines.interior.maps import Map
from cvxsubgrad.engines.interior.pairs import Pair
from cvxsubgrad.engines.interior.steering import steering_for
from cvxsubgrad.graph.curvature import Factor, Square, by_group, curvature_of
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.rules import Scaled
from cvxsubgrad.linear.arrays import Array, is_number, row_norms
from cvxsubgrad.linear.sparse import is_sparse


class Element:
    """The base class is a node with no state of its own."""

    #: Whether the weight on its output can move that output.
    compliance: Array | None = None
    #: 1 if it is convex, and -1 if concave: the sign of any weight for which its cut holds.
    sign = 1.0

    def __init__(self, maps: Sequence[Map]) -> None:
        self.maps, self.pairs = maps, list[Pair]()

    def begin(self, arguments: Sequence[Array], reach: float) -> Array:
        """Choose the first slacks, for entries that may move by `reach`. Return the output."""
        return self.output(arguments)

    def output(self, arguments: Sequence[Array], length: float = 0.0) -> Array:
        """Return the output this far along the step."""
        raise NotImplementedError

    def weigh(self, weights: Array) -> None:
        """Choose the first multipliers."""

    def hold(self) -> None:
        """After `linearise`, have a step towards the target 0 leave its products as they are."""
        for pair in self.pairs:
            pair.correction = pair.slack * pair.dual

    def advance(self, primal: float, dual: float) -> None:
        """Move whatever state it has beside its pairs."""

    def pull(self, weights: Array) -> Sequence[Array | None]:
        """Return the weights on its arguments, given those on its output."""
        raise NotImplementedError

    def linearise(
        self, weights: Array, compliances: Sequence[Array | float]
    ) -> tuple[Sequence[Factor], list[Square]]:
        """Return the factors of J in each argument, and the curvature."""
        raise NotImplementedError

    def shift(self, shifts: Sequence[Array | float], target: float) -> Array:
        """Return the change of its output if x and the weight on it stay."""
        raise NotImplementedError

    def change(self, changes: Sequence[Array | float]) -> Array:
        """Take the arguments' changes due to d, and return that of the output."""
        raise NotImplementedError

    def respond(self, more_weight: Array | float, moved: bool) -> Sequence[Array | None]:
        """Return the change of its pull for d = 0, or set the steps for the d that `moved`."""
        raise NotImplementedError

    def minorant(self, arguments: Sequence[Array]) -> tuple[Array, Sequence[Factor]]:
        """Return the value and the slopes of a true cut."""
        raise NotImplementedError


def times(factor: Factor, change: Array | float) -> Array | float:
    """Apply a factor of a `Square` or of a Jacobian."""
    if factor is None or (is_number(change) and not change):
        return 0.0
    return np.asarray(factor @ np.asarray(change) if is_sparse(factor) else factor * change)


def transposed(factor: Factor, weights: Array | float) -> Array | None:
    """Apply its transpose."""
    if factor is None or is_number(weights):
        return None
    return np.asarray(np.asarray(weights) @ factor if is_sparse(factor) else factor * weights)


class Smooth(Element):
    """An atom that is evaluated as it is."""

    def __init__(self, node: Nonlinear, maps: Sequence[Map]) -> None:
        super().__init__(maps)
        self._node, self._curvature = node, curvature_of(node)
        self._correction: Array | None = None
        self._steering = steering_for(node)
        self.sign = -1.0 if isinstance(node.atom, Atom) and not node.atom.is_atom_convex() else 1.0

    def output(self, arguments: Sequence[Array], length: float = 0.0) -> Array:
        self._value, (self._arguments, self._slopes) = self._node.forward(*arguments)
        return self._value

    @property
    def positive(self) -> Iterator[Map]:
        """The affine arguments that a step must not take near 0."""
        places = self._curvature.positive if self._curvature else ()
        return (
            self.maps[k] for k in places if self.maps[k].slopes and not self.maps[k].curved.blocks
        )

    @property
    def repels(self) -> bool:
        """Whether it pushes its `positive` arguments from 0, with a slope that has no limit."""
        return isinstance(self._node.atom, cp.entr | cp.kl_div | cp.rel_entr)

    def _read_slopes(self) -> list[Factor]:
        factors: list[Factor] = []
        for slope in self._slopes:
            if isinstance(slope, Scaled):
                slope = slope.directions * slope.factors[:, None]
            entrywise = slope is None or slope.size == self._node.size
            factors.append(
                slope if slope is None else slope.ravel() if entrywise else by_group(slope)
            )
        return factors

    def pull(self, weights: Array) -> Sequence[Array | None]:
        self._factors = self._read_slopes()
        return [transposed(factor, weights) for factor in self._factors]

    def linearise(
        self, weights: Array, compliances: Sequence[Array | float]
    ) -> tuple[Sequence[Factor], list[Square]]:
        self._squares: list[Square] = []
        if self._curvature is not None:
            shaped = map(np.reshape, self._arguments, self._node.shapes)
            sizes = np.abs(weights)
            given = (self._node.atom, sizes, self._value, self._slopes, *shaped)
            self._squares = self._curvature.squares(*given)
            if self._steering:
                first, slopes = self._squares[0], cast(Array, self._slopes[0]).ravel()
                each = np.repeat(sizes, self._node.fan) if self._node.fan > 1 else sizes
                bends = self._steering.bends(first.weights, each, self._arguments, slopes)
                self._squares[0] = first._replace(weights=bends)
        return self._factors, self._squares

    def shift(self, shifts: Sequence[Array | float], target: float) -> Array:
        return np.zeros(self._node.size)

    def change(self, changes: Sequence[Array | float]) -> Array:
        self._changes = changes
        self.last_change = np.zeros(self._node.size) + sum(map(times, self._factors, changes))
        return self.last_change

    @property
    def _moves(self) -> Array:
        return np.asarray(self._changes[0])

    def advance(self, primal: float, dual: float) -> None:
        if self._steering:
            self._steering.predict(self._changes)

    @property
    def is_unitless(self) -> bool:
        """Whether its arguments are pure numbers, for which a change of 1 is large."""
        return self._curvature is not None and self._curvature.unitless

    @property
    def corrects(self) -> bool:
        """Whether a prediction may lead it to correct the step."""
        return self._curvature is not None and self._curvature.excess is not None

    def correct(self, least: float) -> bool:
        """Hold the next step back where the last outran the parabola, if that is worth `least`."""
        if self._curvature is None or self._curvature.excess is None or is_number(self._moves):
            return False
        weights = self._squares[0].weights
        pull = weights * self._curvature.excess(self._moves, weights)
        self._correction = pull if np.abs(pull) @ np.abs(self._moves) > least else None
        return self._correction is not None

    def release(self) -> float:
        """Drop the correction, and return the energy that it took from the last step."""
        pull, self._correction = self._correction, None
        return 0.0 if pull is None else float(pull @ self._moves)

    def respond(self, more_weight: Array | float, moved: bool) -> Sequence[Array | None]:
        # No element with a state comes before it, so after the solve nothing needs its answer.
        pulls = [None if moved else transposed(factor, more_weight) for factor in self._factors]
        if not (moved or self._correction is None):
            pulls[0] = self._correction + (0.0 if pulls[0] is None else pulls[0])
        return pulls

    def minorant(self, arguments: Sequence[Array]) -> tuple[Array, Sequence[Factor]]:
        return self.output(arguments), self._read_slopes()


def balancing(margins: Array, node: Hinge) -> Array:
    """Return how far to raise the thresholds, so that the first shares have about their sum."""
    assert node.thresholds is not None
    groups, width = margins.reshape(len(node.thresholds), -1), float(margins.std()) or 1.0
    share = min(node.total / groups.shape[1], 1 - 1 / groups.shape[1] / 2)
    # A hinge has this share at the margin width (1 / (1 - share) - 1 / share).
    return np.asarray(groups.mean(axis=1) - width * (1 / (1 - share) - 1 / share))


class Hinges(Element):
    """t >= z and t >= 0, whose two multipliers add up to the weight on t."""

    def __init__(self, node: Hinge, maps: Sequence[Map]) -> None:
        super().__init__(maps)
        self._node = node

    def begin(self, arguments: Sequence[Array], reach: float) -> Array:
        margins, tied = arguments[0], self._node.thresholds is not None
        width = float(margins.std() if tied else np.abs(margins).mean())
        width = max(width, reach) or 1.0
        # At this t, width / (t - z) + width / t = 1: both products are equal.
        self._margins, height = margins, width + (margins + np.hypot(margins, 2 * width)) / 2
        self._first_shares = width / (height - margins) if tied else 0.5
        self.pairs = [Pair(slack, height, gives_way=True) for slack in (height - margins, height)]
        return np.asarray(height)

    def output(self, arguments: Sequence[Array], length: float = 0.0) -> Array:
        self._margins, zero = arguments[0], self.pairs[1]
        return zero.slack + length * zero.slack_step if length else zero.slack

    def weigh(self, weights: Array) -> None:
        weights = np.where(weights > 0, weights, weights.mean() or 1.0)
        self.pairs[0].dual = self._first_shares * weights
        self.pairs[1].dual = weights - self.pairs[0].dual

    def pull(self, weights: Array) -> Sequence[Array | None]:
        self._unbalanced = weights - self.pairs[0].dual - self.pairs[1].dual
        return [self.pairs[0].dual]

    def linearise(
        self, weights: Array, compliances: Sequence[Array | float]
    ) -> tuple[Sequence[Factor], list[Square]]:
        above, zero = self.pairs
        stiff, other = 1 / (above.slack / above.dual + compliances[0]), zero.dual / zero.slack
        self.compliance = 1 / (stiff + other)
        self._share = stiff * self.compliance
        self._bend, self._residual = self._share * other, self._margins + above.slack - zero.slack
        return [self._share], [Square([1.0], self._bend)]

    def hold(self) -> None:
        """What overrun rows have left in the slacks stays too, since no cut depends on it."""
        super().hold()
        self._residual = np.zeros(self._node.size)

    def shift(self, shifts: Sequence[Array | float], target: float) -> Array:
        self._excesses = [pair.excess(target) for pair in self.pairs]
        self._apart = shifts[0] + self._residual + self._excesses[0] - self._excesses[1]
        return np.asarray(
            self._excesses[1] + self._share * self._apart - self._unbalanced * self.compliance
        )

    def change(self, changes: Sequence[Array | float]) -> Array:
        self._apart = self._apart + changes[0]
        return self._share * changes[0]

    def respond(self, more_weight: Array | float, moved: bool) -> Sequence[Array | None]:
        more = more_weight + self._unbalanced
        step = self._bend * self._apart + self._share * more
        if moved:
            self.pairs[0].follow(step, self._excesses[0])
            self.pairs[1].follow(more - step, self._excesses[1])
        return [step]

    def minorant(self, arguments: Sequence[Array]) -> tuple[Array, Sequence[Factor]]:
        """Any share in [0, 1] gives a cut. A threshold drops out if they have the right sum."""
        above, zero = self.pairs
        shares, total = above.dual / (above.dual + zero.dual), self._node.total
        if self._node.thresholds is not None:
            shares = shares.reshape(len(self._node.thresholds), -1)
            sums, width = shares.sum(axis=1, keepdims=True), shares.shape[1]
            raised = 1 - (1 - shares) * (width - total) / (width - sums)
            shares = np.where(sums >= total, shares * total / sums, raised).ravel()
        return shares * arguments[0], [shares]


class Lengths(Element):
    """Euclidean norms that may end at 0, as in a group penalty or a cone.

    Each is smoothed by its barrier to t = v + sqrt(v^2 + |z|^2), and has a slope s in the unit
    ball as a state of its own, with t s = z (Chan, Golub and Mulet). The pair is v and the weight
    on t, so their product is the barrier's parameter.
    """

    def __init__(self, node: Nonlinear, maps: Sequence[Map]) -> None:
        super().__init__(maps)
        self._shape = node.shapes[0]
        self.slopes, self.slope_step = np.zeros(self._shape), np.zeros(self._shape)
        #: What the last step's linear model missed.
        self.error = 0.0

    def output(self, arguments: Sequence[Array], length: float = 0.0) -> Array:
        self._vectors = arguments[0].reshape(self._shape)
        self._lengths = row_norms(self._vectors)
        v = self.pairs[0].slack + length * self.pairs[0].slack_step
        self._root = np.hypot(v, self._lengths)
        self._height, self._growth = v + self._root, 1 + v / self._root
        return self._height

    def begin(self, arguments: Sequence[Array], reach: float) -> Array:
        lengths = np.linalg.norm(arguments[0].reshape(self._shape), axis=1)
        self.pairs = [
            Pair(np.full(len(lengths), max(lengths.mean(), reach) or 1.0), np.ones(len(lengths)))
        ]
        return self.output(arguments)

    def weigh(self, weights: Array) -> None:
        self.pairs[0].dual = np.where(weights > 0, weights, weights.mean() or 1.0)

    def pull(self, weights: Array) -> Sequence[Array | None]:
        self._weights = weights
        return [(weights[:, None] * self.slopes).ravel()]

    def linearise(
        self, weights: Array, compliances: Sequence[Array | float]
    ) -> tuple[Sequence[Factor], list[Square]]:
        self.compliance = self._growth * self.pairs[0].slack / self.pairs[0].dual
        self._unit = self._vectors / np.where(self._lengths > 0, self._lengths, 1)[:, None]
        self._gradient = self._vectors / self._root[:, None]
        self._radial = np.clip(np.vecdot(self.slopes, self._gradient), 0, 1)
        across = Square([1.0], np.repeat(weights / self._height, self._shape[1]))
        along = Square([by_group(self._unit)], -weights * self._radial / self._height)
        return [by_group(self._gradient)], [across, along]

    def shift(self, shifts: Sequence[Array | float], target: float) -> Array:
        self._excess = self.pairs[0].excess(target)
        height = self._height + self._growth * self._excess
        self.slope_step = (self._vectors - height[:, None] * self.slopes) / self._height[:, None]
        return np.asarray(self._growth * self._excess)

    def change(self, changes: Sequence[Array | float]) -> Array:
        moves = np.broadcast_to(changes[0], self._vectors.size).reshape(self._shape)
        radial = (self._radial * np.vecdot(self._unit, moves))[:, None] * self._unit
        self.slope_step = self.slope_step + (moves - radial) / self._height[:, None]
        return np.asarray(np.vecdot(self._gradient, moves))

    def respond(self, more_weight: Array | float, moved: bool) -> Sequence[Array | None]:
        more = np.broadcast_to(more_weight, len(self._height))
        if not moved:
            return [
                (self._weights[:, None] * self.slope_step + more[:, None] * self._gradient).ravel()
            ]
        self.pairs[0].follow(more, self._excess)
        self.slope_step = self.slope_step + (more / self.pairs[0].dual)[:, None] * (
            self._gradient - self.slopes
        )
        return [None]

    def advance(self, primal: float, dual: float) -> None:
        """Move the slopes, and pull back any that leave the ball: to stop short would jam."""
        moved = self.slopes + dual * self.slope_step
        self.slopes = moved / np.maximum(row_norms(moved), 1)[:, None]
        self.error = float(self._weights @ np.vecdot(moved - self.slopes, self._vectors))

    def minorant(self, arguments: Sequence[Array]) -> tuple[Array, Sequence[Factor]]:
        return np.vecdot(self.slopes, arguments[0].reshape(self._shape)), [by_group(self.slopes)]


class Inequalities(Element):
    """Rows z <= 0. A row with no limit, or one that cannot change, should be left out."""

    def __init__(self, rows: Map, exact: bool = False) -> None:
        """Rows that are `exact` hold from the start, and so at every iterate."""
        super().__init__([rows])
        self._exact = exact

    def start(self, values: Array, spread: Array | float, cost: float) -> None:
        """Choose slacks of at least `spread`, and multipliers that price them all at `cost`."""
        slack = (
            -values if self._exact else np.maximum(-values, 0) + np.maximum(spread, values.max())
        )
        self.values = values
        self.pairs = [Pair(slack, cost / len(slack) / slack, gives_way=not self._exact)]

    @property
    def multipliers(self) -> Array:
        """One for each row."""
        return self.pairs[0].dual

    def linearise(
        self, weights: Array, compliances: Sequence[Array | float]
    ) -> tuple[Sequence[Factor], list[Square]]:
        self._bend = 1 / (self.pairs[0].slack / self.pairs[0].dual + compliances[0])
        return [None], [Square([1.0], self._bend)]

    def shift(self, shifts: Sequence[Array | float], target: float) -> Array:
        self._excess = self.pairs[0].excess(target)
        self._apart = shifts[0] + self.values + self.pairs[0].slack + self._excess
        return self._apart

    def change(self, changes: Sequence[Array | float]) -> Array:
        self._apart = self._apart + changes[0]
        return self._apart

    def respond(self, more_weight: Array | float, moved: bool) -> Sequence[Array | None]:
        step = self._bend * self._apart
        if moved:
            self.pairs[0].follow(step, self._excess)
        return [step]


class Equalities(Element):
    """Rows z == 0. The Newton system holds them, and gives the step in their multipliers."""

    def __init__(self, rows: Map) -> None:
        super().__init__([rows])
        self.values = self.multipliers = self.step = np.zeros(rows.size)
