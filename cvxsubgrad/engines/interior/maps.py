"""An affine map of the lowered tape, with its coefficients written out, and its Jacobian."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from cvxsubgrad.engines.interior.blocks import Block, Repeated, scaled, stored
from cvxsubgrad.graph.affine import DENSE_SHARE, Affine, Diagonal, Node, as_sparse
from cvxsubgrad.graph.nodes import Product
from cvxsubgrad.graph.tape import Evaluation, Oracle
from cvxsubgrad.linear.arrays import (
    Array,
    Matrix,
    dense,
    is_number,
    scale_columns,
    scale_rows,
    selection,
    stack_rows,
)
from cvxsubgrad.linear.sparse import Sparse, csr, is_sparse


class Jacobian(NamedTuple):
    """The rows of a block, each times its scale. Scaling rows thus copies no data."""

    scale: Array | float
    block: Block

    def times(self, factor: Matrix | float) -> "Jacobian":
        """Multiply from the left by a number, a vector that scales rows, or a CSR matrix."""
        if not is_sparse(factor):
            return Jacobian(self.scale * factor, self.block)
        if np.any(self.scale != 1):
            factor = scale_columns(factor, np.broadcast_to(self.scale, factor.shape[1]))
        if factor.shape[0] == 1:
            return Jacobian(1.0, Block(self.block.pulled(dense(factor)[0])[None]))
        return Jacobian(1.0, self.block.mixed(factor))


def summed(terms: Sequence[Jacobian | None]) -> Jacobian | None:
    """Add Jacobians of one shape. None stands for 0."""
    scales: dict[Block, Array | float] = {}
    for scale, block in filter(None, terms):
        scales[block] = scales.get(block, 0.0) + scale
    if len(scales) <= 1:
        return next((Jacobian(scale, block) for block, scale in scales.items()), None)
    first, *others = (
        scale_rows(block.matrix, np.broadcast_to(scale, block.shape[0]))
        for block, scale in scales.items()
    )
    return Jacobian(1.0, Block(sum(others, first)))


class Map:
    """`linear + sum(block @ node)` over nonlinear nodes, where `linear` follows the iterate."""

    def __init__(self, part: Affine, variable: Node, shared: dict[Node, Block]) -> None:
        """Maps that scale the same node share its rows, through `shared`."""
        self.size, self._variable = part.size, variable
        own = {node: block for node, block in part.blocks.items() if node.linear}
        self.affine = Affine(own, part.offset, part.perturbation)
        self.curved = Affine(
            {n: b for n, b in part.blocks.items() if n not in own}, np.zeros(part.size)
        )
        self._constant = self.at_origin.values
        self.slopes = self._written_out(own, shared) if self.affine.reach else None
        self.linear = self._constant
        #: How `linear` changes along the present direction.
        self.rate: Array | float = 0.0

    @cached_property
    def at_origin(self) -> Evaluation:
        """The linear part, on the tape."""
        return Oracle(self.affine, self._variable).affine_part()

    def _written_out(
        self, own: Mapping[Node, Diagonal | Sparse], shared: dict[Node, Block]
    ) -> Jacobian:
        (node, block), *others = own.items()
        if others or not isinstance(block, Diagonal):
            return Jacobian(1.0, self._rows_of(self.affine))
        if node not in shared:
            plain = isinstance(node, Product) and node.columns == 1 and self._is_x(node.inputs[0])
            shared[node] = (
                Block(stored(node.matrix), True)
                if plain and isinstance(node, Product)
                else self._rows_of(Affine.of(node))
            )
        return Jacobian(block.scale, shared[node])

    def _is_x(self, part: Affine) -> bool:
        block = part.blocks.get(self._variable)
        return (
            len(part.blocks) == 1
            and isinstance(block, Diagonal)
            and np.all(block.scale == 1).item()
        )

    def _rows_of(self, part: Affine) -> Block:
        return self._repeated(part) or Block(stored(self._coefficients(part)), lasting=True)

    def _repeated(self, part: Affine) -> Block | None:
        """Recognise `A @ V + B @ W + ...` on dense data, plus a term that every row shares."""
        products = {
            node: (node.matrix, float(block.scale))
            for node, block in part.blocks.items()
            if isinstance(node, Product) and node.columns > 1
            if isinstance(block, Diagonal) and is_number(block.scale)
        }
        if len({node.columns for node in products}) != 1:
            return None
        width, data = next(iter(products)).columns, [matrix for matrix, _ in products.values()]
        if any(is_sparse(a) or np.count_nonzero(a) < DENSE_SHARE * a.size for a in data):
            return None
        inner = [csr(self._coefficients(n.inputs[0])) * scale for n, (_, scale) in products.items()]
        others = {node: block for node, block in part.blocks.items() if node not in products}
        if (rest := Affine(others, part.offset)).reach:
            rows = csr(self._coefficients(rest))
            if (rows[width:] != rows[:-width]).nnz:
                return None
            data, inner = [*data, np.ones((part.size // width, 1))], [*inner, rows[:width]]
        whole = data[0] if len(data) == 1 else np.hstack(cast(list[Array], data))
        return Repeated(Block(whole, lasting=True), csr(stack_rows(inner)))

    def _coefficients(self, part: Affine) -> Matrix:
        if list(part.blocks) == [self._variable]:
            return as_sparse(part.blocks[self._variable], part.size)
        if part.size == 1:
            return dense(self.at_origin.pull(part, np.ones(1)))[None]
        return self.at_origin.pull(part, selection(np.arange(part.size), part.size))

    @property
    def written_out(self) -> Matrix:
        """The coefficients of the linear part, which must have some."""
        assert self.slopes is not None
        scale, block = self.slopes
        return (
            block.matrix
            if np.all(scale == 1)
            else scale_rows(block.matrix, np.broadcast_to(scale, self.size))
        )

    def place(self, point: Array, products: dict[Block, Array]) -> None:
        """Compute the linear part afresh."""
        self.aim(point, products)
        self.linear = self._constant + self.rate

    def aim(self, direction: Array, products: dict[Block, Array]) -> None:
        """Set the direction. Maps that share a block share its product too."""
        if self.slopes is not None:
            scale, block = self.slopes
            if block not in products:
                products[block] = block.times(direction) if direction.any() else np.zeros(self.size)
            self.rate = scaled(scale, products[block])

    def value(self, outputs: dict[Node, Array], length: float = 0.0) -> Array:
        """Return the value this far along the direction, given the nodes' outputs there."""
        linear = self.linear + length * self.rate if length else self.linear
        return linear + self.curved.evaluate(outputs) if self.curved.blocks else linear

    def of_nodes(self, changes: dict[Node, Array]) -> Array | float:
        """Return the sum of the changes in its nodes."""
        return self.curved.evaluate(changes) if self.curved.blocks else 0.0

    def compliance(self, of_nodes: dict[Node, Array]) -> Array | float:
        """Return how far each entry gives way to a unit of further weight on it."""
        return sum(
            (
                square @ of_nodes[n] if is_sparse(square) else square * of_nodes[n]
                for n, square in self._squares
                if n in of_nodes
            ),
            0.0,
        )

    @cached_property
    def _squares(self) -> list[tuple[Node, Matrix | float]]:
        blocks = self.curved.blocks.items()
        return [(n, b.scale**2 if isinstance(b, Diagonal) else b.power(2)) for n, b in blocks]

    def jacobian(self, of_nodes: dict[Node, Jacobian | None]) -> Jacobian | None:
        """Return its slopes, given those of its nodes."""
        terms = [self.slopes]
        for node, block in self.curved.blocks.items():
            if (own := of_nodes[node]) is not None:
                terms.append(own.times(block.scale if isinstance(block, Diagonal) else block))
        return summed(terms)
