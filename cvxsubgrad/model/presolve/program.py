"""The problem as presolve works on it: coefficients on a private copy of the tape.

Every row carries a perturbation of its own. The reductions are exact whatever those are, so the
slope of a certificate in a perturbation is the multiplier of that row, wherever it has gone.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.arrays import Array, scale_columns, selection, stored_entries
from cvxsubgrad.model.parts import Part
from cvxsubgrad.model.translation import Translation
from cvxsubgrad.oracles.affine import Affine, Node, add, stack
from cvxsubgrad.oracles.compiler import take, transform
from cvxsubgrad.oracles.nodes import Nonlinear, Product
from cvxsubgrad.oracles.rewiring import block_on, rewired, tidied, written_out
from cvxsubgrad.oracles.rules import Rule
from cvxsubgrad.oracles.tape import upstream
from cvxsubgrad.sparse import Sparse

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
    return np.asarray(block_on(part, variable).indices)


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
        #: x as written, in terms of what is left.
        self.x = Affine.of(self.variable)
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
        factors = np.ones(self.size)
        factors[columns] = 0
        block = scale_columns(self.block(part), factors)
        block.eliminate_zeros()
        return tidied(Affine({**part.blocks, self.variable: block}, part.offset, part.perturbation))

    def apply(
        self, rule: Rule, inputs: list[Affine], rises: tuple[int, ...], whole: bool = False
    ) -> Node:
        """Return a new convex node, entry by entry or on the `whole` of its inputs."""
        node = Nonlinear(rule, None, inputs, [(1, p.size) if whole else (p.size,) for p in inputs])
        self.rises[node] = rises
        return node

    def substitute(self, columns: Array, value: Affine, name: str) -> None:
        """Put `value` in place of these coordinates, everywhere."""
        placing = sp.csr_array(selection(columns, self.size).T)

        def replaced(part: Affine) -> Affine:
            uses = self.block(part) @ placing if self.variable in part.blocks else None
            if uses is None or not uses.nnz:
                return part
            return tidied(add([self.without(part, columns), transform(uses, value)]))

        for node in upstream([*self.outputs(), self.x]):
            node.inputs = [replaced(part) for part in node.inputs]
        self.terms, self.x = [replaced(term) for term in self.terms], replaced(self.x)
        for rows in (self.inequalities, self.equalities):
            rows.value = replaced(rows.value)
        self.removed[columns] = True
        self.log[name] += len(columns)

    def uses(self) -> Iterator[Affine]:
        """Yield the inputs of all nodes."""
        return (part for node in self.nodes() for part in node.inputs)

    def inside(self, part: Affine) -> Array:
        """Mark the coordinates that a map takes through nodes. None can be defined by that map."""
        return self.counts([each for node in upstream([part]) for each in node.inputs]) > 0

    def counts(self, parts: Iterator[Affine] | list[Affine]) -> Array:
        """Return how many coefficients each coordinate has in these maps."""
        columns = [np.zeros(0, dtype=int), *(columns_in(part, self.variable) for part in parts)]
        return np.bincount(np.concatenate(columns), minlength=self.size)
