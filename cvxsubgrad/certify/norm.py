"""The data's own norm at a point: a step of length 1 changes the Lagrangian's terms by their size.

It is built from the rows of data under each atom, and from the constraints that have multipliers.
So it does not depend on the coordinates, and a direction that the data hardly sees is long in it.
"""

import math
import weakref
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.lengths import least_lengths, units
from cvxsubgrad.certify.point import Point
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.graph.affine import Node, finite
from cvxsubgrad.graph.sketches import FEW_VARIABLES, Sketch, quadratic_root, sketch_of
from cvxsubgrad.graph.tape import Evaluation
from cvxsubgrad.linear.arrays import (
    Array,
    Matrix,
    column_norms,
    has_lone_entries,
    root_mean_square,
    scale_rows,
    top,
)
from cvxsubgrad.linear.sparse import is_sparse
from cvxsubgrad.model.model import Model

#: Beyond this many variables the norm is diagonal: a full one would take n^2 memory.
LARGEST_FULL = 1_500
#: The dearest rows enter, up to this many coefficients. Leaving one out only widens the ball.
MOST_ENTRIES = LARGEST_FULL**2
#: An atom that is flat at the point, or a row whose multiplier is noise, still counts this much.
WEAK = 1e-3
#: An interior-point solver leaves multipliers up to this share of the largest where 0 is meant.
NOISE_IN_MULTIPLIERS = 1e-8
#: A ball that is at most this many times as wide as the true one serves in its place.
LITTLE_WIDER = 100.0
#: Rows drawn from data that a node hides, for each variable, and some spare.
HIDDEN_PER_VARIABLE, SPARE_HIDDEN = 4, 100


@dataclass(frozen=True)
class _Block:
    """The rows `weight * source`."""

    source: Sketch | Matrix
    weight: float

    @cached_property
    def columns(self) -> Array:
        source = self.source
        return self.weight * (
            source.columns if isinstance(source, Sketch) else column_norms(source)
        )

    @property
    def rows(self) -> Matrix:
        return self.weight * (self.source.rows if isinstance(self.source, Sketch) else self.source)

    @cached_property
    def is_diagonal(self) -> bool:
        if isinstance(self.source, Sketch):
            return self.source.is_diagonal
        return has_lone_entries(self.source)

    def equals(self, other: "_Block") -> bool:
        own, theirs = self.source, other.source
        if own is theirs or isinstance(own, Sketch) or isinstance(theirs, Sketch):
            return own is theirs and self.weight == other.weight
        alike = self.weight == other.weight and type(own) is type(theirs)
        return alike and own.shape == theirs.shape and not (own != theirs).sum()


# What was costly to compute, with what it was computed from.
_FACTORED: weakref.WeakKeyDictionary[Model, tuple[list[_Block], Metric]] = (
    weakref.WeakKeyDictionary()
)
_ROWS: weakref.WeakKeyDictionary[Model, dict[Hashable, Matrix | None]] = weakref.WeakKeyDictionary()
_OF_OBJECTIVE: weakref.WeakKeyDictionary[Point, tuple[float, list[_Block]]] = (
    weakref.WeakKeyDictionary()
)
_LAST: weakref.WeakKeyDictionary[Proof, tuple[object, "DataNorm"]] = weakref.WeakKeyDictionary()


class _Priced(NamedTuple):
    """Constraints with multipliers: those, the rows' linear parts, and their other terms' sizes."""

    prices: Array
    slopes: Matrix
    terms: Array
    values: Array


