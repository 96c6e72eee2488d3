"""u_t >= u_(t-1) + L_t and u_t >= f_t mean u = c + cummax(f - c), with c the running sum of L.

That is a drawdown, a queue or a backlog. The running maximum starts from 0, for u_1 >= L_1.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from cvxsubgrad.functions.base import Evaluated, Function
from cvxsubgrad.graph.affine import Affine, add
from cvxsubgrad.graph.compiler import take
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.scans import RunningMaximum, RunningSum
from cvxsubgrad.linear.arrays import EPS, Array, selection
from cvxsubgrad.linear.sparse import csr
from cvxsubgrad.model.presolve.monotonicity import Limits, Monotonicity
from cvxsubgrad.model.presolve.program import Program

#: A shorter chain is undone link by link, as limits.
SHORTEST_CHAIN = 4


def remove_recurrences(program: Program, uses: Monotonicity) -> bool:
    """Remove the longest chains of helpers, each of which is the limit of the next."""
    for side in (1, -1):
        found = uses.limits(side)
        links = found[~found.plain]
        links = links[(np.bincount(links.columns, minlength=program.size) == 1)[links.columns]]
        if len(links.rows) < SHORTEST_CHAIN:
            continue
        links = links[~program.inside(program.inequalities.value, links.rows)[links.columns]]
        chains = _longest_chains(program, uses, links)
        if chains.shape[1] >= SHORTEST_CHAIN:
            links = links[chains.ravel()]
            own = found[program.marked(links.columns)[found.columns]]
            values = _solved(program, links, own[own.plain].tightest(program), chains.shape)
            value, afterwards = (each.scaled(float(side)) for each in values)
            program.inequalities.remove(own.rows)
            program.substitute(links.columns, value, "running maxima", afterwards)
            return True
    return False


def _longest_chains(program: Program, uses: Monotonicity, links: Limits) -> Array:
    """Return places in `links`, a chain to a row. There are none if helpers branch or decay."""
    none, count = np.zeros((0, 0), dtype=int), len(links.rows)
    by_row, by_column = np.full(len(program.inequalities.owners), -1), np.full(program.size, -1)
    by_row[links.rows] = by_column[links.columns] = np.arange(count)
    later, earlier = by_row[uses.entries.row], by_column[uses.entries.col]
    at = np.flatnonzero((later >= 0) & (earlier >= 0) & (later != earlier))
    later, earlier, rates = later[at], earlier[at], uses.entries.data[at]
    if not len(later) or max(np.bincount(later).max(), np.bincount(earlier).max()) > 1:
        return none
    if (np.abs(np.abs(rates) - links.rates[later]) > 4 * EPS * links.rates[later]).any():
        return none
    heads = np.sort(earlier[np.bincount(later, minlength=count)[earlier] == 0])
    edges = np.append(earlier, np.full(len(heads), count)), np.append(later, heads)
    graph = csr((np.ones(len(edges[0])), edges), (count + 1, count + 1))
    order, before = breadth_first_order(graph, count)
    # Chains of one length come level by level.
    if not len(heads) or (len(order) - 1) % len(heads):
        return none
    levels = order[1:].reshape(-1, len(heads))
    return np.asarray(levels.T) if (before[levels[1:]] == levels[:-1]).all() else none


def _solved(
    program: Program, links: Limits, floors: Limits, shape: tuple[int, ...]
) -> tuple[Affine, Affine]:
    """Return the helpers' values, as the methods and as postsolve compute them."""
    steps, size = links.values(program), len(links.rows)
    by_column, heights = np.zeros(program.size, dtype=int), np.full(size, -np.inf)
    by_column[links.columns] = np.arange(size)
    places = by_column[floors.columns]
    heights[places] = floors.heights(program)
    afterwards = Affine.of(Nonlinear(_Backlog(heights.reshape(shape)), [steps], [(size,)]))
    sums = Affine.of(RunningSum(steps, shape, 1))
    if not len(places):
        return sums, afterwards
    gaps = add([floors.values(program), take(sums, places).scaled(-1.0)])
    # A link that has no floor repeats the start, 0, which changes no maximum.
    spread = csr(selection(places + places // shape[1] + 1, size + shape[0]).T)
    peaks = Affine.of(RunningMaximum(gaps.mapped(spread), (shape[0], shape[1] + 1), 1))
    entries = np.arange(size)
    return add([sums, take(peaks, entries + entries // shape[1] + 1)]), afterwards


class _Backlog(Function):
    """The helpers from their links, for postsolve alone.

    It works in extended precision: the running sum can be far larger than any link, whose row
    would feel its rounding.
    """

    def __init__(self, floors: Array) -> None:
        super().__init__()
        self._floors = floors

    def evaluate(self, *arguments: Array) -> Evaluated:
        floors = self._floors
        sums = np.cumsum(arguments[0].reshape(floors.shape), axis=1, dtype=np.longdouble)
        peaks = np.maximum.accumulate(np.maximum(floors - sums, 0), axis=1)
        return np.maximum((sums + peaks).astype(float), floors).ravel(), None
