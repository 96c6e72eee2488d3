"""The problem as presolve works on it: coefficients on a private copy of the tape.

Every row carries a perturbation of its own. The reductions are exact whatever those are, so the
slope of a certificate in a perturbation is the multiplier of that row, wherever it has gone.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from cvxsubgrad.functions.base import Function
from cvxsubgrad.graph.affine import Affine, Diagonal, Node, add, stack
from cvxsubgrad.graph.compiler import take, transform
from cvxsubgrad.graph.nodes import Nonlinear, Product
from cvxsubgrad.graph.rewiring import block_on, rewired, same_node, tidied, written_out
from cvxsubgrad.graph.tape import Oracle, upstream
from cvxsubgrad.linear.arrays import Array, selection, stored_entries
from cvxsubgrad.linear.sparse import Sparse, csr, entries_where, row_lengths
from cvxsubgrad.model.parts import Part
from cvxsubgrad.model.translation import Translation

#: A matrix is data, and is never looked into, if it has more coefficients than this in a row and
#: either this many rows for each column, or many rows that are mostly full.
SHORT_ROW, TALL, FEW_ROWS = 4, 4, 8
#: In place of a part's number, for a row that is a variable's attribute, or a new atom's domain.
ATTRIBUTE, DOMAIN = -1, -2


def is_data(node: Node) -> bool:
    """Whether the node multiplies by a matrix in which no helper is to be expected."""
    if not isinstance(node, Product):
        return False
    (rows, columns), entries = node.matrix.shape, stored_entries(node.matrix)
    if node.columns > 1 or entries <= SHORT_ROW * rows:
        return node.columns > 1 and rows > 1
    if rows >= TALL * columns or rows <= FEW_ROWS:
        return bool(rows > FEW_ROWS)
    sampled = node.matrix[:: rows // FEW_ROWS]
    return bool((sampled != 0).sum() > sampled.shape[0] * columns / 2)


def columns_in(part: Affine, variable: Node) -> Array:
    """Return the coordinates that a map takes directly, once for each coefficient."""
    return block_on(part, variable).indices if variable in part.blocks else np.zeros(0, dtype=int)


def _opened(node: Node, inputs: list[Affine]) -> Affine:
    return written_out(node, inputs, isinstance(node, Product) and not is_data(node))


class Rows:
    """Rows of one kind, with the number of the part that each came from."""

    def __init__(self, values: list[Affine], owners: list[int]) -> None:
        self.value = stack(values or [Affine({}, np.zeros(0))])
        self.owners = np.repeat(np.array(owners, dtype=int), [value.size for value in values])

    def append(self, value: Affine, owner: int) -> None:
        """Add rows."""
        self.value = stack([self.value, value])
        self.owners = np.append(self.owners, np.full(value.size, owner))

    def remove(self, rows: Array) -> None:
        """Take these rows out."""
        kept = np.ones(self.value.size, dtype=bool)
        kept[rows] = False
        self.value, self.owners = self.chosen(np.flatnonzero(kept)), self.owners[kept]

    def chosen(self, rows: Array) -> Affine:
        """Return these rows."""
        return tidied(take(self.value, rows))


class Program:
    """Minimise the `terms`, with `inequalities <= 0`, `equalities == 0` and the `cones`."""

    def __init__(self, translation: Translation, fixed: Array) -> None:
        """No reduction may remove a coordinate that is marked as `fixed`."""
        self.translation, self.fixed = translation, fixed
        self.variable, self.size = translation.compiler.variable, translation.layout.size
        parts = translation.terms + translation.constraints
        given = {self.variable: Affine.of(self.variable)}
        #: A copy of each part's output, for those that turn out to hold no helper.
        self.copies = dict(
            zip(parts, rewired([part.output for part in parts], given, _opened), strict=True)
        )
        self.terms = [self.copies[part] for part in translation.terms]
        self.cones: dict[Part, Nonlinear] = {}
        for part in (part for part in translation.constraints if part.kind == "cone"):
            (node,) = self.copies[part].blocks
            assert isinstance(node, Nonlinear)
            self.cones[part] = node
        #: Where the perturbations of each cone's entries start; those of the rows come first.
        self.cone_starts, self.perturbations = {}, translation.row_count
        for part, node in self.cones.items():
            self.cone_starts[part] = self.perturbations
            self.perturbations += node.inputs[0].size
        for part, node in self.cones.items():
            node.inputs = [self._perturbed(node.inputs[0], self.cone_starts[part])]
        self.inequalities, self.equalities = self._rows("inequality"), self._rows("equality")
        self._add_attributes()
        self._definitions: list[tuple[Array, Affine]] = []
        self.removed = np.zeros(self.size, dtype=bool)
        #: How many helpers became what.
        self.log: Counter[str] = Counter()
        #: Of the nodes made here: whether each input raises (1) or lowers (-1) them; their floors.
        self.rises: dict[Node, tuple[int, ...]] = {}
        self.floors: dict[Node, Array] = {}

    def _perturbed(self, value: Affine, start: int) -> Affine:
        own = selection(start + np.arange(value.size), self.perturbations)
        return Affine(value.blocks, value.offset, own)

    def _rows(self, kind: str) -> Rows:
        parts = {n: p for n, p in enumerate(self.translation.constraints) if p.kind == kind}
        return Rows([self._perturbed(self.copies[p], p.start) for p in parts.values()], list(parts))

    def _add_attributes(self) -> None:
        for sign, limits in zip((-1.0, 1.0), self.translation.layout.bounds(), strict=True):
            columns = np.flatnonzero(np.isfinite(limits) & ~self.fixed)
            if len(columns):
                rows = Affine({self.variable: selection(columns, self.size)}, -limits[columns])
                self.inequalities.append(rows.scaled(sign), ATTRIBUTE)

    def outputs(self) -> list[Affine]:
        """Every map that the objective and the constraints are made of."""
        cones = [Affine.of(node) for node in self.cones.values()]
        return [*self.terms, self.inequalities.value, self.equalities.value, *cones]

    def nodes(self) -> list[Node]:
        """The nodes under them."""
        return upstream(self.outputs())

    def block(self, part: Affine) -> Sparse:
        """Return the coefficients with which x enters a map directly."""
        return block_on(part, self.variable)

    def without(self, part: Affine, columns: Array) -> Affine:
        """Return the map with these coordinates left out."""
        return self._with_entries(part, ~self.marked(columns)[self.block(part).indices])

    def _with_entries(self, part: Affine, kept: Array) -> Affine:
        blocks = {node: block for node, block in part.blocks.items() if node is not self.variable}
        if kept.any():
            blocks[self.variable] = entries_where(self.block(part), kept)
        return tidied(Affine(blocks, part.offset, part.perturbation))

    def marked(self, columns: Array) -> Array:
        """Return a mask of these coordinates."""
        mask = np.zeros(self.size, dtype=bool)
        mask[columns] = True
        return mask

    def apply(
        self, function: Function, inputs: list[Affine], rises: tuple[int, ...], whole: bool = False
    ) -> Node:
        """Return a new convex node, entry by entry or on the `whole` of its inputs."""
        node = Nonlinear(function, inputs, [(1, p.size) if whole else (p.size,) for p in inputs])
        self.rises[node] = rises
        return node

    def substitute(
        self, columns: Array, value: Affine, name: str, afterwards: Affine | None = None
    ) -> None:
        """Put `value` in place of these coordinates, everywhere.

        `afterwards` is the same value with less rounding, which only postsolve uses.
        """
        places = np.full(self.size, -1)
        places[columns] = np.arange(len(columns))
        going = places >= 0

        def replaced(part: Affine) -> Affine:
            if self.variable not in part.blocks:
                return part
            block = self.block(part)
            if not (used := going[block.indices]).any():
                return part
            own = block if used.all() else entries_where(block, used)
            uses = csr((own.data, places[own.indices], own.indptr), (part.size, len(columns)))
            return tidied(add([self._with_entries(part, ~used), transform(uses, value)]))

        for node in self.nodes():
            node.inputs = [replaced(part) for part in node.inputs]
        self.terms = [replaced(term) for term in self.terms]
        for rows in (self.inequalities, self.equalities):
            rows.value = replaced(rows.value)
        self._definitions.append((columns, afterwards or value))
        self.removed[columns] = True
        self.log[name] += len(columns)

    def helpers(self) -> list[tuple[Array, Oracle]]:
        """Return what each reduction removed, and its value from what was left at that time."""
        given = {self.variable: Affine.of(self.variable)}
        values = rewired([value for _, value in self._definitions], given, same_node)
        each = zip(self._definitions, values, strict=True)
        return [(columns, Oracle(value, self.variable)) for (columns, _), value in each]

    def uses(self) -> Iterator[Affine]:
        """Yield the inputs of all nodes."""
        return (part for node in self.nodes() for part in node.inputs)

    def inside(self, part: Affine, rows: Array | slice = slice(None)) -> Array:
        """Mark the coordinates that these rows take through nodes. None can be defined by them."""
        blocks = {
            node: block
            for node, block in part.blocks.items()
            if node is not self.variable
            if isinstance(block, Diagonal) or row_lengths(block)[rows].any()
        }
        nodes = upstream([Affine(blocks, part.offset)])
        return self.counts([each for node in nodes for each in node.inputs]) > 0

    def counts(self, parts: Iterator[Affine] | list[Affine]) -> Array:
        """Return how many coefficients each coordinate has in these maps."""
        columns = [np.zeros(0, dtype=int), *(columns_in(part, self.variable) for part in parts)]
        return np.bincount(np.concatenate(columns), minlength=self.size)