class DataNorm:
    """The norm for one point and the multipliers of one proof."""

    def __init__(self, point: Point, proof: Proof, least_size: float = 0.0) -> None:
        self._point, self._full = point, len(point.x) <= LARGEST_FULL
        model, (rows, prices) = point.model, proof.priced
        on_rows = _on_linear_rows(model, proof)
        used, groups, evaluated = np.flatnonzero(on_rows), [], []
        if len(used):
            slopes = model.rows.general.chosen(used)
            groups.append(_Priced(on_rows[used], slopes, 0.0 * used, point.residuals[used]))
        for stacked, rounded in (
            (model.functional, point.functional),
            (model.curved, point.curved),
        ):
            used, held = stacked.places(rows)
            if len(used):
                width = min(stacked.oracle.output.reach, model.size)
                kept = np.sort(top(prices[held], int(MOST_ENTRIES / max(width, 1)) + 1))
                used, held = used[kept], np.flatnonzero(held)[kept]
                slopes, values = rounded.at.affine_rows(used), rounded.at.values[used]
                groups.append(_Priced(prices[held], slopes, rounded.terms[used], values))
                evaluated.append((rounded.at, used, groups[-1]))
        #: The size of the Lagrangian's terms.
        self.size = max(point.size, least_size, float(model.translation.reduced.gp))
        if proof.certificate.infeasibility:
            self.size = sum(float(g.prices @ (finite(np.abs(g.values)) + g.terms)) for g in groups)
        self.size = self.size or 1.0
        self._blocks = [] if proof.certificate.infeasibility else list(self._of_objective())
        self._raise_noise(groups)
        self._blocks += [_Block(self._rows_of(group), 1 / self.size) for group in groups]
        for at, used, group in evaluated:
            if not at.oracle.linear:
                self._blocks += self._of_atoms(at, np.bincount(used, group.prices, at.oracle.size))
        #: The length of each coordinate's unit vector.
        self.columns = _combined(self._blocks, len(point.x))

    @cached_property
    def wider(self) -> Metric:
        """A norm with a larger ball that costs nothing: that of the penalties on single entries."""
        diagonal = [block for block in self._blocks if block.is_diagonal]
        return Metric(1 / _combined(diagonal, len(self.columns)))

    @property
    def wider_will_do(self) -> bool:
        """Whether that ball is not much larger, and a factorisation would be costly."""
        many = len(self.columns) > FEW_VARIABLES
        return many and bool((self.wider.units * self.columns <= LITTLE_WIDER).all())

    @cached_property
    def metric(self) -> Metric:
        """The norm itself. A coordinate that nothing depends on gets the length 1."""
        lengths, model = np.where(self.columns > 0, 1 / self.columns, 1.0), self._point.model
        if not self._full:
            return Metric(lengths)
        if model not in _FACTORED or not _same(_FACTORED[model][0], self._blocks):
            rows = [block.rows for block in self._blocks]
            _FACTORED[model] = (self._blocks, Metric.of_rows(rows, lengths))
        return _FACTORED[model][1]

    def _rows_of(self, group: _Priced) -> Matrix:
        """A diagonal norm needs only the lengths of the columns, so dense rows are not copied."""
        rows, prices = group.slopes, group.prices
        if self._full or is_sparse(rows):
            return scale_rows(rows, prices)
        return np.asarray(np.sqrt(np.einsum("ij,ij,i->j", rows, rows, prices * prices))[None])

    def _of_objective(self) -> list[_Block]:
        point = self._point
        if point not in _OF_OBJECTIVE or _OF_OBJECTIVE[point][0] != self.size:
            blocks = []
            for term in point.objective:
                oracle = term.at.oracle
                blocks.append(_Block(sketch_of(oracle.output, oracle), _coarse(1 / self.size)))
                blocks += self._of_atoms(term.at, np.ones(1))
            _OF_OBJECTIVE[point] = (self.size, blocks)
        return _OF_OBJECTIVE[point][1]

    def _raise_noise(self, groups: list[_Priced]) -> None:
        """A multiplier that is only noise would make its row's direction endless."""
        prices = np.concatenate([np.zeros(0), *(group.prices for group in groups)])
        if len(prices) != 1 and prices.min(initial=np.inf) > WEAK**2 * prices.max(initial=0):
            return
        point = self._point

        def scales_at(lengths: Array) -> list[Array]:
            return [g.terms + finite(np.abs(g.values)) + abs(g.slopes) @ lengths for g in groups]

        limits = least_lengths(point.model, point.x), np.maximum(np.abs(point.x), 1)
        low, high = (prices * np.concatenate(scales_at(lengths)) for lengths in limits)
        if low.min() >= NOISE_IN_MULTIPLIERS * max(high.max(), self.size):
            return
        scales = scales_at(lengths := np.maximum(point.lengths, units(point.model)))
        largest = float(np.max(prices * np.concatenate(scales)))
        pull = float(_combined(self._blocks, len(lengths)) @ lengths)
        largest = max(largest, self.size * min(pull, 1.0))
        for group, scale in zip(groups, scales, strict=True):
            noise = (group.prices * scale < NOISE_IN_MULTIPLIERS * largest) & (scale > 0)
            group.prices[noise] = WEAK * largest / scale[noise]

    def _of_atoms(self, at: Evaluation, weights: Array) -> Iterator[_Block]:
        """An argument may move by its own size, or by enough to matter if that is more."""
        for node, adjoint, seeds in at.pulls(weights):
            adjoint = finite(np.abs(adjoint))
            if not adjoint.any():
                continue
            if node.extent is not None:
                yield self._of_hidden(at, node, float(adjoint[0]))
                continue
            if (root := self._root(at, node, adjoint)) is not None:
                yield _Block(root, _coarse(math.sqrt(adjoint.max() / self.size)))
                continue
            to_matter = self.size / adjoint.sum()
            for part, argument, seed in zip(node.inputs, at.inputs_of(node), seeds, strict=True):
                if seed is None or not part.reach:
                    continue
                sketch = sketch_of(part, at.oracle)
                source: Sketch | Matrix = sketch
                if sketch.short and adjoint.all() and np.ptp(adjoint) and part.size == node.size:
                    # A penalty's weights may stand for the units of its entries.
                    shares = adjoint / adjoint.mean()
                    source, argument = scale_rows(sketch.rows, shares), argument * shares
                own = root_mean_square(argument)
                if_flat = max(own, to_matter, math.sqrt(to_matter)) / WEAK
                length = max(own, min(self.size / finite(np.abs(seed)).sum(), if_flat))
                yield _Block(source, _coarse(1 / (length or to_matter)))

    def _root(self, at: Evaluation, node: Node, adjoint: Array) -> Matrix | None:
        if node.size > 1:
            return quadratic_root(at, node, adjoint / adjoint.max(), self._full)
        kept = _ROWS.setdefault(self._point.model, {})
        if node not in kept:
            kept[node] = quadratic_root(at, node, np.ones(1), self._full)
        return kept[node]

    def _of_hidden(self, at: Evaluation, node: Node, adjoint: float) -> _Block:
        """Blocks give their own rows. That takes a pass, so it is done once for each magnitude."""
        kept, size = _ROWS.setdefault(self._point.model, {}), self.size / adjoint
        key = (node, round(math.log(size, 100)))
        if key not in kept:
            count = HIDDEN_PER_VARIABLE * len(at.x) * self._full + SPARE_HIDDEN
            rows = node.samples(count, size, at.memories[node])
            assert rows is not None
            kept[key] = at.pull(node.inputs[0], rows)
        return _Block(cast(Matrix, kept[key]), _coarse(size**-0.5))


