"""Finds the coordinates that gain from moving one way, and the rows that stop them."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.model.presolve.program import Program
from cvxsubgrad.model.rewriting import with_arguments
from cvxsubgrad.oracles.affine import Affine, Node, as_sparse
from cvxsubgrad.oracles.nodes import Nonlinear
from cvxsubgrad.oracles.rules import RULES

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
        return Limits(
            self.rows[chosen], self.columns[chosen], self.rates[chosen], self.plain[chosen]
        )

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
        heights = self.heights(program)
        order = np.lexsort((self.rows, heights, self.plain, self.columns))
        found = self[order]
        last = np.append(np.diff(found.columns) != 0, True)[: len(found.rows)]
        return found[~found.plain | last]


class Monotonicity:
    """The program as it stands, with the inputs of one node left out of account if asked."""

    def __init__(self, program: Program, ignored: Node | None = None) -> None:
        self._program, rows = program, program.inequalities.value
        self._limits: dict[int, Limits] = {}
        self._block = program.block(rows).tocoo()
        self._plain = (rows.row_lengths() == 1)[self._block.row]
        row, column, rate = (part[self._plain] for part in self._entries())
        #: The bounds that plain rows put on each coordinate.
        self.lower, self.upper = np.full(program.size, -np.inf), np.full(program.size, np.inf)
        limits = -rows.offset[row] / rate
        np.maximum.at(self.lower, column[rate < 0], limits[rate < 0])
        np.minimum.at(self.upper, column[rate > 0], limits[rate > 0])
        # By side: the coordinates whose move from that side may do harm, inequalities apart.
        stuck = program.fixed | program.removed | (program.counts([program.equalities.value]) > 0)
        self._harmed = {1: stuck.copy(), -1: stuck.copy()}
        for term in program.terms:
            self._note(term, np.ones(1))
        for node in program.nodes():
            for place, part in enumerate(node.inputs):
                if node is not ignored and program.variable in part.blocks:
                    self._note(part, self._senses(node, place))

    def _entries(self) -> tuple[Array, Array, Array]:
        return self._block.row, self._block.col, self._block.data

    def _note(self, part: Affine, senses: Array) -> None:
        """A sense of 1 says that a lower entry is never worse, -1 a higher one, and 0 neither."""
        block = self._program.block(part).tocoo()
        effects = np.sign(block.data) * senses[block.row]
        for side, harmed in self._harmed.items():
            harmed[block.col[(effects != side) & (block.data != 0)]] = True

    def _senses(self, node: Node, place: int) -> Array:
        """By the rules of DCP a convex node is always wanted low, and a concave one high."""
        part = node.inputs[place]
        if node in self._program.rises:
            return np.full(part.size, self._program.rises[node][place])
        if not isinstance(node, Nonlinear):
            return np.zeros(part.size)
        signs = (self._least(part) >= 0) - 1.0 * (self._least(part.scaled(-1.0)) >= 0)
        if isinstance(node.atom, cp.SOC):
            signs[:: node.shapes[0][1]] = -1
            return signs
        if RULES.get(type(node.atom)) is not node.rule:
            return np.zeros(part.size)
        by_sign = np.array([_sense(node, place, sign) for sign in (0, 1, -1)])
        return np.asarray(by_sign[signs.astype(int)])

    def _least(self, part: Affine) -> Array:
        """A lower bound on each entry, at every feasible point."""
        total = part.offset
        for node, block in part.blocks.items():
            lower, upper = self._range(node)
            matrix = as_sparse(block, part.size).tocoo()
            ends = np.where(matrix.data > 0, lower[matrix.col], upper[matrix.col]) * matrix.data
            total = total + np.bincount(matrix.row, np.where(matrix.data != 0, ends, 0), part.size)
        return total

    def _range(self, node: Node) -> tuple[Array, Array]:
        if node is self._program.variable:
            return self.lower, self.upper
        endless = np.full(node.size, np.inf)
        return self._program.floors.get(node, -endless), endless

    def free(self, side: int) -> Array:
        """Mark where a lower `side * x` is never worse, but for the rows that limit it."""
        return np.asarray(~self._harmed[side])

    def capped(self, side: int) -> Array:
        """Mark the coordinates that the model bounds from the other side."""
        row, column, rate = self._entries()
        owners, parts = (
            self._program.inequalities.owners[row],
            self._program.translation.constraints,
        )
        domains = [number for number, part in enumerate(parts) if part.origin == "domain"]
        caps = self._plain & (side * rate > 0) & ~np.isin(owners, domains)
        caps &= np.isfinite(self._program.inequalities.value.offset[row])
        return np.bincount(column[caps], minlength=self._program.size) > 0

    def all_limits(self, side: int) -> Limits:
        """Return every row that holds a free coordinate back."""
        row, column, rate = self._entries()
        holds = (side * rate < 0) & self.free(side)[column]
        holds &= self._program.inequalities.value.offset[row] > -np.inf
        return Limits(row, column, np.abs(rate), self._plain)[holds]

    def limits(self, side: int) -> Limits:
        """Return the rows of the helpers: free coordinates with a few limits, all their own."""
        if side not in self._limits:
            self._limits[side] = self._own_limits(side)
        return self._limits[side]

    def _own_limits(self, side: int) -> Limits:
        found, size = self.all_limits(side), self._program.size
        counts = np.bincount(found.columns, minlength=size)
        general = np.bincount(found.columns[~found.plain], minlength=size)
        found = found[counts[found.columns] <= MOST_LIMITS]
        # Of several in one row, the one with the fewest limits takes it.
        order = np.lexsort((-found.columns, general[found.columns], found.rows))
        losers = found.columns[order[1:]][np.diff(found.rows[order]) == 0]
        return found[~np.isin(found.columns, losers)]


def _sense(node: Nonlinear, place: int, sign: int) -> int:
    """Ask CVXPY about the atom on an argument of this sign, and any other arguments."""
    arguments = [cp.Variable(argument.shape) for argument in node.atom.args]
    arguments[place] = cp.Variable(arguments[place].shape, nonneg=sign > 0, nonpos=sign < 0)
    try:
        atom = with_arguments(node.atom, arguments)
    except (ValueError, TypeError):  # it needs a constant
        return 0
    wanted_low = int(atom.is_atom_convex()) - int(atom.is_atom_concave())
    return wanted_low * (int(atom.is_incr(place)) - int(atom.is_decr(place)))
