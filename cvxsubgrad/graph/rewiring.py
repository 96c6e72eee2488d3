"""Copies of a tape in which the maps or the nodes are changed. The original stays as it is."""

from collections.abc import Callable, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.graph.affine import Affine, Block, Diagonal, Node, add, as_sparse
from cvxsubgrad.graph.compiler import transform
from cvxsubgrad.graph.nodes import Data, Nonlinear, Product
from cvxsubgrad.graph.tape import upstream
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.linear.sparse import Sparse, csr, empty


class Renumbered(NamedTuple):
    """Entry i of a node becomes entry `places[i]` of this one."""

    node: Node
    places: Array


def rewired(
    outputs: Sequence[Affine],
    given: Mapping[Node, Affine | Renumbered],
    build: Callable[[Node, list[Affine]], Affine],
) -> list[Affine]:
    """Rebuild these maps. `given` stands for x, and `build(node, new inputs)` for each node."""
    values = dict(given)
    graph = {node: [n for part in node.inputs for n in part.blocks] for node in upstream(outputs)}
    for node in TopologicalSorter(graph).static_order():
        if node not in values:
            values[node] = build(node, [_composed(part, values) for part in node.inputs])
    return [_composed(output, values) for output in outputs]


def same_node(node: Node, inputs: list[Affine]) -> Affine:
    """The `build` that changes nothing."""
    return Affine.of(node.on(inputs))


def written_out(node: Node, inputs: list[Affine], products: bool) -> Affine:
    """A `build` that turns Parameters into their present values, and products into blocks."""
    if isinstance(node, Data):
        return Affine({}, node.value)
    if isinstance(node, Product) and products:
        matrix = csr(node.matrix)
        if node.columns > 1:
            matrix = sp.kron(matrix, sp.eye_array(node.columns), format="csr")
        return transform(matrix, inputs[0])
    if isinstance(node, Nonlinear) and node.linear:  # one factor is a constant
        value, (_, slopes) = node.forward(*[part.offset for part in inputs])
        varying = [
            p.scaled(cast(Array, g)) for p, g in zip(inputs, slopes, strict=True) if p.blocks
        ]
        return varying[0] if varying else Affine({}, value)
    return same_node(node, inputs)


def _composed(part: Affine, values: dict[Node, Affine | Renumbered]) -> Affine:
    moved, terms = dict[Node, Block](), []
    for node, block in part.blocks.items():
        value = values[node]
        if isinstance(value, Renumbered):
            old, shape = as_sparse(block, part.size), (part.size, value.node.size)
            entries = old.data.copy(), value.places[old.indices], old.indptr.copy()
            moved[value.node] = csr(entries, shape)
        elif (twin := _lone_node(value)) and twin not in moved:
            moved[twin] = block
        else:
            terms.append(
                value.scaled(block.scale)
                if isinstance(block, Diagonal)
                else transform(block, value)
            )
    return tidied(add([Affine(moved, part.offset, part.perturbation), *terms]))


def _lone_node(part: Affine) -> Node | None:
    """The node whose output the map is, if it is no more than that."""
    if len(part.blocks) != 1 or part.perturbation is not None:
        return None
    ((node, block),) = part.blocks.items()
    unit = isinstance(block, Diagonal) and isinstance(block.scale, float) and block.scale == 1
    return node if unit and not part.offset.any() else None


def tidied(part: Affine) -> Affine:
    """Drop the blocks that are empty, and store the diagonal ones as such."""
    blocks = {node: compact(block) for node, block in part.blocks.items()}
    used = {n: b for n, b in blocks.items() if isinstance(b, Diagonal) or b.nnz}
    return Affine(used, part.offset, part.perturbation)


def compact(block: Block) -> Block:
    """Return the same block, as a `Diagonal` if it is one."""
    if isinstance(block, Diagonal) or not block.nnz or block.shape != (block.nnz, block.nnz):
        return block
    places = np.arange(block.nnz)
    if (block.indices != places).any() or (block.indptr[:-1] != places).any():
        return block
    return Diagonal(float(block.data[0]) if (block.data == block.data[0]).all() else block.data)


def block_on(part: Affine, node: Node) -> Sparse:
    """Return the coefficients of one node's entries as a CSR matrix, empty if it has none."""
    block = part.blocks.get(node)
    return empty(part.size, node.size) if block is None else as_sparse(block, part.size)
