"""A natural length for each coordinate, from the data alone. No slope or value enters."""

import weakref
from collections.abc import Iterator, Sequence

import numpy as np

from cvxsubgrad.arrays import Array, root_mean_square
from cvxsubgrad.model.model import Model
from cvxsubgrad.oracles.affine import Node, finite
from cvxsubgrad.oracles.nodes import Nonlinear
from cvxsubgrad.oracles.sketches import Sketch, sketch_of
from cvxsubgrad.oracles.tape import Evaluation
from cvxsubgrad.sparse import csr

_UNITS: weakref.WeakKeyDictionary[Model, Array] = weakref.WeakKeyDictionary()


def units(model: Model) -> Array:
    """The size that each coordinate counts as having even at 0: 1, or less if the data says so."""
    if model not in _UNITS:
        arguments = list(_arguments(model))
        sizes = [(sketch, sketch.constant) for _, sketch in arguments]
        for part in model.functional.parts + model.curved_parts:
            sketch = sketch_of(part.output, part.oracle)
            sizes.append((sketch, sketch.constant))
        found = _longest(model, np.zeros(model.size), sizes)
        found = np.where(found > 0, np.minimum(found, 1.0), 1.0)
        for node, sketch in arguments:
            found = np.fmin(found, _widest(node, sketch))
        _UNITS[model] = found
    return _UNITS[model]


def _widest(node: Node, sketch: Sketch) -> Array | float:
    """A unit may not swamp an atom's argument, as 1 does in a column of Unix times.

    An atom that is 0 at 0 may have no scale of its own, so there the weakest column sets it.
    """
    columns, size = sketch.typical_columns, max(sketch.constant, 1.0)
    if not columns.max(initial=0) > size:
        return 1.0
    zeros = (np.zeros(part.size) for part in node.inputs)
    if not (isinstance(node, Nonlinear) and node.forward(*zeros)[0].any()):
        size = max(size, columns[columns > 0].min())
    return np.asarray(size / columns)


def natural_lengths(model: Model, x: Array, evaluations: Sequence[Evaluation]) -> Array:
    """How far each coordinate must move to double an atom's argument or a constraint's slack.

    A shift of x changes none of these. Each is limited by the size of the coordinate itself.
    """
    by_oracle, sizes = {at.oracle: at for at in evaluations}, []
    for at in evaluations:
        for node in at.oracle.curved_nodes:
            for part, argument in zip(node.inputs, at.inputs_of(node), strict=True):
                if part.reach and not node.linear:
                    sizes.append((sketch_of(part, at.oracle), root_mean_square(argument)))
    for stacked in (model.functional, model.curved):
        for rows, start in zip(stacked.parts, stacked.starts, strict=False):
            slacks = by_oracle[stacked.oracle].values[start : start + rows.output.size]
            slack = root_mean_square(np.minimum(slacks, 0))
            sizes.append((sketch_of(rows.output, rows.oracle), slack))
    return np.asarray(np.minimum(_longest(model, x, sizes), np.maximum(np.abs(x), units(model))))


def _arguments(model: Model) -> Iterator[tuple[Node, Sketch]]:
    for oracle in (model.objective, model.psi, model.constraints, model.curved.oracle):
        for node in oracle.curved_nodes:
            for part in () if node.linear else node.inputs:
                if part.reach:
                    yield node, sketch_of(part, oracle)


def _longest(model: Model, x: Array, sizes: list[tuple[Sketch, float]]) -> Array:
    """The longest that any map, bound or linear row gives; 0 if none has an opinion."""
    box, rows = model.simple_set, model.rows.general
    lengths = np.maximum(finite(np.abs(x - box.lower)), finite(np.abs(box.upper - x)))
    for sketch, size in sizes:
        lengths = np.maximum(lengths, finite(size / sketch.typical_columns))
    if len(rows.sides):
        slacks, matrix = np.abs(rows.matrix @ x - rows.sides), rows.magnitudes
        ways = np.repeat(slacks, np.diff(matrix.indptr)) / matrix.data
        longest = lengths.copy()
        np.maximum.at(longest, matrix.indices, finite(ways))
        # A mean over rows of like size, since among many one has a coefficient that is nearly 0.
        weights = finite(1 / (matrix @ longest))
        pattern = csr((matrix.data > 0, matrix.indices, matrix.indptr), matrix.shape)
        lengths = np.maximum(
            lengths, finite((weights * finite(slacks)) @ pattern / (weights @ matrix))
        )
    return np.asarray(lengths)
