"""Finds the coordinates that gain from moving one way, and the rows that stop them."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxsubgrad.functions.base import FUNCTIONS
from cvxsubgrad.graph.affine import Affine, Node, as_sparse
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.linear.sparse import Triplets, triplets
from cvxsubgrad.model.presolve.program import Program, columns_in
from cvxsubgrad.model.rewriting import with_arguments

#: A coordinate that more rows than this hold back is a threshold or a level, not a row's helper.
MOST_LIMITS = 12


@dataclass(frozen=True)
class Limits:
    """By row `rows[k]`, `side * x[columns[k]]` is at least the other terms over `rates[k]`."""

    rows: Array
    columns: Array
    rates: Array
    #: Marks the rows that have no other term but a constant.
    plain: Array

    def __getitem__(self, chosen: Array) -> "Limits":
        if chosen.dtype == bool and chosen.all():
            return self
        at = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Limits(self.rows[at], self.columns[at], self.rates[at], self.plain[at])

    def values(self, program: Program) -> Affine:
        """Return the limits themselves. No row may hold another of these columns."""
        rows = program.inequalities.chosen(self.rows)
        return program.without(rows, self.columns).scaled(1 / self.rates)

    def heights(self, program: Program) -> Array:
        """Return the limits that are plain, and minus infinity for the others."""
        constants = program.inequalities.value.offset[self.rows] / self.rates
        return np.where(self.plain, constants, -np.inf)

    def tightest(self, program: Program) -> "Limits":
        """Keep of each column's plain limits only the highest, and sort by column."""
        found = self
        if np.bincount(self.columns[self.plain]).max(initial=0) > 1:
            heights, highest = self.heights(program), np.full(program.size, -np.inf)
            np.maximum.at(highest, self.columns, heights)
            found = self[~self.plain | (heights == highest[self.columns])]
        order = np.argsort(2 * found.columns + found.plain, kind="stable")
        columns = found.columns[order]
        last = np.append(columns[1:] != columns[:-1], True)[: len(order)]
        return found[order[~found.plain[order] | last]]


