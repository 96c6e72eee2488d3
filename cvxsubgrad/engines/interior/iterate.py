"""The state of the interior-point method, and the sweeps through its elements."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxsubgrad.engines.interior.blocks import Block, scaled
from cvxsubgrad.engines.interior.elements import (
    Element,
    Equalities,
    Hinges,
    Inequalities,
    Lengths,
    Smooth,
)
from cvxsubgrad.engines.interior.lowering import Hinge, Maximum, engine_rows, lowered
from cvxsubgrad.engines.interior.maps import Jacobian, Map, summed
from cvxsubgrad.engines.interior.maxima import Maxima
from cvxsubgrad.engines.interior.pairs import Pair
from cvxsubgrad.engines.interior.system import System
from cvxsubgrad.geometry.simple_set import SimpleSet
from cvxsubgrad.graph.affine import Affine, Node
from cvxsubgrad.graph.curvature import Factor
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.sketches import quadratic_root
from cvxsubgrad.graph.tape import Oracle, upstream
from cvxsubgrad.linear.arrays import Array, median, selection, stack_rows
from cvxsubgrad.linear.sparse import empty
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.parts import Part

#: A direction that nothing resists is held by this share of the cost over its natural length. That
#: falls with the gap, or the steps would creep along directions that the data hardly sees.
RIDGE = 1e-12
#: Without a factor, a row may grow this many times as stiff as is usual at the start, or conjugate
#: gradients stall. That limit rises by the second factor at each step.
STIFFEST, STIFFENING = 30.0, 1.1


class Sweep:
    """Adds up weights on maps: those on each node, and the slope in x."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.on_nodes: dict[Node, Array] = {}
        self.on_maps: list[tuple[Map, Array]] = []
        self._pulled: dict[Block, Array] = {}

    def add(self, maps: Sequence[Map], seeds: Sequence[Array | None]) -> None:
        """Put these weights on these maps."""
        for part, seed in zip(maps, seeds, strict=True):
            if seed is not None:
                part.curved.pull(seed, self.on_nodes)
                self.on_maps.append((part, seed))

    @cached_property
    def on_blocks(self) -> dict[Block, Array]:
        """The weights on each block of rows, once all are added."""
        weights: dict[Block, Array] = {}
        for part, seed in self.on_maps:
            if part.slopes is not None:
                block, own = part.slopes.block, scaled(part.slopes.scale, seed)
                weights[block] = weights[block] + own if block in weights else own
        return weights

    def slope(self, other: "Sweep | None" = None) -> Array:
        """Return the slope in x, plus that of another sweep. No block is read twice for it."""
        own, added = self.on_blocks, other.on_blocks if other else {}
        for block in own:
            if block not in added and block not in self._pulled:
                self._pulled[block] = block.pulled(own[block])
        kept = (pulled for block, pulled in self._pulled.items() if block not in added)
        products = (b.pulled(own[b] + more if b in own else more) for b, more in added.items())
        return sum(chain(kept, products), np.zeros(self._size))


