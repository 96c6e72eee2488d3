"""The data's own norm at a point: a step of length 1 changes the Lagrangian's terms by their size.

It is built from the rows of data under each atom, and from the constraints that have multipliers.
So it does not depend on the coordinates, and a direction that the data hardly sees is long in it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.lengths import least_lengths, units
from cvxsubgrad.certify.point import Point
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.graph.affine import Node, finite
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.sketches import FEW_VARIABLES, Sketch, quadratic_root, sketch_of
from cvxsubgrad.graph.tape import Evaluation, Oracle
from cvxsubgrad.kkt.hessian import Hessian
from cvxsubgrad.linear.arrays import (
    Array,
    Matrix,
    column_norms,
    has_lone_entries,
    root_mean_square,
    scale_columns,
    scale_rows,
    stored_entries,
    top,
)
from cvxsubgrad.linear.maps import DENSE_SHARE, linear_map
from cvxsubgrad.memo import Memo
from cvxsubgrad.model.model import Model

#: Up to this many variables the norm is factored. Beyond, it is known by its products.
LARGEST_FULL = 1_500
#: The dearest rows enter a factor, up to this many coefficients. Leaving one out widens the ball.
MOST_ENTRIES = LARGEST_FULL**2
#: An atom that is flat at the point, or a row whose multiplier is noise, still counts this much.
WEAK = 1e-3
#: An interior-point solver leaves multipliers up to this share of the largest where 0 is meant.
NOISE_IN_MULTIPLIERS = 1e-8
#: A ball that is at most this many times as wide as the true one serves in its place.
LITTLE_WIDER = 100.0
#: Rows drawn from data that a node hides, for each variable, and some spare.
HIDDEN_PER_VARIABLE, SPARE_HIDDEN = 4, 100
#: Products with random signs that estimate |A|'|y|; a factor of 10 is close enough.
PROBES = 3
#: A preconditioner has this share of its diagonal added, since the data may have a null space.
SINGULAR = 1e-14


@dataclass(frozen=True, eq=False)
class _Block:
    """The rows `weight * source`."""

    source: Sketch | Matrix
    weight: float
    #: Gives the products with the Gram matrix, if `source` has only the lengths of the columns.
    gram: Callable[[Array], Array] | None = None

    def gram_times(self, direction: Array) -> Array:
        source = self.source
        if self.gram is not None:
            return self.weight**2 * self.gram(direction)
        if not isinstance(source, Sketch):
            return np.asarray(self.weight**2 * ((source @ direction) @ source))
        return self.weight**2 / source.size * source.rmatvec(source.matvec(direction))

    @cached_property
    def columns(self) -> Array:
        source = self.source
        return self.weight * (
            source.columns if isinstance(source, Sketch) else column_norms(source)
        )

    @property
    def rows(self) -> Matrix:
        return self.weight * (self.source.rows if isinstance(self.source, Sketch) else self.source)

    @property
    def entries(self) -> float:
        """How many coefficients its own rows have; infinite if only a sketch of them is held."""
        if isinstance(source := self.source, Sketch):
            return source.size * source.reach if source.exact else math.inf
        return stored_entries(source) if self.gram is None else math.inf

    @cached_property
    def is_diagonal(self) -> bool:
        if self.gram is not None:
            return False
        if isinstance(self.source, Sketch):
            return self.source.is_diagonal
        return has_lone_entries(self.source)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Block):
            return NotImplemented
        own, theirs = self.source, other.source
        if own is theirs or isinstance(own, Sketch) or isinstance(theirs, Sketch):
            return own is theirs and self.weight == other.weight
        alike = self.weight == other.weight and type(own) is type(theirs)
        return alike and own.shape == theirs.shape and not (own != theirs).sum()


class _Priced(NamedTuple):
    """Constraints with multipliers: those, the rows' linear parts, and their other terms' sizes."""

    prices: Array
    slopes: Matrix
    terms: Array
    values: Array


class DataNorm:
    """The norm for one point and the multipliers of one proof."""

    def __init__(self, point: Point, proof: Proof, least_size: float = 0.0) -> None:
        self._point, self.is_factored = point, len(point.x) <= LARGEST_FULL
        self.memo = Memo()
        model, (rows, prices) = point.model, proof.priced
        on_rows = _on_linear_rows(model, proof)
        used, groups, evaluated = np.flatnonzero(on_rows), [], []
        #: Each evaluation that the Lagrangian adds up, with the weights of its rows.
        self._weighted: list[tuple[Evaluation, Array]] = [
            (term.at, np.ones(1)) for term in point.objective
        ]
        self._weighted *= not proof.certificate.infeasibility
        omitted = []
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
                weights = np.bincount(used, prices[held], rounded.at.oracle.size)
                self._weighted.append((rounded.at, weights))
                if len(kept) < len(used) and not self.is_factored:
                    omitted.append((rounded.at.oracle, _without(weights, used[kept])))
                used, held = used[kept], np.flatnonzero(held)[kept]
                slopes, values = rounded.at.affine_rows(used), rounded.at.values[used]
                groups.append(_Priced(prices[held], slopes, rounded.terms[used], values))
                evaluated.append((rounded.at, used, groups[-1]))
        #: The size of the Lagrangian's terms.
        self.size = max(point.size, least_size, float(model.translation.reduced.gp))
        if proof.certificate.infeasibility:
            self.size = sum(float(g.prices @ (finite(np.abs(g.values)) + g.terms)) for g in groups)
        self.size = self.size or 1.0
        self._blocks: list[_Block] = []
        if not proof.certificate.infeasibility:
            self._blocks += point.memo.get(DataNorm, lambda: list(self._of_objective()), self.size)
        self._raise_noise(groups)
        self._blocks += [_Block(scale_rows(g.slopes, g.prices), 1 / self.size) for g in groups]
        self._blocks += [_of_rows(oracle, weights / self.size) for oracle, weights in omitted]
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
        """The norm if it `is_factored`, else its diagonal. An idle coordinate has the length 1."""
        lengths, model = np.where(self.columns > 0, 1 / self.columns, 1.0), self._point.model
        if not self.is_factored:
            return Metric(lengths)
        rows = (block.rows for block in self._blocks)
        return model.memo.get(Metric, lambda: Metric.of_rows(list(rows), lengths), self._blocks)

    @property
    def is_thin(self) -> bool:
        """Whether its rows are so sparse that a dense factor would be the slow way."""
        size, entries = len(self.columns), sum(block.entries for block in self._blocks)
        if size <= FEW_VARIABLES or entries == math.inf:
            return False
        rows = (
            b.source.size if isinstance(b.source, Sketch) else b.source.shape[0]
            for b in self._blocks
        )
        return entries < DENSE_SHARE * size * sum(rows)

    def approximate_gram(self, is_free: Array) -> Hessian:
        """Return J'J on these coordinates, with only the diagonal of the blocks that are large."""
        squares = np.where(self.columns > 0, self.columns**2, 1.0)
        gram = Hessian(np.where(is_free, SINGULAR * squares, squares) + (self.columns == 0))
        for block in self._blocks:
            if block.entries > MOST_ENTRIES or block.is_diagonal:
                gram.diagonal += block.columns**2
            elif block.entries:
                rows = linear_map(scale_columns(block.rows, 1.0 * is_free).astype(float))
                gram.add(rows, np.ones(rows.shape[0]))
        return gram

    def gram_times(self, direction: Array) -> Array:
        """Return J'Jd, where the norm of d is |Jd|."""
        return np.asarray(sum(block.gram_times(direction) for block in self._blocks), dtype=float)

    @cached_property
    def smooth_terms(self) -> Array:
        """Estimate |A|'|y| over the smooth atoms, whose multipliers y the point itself gives."""
        terms = np.zeros(len(self.columns))
        for at, weights in self._weighted:
            for node, _, seeds in at.pulls(weights):
                if isinstance(node, Nonlinear) and node.function.hinge_form is None:
                    for part, seed in zip(node.inputs, seeds, strict=True):
                        if seed is not None and part.reach and (y := finite(np.abs(seed))).any():
                            norms = _probed(partial(at.gradient_of, part), y)
                            terms += finite(norms) * y.sum() / np.linalg.norm(y)
        return terms

    def _of_objective(self) -> Iterator[_Block]:
        for term in self._point.objective:
            oracle = term.at.oracle
            yield _Block(sketch_of(oracle.output, oracle), _coarse(1 / self.size))
            yield from self._of_atoms(term.at, np.ones(1))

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
                gram = None if self.is_factored else _quadratic_gram(at, node, adjoint)
                yield _Block(root, _coarse(math.sqrt(adjoint.max() / self.size)), gram)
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
            return quadratic_root(at, node, adjoint / adjoint.max(), self.is_factored)
        memo = self._point.model.memo
        return memo.get(
            (quadratic_root, node), lambda: quadratic_root(at, node, np.ones(1), self.is_factored)
        )

    def _of_hidden(self, at: Evaluation, node: Node, adjoint: float) -> _Block:
        """Blocks give their own rows. That takes a pass, so it is done once for each magnitude."""
        size = self.size / adjoint

        def sampled() -> Matrix:
            count = HIDDEN_PER_VARIABLE * len(at.x) * self.is_factored + SPARE_HIDDEN
            rows = node.samples(count, size, at.memories[node])
            assert rows is not None
            return at.pull(node.inputs[0], rows)

        key = (node, round(math.log(size, 100)))
        return _Block(self._point.model.memo.get(key, sampled), _coarse(size**-0.5))


