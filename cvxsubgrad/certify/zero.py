"""The one floor of the gap: for a value that is 0 as far as the data can tell."""

from collections.abc import Sequence

import numpy as np

from cvxsubgrad.certify.lengths import units
from cvxsubgrad.certify.point import Point
from cvxsubgrad.graph.affine import Affine, Node, finite
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.rounding import carried, sensitivity, terms_of
from cvxsubgrad.graph.tape import Evaluation
from cvxsubgrad.linear.arrays import EPS, Array
from cvxsubgrad.model.parts import Part

#: A solve that is exact but for rounding leaves a residual of up to this share of its terms.
NOISE = 64 * EPS
#: An atom such as exp only tends to 0. It has got there at this power of the share.
VANISHED = 1.5


def zero_floor(point: Point, share: float) -> float:
    """Return the gap that is allowed because the value is 0, or else 0.

    The value is 0 if it becomes so when every entry of every affine map is dropped that is within
    rounding, or within this share of the data's size. No slope enters, so a large penalty or the
    edge of a domain cannot pass for an exact fit.
    """
    return point.memo.get((zero_floor, share), lambda: _floor(point, share))


def _floor(point: Point, share: float) -> float:
    # A necessary condition comes first, since it needs no pass over the data.
    rounding = point.rounding * NOISE / point.f0.at.precision
    if not abs(point.value) <= 4 * rounding + 2 * share * (point.size + _largest_at_one(point)):
        return 0.0
    terms, x = [term.at for term in point.objective], np.abs(point.x)
    unit = units(point.model)
    # A coordinate gives way by no more than itself, or a large cost at 0 would hide all else.
    x_sizes = NOISE * x + np.minimum(share * unit, x)
    value, slack = np.sum([_flushed(at, x_sizes, share) for at in terms], axis=0)
    if not abs(value) <= slack:
        return 0.0
    # The bound may fall short by what the smallest term could hide, whatever the others could.
    parts = point.model.f0_parts + point.model.psi_parts
    sizes = [_resolution(part, point.x, unit, share) for part in parts if part.output.reach]
    return abs(point.value) + point.rounding + min(filter(None, sizes), default=0.0)


def _largest_at_one(point: Point) -> float:
    """What the objective comes to with every coordinate at 1, if nothing in it cancels."""
    sizes = (_uncancelled(term.at, np.ones(len(point.x)), 1.0) for term in point.objective)
    return point.model.memo.get(_largest_at_one, lambda: sum(sizes))


def _flushed(at: Evaluation, x_sizes: Array, share: float) -> tuple[float, float]:
    """Return the value with its small entries dropped, and how small it must be to be dropped."""

    def of_node(node: Node, inputs: Sequence[Array]) -> Array:
        terms = terms_of(at, node)
        if not isinstance(node, Nonlinear):
            moves = finite(node.spread(inputs, at.memories[node])) + node.hidden_error(
                at.memories[node]
            )
            return np.asarray(np.minimum(moves + share * terms + share**VANISHED, share))
        has_unit = node.forward(*[np.zeros(len(part)) for part in inputs])[0] != 0
        return np.asarray(NOISE * terms + share * np.minimum(terms, 1) + has_unit * share**VANISHED)

    sizes, values = carried(at, x_sizes, NOISE, of_node), dict(at.outputs)

    def dropped(part: Affine) -> Array:
        entries = part.evaluate(values).astype(float)
        return np.where(np.abs(entries) <= part.spread(sizes, NOISE), 0, entries)

    for node in at.oracle.curved_nodes:
        if node.linear or isinstance(node, Nonlinear):
            values[node] = node.forward(*map(dropped, node.inputs))[0]
    output = at.oracle.output
    return float(output.evaluate(values)[0]), float(output.spread(sizes, NOISE)[0])


def _resolution(term: Part, x: Array, unit: Array, share: float) -> float:
    """This share of what a term comes to when nothing in it cancels, plus its rounding."""
    at = term.oracle(x)
    rounding = sensitivity(at, NOISE * np.abs(x), NOISE, NOISE)[0]
    return float(share * _uncancelled(at, unit, 0.0) + rounding)


def _uncancelled(at: Evaluation, x_sizes: Array, least: float) -> float:
    def of_node(node: Node, inputs: Sequence[Array]) -> Array:
        if not isinstance(node, Nonlinear) or node.steep:
            return np.ones(node.size)
        # With the signs either way, since an atom such as `minimum` is flat on one side.
        values = [node.forward(*[side * part for part in inputs])[0] for side in (1, -1)]
        return np.maximum(finite(np.abs(values).max(axis=0)), least)

    return float(at.oracle.output.spread(carried(at, x_sizes, 0.0, of_node))[0])
