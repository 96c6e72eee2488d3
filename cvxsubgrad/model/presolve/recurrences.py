"""u_t >= u_(t-1) + L_t and u_t >= f_t mean u = c + cummax(f - c), with c the running sum of L.

That is a drawdown, a queue or a backlog. The running maximum starts from 0, for u_1 >= L_1.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from cvxsubgrad.arrays import EPS, Array, selection
from cvxsubgrad.model.presolve.monotonicity import Limits, Monotonicity
from cvxsubgrad.model.presolve.program import Program
from cvxsubgrad.oracles.affine import Affine, add
from cvxsubgrad.oracles.compiler import take
from cvxsubgrad.oracles.scans import RunningMaximum, RunningSum

#: A shorter chain is undone link by link, as limits.
SHORTEST_CHAIN = 4


def remove_recurrences(program: Program, uses: Monotonicity) -> bool:
    """Remove the longest chains of helpers, each of which is the limit of the next."""
    for side in (1, -1):
        found = uses.limits(side)
        is_helper = np.bincount(found.columns, minlength=program.size) > 0
        taken = program.block(program.inequalities.value)[found.rows].indices
        if is_helper[taken].sum() == len(found.rows):
            continue
        tight = found.tightest(program)
        links, floors = tight[~tight.plain], tight[tight.plain]
        links = links[np.bincount(links.columns, minlength=program.size)[links.columns] == 1]
        links = links[~program.inside(program.inequalities.chosen(links.rows))[links.columns]]
        chains = _longest_chains(program, links)
        if chains.shape[1] >= SHORTEST_CHAIN:
            links = links[chains.ravel()]
            value = _solved(
                program, links, floors[np.isin(floors.columns, links.columns)], chains.shape
            )
            program.inequalities.remove(found.rows[np.isin(found.columns, links.columns)])
            program.substitute(links.columns, value.scaled(float(side)), "running maxima")
            return True
    return False


def _longest_chains(program: Program, links: Limits) -> Array:
    """Return places in `links`, a chain to a row. There are none if helpers branch or decay."""
    none, count = np.zeros((0, 0), dtype=int), len(links.rows)
    among = program.block(program.inequalities.value)[links.rows][:, links.columns].tocoo()
    later, earlier, rates = (a[among.row != among.col] for a in (among.row, among.col, among.data))
    if not len(later) or max(np.bincount(later).max(), np.bincount(earlier).max()) > 1:
        return none
    if (np.abs(np.abs(rates) - links.rates[later]) > 4 * EPS * links.rates[later]).any():
        return none
    heads = np.sort(earlier[np.bincount(later, minlength=count)[earlier] == 0])
    edges = np.append(earlier, np.full(len(heads), count)), np.append(later, heads)
    graph = sp.csr_array((np.ones(len(edges[0])), edges), (count + 1, count + 1))
    order, before = breadth_first_order(graph, count)
    # Chains of one length come level by level.
    if not len(heads) or (len(order) - 1) % len(heads):
        return none
    levels = order[1:].reshape(-1, len(heads))
    return np.asarray(levels.T) if (before[levels[1:]] == levels[:-1]).all() else none


def _solved(program: Program, links: Limits, floors: Limits, shape: tuple[int, ...]) -> Affine:
    sums, size = Affine.of(RunningSum(links.values(program), shape, 1)), len(links.rows)
    order = np.argsort(links.columns)
    places = order[np.searchsorted(links.columns, floors.columns, sorter=order)]
    # A link that has no floor repeats the start, 0, which changes no maximum.
    padded = places + places // shape[1] + 1
    gaps = add([floors.values(program), take(sums, places).scaled(-1.0)]) if len(places) else None
    if gaps is None:
        return sums
    spread = sp.csr_array(selection(padded, size + shape[0]).T)
    peaks = Affine.of(RunningMaximum(gaps.mapped(spread), (shape[0], shape[1] + 1), 1))
    entries = np.arange(size)
    return add([sums, take(peaks, entries + entries // shape[1] + 1)])