class Monotonicity:
    """The program as it stands, with the inputs of one node left out of account if asked.

    Nothing is worked out before it is asked for.
    """

    def __init__(self, program: Program, ignored: Node | None = None) -> None:
        self._program, self._ignored = program, ignored
        self._limits: dict[int, Limits] = {}

    @cached_property
    def entries(self) -> Triplets:
        """The coefficients of x in the inequalities."""
        return triplets(self._program.block(self._program.inequalities.value))

    @cached_property
    def _plain(self) -> Array:
        return np.asarray((self._program.inequalities.value.row_lengths() == 1)[self.entries.row])

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        """Those that plain rows put on each coordinate."""
        program = self._program
        row, column, rate = (part[self._plain] for part in self.entries)
        lower, upper = np.full(program.size, -np.inf), np.full(program.size, np.inf)
        limits = -program.inequalities.value.offset[row] / rate
        np.maximum.at(lower, column[rate < 0], limits[rate < 0])
        np.minimum.at(upper, column[rate > 0], limits[rate > 0])
        return lower, upper

    @cached_property
    def _harmed(self) -> dict[int, Array]:
        """By side: the coordinates whose move from that side may do harm, inequalities apart."""
        program = self._program
        stuck = program.fixed | program.removed
        stuck[columns_in(program.equalities.value, program.variable)] = True
        harmed = {1: stuck, -1: stuck.copy()}
        for term in program.terms:
            self._note(harmed, term, np.ones(1))
        for node in program.nodes():
            for place, part in enumerate(node.inputs):
                # What is stuck anyway needs no look at the atom.
                if node is not self._ignored and not (
                    program.fixed[columns_in(part, program.variable)].all()
                ):
                    self._note(harmed, part, self._senses(node, place))
        return harmed

    def _note(self, by_side: dict[int, Array], part: Affine, senses: Array) -> None:
        """A sense of 1 says that a lower entry is never worse, -1 a higher one, and 0 neither."""
        block = triplets(self._program.block(part))
        effects = np.sign(block.data) * senses[block.row]
        for side, harmed in by_side.items():
            harmed[block.col[(effects != side) & (block.data != 0)]] = True

    def _senses(self, node: Node, place: int) -> Array:
        """By the rules of DCP a convex node is always wanted low, and a concave one high."""
        part = node.inputs[place]
        if node in self._program.rises:
            return np.full(part.size, self._program.rises[node][place])
        if not isinstance(node, Nonlinear):
            return np.zeros(part.size)
        signs = (self._least(part) >= 0) - 1.0 * (self._least(part.scaled(-1.0)) >= 0)
        if node.function.norm is not None:
            signs[:: node.shapes[0][1]] = -1
            return signs
        if type(node.function.atom) not in FUNCTIONS:
            return np.zeros(part.size)
        by_sign = np.array([_sense(node, place, sign) for sign in (0, 1, -1)])
        return np.asarray(by_sign[signs.astype(int)])

    def _least(self, part: Affine) -> Array:
        """A lower bound on each entry, at every feasible point."""
        total = part.offset
        for node, block in part.blocks.items():
            lower, upper = self._range(node)
            matrix = triplets(as_sparse(block, part.size))
            ends = np.where(matrix.data > 0, lower[matrix.col], upper[matrix.col]) * matrix.data
            total = total + np.bincount(matrix.row, np.where(matrix.data != 0, ends, 0), part.size)
        return total

    def _range(self, node: Node) -> tuple[Array, Array]:
        if node is self._program.variable:
            return self._bounds
        endless = np.full(node.size, np.inf)
        return self._program.floors.get(node, -endless), endless

    def free(self, side: int) -> Array:
        """Mark where a lower `side * x` is never worse, but for the rows that limit it."""
        return np.asarray(~self._harmed[side])

    def capped(self, side: int) -> Array:
        """Mark the coordinates that the model bounds from the other side."""
        rows, parts = self._program.inequalities, self._program.translation.constraints
        row, column, rate = self.entries
        at = np.flatnonzero(self._plain & (side * rate > 0))
        domains = [number for number, part in enumerate(parts) if part.origin == "domain"]
        caps = ~np.isin(rows.owners[row[at]], domains) & np.isfinite(rows.value.offset[row[at]])
        return self._program.marked(column[at[caps]])

    def all_limits(self, side: int) -> Limits:
        """Return every row that holds a free coordinate back."""
        row, column, rate = self.entries
        holds = (rate < 0 if side > 0 else rate > 0) & self.free(side)[column]
        if not (limiting := self._program.inequalities.value.offset > -np.inf).all():
            holds &= limiting[row]
        at = np.flatnonzero(holds)
        return Limits(row[at], column[at], np.abs(rate[at]), self._plain[at])

    def limits(self, side: int) -> Limits:
        """Return the rows of the helpers: free coordinates with a few limits, all their own."""
        if side not in self._limits:
            self._limits[side] = self._own_limits(side)
        return self._limits[side]

    def _own_limits(self, side: int) -> Limits:
        found, size = self.all_limits(side), self._program.size
        found = found[(np.bincount(found.columns, minlength=size) <= MOST_LIMITS)[found.columns]]
        shared = np.flatnonzero(found.rows[1:] == found.rows[:-1])
        if not len(shared):
            return found
        # Of several in one row, the one with the fewest limits takes it.
        general = np.bincount(found.columns[~found.plain], minlength=size)
        rivals = found[np.isin(found.rows, found.rows[shared])]
        order = np.lexsort((-rivals.columns, general[rivals.columns], rivals.rows))
        losers = rivals.columns[order[1:]][np.diff(rivals.rows[order]) == 0]
        return found[~self._program.marked(losers)[found.columns]]


def _sense(node: Nonlinear, place: int, sign: int) -> int:
    """Ask CVXPY about the atom on an argument of this sign, and any other arguments."""
    arguments = [cp.Variable(argument.shape) for argument in node.function.atom.args]
    arguments[place] = cp.Variable(arguments[place].shape, nonneg=sign > 0, nonpos=sign < 0)
    try:
        atom = with_arguments(node.function.atom, arguments)
    except (ValueError, TypeError):  # it needs a constant
        return 0
    wanted_low = int(atom.is_atom_convex()) - int(atom.is_atom_concave())
    return wanted_low * (int(atom.is_incr(place)) - int(atom.is_decr(place)))
