"""The simple set Q, and the parts of a model that subproblems hold in CVXPY's own terms."""

from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Protocol, cast

import cvxpy as cp
import numpy as np

from cvxsubgrad.linear.arrays import EPS, Array
from cvxsubgrad.linear.sparse import Sparse, empty, stacked, triplets

#: Dense QPs are used up to this many variables, and this many coefficients in Q's rows: 40 MB.
LARGEST_DIRECT, MOST_DIRECT_ENTRIES = 1_500, 5_000_000


def fits_dense_qp(size: int, rows: int) -> bool:
    """Return whether a QP with this many variables and general rows is small enough."""
    return size <= LARGEST_DIRECT and rows * size <= MOST_DIRECT_ENTRIES


@dataclass(frozen=True)
class SimpleSet:
    """`lower <= x <= upper`, `inequalities @ x <= limits`, `equalities @ x == targets`.

    If `curved`, Q is further cut down by the constraints of the model's `Statement`.
    """

    lower: Array
    upper: Array
    inequalities: Sparse
    limits: Array
    equalities: Sparse
    targets: Array
    curved: bool = False
    #: Whether the rows of `equalities` are known to be linearly independent.
    independent: bool = True

    @staticmethod
    def whole_space(size: int) -> "SimpleSet":
        """Q with no restriction."""
        no_rows, no_sides, far = empty(0, size), np.zeros(0), np.full(size, np.inf)
        return SimpleSet(-far, far, no_rows, no_sides, no_rows, no_sides)

    @property
    def is_box(self) -> bool:
        """Whether bounds are all there is."""
        return not (self.curved or len(self.limits) or len(self.targets))

    @property
    def suits_dense_qp(self) -> bool:
        """Whether it is a polyhedron with independent equalities, small enough to hold dense."""
        small = fits_dense_qp(len(self.lower), len(self.limits) + len(self.targets))
        return small and self.independent and not self.curved

    def excesses(self, x: Array) -> Array:
        """Return `inequalities @ x - limits`, in extended precision since the terms may cancel."""
        return _residuals(self.inequalities, self.limits, x)

    def residuals(self, x: Array) -> Array:
        """Return `equalities @ x - targets`, likewise."""
        return _residuals(self.equalities, self.targets, x)

    @cached_property
    def columns(self) -> tuple[Sparse, Sparse]:
        """The transpose of the inequalities over the equalities, and its magnitudes."""
        transpose = stacked([self.inequalities, self.equalities]).T
        return transpose, abs(transpose)

    @cached_property
    def enclosure(self) -> tuple[Array, Array]:
        """The bounds, tightened by what each row implies alone, such as x <= 1 on a simplex."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if not (len(self.limits) or len(self.targets)):
            return lower, upper
        rows = triplets(stacked([self.inequalities, self.equalities, -self.equalities]))
        sides = np.concatenate([self.limits, self.targets, -self.targets])
        corner = np.where(rows.data > 0, self.lower[rows.col], self.upper[rows.col])
        least = rows.data * corner
        room = sides - np.bincount(rows.row, least, len(sides))
        sizes = np.abs(sides) + np.bincount(rows.row, np.abs(least), len(sides))
        room = np.maximum(room, 0) + EPS * np.bincount(rows.row, minlength=len(sides)) * sizes
        ends = corner + room[rows.row] / rows.data
        np.fmin.at(upper, rows.col[rows.data > 0], ends[rows.data > 0])
        np.fmax.at(lower, rows.col[rows.data < 0], ends[rows.data < 0])
        return lower, upper

    def room_downhill(self, x: Array, slope: Array) -> Array:
        """Return how far each coordinate can move against the slope before a bound stops it."""
        return np.where(slope > 0, x - self.lower, self.upper - x)

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return np.asarray(np.minimum(np.maximum(x, self.lower), self.upper))


def _residuals(matrix: Sparse, sides: Array, x: Array) -> Array:
    if not len(sides):
        return sides
    return np.asarray(matrix @ x.astype(np.longdouble) - sides, dtype=float)


class Copies(Protocol):
    """The variables of a subproblem. Calling it restates an expression in them."""

    #: By their first coordinate in x.
    variables: dict[int, cp.Variable]

    @property
    def x(self) -> cp.Expression:
        """The flat vector."""

    def __call__(self, root: cp.Expression) -> cp.Expression: ...


@dataclass
class Statement:
    """The curved constraints of Q and the term psi, in variables that belong to the subproblems."""

    copies: Copies
    #: Copies of the user's constraints, with the same ids.
    constraints: list[cp.Constraint]
    psi: cp.Expression | None
    #: CVXPY problems built on the above, by purpose. They are kept for a re-solve.
    problems: dict[str, cp.Problem] = field(default_factory=dict)

    @staticmethod
    def empty() -> "Statement":
        """No psi, and no curved constraint."""
        return Statement(cast(Copies, SimpleNamespace(variables={})), [], None)
