"""v >= L_1, ..., v >= L_k means v = max(L_1, ..., L_k), if a lower v is never worse."""

import itertools

import numpy as np

from cvxsubgrad.functions.polyhedral import Maximum
from cvxsubgrad.graph.affine import Affine, stack
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.model.presolve.monotonicity import MOST_LIMITS, Limits, Monotonicity
from cvxsubgrad.model.presolve.program import Program


def remove_limited(program: Program, uses: Monotonicity) -> bool:
    """Remove the helpers that feed no other helper's limit. Those come in a later round."""
    # A level that is in every row would make all the helpers wait for it, so it comes last.
    rare = program.counts([program.inequalities.value, *program.uses()]) <= 2 * MOST_LIMITS
    for allowed, side in itertools.product((rare, ~rare), (1, -1)):
        found = uses.limits(side)
        found = found[(allowed & ~uses.capped(side))[found.columns]]
        if not len(found.rows):
            continue
        feeding = program.inside(program.inequalities.value, found.rows)
        (row, column, rate), own = uses.entries, np.zeros(len(program.inequalities.owners), bool)
        own[found.rows] = True
        feeding[column[own[row] & (side * rate > 0)]] = True
        found = found[~feeding[found.columns]]
        if len(found.rows):
            columns, values = _maxima(program, found.tightest(program))
            program.inequalities.remove(found.rows)
            program.substitute(columns, values.scaled(float(side)), "the tightest of their limits")
            return True
    return False


def _maxima(program: Program, limits: Limits) -> tuple[Array, Affine]:
    """One node for all helpers with the same number of limits."""
    starts = np.flatnonzero(np.diff(limits.columns, prepend=-1))
    columns, counts = limits.columns[starts], np.diff(starts, append=len(limits.columns))
    order, values = [], []
    for count in np.flatnonzero(np.bincount(counts)):
        own = counts == count
        pieces = [limits[starts[own] + place] for place in range(count)]
        inputs = [piece.values(program) for piece in pieces]
        if count > 1:
            node = program.apply(Maximum(), inputs, (1,) * count)
            program.floors[node] = pieces[-1].heights(program)
        order.append(columns[own])
        values.append(Affine.of(node) if count > 1 else inputs[0])
    return np.concatenate(order), stack(values)