def data_norm(point: Point, proof: Proof, least_size: float) -> DataNorm:
    """Return the norm. A proof is judged several times at one point, so the last one is kept."""
    version = (point, max(least_size, point.size))
    return proof.memo.get(DataNorm, lambda: DataNorm(point, proof, least_size), version)


def _on_linear_rows(model: Model, proof: Proof) -> Array:
    """The multipliers of the linear rows in this model's Q."""
    prices, multipliers = proof.prices(model.rows.general.owners), proof.certificate.multipliers
    if proof.model.rows is model.rows:  # then the rows that nothing owns are known too
        given = (multipliers.inequalities, multipliers.equalities)
        for places, values in zip(model.rows.places, given, strict=True):
            prices[places[: len(values)]] = np.abs(values)
    return prices


def _without(weights: Array, rows: Array) -> Array:
    rest = weights.copy()
    rest[rows] = 0
    return rest


def _of_rows(oracle: Oracle, weights: Array) -> _Block:
    """The linear parts of an oracle's rows, times these weights, without a copy of them."""
    sketch = sketch_of(oracle.output, oracle)
    lengths = _probed(sketch.rmatvec, weights)
    return _Block(lengths[None], 1.0, lambda d: sketch.rmatvec(weights**2 * sketch.matvec(d)))