class Iterate:
    """x with its thresholds, the slacks and the multipliers."""

    def __init__(self, model: Model, guarded: bool) -> None:
        parts = [part for part in engine_rows(model.functional.parts) if part.output.size]
        outputs = [model.objective.output, *(part.output for part in parts)]
        tape = lowered(outputs, model.objective.variable)
        self._variable, self.size = tape.variable, tape.variable.size
        self._shared: dict[Node, Block] = {}
        self.maps: list[Map] = []
        self.objective = self._map(tape.outputs[0])
        nodes = upstream(tape.outputs)
        self._rounded = set(
            upstream([p for n in nodes if isinstance(n, Nonlinear) for p in n.inputs])
        )
        self._nested = set(upstream([p for n in nodes for p in n.inputs] + tape.outputs[1:]))
        self.nodes = {node: self._element(node) for node in nodes if not node.linear}
        self.rows: dict[Part, Inequalities | Equalities] = {
            part: (Equalities if part.kind == "equality" else Inequalities)(self._map(output))
            for part, output in zip(parts, tape.outputs[1:], strict=True)
        }
        q = model.simple_set
        #: Whether it does without any barrier, though there are bounds.
        self.is_unguarded = not guarded and self._atoms_keep(q)
        self.bounds = [] if self.is_unguarded else list(self._bounds(q.lower, q.upper))
        rows = sp.hstack([q.equalities, empty(len(q.targets), self.size - model.size)], "csr")
        #: Those of Q, if it has any.
        self.equalities = (
            [Equalities(self._map(Affine({self._variable: rows}, -q.targets)))]
            if len(q.targets)
            else []
        )
        self.constraints = [*self.rows.values(), *self.bounds, *self.equalities]
        self._held = [
            each
            for each in self.constraints
            if isinstance(each, Equalities) and each.maps[0].slopes
        ]
        held = [each.maps[0].written_out for each in self._held]
        self._system, self.point = (
            System(self.size, stack_rows(held) if held else None),
            np.zeros(self.size),
        )
        self._roots: dict[Node, Block] = {}
        self._gives: dict[Element, float] = {}

    def _map(self, part: Affine) -> Map:
        self.maps.append(Map(part, self._variable, self._shared))
        return self.maps[-1]

    def _element(self, node: Node) -> Element:
        maps = [self._map(part) for part in node.inputs]
        if isinstance(node, Hinge):
            return Hinges(node, maps)
        if isinstance(node, Maximum):
            return Maxima(node, maps)
        assert isinstance(node, Nonlinear)
        is_length = isinstance(node.atom, cp.Pnorm) and node.atom.p == 2
        # A norm ends at 0 if a sum pushes it there, or if it has so few entries that x can.
        may_vanish = (node.size > 1 and node not in self._nested) or maps[0].size <= self.size
        kinked = (
            is_length and may_vanish and node not in self._rounded and not maps[0].curved.blocks
        )
        return Lengths(node, maps) if kinked else Smooth(node, maps)

    def _atoms_keep(self, box: SimpleSet) -> bool:
        """Whether the only limits are x >= 0, where an entropy in f0 pushes x from 0 by itself."""
        if not all(
            isinstance(e, Smooth | Equalities) for e in (*self.nodes.values(), *self.rows.values())
        ):
            return False
        kept = np.zeros(len(box.lower), dtype=bool)
        for node, element in self.nodes.items():
            if isinstance(element, Smooth) and element.repels and node not in self._nested:
                for part in element.positive:
                    if part.slopes and part.slopes.block.is_diagonal and not part.linear.any():
                        kept |= part.slopes.block.column_lengths > 0
        lower = np.where(kept, 0, -np.inf)
        return bool(kept.any() and (box.lower == lower).all() and np.isinf(box.upper).all())

    def _bounds(self, lower: Array, upper: Array) -> Iterator[Inequalities | Equalities]:
        fixed = lower == upper
        for sign, limits, chosen in ((-1, lower, ~fixed), (1, upper, ~fixed), (1, upper, fixed)):
            columns = np.flatnonzero(np.isfinite(limits) & chosen)
            if len(columns):
                rows = Affine({self._variable: selection(columns, self.size)}, -limits[columns])
                own = self._map(rows.scaled(float(sign)))
                yield Equalities(own) if chosen is fixed else Inequalities(own, exact=True)

    @property
    def pairs(self) -> list[Pair]:
        """All slacks with their multipliers."""
        return [pair for each in (*self.nodes.values(), *self.constraints) for pair in each.pairs]

    @property
    def has_corners(self) -> bool:
        """Whether any atom with a kink is taken as it is."""
        return any(isinstance(e, Smooth) and not node.smooth for node, e in self.nodes.items())

    @cached_property
    def has_curved_rows(self) -> bool:
        """Whether any constraint is not affine."""
        return any(rows.maps[0].curved.blocks for rows in self.rows.values())

    def cone_slopes(self) -> dict[int, Array]:
        """At the tip of a second-order cone the point does not tell the slope."""
        return {
            part.start: np.insert(element.slopes, 0, -1.0, axis=1)
            for part, rows in self.rows.items()
            for node in rows.maps[0].curved.blocks
            if part.kind == "cone" and isinstance(element := self.nodes[node], Lengths)
        }

    def place(self, point: Array) -> None:
        """Move x, and nothing else."""
        self.point, products = point, dict[Block, Array]()
        for part in self.maps:
            part.place(point, products)

    def evaluate(self, length: float = 0.0) -> dict[Node, Array]:
        """Return the outputs of the nodes this far along the step."""
        outputs: dict[Node, Array] = {}
        for node, element in self.nodes.items():
            outputs[node] = element.output([m.value(outputs, length) for m in element.maps], length)
        for rows in self.constraints:
            rows.values = rows.maps[0].value(outputs, length)
        return outputs

    def weights(self, first: bool = False, rows: bool = True) -> Sweep:
        """Sweep the Lagrangian backwards. The `first` time, the nodes choose their multipliers."""
        sweep = Sweep(self.size)
        sweep.add([self.objective], [np.ones(1)])
        for each in self.constraints if rows else ():
            sweep.add(each.maps, [each.multipliers])
        for node, element in reversed(self.nodes.items()):
            weights = sweep.on_nodes.setdefault(node, np.zeros(node.size))
            if first:
                element.weigh(weights)
            sweep.add(element.maps, element.pull(weights))
        return sweep

    def factor(self, weights: dict[Node, Array], softest: Array, lazily: bool) -> None:
        """Form and factor the Newton system. `softest` is a cost over each length squared."""
        system, compliances = self._system, dict[Node, Array]()
        jacobians: dict[Node, Jacobian | None] = {}
        system.clear()
        for node, element in self._in_order():
            inputs = [part.jacobian(jacobians) for part in element.maps]
            weight = np.zeros(0) if node is None else weights[node]
            factors, squares = element.linearise(
                weight, [m.compliance(compliances) + self._give(element) for m in element.maps]
            )
            wanted = node in self._feeding or any(square.factors is None for square in squares)
            own = _chained(factors, inputs) if wanted else None
            for square in squares:
                rows = own if square.factors is None else _chained(square.factors, inputs)
                if rows is not None:
                    system.add(rows.block, scaled(np.square(rows.scale), square.weights))
            if isinstance(node, Nonlinear) and node.rule.partner:
                root = self._root(node)
                system.add(root, np.full(root.matrix.shape[0], 2 * abs(weight[0])))
            if node is not None:
                jacobians[node] = own
                if element.compliance is not None:
                    compliances[node] = element.compliance
        system.factor(RIDGE * softest, lazily)

    def _give(self, element: Element) -> float:
        """A proximal term on the rows' multipliers. It moves no solution, and limits stiffness."""
        rows = element.maps[0].slopes
        if not (self._system.iterative and element.pairs and rows) or rows.block.is_diagonal:
            return 0.0
        if element not in self._gives:
            self._gives[element] = median(element.pairs[0].slack / element.pairs[0].dual) / STIFFEST
        self._gives[element] /= STIFFENING
        return self._gives[element]

    @cached_property
    def _feeding(self) -> set[Node]:
        """The nodes whose slopes enter some curvature: all but those in the objective alone."""
        return {node for m in self.maps if m is not self.objective for node in m.curved.blocks}

    @cached_property
    def _unheeded(self) -> set[Element]:
        """Those whose change no prediction needs: all, if they are smooth atoms of f0 alone."""
        plain = all(isinstance(e, Smooth) and not e.corrects for e in self.nodes.values())
        return set(self.nodes.values()) if plain and not self.has_curved_rows else set()

    def _root(self, node: Nonlinear) -> Block:
        if node not in self._roots:
            at = Oracle(Affine.of(node), self._variable).affine_part()
            root = quadratic_root(at, node, np.ones(1), full=True)
            assert root is not None
            self._roots[node] = Block(root)
        return self._roots[node]

    def aim(
        self, sweep: Sweep, target: float, gap: float, rough: bool = False
    ) -> tuple[Array, float]:
        """Set every step, towards products of `target`. Return that of x, and its energy d'Hd.

        The relative `gap` of the last step says how accurate this one must be.
        """
        shifts: dict[Node, Array] = {}
        for node, element in self._in_order():
            shift = element.shift([m.of_nodes(shifts) for m in element.maps], target)
            shifts |= {} if node is None else {node: shift}
        side = -sweep.slope(self._responses(moved=False))
        sizes = np.cumsum([len(each.values) for each in self._held])
        residuals = np.concatenate([np.zeros(0), *(each.values for each in self._held)])
        direction, steps = self._system.solve(side, -residuals, rough, gap)
        for each, step in zip(self._held, np.split(steps, sizes[:-1]), strict=False):
            each.step = step
        self.turn(direction, rough)
        return direction, float(direction @ side + steps @ residuals)

    def turn(self, direction: Array, rough: bool = False) -> None:
        """Set the steps that follow from that of x."""
        products, changes = dict[Block, Array](), dict[Node, Array]()
        idle = [each.maps[0] for each in self._held] if rough else []
        unheeded = self._unheeded if rough else set()
        idle += [part for element in unheeded for part in element.maps]
        for part in self.maps:
            if part not in idle:
                part.aim(direction, products)
        for node, element in self._in_order():
            if element in unheeded:
                continue
            change = element.change([m.rate + m.of_nodes(changes) for m in element.maps])
            changes |= {} if node is None else {node: change}
        self._responses(moved=True)

    def _in_order(self) -> Iterable[tuple[Node | None, Element]]:
        return (
            *self.nodes.items(),
            *((None, rows) for rows in self.constraints if isinstance(rows, Inequalities)),
        )

    def _responses(self, moved: bool) -> Sweep:
        sweep = Sweep(self.size)
        for node, element in reversed(tuple(self._in_order())):
            more = 0.0 if node is None else sweep.on_nodes.get(node, 0.0)
            sweep.add(element.maps, element.respond(more, moved))
        return sweep

    def advance(self, direction: Array, primal: float, dual: float) -> None:
        """Take the step, with these lengths."""
        self.point = self.point + primal * direction
        for part in self.maps:
            part.linear = part.linear + primal * part.rate
        for pair in self.pairs:
            pair.slack = pair.slack + primal * pair.slack_step
            pair.dual = pair.dual + dual * pair.dual_step
        for element in self.nodes.values():
            element.advance(primal, dual)
        for each in self._held:
            each.multipliers = each.multipliers + dual * each.step


def _chained(factors: Sequence[Factor], inputs: Sequence[Jacobian | None]) -> Jacobian | None:
    pairs = zip(factors, inputs, strict=False)
    return summed([own.times(factor) for factor, own in pairs if own and factor is not None])
