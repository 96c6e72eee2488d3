"""An oracle: a vector function of x that gives its values, then subgradients on demand."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.arrays import Array, Matrix, dense, selection, stack_rows
from cvxsubgrad.oracles.affine import Affine, Diagonal, Node
from cvxsubgrad.oracles.nodes import Nonlinear

#: Dense seeds beat sparse ones while rows times the widest vector stays below this.
DENSE_SEED_LIMIT = 150_000
#: A slope above this holds a stand-in for infinity, or is too steep to give a usable cut.
STEEPEST_SLOPE = 1e100
#: An atom that makes up less than this share of a function has, in effect, an argument of 0.
IDLE_SHARE = 1e-6
#: This share of a sample is spread evenly, and all of it if no more rows than this pull.
EVEN_SHARE, FEW_PULLING = 0.02, 10


def upstream(outputs: Sequence[Affine]) -> list[Node]:
    """Return the computed nodes that these maps depend on, in an order of evaluation."""
    found = {node for output in outputs for node in output.blocks}
    pending = list(found)
    while pending:
        new = {node for part in pending.pop().inputs for node in part.blocks} - found
        found |= new
        pending.extend(new)
    return sorted((node for node in found if type(node) is not Node), key=lambda n: n.serial)


class Oracle:
    """The function whose entries are `output`. It keeps no state but a count of its calls."""

    def __init__(self, output: Affine, variable: Node) -> None:
        self.output = output
        self.variable = variable
        self.size = output.size
        self.nodes = upstream([output])
        self.linear = all(node.linear for node in self.nodes)
        self.calls = 0
        widths = [part.size for node in self.nodes for part in node.inputs]
        self.width = max([self.size, variable.size, *widths, *(n.size for n in self.nodes)])

    @property
    def smooth(self) -> bool:
        """Whether the gradient is continuous inside the domain."""
        return all(node.smooth for node in self.nodes)

    @property
    def only_rule(self) -> Nonlinear | None:
        """The node of a rule, if that is the one nonlinear node on the tape."""
        bends = [node for node in self.nodes if not node.linear]
        return bends[0] if len(bends) == 1 and isinstance(bends[0], Nonlinear) else None

    def __call__(self, x: Array) -> Evaluation:
        """Make one forward pass. Overflow and NaN are results, so call under `np.errstate`."""
        self.calls += 1
        values, memories = {self.variable: x}, {}
        for node in self.nodes:
            inputs = [part.evaluate(values) for part in node.inputs]
            values[node], memories[node] = node.forward(*inputs)
        return Evaluation(self, x, values, memories)


class Evaluation:
    """The values of an oracle at `x`, with what is needed to differentiate any of its rows.

    On or beyond the edge of a domain a subgradient may not exist; one of its entries is then NaN
    or exceeds `STEEPEST_SLOPE`.
    """

    def __init__(
        self, oracle: Oracle, x: Array, outputs: dict[Node, Array], memories: dict[Node, Any]
    ) -> None:
        self.oracle = oracle
        self.x = x
        self.values = oracle.output.evaluate(outputs)
        self._outputs = outputs
        self._memories = memories
        self._sweeps: dict[int, tuple[Array, dict[Node, Array]]] = {}

    def sizes(self, indices: Array) -> Array:
        """Return how large these entries' constant and nonlinear terms are, before they cancel."""
        output = self.oracle.output
        sizes = np.abs(output.offset[indices])
        for node, block in output.blocks.items():
            if not (node.linear and node.reach):
                terms = np.abs(self._outputs[node])
                if isinstance(block, Diagonal):
                    sizes += (np.abs(block.scale) * terms)[indices]
                else:
                    sizes += (abs(block) @ terms)[indices]
        return sizes

    def arguments_of(self, node: Nonlinear) -> Sequence[Array]:
        """Return the flat arguments that one node's rule was given."""
        arguments: Sequence[Array] = self._memories[node][0]
        return arguments

    def slopes_of(self, node: Nonlinear) -> Sequence[Array]:
        """Return the slopes that one node's rule gave."""
        slopes: Sequence[Array] = self._memories[node][1]
        return slopes

    def gradient(self, weights: Array) -> Array:
        """Return a subgradient of `weights @ values`."""
        gradient: Array = self.pull(self.oracle.output, weights)
        return gradient

    def row(self, index: int) -> Array:
        """Return a subgradient of one entry."""
        weights = np.zeros(self.oracle.size)
        weights[index] = 1.0
        return self.gradient(weights)

    def sweep(self, index: int) -> tuple[Array, dict[Node, Array]]:
        """Return a subgradient of one entry, and the weights that the entry puts on each node."""
        if index not in self._sweeps:
            weights, adjoints = np.zeros(self.oracle.size), dict[Node, Array]()
            weights[index] = 1.0
            tangent = self.pull(self.oracle.output, weights, adjoints)
            self._sweeps[index] = tangent, {n: w for n, w in adjoints.items() if not n.linear}
        return self._sweeps[index]

    def rows(self, indices: Array) -> Matrix:
        """Return subgradients of these entries, as the rows of a dense or CSR matrix."""
        if len(indices) == 1:
            return self.row(indices[0])[None]
        return self.pull(self.oracle.output, selection(indices, self.oracle.size))

    def cuts(self, index: int, count: int) -> tuple[Array, Matrix]:
        """Return values at x and slopes of affine minorants of one entry, the tangent first.

        Each maximum or minimum inside the entry offers up to `count` of its other pieces as well.
        The cuts of a concave entry lie above it.
        """
        tangent, adjoints = self.sweep(index)
        values, slopes = [self.values[index : index + 1]], [tangent[None]]
        for node, adjoint in adjoints.items():
            if not (node.has_pieces and count > 1):
                continue
            groups = np.flatnonzero(adjoint)
            if len(groups) != 1 or not np.isfinite(self.values[index]):
                continue
            weight = adjoint[groups[0]]
            deficits, seeds = node.other_pieces(groups[0], count, self._memories[node])
            pulled = weight * dense(self.pull(node.inputs[0], seeds))
            values.append(self.values[index] - weight * deficits[1:])
            slopes.append((tangent - pulled[0]) + pulled[1:])
        return np.concatenate(values), stack_rows(slopes)

    def curvature_samples(
        self, weights: Array, count: int, scale: float = 0.0
    ) -> Iterator[tuple[float, Matrix]]:
        """Yield `(w, J)` such that the sum of `w J'J` mimics the curvature of `weights @ values`.

        J holds up to `count` rows of the data under one nonlinear atom, and w is the weight that
        reweighted least squares would give them: typical slope over typical argument.
        `scale` is a change of `weights @ values` that counts as large.
        """
        adjoints: dict[Node, Array] = {}
        self.pull(self.oracle.output, weights, adjoints)
        for node, adjoint in adjoints.items():
            if node.linear or not adjoint.any():
                continue
            memory, factor = self._memories[node], np.abs(adjoint).max()
            hidden = node.samples(count, scale / factor, memory)
            if hidden is not None:
                if hidden.shape[0]:
                    yield factor, self.pull(node.inputs[0], hidden)
                continue
            seeds = node.backward(adjoint, memory)
            for part, argument, seed in zip(node.inputs, memory[0], seeds, strict=True):
                if seed is None:
                    continue
                # Rows that pull hardest are those where the atom bends, unless they are too few.
                pulls = np.abs(seed) / np.abs(seed).sum()
                evenly = EVEN_SHARE if pulls @ pulls < 1 / FEW_PULLING else 1.0
                shares = (1 - evenly) * pulls + evenly / part.size
                slope, typical = np.abs(seed).sum(), shares @ np.abs(argument)
                # An argument that starts at 0 has no size yet; let it be one that matters.
                weight = slope / (
                    typical if slope * typical > IDLE_SHARE * scale else scale / slope
                )
                if not 0 < weight < STEEPEST_SLOPE:
                    continue
                rows = np.arange(part.size)
                if part.size > count:
                    drawn = np.random.default_rng(0).random(count)
                    found = np.minimum(np.searchsorted(np.cumsum(shares), drawn), part.size - 1)
                    rows, repeats = np.unique(found, return_counts=True)
                    shares = repeats / count
                yield weight, self.pull(part, selection(rows, part.size, np.sqrt(shares)))

    def pull(self, start: Affine, seed: Matrix, adjoints: Any = None) -> Matrix:
        """Sweep backwards from weights on `start`, recording each node's in `adjoints`."""
        oracle = self.oracle
        if seed.ndim == 2 and seed.shape[0] * oracle.width <= DENSE_SEED_LIMIT:
            seed = dense(seed)
        seeds: dict[Node, Matrix] = {}
        start.pull(seed, seeds)
        for node in reversed(oracle.nodes):
            own = seeds.pop(node, None)
            if own is None:
                continue
            if adjoints is not None:
                adjoints[node] = own
            for part, pulled in zip(node.inputs, node.backward(own, self._memories[node])):  # noqa: B905
                if pulled is not None:
                    part.pull(pulled, seeds)
        if seeds:
            return seeds[oracle.variable]
        shape = (*seed.shape[:-1], oracle.variable.size)
        return sp.csr_array(shape) if sp.issparse(seed) else np.zeros(shape)


def spread(total: int, count: int) -> Array:
    """Choose up to `count` of `total` places, the same ones each time, with no periodic pattern."""
    if total <= count:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, count, replace=False, shuffle=False))