def data_norm(point: Point, proof: Proof, least_size: float) -> DataNorm:
    """Return the norm. A proof is judged several times at one point, so the last one is kept."""
    given = (point, max(least_size, point.size))
    if proof not in _LAST or _LAST[proof][0] != given:
        _LAST[proof] = (given, DataNorm(point, proof, least_size))
    return _LAST[proof][1]


def _on_linear_rows(model: Model, proof: Proof) -> Array:
    """The multipliers of the linear rows in this model's Q."""
    prices, multipliers = proof.prices(model.rows.general.owners), proof.certificate.multipliers
    if proof.model.rows is model.rows:  # then the rows that nothing owns are known too
        given = (multipliers.inequalities, multipliers.equalities)
        for places, values in zip(model.rows.places, given, strict=True):
            prices[places[: len(values)]] = np.abs(values)
    return prices


def _coarse(weight: float) -> float:
    """Round down to a power of 2, so that nearby points share one factorisation."""
    return math.ldexp(0.5, math.frexp(weight)[1]) if 0 < weight < math.inf else 0.0


def _combined(blocks: list[_Block], size: int) -> Array:
    return np.asarray(np.sqrt(sum((block.columns**2 for block in blocks), np.zeros(size))))


def _same(first: list[_Block], second: list[_Block]) -> bool:
    return len(first) == len(second) and all(map(_Block.equals, first, second))
