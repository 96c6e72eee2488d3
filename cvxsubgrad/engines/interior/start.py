"""A first iterate that is well inside its bounds, with slacks and multipliers of the right size."""

import math
from collections.abc import Sequence

import numpy as np

from cvxsubgrad.engines.interior.elements import Equalities, Inequalities, Smooth, balancing
from cvxsubgrad.engines.interior.iterate import Iterate
from cvxsubgrad.engines.interior.lowering import Hinge
from cvxsubgrad.engines.interior.maps import Map
from cvxsubgrad.geometry.simple_set import SimpleSet
from cvxsubgrad.graph.affine import Node
from cvxsubgrad.linear.arrays import Array, median, root_mean_square

#: A start moves off a kink by up to this share of its natural lengths.
NUDGE = 1e-2
#: A kink is first rounded over at least this share of how far its argument may move. A penalty
#: starts on its kinks, and a narrow barrier there would cut every step short.
WIDTH = 0.5


def lengths_at(iterate: Iterate, box: SimpleSet, x: Array) -> Array:
    """How far each coordinate should move for all to matter: to the equalities, or to the data."""
    iterate.place(np.pad(x, (0, iterate.size - len(x))))
    equalities = [
        rows.maps[0]
        for rows in (*iterate.rows.values(), *iterate.equalities)
        if isinstance(rows, Equalities)
    ]
    bounds = [rows.maps[0] for rows in iterate.bounds]
    others = [part for part in iterate.maps if part not in (*bounds, iterate.objective)]
    lengths = _longest(equalities, iterate.size, together=1.0)
    lengths *= max([1.0, *(_shortfall(part, lengths) for part in equalities)])
    lengths = np.where(lengths > 0, lengths, _longest(others, iterate.size, together=0.5))
    for element in iterate.nodes.values():
        if isinstance(element, Smooth) and element.is_unitless:
            # Under exp, a start that is hundreds of units inside a bound would never come back.
            most = _longest(element.maps, iterate.size, together=0.5, least=1.0)
            lengths = np.where((most > 0) & ((lengths == 0) | (lengths > most)), most, lengths)
    lengths = np.maximum(lengths, np.abs(iterate.point) / 10)
    known = lengths[lengths > 0]
    lengths[lengths == 0] = median(known) if len(known) else 1.0
    widths = np.where(box.upper > box.lower, box.upper - box.lower, np.inf)
    lengths[: len(x)] = np.minimum(lengths[: len(x)], widths / 2)
    return lengths


def _longest(maps: Sequence[Map], size: int, together: float, least: float = 0.0) -> Array:
    """The effects of n coordinates add up like n to the power `together`.

    The entries of each map count as being at least `least` large.
    """
    lengths = np.zeros(size)
    for part in maps:
        if part.slopes is not None and _typical(part.slopes.scale):
            scale, block = part.slopes
            columns = block.column_lengths
            count = 1 if block.is_diagonal else np.count_nonzero(columns) ** together
            typical = max(root_mean_square(part.linear / scale), least / _typical(scale))
            typical *= part.size**0.5
            lengths = np.maximum(lengths, np.where(columns > 0, typical / columns / count, 0))
    return lengths


def _shortfall(part: Map, lengths: Array) -> float:
    """By what factor these lengths fall short of some row. A larger row beside it may hide it."""
    if part.slopes is None or part.size == 1:
        return 0.0
    scale, block = part.slopes
    reaches = np.abs(scale) * np.sqrt(block.across(lengths**2) * np.count_nonzero(lengths))
    return float(np.max(np.abs(part.linear) / reaches, where=reaches > 0, initial=0))


def begin(iterate: Iterate, box: SimpleSet, x: Array, lengths: Array) -> float:
    """Set the whole state from x. Return a change of the objective that counts as large."""
    margins = np.where(box.upper > box.lower, lengths[: len(x)], 0)
    inside = np.clip(x, box.lower + margins, box.upper - margins)
    if iterate.has_corners:  # an atom that is taken as it is must not start on its kink
        inside = inside + NUDGE * margins * np.random.default_rng(0).uniform(-1, 1, len(x))
    iterate.place(np.pad(inside, (0, iterate.size - len(x))))
    outputs: dict[Node, Array] = {}
    for node, element in iterate.nodes.items():
        if isinstance(node, Hinge) and node.thresholds is not None:
            point = iterate.point.copy()
            point[node.thresholds] += balancing(element.maps[0].value(outputs), node)
            iterate.place(point)
        arguments = [part.value(outputs) for part in element.maps]
        outputs[node] = element.begin(arguments, WIDTH * _reach(element.maps[0], lengths))
    by_slope = np.linalg.norm(iterate.weights(first=True, rows=False).slope() * lengths)
    cost = float(max(_spread(iterate.objective, outputs, lengths)[0], by_slope)) or 1.0
    for rows in iterate.constraints:
        rows.values = rows.maps[0].value(outputs)
        if isinstance(rows, Inequalities):
            spread = _spread(rows.maps[0], outputs, lengths)
            rows.start(rows.values, np.where(spread > 0, spread, 1.0), cost)
    iterate.weights(first=True)
    return cost


def _reach(part: Map, lengths: Array) -> float:
    """How far a typical entry of the linear part may move. That takes no pass over the data."""
    if part.slopes is None:
        return 0.0
    scale, block = part.slopes
    moves = float(np.linalg.norm(block.column_lengths * lengths))
    return _typical(scale) * moves / math.sqrt(part.size)


def _typical(scale: Array | float) -> float:
    return root_mean_square(np.atleast_1d(scale))


def _spread(part: Map, outputs: dict[Node, Array], lengths: Array) -> Array:
    """How far each entry may be expected to move."""
    spread = part.curved.spread({node: np.abs(outputs[node]) for node in part.curved.blocks})
    if part.slopes is None:
        return spread
    return np.asarray(
        spread + np.abs(part.slopes.scale) * part.slopes.block.across(lengths**2) ** 0.5
    )