def _quadratic_gram(at: Evaluation, node: Node, adjoint: Array) -> Callable[[Array], Array] | None:
    """Products with the matrix of a `quad_form`, unless that is diagonal."""
    if all(part.reach <= 1 for part in node.inputs):
        return None
    vector, image = (sketch_of(part, at.oracle) for part in node.inputs)
    weights = np.repeat(adjoint / adjoint.max(), vector.size // node.size)
    sign = math.copysign(1.0, float(at.outputs[node].sum()))
    return lambda d: sign * vector.rmatvec(weights * image.matvec(d))


def _probed(rmatvec: Callable[[Array], Array], weights: Array) -> Array:
    """Estimate the norm of each column of diag(weights) A."""
    rng = np.random.default_rng(0)
    squares = (rmatvec(weights * rng.uniform(-1, 1, len(weights))) ** 2 for _ in range(PROBES))
    return np.asarray(np.sqrt(3 / PROBES * sum(squares)), dtype=float)


def _coarse(weight: float) -> float:
    """Round down to a power of 2, so that nearby points share one factorisation."""
    return math.ldexp(0.5, math.frexp(weight)[1]) if 0 < weight < math.inf else 0.0


def _combined(blocks: list[_Block], size: int) -> Array:
    return np.asarray(np.sqrt(sum((block.columns**2 for block in blocks), np.zeros(size))))
