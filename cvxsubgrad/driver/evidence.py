"""The evidence that a run has gathered, and what it proves. No method judges its own answer."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.certify.certificate import Certificate, radius_at
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.violation import Point

#: The objective cannot be evaluated more closely than this share of its linear terms.
NOISE = 1e-13
#: An objective that has fallen to this share of its first value, or of 1, has reached 0.
VANISHED = 1e-18
#: A bound may pass the value at a feasible point by this share before it counts as refuted.
REFUTED = 1e-9
#: How many near-feasible points are kept, since their order changes with the multipliers.
KEPT_POINTS = 6


@dataclass(frozen=True)
class Proof:
    """A certificate, with the split of the problem that its multipliers refer to."""

    certificate: Certificate
    model: Model

    @cached_property
    def row_duals(self) -> Array:
        """One multiplier for each row of each constraint."""
        return self.model.row_duals(self.certificate)

    def cost(self, point: Point) -> float:
        """By how much the point's violations may have lowered its value."""
        return float(np.abs(self.row_duals[point.rows]) @ point.amounts) if len(point.rows) else 0.0


@dataclass(frozen=True)
class Tolerances:
    """What counts as solved."""

    #: For the gap and for the violation, relative to their scales.
    gap: float
    violation: float
    #: The user's `eps_abs`; None leaves only the rounding error of the objective as a floor.
    absolute: float | None = None
    #: Whether values are logarithms, so that a relative error is an absolute one.
    logarithmic: bool = False
    #: A floor that the method derived from the data, used if the user gave none.
    floor: float = 0.0

    def allowed_gap(self, point: Point) -> float:
        """Return the largest gap with which this point is optimal."""
        if self.logarithmic:
            return self.gap + math.log1p(
                (self.absolute or 0) * math.exp(-min(abs(point.value), 700))
            )
        floor = max(NOISE * point.terms, self.floor) if self.absolute is None else self.absolute
        return self.gap * abs(point.value) + floor

    def feasible(self, point: Point) -> bool:
        """Return whether the point's violation is within tolerance."""
        return point.excess <= self.violation or point.violation <= (self.absolute or 0)


@dataclass(frozen=True)
class Standing:
    """The best point and the best bound. Termination is a function of this record alone."""

    point: Point | None
    proof: Proof | None
    bound: float
    #: Infinite if the bound holds on all of Q.
    radius: float
    #: How far the point's value may be from the optimum, on either side.
    error: float
    solved: bool


class Ledger:
    """Takes points and certificates from any method, and keeps the best."""

    def __init__(self, tolerances: Tolerances, wants_duals: bool = True) -> None:
        self.tolerances, self.wants_duals = tolerances, wants_duals
        self.points: list[Point] = []
        #: A natural length for each coordinate; a restricted bound must cover these too.
        self.lengths: Array | float = 0.0
        #: Set while a method wants a few more steps after the tolerance is met.
        self.polishing = False
        #: Why the problem is infeasible, with the multipliers that show it if there are any.
        self.contradiction: tuple[str, Proof | None] | None = None
        #: A feasible point, and a direction along which the objective falls without limit.
        self.ray: tuple[Array, Array] | None = None
        self.on_all_of_q: Proof | None = None
        self._restricted: list[Proof] = []
        self._standing: Standing | None = None

    def offer_point(self, point: Point) -> None:
        """Consider a point as the answer."""
        if math.isfinite(point.value):
            if point.value and self.tolerances.gap and not self.tolerances.floor:
                floor = VANISHED * min(abs(point.value), 1)
                self.tolerances = dataclasses.replace(self.tolerances, floor=floor)
            if self._refutes(point, self.lower):
                self.on_all_of_q = None
            self.points = [*self.leading(KEPT_POINTS - 1), point]
            self._standing = None

    def leading(self, count: int) -> list[Point]:
        """Return up to this many of the points, the best first."""
        return sorted(self.points, key=self._rank)[:count]

    def offer_certificate(self, certificate: Certificate, model: Model) -> None:
        """Consider a bound, or take note of a proof of infeasibility."""
        proof = Proof(certificate, model)
        if any(self._refutes(point, certificate.proves) for point in self.points):
            return
        if certificate.infeasibility:
            reason = "A nonnegative combination of the constraints' cuts is positive on all of Q."
            self.contradiction = (reason, proof)
        elif certificate.bound >= self.lower > -math.inf or certificate.bound > self.lower:
            self.on_all_of_q = proof
        else:
            self._restricted = [*self._restricted[-2:], proof]
        self._standing = None

    def replace_evidence(self, point: Point | None, proof: Proof | None) -> None:
        """Make these the answer, for a method whose answer is prescribed. None keeps what is."""
        if point is not None:
            self.points = [point]
        if proof is not None:
            self.on_all_of_q, self._restricted = None, []
            self.offer_certificate(proof.certificate, proof.model)
        self._standing = None

    @property
    def lower(self) -> float:
        """The best bound that holds on all of Q."""
        return -math.inf if self.on_all_of_q is None else self.on_all_of_q.certificate.bound

    @property
    def decided(self) -> bool:
        """Whether the run has nothing left to do."""
        proved = self.contradiction is not None or self.ray is not None
        return proved or (not self.polishing and self.standing.solved)

    @property
    def standing(self) -> Standing:
        """The best point and bound. A bound on all of Q is preferred unless only another solves."""
        if self._standing is None:
            point = min(self.points, key=self._rank, default=None)
            self._standing = self.judge(point, self.on_all_of_q)
            if not self._standing.solved:
                near = self.best_restricted(point)
                # A bound of 0 from the objective's sign holds everywhere, but says next to nothing.
                trivial = self.lower == -math.inf or (self.lower == 0 and near and near.bound > 0)
                if near is not None and (near.solved or trivial):
                    self._standing = near
        return self._standing

    def best_restricted(self, point: Point | None) -> Standing | None:
        """Judge the point by the best bound that holds near it."""
        if point is None or not self._restricted:
            return None
        bounds = [p.certificate.bound_near(point.x, self.lengths) for p in self._restricted]
        best = int(np.argmax(bounds))
        # The best goes last, where the next offers do not push it out.
        self._restricted.append(self._restricted.pop(best))
        return self.judge(point, self._restricted[-1], bounds[best])

    def judge(
        self, point: Point | None, proof: Proof | None, near: float | None = None
    ) -> Standing:
        """Compare a point with a proof's bound on all of Q, or with its bound `near` the point."""
        bound = -math.inf if proof is None else proof.certificate.bound if near is None else near
        if point is None or proof is None:
            return Standing(point, proof, bound, math.inf, math.inf, False)
        allowed, error = self.tolerances.allowed_gap(point), abs(point.value - bound)
        if error <= allowed:
            error = max(error, proof.cost(point))
        radius = math.inf if near is None else radius_at(point.x)
        solved = error <= allowed and self.tolerances.feasible(point)
        return Standing(point, proof, bound, radius, error, solved)

    def _refutes(self, point: Point, bound: float) -> bool:
        """A bound above a feasible point's value came from a solver's error, or from bad cuts."""
        excess = bound - point.value
        return not point.violation and excess > REFUTED * (abs(point.value) + point.terms)

    def _rank(self, point: Point) -> tuple[float, float]:
        """Feasible points come first; none gains from its violation or from passing the bound."""
        if not self.tolerances.feasible(point):
            return point.excess, point.value
        proof = self.on_all_of_q or (self._restricted[-1] if self._restricted else None)
        cost = 0.0 if proof is None else proof.cost(point)
        return 0.0, max(point.value + 2 * cost, 2 * self.lower - point.value)
