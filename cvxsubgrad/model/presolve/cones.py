"""A helper that is one entry of a cone is the function that the cone describes.

ExpCone(a, b, z) gives z = b exp(a / b) or a = b log(z / b), and a power cone z = |a|^p / b^(p - 1).
If the z of exponential cones feed nothing but sum(z) <= b, all of it is b log_sum_exp(a / b) <= 0,
which is finite everywhere.
"""

from typing import cast

import numpy as np

from cvxsubgrad.functions.base import Function
from cvxsubgrad.functions.cones import Cone, Epigraph
from cvxsubgrad.graph.affine import Affine, add
from cvxsubgrad.graph.compiler import take
from cvxsubgrad.graph.rewiring import tidied
from cvxsubgrad.graph.tape import upstream
from cvxsubgrad.linear.arrays import Array, selection
from cvxsubgrad.linear.sparse import row_lengths, triplets
from cvxsubgrad.model.parts import Part
from cvxsubgrad.model.presolve.monotonicity import Monotonicity
from cvxsubgrad.model.presolve.program import DOMAIN, Program

#: Coefficients that agree to this share are one number, computed twice.
SAME = 1e-14


def remove_conic(program: Program, uses: Monotonicity) -> bool:
    """Remove the helpers of one batch of three-dimensional cones."""
    for part, node in program.cones.items():
        if epigraphs := cast(Cone, node.function).epigraphs():
            entries = [tidied(take(node.inputs[0], 3 * np.arange(node.size) + k)) for k in range(3)]
            if any(_remove(program, part, entries, epigraph) for epigraph in epigraphs):
                return True
    return False


def _remove(program: Program, part: Part, entries: list[Affine], epigraph: Epigraph) -> bool:
    node, entry = program.cones[part], entries[epigraph.entry]
    block = program.block(entry)
    columns, rates = block.indices, block.data
    alone = list(entry.blocks) == [program.variable] and (row_lengths(block) == 1).all()
    if not alone or abs(np.sign(rates).sum()) < len(rates):
        return False
    inner = [each for source in upstream(node.inputs) for each in source.inputs]
    side = int(np.sign(rates[0])) * epigraph.side
    uses = Monotonicity(program, ignored=node)
    if not (uses.free(side) & (program.counts([*node.inputs, *inner]) == 1))[columns].all():
        return False
    limits = uses.all_limits(side)
    limits = limits[np.isin(limits.columns, columns)]
    # The cone keeps its entry nonnegative, so a bound that says no more is not needed.
    zero = np.zeros(program.size)
    zero[columns] = -np.inf if epigraph.side < 0 else -entry.offset / np.abs(rates)
    if not (limits.plain & (limits.heights(program) <= zero[limits.columns])).all():
        return False
    program.inequalities.remove(limits.rows)
    del program.cones[part]
    rest = program.without(entry, columns)
    inputs, rises = [entries[place] for place in epigraph.arguments], epigraph.rises
    if epigraph.constants is not None:
        inputs.append(Affine({}, np.array(np.broadcast_to(epigraph.constants, node.size))))
        rises += (0,)
    value = Affine.of(program.apply(epigraph.function, inputs, rises)).scaled(float(epigraph.side))
    *others, b = (entries[place] for place in epigraph.nonnegative)
    for other in others:
        program.inequalities.append(other.scaled(-1.0), DOMAIN)
    shared = _is_one_number(b)
    if shared and epigraph.summed is not None:
        _restate_sum(program, epigraph.summed, inputs[0], b, rest, columns, rates)
    if b.blocks or b.offset.min() < 0:
        program.inequalities.append(
            take(b, np.arange(1 if shared else b.size)).scaled(-1.0), DOMAIN
        )
    value = add([value, rest.scaled(-1.0)]).scaled(1 / rates)
    program.substitute(columns, value, "the functions of their cones")
    return True


def _is_one_number(part: Affine) -> bool:
    return _is_zero(add([part, take(part, np.zeros(part.size, dtype=int)).scaled(-1.0)]), part)


def _is_zero(part: Affine, beside: Affine) -> bool:
    ones = {node: np.ones(node.size) for node in (*part.blocks, *beside.blocks)}
    return bool((part.spread(ones, 1.0) <= SAME * beside.spread(ones, 1.0)).all())


def _restate_sum(
    program: Program,
    summed: Function,
    a: Affine,
    b: Affine,
    rest: Affine,
    columns: Array,
    rates: Array,
) -> None:
    """Restate the one row that holds the helpers, if its other terms are a multiple of b."""
    rows = program.inequalities
    holding = triplets(program.block(rows.value)[:, columns])
    elsewhere = program.counts([*program.terms, *program.uses(), a, b])[columns].any()
    if elsewhere or rest.offset.any() or len(holding.row) != len(columns) or np.ptp(holding.row):
        return
    weights = np.bincount(holding.col, holding.data) / rates
    others = program.without(rows.chosen(holding.row[:1]), columns)
    temperature = take(b, np.zeros(1, dtype=int))
    ones = {node: np.ones(node.size) for node in (*others.blocks, *temperature.blocks)}
    multiple = float(others.spread(ones, 1.0)[0] / temperature.spread(ones, 1.0)[0])
    if not (
        0 < multiple < np.inf and _is_zero(add([others, temperature.scaled(multiple)]), others)
    ):
        return
    logs = Affine({}, np.log(weights / multiple))
    node = program.apply(summed, [a, b, logs], (1, 0, 0), whole=True)
    moved = rest.mapped(selection(np.arange(a.size)[None], a.size, -weights))
    owner = int(rows.owners[holding.row[0]])
    rows.remove(holding.row[:1])
    rows.append(tidied(add([Affine.of(node), add([others, moved]).scaled(1 / multiple)])), owner)
