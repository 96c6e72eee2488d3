"""The flat vector x, and where each variable lies in it.

A symmetric, diagonal or sparse variable holds only its free entries. The two halves of a symmetric
pair share one coordinate, scaled so that the Euclidean norm of x is that of the variables.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import cvxpy as cp
import numpy as np

from cvxsubgrad.cvxpy_internals import value_of
from cvxsubgrad.linear.arrays import Array, Matrix, dense, selection
from cvxsubgrad.linear.sparse import Sparse, diagonal_matrix, is_sparse


@dataclass(frozen=True)
class Slot:
    """One variable's part of x."""

    start: int
    size: int
    #: In the variable's shape: the coordinate of x behind each entry, and its factor (0: none).
    coordinates: Array
    factors: Array
    plain: bool


def _slot(variable: cp.Variable, start: int) -> Slot:
    shape, attributes = variable.shape, variable.attributes
    numbers = np.arange(variable.size).reshape(shape, order="F")
    factors = np.ones(shape)
    if variable.sparse_idx is not None:
        factors = np.zeros(shape)
        factors[variable.sparse_idx] = 1
    elif attributes["diag"]:
        factors = factors * np.eye(shape[-1])
    elif any(attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian")):
        factors = np.where(numbers == numbers.mT, 1.0, np.sqrt(0.5))
        numbers = np.minimum(numbers, numbers.mT)
    else:
        return Slot(start, variable.size, start + numbers, factors, True)
    free = np.unique(numbers[factors > 0])
    places = np.where(factors > 0, np.searchsorted(free, numbers), 0)
    return Slot(start, len(free), start + places, factors, False)


class Layout:
    """Maps between x and the values of the variables."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.variables = list(variables)
        self.slots: dict[int, Slot] = {}
        self.size = 0
        for variable in variables:
            self.slots[variable.id] = _slot(variable, self.size)
            self.size += int(self.slots[variable.id].size)  # a shape may hold integers of NumPy
        # A problem with no variable still runs, on one idle coordinate.
        self.size = max(self.size, 1)

    def without(self, removed: Array) -> "Layout":
        """Return the layout that lacks these coordinates. Their entries count as 0."""
        other, before = Layout([]), np.append(0, np.cumsum(~removed))
        other.size = int(before[-1])
        for variable in self.variables:
            slot = self.slots[variable.id]
            start, end = before[slot.start], before[slot.start + slot.size]
            if end > start:
                kept, plain = ~removed[slot.coordinates], slot.plain and end - start == slot.size
                coordinates = np.where(kept, before[slot.coordinates], start)
                other.variables.append(variable)
                other.slots[variable.id] = Slot(
                    int(start), int(end - start), coordinates, slot.factors * kept, bool(plain)
                )
        return other

    def place(self, variables: Sequence[cp.Variable], order: Literal["C", "F"] = "C") -> Sparse:
        """Return the sparse matrix that reads these variables' entries from x."""
        slots = [self.slots[variable.id] for variable in variables]
        columns = np.concatenate([np.zeros(0, int)] + [s.coordinates.ravel(order) for s in slots])
        factors = np.concatenate([np.zeros(0)] + [slot.factors.ravel(order) for slot in slots])
        matrix = selection(columns, self.size, factors)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def expansion(self) -> Sparse:
        """Maps x to all entries of all variables, column-major. Its columns are orthonormal."""
        return self.place(self.variables, "F")

    def values(self, x: Array) -> dict[int, Array]:
        """Return each variable's value, by id."""
        return {key: x[slot.coordinates] * slot.factors for key, slot in self.slots.items()}

    def flatten(self, values: dict[int, Array]) -> Array:
        """Return the x nearest to these values; one that is missing or not finite counts as 0."""
        entries = [np.zeros(0)]
        for variable in self.variables:
            value = values.get(variable.id)
            entries.append(np.zeros(variable.size) if value is None else dense(value).ravel("F"))
        return np.asarray(
            self.expansion.T @ np.nan_to_num(np.concatenate(entries), posinf=0, neginf=0)
        )

    @property
    def parametric(self) -> bool:
        """Whether the bounds may change from one solve to the next."""
        limits = (limit for variable in self.variables for limit in variable.bounds or ())
        return any(isinstance(limit, cp.Expression) for limit in limits)

    def bounds(self) -> tuple[Array, Array]:
        """Return the box that the variables' signs and `bounds` put on x."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for variable in self.variables:
            attributes, slot = variable.attributes, self.slots[variable.id]
            part = slice(slot.start, slot.start + slot.size)
            if attributes["nonneg"] or attributes["pos"]:
                lower[part] = 0
            if attributes["nonpos"] or attributes["neg"]:
                upper[part] = 0
            for side, limit, tighter in zip(
                (lower, upper), variable.bounds or (), (np.maximum, np.minimum), strict=False
            ):
                free = slot.factors > 0
                limits = np.broadcast_to(_limit(limit, variable), variable.shape)
                tighter.at(side, slot.coordinates[free], limits[free] / slot.factors[free])
        return lower, upper


def _limit(limit: cp.Expression | Matrix, variable: cp.Variable) -> Array:
    value = dense(value_of(limit) if isinstance(limit, cp.Expression) else limit)
    if np.isnan(value).any():
        raise ValueError(f"The bounds of {variable.name()} contain NaN. Use inf for no limit.")
    return value.reshape(()) if value.size == 1 else value


def as_stored(variable: cp.Variable, value: Matrix) -> Matrix:
    """Give a value the type that CVXPY's own solvers leave on this variable."""
    if variable.attributes["diag"] and variable.ndim == 2:
        return diagonal_matrix(np.diagonal(dense(value) if is_sparse(value) else value)).tocsc()
    return np.asarray(value)
