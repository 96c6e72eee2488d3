"""The least of k t + sum(max(L - t, M)) over a free t is sum(M) + sum_largest(L - M, k).

That is the conditional value at risk of Rockafellar and Uryasev. Left in, t must be found to
within the spread of L before any step has a useful curvature.
"""

import math

import cvxpy as cp
import numpy as np

from cvxsubgrad.functions.base import Function
from cvxsubgrad.functions.polyhedral import Maximum, Quantile, SumLargest
from cvxsubgrad.graph.affine import Affine, add
from cvxsubgrad.graph.compiler import take, transform
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.rewiring import block_on, tidied
from cvxsubgrad.linear.arrays import Array, dense
from cvxsubgrad.linear.sparse import csr, row_lengths
from cvxsubgrad.model.presolve.cones import SAME
from cvxsubgrad.model.presolve.monotonicity import MOST_LIMITS, Monotonicity
from cvxsubgrad.model.presolve.program import Program


def remove_threshold(program: Program, uses: Monotonicity) -> bool:
    """Remove one free coordinate that shifts a batch of hinges, and otherwise only has a cost."""
    nodes = program.nodes()
    inner = {each for node in nodes for part in node.inputs for each in part.blocks}
    for node in nodes:
        if not (isinstance(node, Nonlinear) and node.function.is_maximum and len(node.inputs) == 2):
            continue
        if node in inner or node in program.equalities.value.blocks:
            continue
        everywhere = program.counts([*program.uses(), program.equalities.value])
        for place, part in enumerate(node.inputs):
            alone = (program.counts([part]) == everywhere) & (everywhere > MOST_LIMITS)
            if any(
                _remove(program, node, place, int(t))
                for t in np.flatnonzero(alone & ~program.fixed)
            ):
                return True
    return False


def _remove(program: Program, node: Nonlinear, place: int, column: int) -> bool:
    unit, columns = np.eye(1, program.size, column)[0], np.array([column])
    rates = program.block(node.inputs[place]) @ unit
    entries, rest = np.flatnonzero(rates), np.flatnonzero(rates == 0)
    k = _count(program, node, entries, unit) / -rates[entries[0]]
    if not (0 < k < len(entries) and _agree(rates[entries])):
        return False
    shifted, floor = (take(node.inputs[side], entries) for side in (place, 1 - place))
    excess = tidied(add([program.without(shifted, columns), floor.scaled(-1.0)]))
    largest = _of_all(SumLargest(cp.sum_largest(cp.Variable(len(entries)), k)), excess)
    program.rises[largest] = (1,)
    others = None
    if len(rest):
        inputs = [tidied(take(part, rest)) for part in node.inputs]
        others = Affine.of(program.apply(Maximum(), inputs, (1, 1)))

    def restated(part: Affine) -> Affine:
        block = block_on(part, node)
        blocks = {each: own for each, own in part.blocks.items() if each is not node}
        pieces = [program.without(Affine(blocks, part.offset, part.perturbation), columns)]
        if block.nnz:
            weights = block[:, entries] if len(rest) else block
            pieces += [transform(weights, floor), transform(weights[:, :1], Affine.of(largest))]
            pieces += [] if others is None else [transform(block[:, rest], others)]
        return tidied(add(pieces))

    program.terms = [restated(term) for term in program.terms]
    program.inequalities.value = restated(program.inequalities.value)
    value = Affine.of(_of_all(Quantile(k), excess)).scaled(-1 / rates[entries[0]])
    program.substitute(columns, value, "a quantile")
    return True


def _count(program: Program, node: Nonlinear, entries: Array, unit: Array) -> float:
    """The cost of t over that of one hinge, if it is the same wherever either counts; or NaN."""
    ratios = []
    for part in (add(program.terms), program.inequalities.value):
        costs = program.block(part) @ unit
        weights = csr(block_on(part, node)[:, entries])
        rows = np.flatnonzero((costs != 0) | (row_lengths(weights) > 0))
        if len(rows) > MOST_LIMITS:
            return math.nan
        for cost, own in zip(costs[rows], dense(weights[rows]), strict=True):
            ratios.append(cost / own[0] if own[0] > 0 and _agree(own) else math.nan)
    return float(ratios[0]) if ratios and _agree(np.array(ratios)) else math.nan


def _agree(numbers: Array) -> bool:
    return bool(np.ptp(numbers) <= SAME * abs(numbers[0]))


def _of_all(function: Function, part: Affine) -> Nonlinear:
    return Nonlinear(function, [part], [(1, part.size)])
