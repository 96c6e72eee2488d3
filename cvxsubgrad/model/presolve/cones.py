"""A helper that is one entry of a cone is the function that the cone describes.

ExpCone(a, b, z) gives z = b exp(a / b) or a = b log(z / b), and a power cone z = |a|^p / b^(p - 1).
If the z of exponential cones feed nothing but sum(z) <= b, all of it is b log_sum_exp(a / b) <= 0,
which is finite everywhere.
"""

from typing import cast

import cvxpy as cp
import numpy as np

from cvxsubgrad.cvxpy_internals import POWER_CONES, value_of
from cvxsubgrad.graph.affine import Affine, add
from cvxsubgrad.graph.compiler import take
from cvxsubgrad.graph.perspectives import EXPONENTIAL, POWER, RELATIVE_ENTROPY, SOFT_MAXIMUM
from cvxsubgrad.graph.rewiring import tidied
from cvxsubgrad.graph.tape import upstream
from cvxsubgrad.linear.arrays import Array, dense, selection
from cvxsubgrad.linear.sparse import row_lengths, triplets
from cvxsubgrad.model.parts import Part
from cvxsubgrad.model.presolve.monotonicity import Monotonicity
from cvxsubgrad.model.presolve.program import DOMAIN, Program

#: Coefficients that agree to this share are one number, computed twice.
SAME = 1e-14


def remove_conic(program: Program, uses: Monotonicity) -> bool:
    """Remove the helpers of one batch of three-dimensional cones."""
    for part, node in program.cones.items():
        if isinstance(node.atom, (cp.ExpCone, *POWER_CONES)):
            entries = [tidied(take(node.inputs[0], 3 * np.arange(node.size) + k)) for k in range(3)]
            places = (2, 0) if isinstance(node.atom, cp.ExpCone) else (0, 1)
            if any(_remove(program, part, entries, place) for place in places):
                return True
    return False


def _remove(program: Program, part: Part, entries: list[Affine], place: int) -> bool:
    node, entry = program.cones[part], entries[place]
    block = program.block(entry)
    columns, rates = block.indices, block.data
    alone = list(entry.blocks) == [program.variable] and (row_lengths(block) == 1).all()
    if not alone or abs(np.sign(rates).sum()) < len(rates):
        return False
    inner = [each for source in upstream(node.inputs) for each in source.inputs]
    # Every entry but the exponent gains from rising.
    exponent = isinstance(node.atom, cp.ExpCone) and place == 0
    side, uses = (
        int(np.sign(rates[0])) * (-1 if exponent else 1),
        Monotonicity(program, ignored=node),
    )
    if not (uses.free(side) & (program.counts([*node.inputs, *inner]) == 1))[columns].all():
        return False
    limits = uses.all_limits(side)
    limits = limits[np.isin(limits.columns, columns)]
    # The cone keeps its entry nonnegative, so a bound that says no more is not needed.
    zero = np.zeros(program.size)
    zero[columns] = -np.inf if exponent else -entry.offset / np.abs(rates)
    if not (limits.plain & (limits.heights(program) <= zero[limits.columns])).all():
        return False
    program.inequalities.remove(limits.rows)
    del program.cones[part]
    rest = program.without(entry, columns)
    if exponent:
        a, b = entries[2], entries[1]
        value = Affine.of(program.apply(RELATIVE_ENTROPY, [b, a], (0, -1))).scaled(-1.0)
        program.inequalities.append(a.scaled(-1.0), DOMAIN)
    elif isinstance(node.atom, cp.ExpCone):
        a, b = entries[:2]
        value = Affine.of(program.apply(EXPONENTIAL, [a, b], (1, 0)))
    else:
        a, b, alpha = (
            entries[2],
            entries[1 - place],
            dense(value_of(cast(cp.PowCone3D, node.atom).alpha)).ravel("F"),
        )
        powers = Affine({}, 1 / np.broadcast_to(1 - alpha if place else alpha, node.size))
        value = Affine.of(program.apply(POWER, [a, b, powers], (0, 0, 0)))
    shared = _is_one_number(b)
    if shared and place == 2:
        _sum_to_soft_maximum(program, a, b, rest, columns, rates)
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


def _sum_to_soft_maximum(
    program: Program, a: Affine, b: Affine, rest: Affine, columns: Array, rates: Array
) -> None:
    """Restate the one row that holds the helpers, if its other terms are a multiple of b."""
    rows = program.inequalities
    holding = triplets(program.block(rows.value)[:, columns])
    elsewhere = program.counts([*program.terms, *program.uses(), a, b])[columns].any()
    if elsewhere or rest.offset.any() or len(holding.row) != len(columns) or np.ptp(holding.row):
        return
    weights = np.bincount(holding.col, holding.data) / rates
    others = program.without(rows.chosen(holding.row[:1]), columns)
    heat = take(b, np.zeros(1, dtype=int))
    ones = {node: np.ones(node.size) for node in (*others.blocks, *heat.blocks)}
    multiple = float(others.spread(ones, 1.0)[0] / heat.spread(ones, 1.0)[0])
    if not (0 < multiple < np.inf and _is_zero(add([others, heat.scaled(multiple)]), others)):
        return
    logs = Affine({}, np.log(weights / multiple))
    node = program.apply(SOFT_MAXIMUM, [a, b, logs], (1, 0, 0), whole=True)
    moved = rest.mapped(selection(np.arange(a.size)[None], a.size, -weights))
    owner = int(rows.owners[holding.row[0]])
    rows.remove(holding.row[:1])
    rows.append(tidied(add([Affine.of(node), add([others, moved]).scaled(1 / multiple)])), owner)
