"""Restates a model with smooth atoms and, as far as it can, one kind of kink: the hinge max(0, z).

The sum of the k largest entries is the least of k t + sum(max(0, z - t)). Each such threshold t is
one more coordinate, after those of x. The maxima of many rows would need too many, and are kept.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsubgrad.graph.affine import Affine, Node, add, as_sparse, stack
from cvxsubgrad.graph.compiler import take
from cvxsubgrad.graph.curvature import curvature_of
from cvxsubgrad.graph.nodes import Data, Nonlinear, Operator, Product, Stored
from cvxsubgrad.graph.rewiring import Renumbered, rewired, written_out
from cvxsubgrad.graph.rules import RULES
from cvxsubgrad.graph.sites import MOST_THRESHOLDS
from cvxsubgrad.graph.tape import upstream
from cvxsubgrad.linear.arrays import Array, selection
from cvxsubgrad.model.parts import Part

_MAXIMUM, _MINIMUM, _ABSOLUTE = RULES[cp.maximum], RULES[cp.minimum], RULES[cp.abs]
_ENTRYWISE = (_MAXIMUM, _MINIMUM, _ABSOLUTE, RULES[cp.norm1])
_EXTREMES = (RULES[cp.max], RULES[cp.min], RULES[cp.norm_inf])
_RANKED = (*_EXTREMES, RULES[cp.sum_largest])
#: Each node costs some calls of NumPy in each step, which for more than this many is the cost.
MOST_NODES = 40


class Hinge(Node):
    """max(0, z). It has a group of entries for each threshold, whose shares add up to `total`."""

    linear = False

    def __init__(
        self, margins: Affine, thresholds: Array | None = None, total: float = 0.0
    ) -> None:
        super().__init__(margins.size, [margins])
        self.thresholds, self.total = thresholds, total


class Maximum(Node):
    """The largest entry of each group in its input."""

    linear = False


@dataclass(frozen=True)
class Lowered:
    """The same maps, in x and the thresholds."""

    outputs: list[Affine]
    variable: Node


def engine_rows(constraints: list[Part]) -> list[Part]:
    """Leave out the domains, which the line search keeps: no slope is finite on their edges."""
    return [
        part
        for part in constraints
        if not (part.origin != "model" and part.kind == "cone")
        and not (part.origin == "domain" and part.affine and not part.presolved)
    ]


def has_barrier(nodes: list[Node]) -> bool:
    """Whether any of these keeps a matrix definite, as the engine itself does not."""
    return any(isinstance(node, Nonlinear) and isinstance(node.atom, cp.log_det) for node in nodes)


def is_smooth(node: Node) -> bool:
    """Whether the node has a curvature that the engine knows."""
    if not isinstance(node, Nonlinear):
        return False
    return curvature_of(node) is not None or isinstance(node.atom, cp.SOC) or _is_form(node)


def _is_form(node: Nonlinear) -> bool:
    return bool(node.rule.partner and node.size == 1 and _is_affine(node.inputs[0]))


def _is_affine(part: Affine) -> bool:
    return all(node.linear for node in upstream([part]))


def _under_smooth(nodes: list[Node]) -> set[Node]:
    """A square or a norm rounds off the kink of `pos`, which is then taken as it is."""
    return set(
        upstream([p for node in nodes if is_smooth(node) and not node.linear for p in node.inputs])
    )


def can_lower(outputs: list[Affine]) -> bool:
    """Return whether every node under these maps is one that the method knows."""
    nodes = upstream(outputs)
    rounded = _under_smooth(nodes)

    def known(node: Node) -> bool:
        if node.linear:
            through = isinstance(node, Product | Stored | Data | Nonlinear)
            return through or (
                isinstance(node, Operator) and node.conic and _is_affine(node.inputs[0])
            )
        if not isinstance(node, Nonlinear) or is_smooth(node):
            return isinstance(node, Nonlinear)
        if node in rounded:
            return node.rule in (_MAXIMUM, _MINIMUM, _ABSOLUTE)
        few = node.rule in _RANKED and node.size <= MOST_THRESHOLDS
        return node.rule in _ENTRYWISE or few or is_by_rows(node)

    return sum(not node.linear for node in nodes) <= MOST_NODES and all(map(known, nodes))


def is_by_rows(node: Node) -> bool:
    """Whether it takes the extremes of too many rows for each to get a threshold."""
    return isinstance(node, Nonlinear) and node.rule in _EXTREMES and node.size > MOST_THRESHOLDS


def lowered(outputs: list[Affine], x: Node) -> Lowered:
    """Return the maps on a tape in which no linear node comes after a nonlinear one."""
    nodes = upstream(outputs)
    rounded = _under_smooth(nodes)
    ranked = [n for n in nodes if isinstance(n, Nonlinear) and n.rule in _RANKED]
    ranked = [node for node in ranked if not is_by_rows(node)]
    starts = np.cumsum([x.size, *(node.size for node in ranked)])
    variable = Node(int(starts[-1]))

    def coordinates(start: int, count: int) -> Affine:
        return Affine(
            {variable: selection(start + np.arange(count), variable.size)}, np.zeros(count)
        )

    def build(node: Node, inputs: list[Affine]) -> Affine:
        if node.linear:
            curved = not all(map(_is_affine, inputs))
            return (
                inputs[0]
                if curved and isinstance(node, Stored)
                else written_out(node, inputs, curved)
            )
        assert isinstance(node, Nonlinear)
        if node in ranked:
            return _ranked(node, inputs[0], coordinates(starts[ranked.index(node)], node.size))
        if is_by_rows(node):
            sign, entries = _signed(node, inputs[0])
            return Affine.of(Maximum(node.size, [entries])).scaled(sign)
        if isinstance(node.atom, cp.SOC):
            return _second_order(node, inputs[0])
        if node.rule in _ENTRYWISE and node not in rounded:
            return _entrywise(node, inputs)
        return Affine.of(node.on(inputs))

    return Lowered(rewired(outputs, {x: Renumbered(variable, np.arange(x.size))}, build), variable)


def _entrywise(node: Nonlinear, inputs: list[Affine]) -> Affine:
    if node.rule not in (_MAXIMUM, _MINIMUM):
        sizes = add([Affine.of(Hinge(inputs[0])).scaled(2.0), inputs[0].scaled(-1.0)])
        return sizes if node.rule is _ABSOLUTE else take(sizes, _grouped(node.size, sizes.size))
    sign = 1.0 if node.rule is _MAXIMUM else -1.0
    *others, highest = (part.scaled(sign) for part in inputs)
    for other in others:
        highest = add([highest, Affine.of(Hinge(add([other, highest.scaled(-1.0)])))])
    return highest.scaled(sign)


def _grouped(groups: int, size: int) -> Array:
    return np.arange(size).reshape(groups, -1)


def _signed(node: Nonlinear, entries: Affine) -> tuple[float, Affine]:
    """Return the sign that makes it a maximum, and the entries that this is taken over."""
    sign = -1.0 if isinstance(node.atom, cp.min) else 1.0
    if isinstance(node.atom, cp.norm_inf):
        both = np.tile(_grouped(node.size, entries.size), 2)
        both[:, both.shape[1] // 2 :] += entries.size
        entries = take(stack([entries, entries.scaled(-1.0)]), both.ravel())
    return sign, entries.scaled(sign)


def _ranked(node: Nonlinear, entries: Affine, thresholds: Affine) -> Affine:
    sign, entries = _signed(node, entries)
    width = entries.size // node.size
    total = float(min(getattr(node.atom, "k", 1), width))
    levels = take(thresholds, np.repeat(np.arange(node.size), width))
    (block,) = thresholds.blocks.values()
    hinge = Hinge(add([entries, levels.scaled(-1.0)]), as_sparse(block, node.size).indices, total)
    excesses = take(Affine.of(hinge), _grouped(node.size, hinge.size))
    return add([thresholds.scaled(total), excesses]).scaled(sign)


def _second_order(node: Nonlinear, entries: Affine) -> Affine:
    places = _grouped(node.size, entries.size)
    atom, vectors = cp.pnorm(cp.Variable(2), 2), take(entries, places[:, 1:].ravel())
    lengths = Nonlinear(RULES[cp.Pnorm], atom, [vectors], [places[:, 1:].shape])
    return add([Affine.of(lengths), take(entries, places[:, 0]).scaled(-1.0)])
