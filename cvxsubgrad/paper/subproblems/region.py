"""What the methods need to know of Q apart from their steps: linear minima, size, membership."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from cvxsubgrad.backends.conic import Backend
from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.engines.bundle import OBJECTIVE, Bundle
from cvxsubgrad.engines.conic.program import ConicProgram, Prox
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.geometry.simple_set import SimpleSet, Statement
from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.linear.arrays import EPS, Array, magnitudes
from cvxsubgrad.model.multipliers import Multipliers
from cvxsubgrad.paper.subproblems.prox_functions import Quadratic
from cvxsubgrad.paper.subproblems.shapes import Ball, Simplices

#: A point that misses a row by this share of its terms is in Q, up to rounding.
ON_THE_ROW = 1e-13
#: Missing bounds on x are found by one linear minimisation each, if they are no more than this.
MOST_MISSING_BOUNDS = 200
#: A conic solver cancels a slope to this share of its terms.
SOLVED = 1e-8
#: Where a linear function has no minimum on Q, a prox term stops it this many times x away.
FAR = 10.0


@dataclasses.dataclass
class Region:
    """The simple set Q. With `shortcuts` false, only a box is minimised over by formula."""

    simple_set: SimpleSet
    #: The rows of Q's curved constraints, and their CVXPY form.
    curved: Oracle
    statement: Callable[[], Statement]
    #: Q itself, if it is a ball.
    ball: Ball | None
    backend: Backend
    shortcuts: bool

    @cached_property
    def simplices(self) -> Simplices:
        """The simplices that contain Q; there may be none."""
        return Simplices(self.simple_set)

    def contains(self, x: Array) -> bool:
        """Return whether x is in Q."""
        q = self.simple_set
        return bool(
            (q.clip(x) == x).all()
            and (q.inequalities @ x - q.limits <= ON_THE_ROW * (abs(q.inequalities) @ abs(x))).all()
            and (
                abs(q.equalities @ x - q.targets) <= ON_THE_ROW * (abs(q.equalities) @ abs(x))
            ).all()
            and (not q.curved or (self.curved(x).values <= 0).all())
        )

    def excess(self, x: Array) -> float:
        """Return about how far x is outside Q, in the units of x."""
        q, found = self.simple_set, [np.abs(self.simple_set.clip(x) - x)]
        if not q.is_box:
            ones = np.ones(len(x))
            found.append(q.excesses(x) / (abs(q.inequalities) @ ones))
            found.append(np.abs(q.residuals(x)) / (abs(q.equalities) @ ones))
        if q.curved and (at := self.curved(x)).values.max() > 0:
            worst = int(at.values.argmax())
            found.append(at.values[[worst]] / (np.abs(at.row(worst)).sum() or 1.0))
        return float(np.concatenate(found).max())

    def lowest(self, center: Array, value: float, slope: Array) -> Certificate:
        """Minimise `value + slope @ (x - center)` over Q. The result holds Q's multipliers."""
        plain = Certificate(center, value, slope)
        if self.simple_set.is_box or not slope.any():
            return plain
        if self.shortcuts and self.ball is not None:
            return self._lowest_on_ball(plain, self.ball)
        if self.shortcuts and self.simplices.are_all_of_q:
            return self._lowest_on_simplices(plain)
        return self._lowest_by_solver(plain)

    def least(self, lowest: Certificate) -> float:
        """Return about the least value that `lowest` found. It sizes steps, and proves nothing."""
        q, slope, center = self.simple_set, lowest.slope, lowest.center
        room = np.where(slope > 0, center - q.lower, q.upper - center)
        solver_error = SOLVED * np.max(lowest.terms)
        room = np.where(np.abs(slope) <= solver_error, np.minimum(room, np.abs(center)), room)
        return float(lowest.value - np.abs(slope) @ room)

    def _lowest_on_ball(self, plain: Certificate, ball: Ball) -> Certificate:
        q, slope = self.simple_set, plain.slope
        blocked = np.isfinite(np.where(slope > 0, q.lower, q.upper))
        multiplier = float(np.linalg.norm(slope[~blocked]))
        rise, fall = slope @ (ball.center - plain.center), multiplier * ball.radius
        value = plain.value + rise - fall - 4 * EPS * (fall + abs(rise))
        multipliers = Multipliers(curved=partial(ball.duals, multiplier))
        return Certificate(ball.center, float(value), slope * blocked, multipliers)

    def _lowest_on_simplices(self, plain: Certificate) -> Certificate:
        simplices, slope = self.simplices, plain.slope.copy()
        least = simplices.reduce(np.minimum, slope)
        slope[simplices.members] -= np.repeat(least, simplices.sizes)
        value = plain.value + least @ (simplices.totals - simplices.reduce(np.add, plain.center))
        multipliers = Multipliers(equalities=-least / simplices.coefficients)
        return dataclasses.replace(plain, value=float(value), slope=slope, multipliers=multipliers)

    def _lowest_by_solver(self, plain: Certificate) -> Certificate:
        """Where there is no minimum, a prox term yields multipliers for a restricted bound."""
        center, size = plain.center, len(plain.center)
        bundle = Bundle(size, 1)
        if bundle.add(center, np.zeros(1), plain.slope[None], OBJECTIVE)[0] < 0:
            return plain
        steepness, length = float(np.linalg.norm(plain.slope)), float(np.abs(center).max()) or 1.0
        around = (center, np.full(size, length), steepness * length)
        for prox in (
            None,
            Prox(
                Metric(np.ones(size)),
                center,
                FAR * max(1.0, float(np.linalg.norm(center))) / steepness,
            ),
        ):
            found = []
            for solution in self._program.attempts(bundle, prox, around):
                if solution.point is not None and solution.certificate is not None:
                    found.append(solution.certificate)
                if solution.ray is not None or (found and solution.converged):
                    break
            if found:
                best = max(found, key=lambda own: (self.least(own), -np.abs(own.slope).sum()))
                return dataclasses.replace(best, value=best.value + plain.value)
        return plain

    @cached_property
    def _program(self) -> ConicProgram:
        return ConicProgram(self.simple_set, self.statement(), self.backend)

    def diameter(self, prox: Quadratic, solve: bool) -> float:
        """Return D with beta(x, y) <= D on Q, or infinity. `solve` allows linear minimisations."""
        q, simplices = self.simple_set, self.simplices
        # By Gershgorin's theorem, B is at most the diagonal matrix of its absolute row sums.
        weights = (
            prox.diagonal if prox.is_diagonal else magnitudes(prox.matrix) @ np.ones(len(q.lower))
        )
        if self.ball is not None:
            return float(2 * self.ball.radius**2 * weights.max())
        outside = np.ones(len(weights), dtype=bool)
        outside[simplices.members] = False
        sides = np.array([-q.lower, q.upper])
        missing = np.argwhere(np.isinf(sides) & outside)
        if len(missing) and (q.is_box or not solve or len(missing) > MOST_MISSING_BOUNDS):
            return math.inf
        for side, coordinate in missing:
            slope = np.zeros(len(weights))
            slope[coordinate] = -1.0 if side else 1.0
            sides[side, coordinate] = -self.least(self.lowest(q.clip(0 * slope), 0.0, slope))
            sides[side, coordinate] -= slope @ q.clip(0 * slope)
            if sides[side, coordinate] == math.inf:
                return math.inf
        total = weights[outside] @ sides.sum(axis=0)[outside] ** 2 / 2
        if len(simplices.rows):
            total += simplices.reduce(np.maximum, weights) @ simplices.totals**2
        return float(total)
