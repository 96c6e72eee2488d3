"""What a method hands in as proof of a bound. It holds no tolerance: the judge has all of those."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxsubgrad.certify.point import Point
from cvxsubgrad.linear.arrays import EPS, Array
from cvxsubgrad.memo import Memo
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.multipliers import Multipliers


@dataclass(frozen=True, eq=False)
class Certificate:
    """For every feasible x, the objective is at least `value + slope @ (x - center)`.

    It is a weighted sum of cuts and of Q's rows. Each cut has been lowered by its rounding error.
    """

    center: Array
    value: float
    slope: Array
    multipliers: Multipliers = field(default_factory=Multipliers)
    #: The size of the terms that were added up in each entry of the slope, |A|'|y|, or less.
    terms: Array | float = 0.0
    #: If set, the objective took no part, so a positive bound is a contradiction.
    infeasibility: bool = False
    #: The spacing of the floating-point type in which the slope was computed.
    precision: float = EPS
    #: The weights of the sum, if `multipliers` are the paper's estimates over a shorter window.
    summed_with: Multipliers | None = None

    def at(self, x: Array) -> float:
        """Return the value of the affine function."""
        return self.value + float(self.slope.dot(x - self.center))

    @staticmethod
    def constant(size: int, value: float) -> Certificate:
        """A bound that needs no multipliers, as the sign of the objective gives."""
        return Certificate(np.zeros(size), value, np.zeros(size))


@dataclass(frozen=True, eq=False)
class Proof:
    """A certificate, with the split of the problem that its multipliers refer to."""

    certificate: Certificate
    model: Model
    #: For a level of a quasi-convex objective, which is the certificate's value: the best point of
    #: the convex function that is at most 0 on that level set, and the proof of its bound.
    witness: tuple[Point, Proof] | None = None
    #: After presolve: the point and the proof on the smaller problem, from which the bound is
    #: drawn, and the duals as written. The certificate then only prices the rows as written.
    reduced: tuple[Point, Proof, dict[int, Array]] | None = None

    @cached_property
    def memo(self) -> Memo:
        """What the judge has derived from it."""
        return Memo()

    @cached_property
    def row_duals(self) -> Array:
        """One multiplier for each row of each constraint that is not both curved and in Q."""
        return self.model.row_duals(self.certificate.multipliers, self.certificate.slope)

    @cached_property
    def priced(self) -> tuple[Array, Array]:
        """The rows that have a multiplier, in order, and its size."""
        duals = self.row_duals
        if self.model.curved_parts:
            duals = duals + self.model.curved_prices(self.certificate.multipliers)
        rows = np.flatnonzero(duals != 0)
        return rows, np.abs(duals[rows])

    def prices(self, rows: Array) -> Array:
        """Return the size of the multiplier of each of these rows."""
        known, sizes = self.priced
        if not (len(known) and len(rows)):
            return np.zeros(len(rows))
        places = known[:-1].searchsorted(rows)
        return np.asarray(sizes[places] * (known[places] == rows))

    def duals(self) -> dict[int, Array]:
        """Return each constraint's dual, by id."""
        if self.reduced is not None:
            return self.reduced[2]
        return self.model.duals(self.certificate.multipliers, self.certificate.slope)
