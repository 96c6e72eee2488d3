"""The status. It is a function of the problem, the evidence and the user's tolerances alone."""

import dataclasses
import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsubgrad.certify.bound import Bound, Local
from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.infeasibility import Contradiction
from cvxsubgrad.certify.point import UNPRICED, Point
from cvxsubgrad.certify.rays import Ray
from cvxsubgrad.certify.zero import zero_floor
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.model.sublevel import level_problem

#: The tolerance that `optimal_inaccurate` promises.
INACCURATE = 1e-3
#: Rounding counts against every claim, so a tolerance of 0 could never be met. It stands for this.
FINEST = 1e-12
#: The bound may give away this share of the gap, where that spares work.
SPARE_SHARE = 0.5
NO_BOUND = Local(-math.inf, math.inf)


@dataclass(frozen=True)
class Tolerances:
    """The user's `eps_rel`, for the gap and the violation, and `eps_abs` if there is one."""

    gap: float
    violation: float
    absolute: float | None = None
    #: A value within this share of the data's size counts as 0.
    zero: float = FINEST
    #: Whether a bound that holds only near the point will do, as in section 9 of the paper.
    local: bool = False

    @staticmethod
    def of(eps_rel: float, eps_abs: float | None, local: bool = False) -> "Tolerances":
        """An optimum of 0 has no relative gap, so it is held to twice the digits, of the data."""
        return Tolerances(eps_rel, eps_rel, eps_abs, eps_rel**2, local)

    def allowed_gap(self, point: Point) -> float:
        """Return the largest gap with which this point is optimal."""
        if point.model.translation.reduced.gp:  # values are logarithms
            return self.gap + math.log1p(
                (self.absolute or 0) * math.exp(-min(abs(point.value), 700))
            )
        floor = zero_floor(point, self.zero) if self.absolute is None else self.absolute
        return self.gap * abs(point.value) + floor

    def spare(self, point: Point) -> float:
        """Return a charge on the bound that is not worth a costly norm."""
        return SPARE_SHARE * self.gap * abs(point.value)

    def feasible(self, point: Point, proof: Proof | None = None) -> bool:
        """A row may be violated within tolerance only if the proof has a multiplier to price it."""
        if point.within_bounds and point.violation <= (self.absolute or -1.0):
            return True
        if point.within(min(UNPRICED, self.violation)):
            return True
        if proof is None or not point.within(self.violation):
            return False
        found = point.violations
        priced = proof.prices(found.rows) > 0
        priced |= found.implied & proof.certificate.multipliers.equalities.any()
        return bool((found.shares[~priced] <= UNPRICED).all())


#: The convex function of a level set is minimised to this gap, which settles its sign. Its points
#: serve the quasi-convex problem, which has no multipliers to price a violation.
LEVEL_TOLERANCES = Tolerances(1e-2, UNPRICED)


@dataclass(frozen=True)
class Assessment:
    """A point and a bound, and what they prove together."""

    point: Point | None = None
    proof: Proof | None = None
    #: It may be a local one that only steers. What the user is told is `reported`.
    bound: float = -math.inf
    #: Infinite if the bound holds on all of Q.
    radius: float = math.inf
    #: How far the point's value may be from the optimum, on either side.
    error: float = math.inf
    solved: bool = False
    #: The share of the certificate's slope that the bounds on x stop, if that has been worked out.
    on_bounds: Array | None = None
    reported: Local = NO_BOUND
    #: Whether it has paid for a dual residual, so that further steps would improve the duals.
    charged: bool = False

    def reporting(self, everywhere: float) -> "Assessment":
        """Fall back on this bound on all of Q, if the assessment has none to report."""
        if self.reported.bound > -math.inf or everywhere == -math.inf:
            return self
        return dataclasses.replace(self, reported=Local(everywhere, math.inf))

    @property
    def everywhere(self) -> float:
        """The reported bound if it holds on all of Q, and otherwise minus infinity."""
        return self.reported.bound if self.reported.radius == math.inf else -math.inf

    @property
    def priced(self) -> Proof | None:
        """The proof that gives the duals. A slope is no multiplier of a bound that is far away."""
        point, proof = self.point, self.proof
        if not self.solved or point is None or proof is None or proof.reduced:
            return proof
        slope = proof.certificate.slope if self.on_bounds is None else self.on_bounds
        room = proof.model.simple_set.room_downhill(point.x, slope)
        slope = np.where(np.abs(slope) * room > 2 * self.error, 0, slope)
        return dataclasses.replace(proof, on_bounds=slope)


def cost(point: Point, proof: Proof) -> float:
    """Return by how much the point's violations may have lowered its value."""
    found = point.violations
    prices = proof.prices(found.rows)
    return float(prices[prices > 0] @ found.amounts[prices > 0])


def refutes(point: Point, proof: Proof, bound: float) -> bool:
    """A bound above a feasible point's value rests on a false cut, or on a copy that differs."""
    excess = bound - point.value - point.rounding
    return excess > 0 and point.within(UNPRICED) and excess > 2 * cost(point, proof)


def assess(point: Point, proof: Proof, tolerances: Tolerances) -> Assessment:
    """Judge a point by a proof. The bound is that on all of Q, unless a local one says more."""
    if proof.level is not None:
        return gap_test(point, proof, *level_bound(proof), tolerances)
    if proof.reduced is not None:
        smaller = assess(*proof.reduced[:2], tolerances)
        found = gap_test(point, proof, smaller.bound, smaller.radius, tolerances)
        return found.reporting(smaller.everywhere)
    is_anchored = proof.anchor is not None and proof.anchor[1].certificate is proof.certificate
    if is_anchored and proof.anchor and (drawn := assess(*proof.anchor, tolerances)).solved:
        found = gap_test(point, proof, drawn.bound, drawn.radius, tolerances)
        return dataclasses.replace(found, on_bounds=drawn.on_bounds, charged=drawn.charged)
    # A gap that is allowed whatever the value needs a reach that does not vanish with the value.
    floor = tolerances.allowed_gap(point) - tolerances.gap * abs(point.value)
    least_size = floor / max(tolerances.gap, math.sqrt(FINEST))
    bound = Bound(point, proof, least_size, spare=tolerances.spare(point))
    found = gap_test(point, proof, bound.everywhere, math.inf, tolerances)
    if not found.solved:
        local = bound.nearby if _takes_local(point, tolerances) else bound.roughly
        nearby = gap_test(point, proof, *local, tolerances)
        found = found if found.proof and not nearby.solved else nearby
    charged = found.solved and (found.radius < math.inf or not bound.is_exact)
    return dataclasses.replace(found, on_bounds=bound.on_bounds, charged=charged)


def _takes_local(point: Point, tolerances: Tolerances) -> bool:
    return tolerances.local or point.model.hides_data


def gap_test(
    point: Point, proof: Proof, bound: float, radius: float, tolerances: Tolerances
) -> Assessment:
    """The one test for the gap. A refuted bound is dropped."""
    if bound == -math.inf or proof.certificate.infeasibility or refutes(point, proof, bound):
        return Assessment(point)
    error, allowed = abs(point.value - bound) + point.rounding, tolerances.allowed_gap(point)
    if error <= allowed:
        error = max(error, cost(point, proof))
    holds = radius == math.inf or _takes_local(point, tolerances)
    solved = holds and error <= allowed < math.inf and tolerances.feasible(point, proof)
    is_reported = solved or radius == math.inf or tolerances.local
    reported = Local(bound, radius) if is_reported else NO_BOUND
    return Assessment(point, proof, bound, radius, error, solved, reported=reported)


def level_bound(proof: Proof) -> tuple[float, float]:
    """Return the bound and the radius that a level of a quasi-convex objective has.

    No feasible point is below the level if its convex function is positive. Where 0 / 0 is
    feasible that function reaches 0 at every level, and a least value of 0 must do. That is no
    proof for a step function, which takes its lower value on such an edge.
    """
    assert proof.level is not None
    if proof.witness is None:
        is_empty = level_problem(proof.model.translation, proof.level) is None
        return proof.level if is_empty else -math.inf, math.inf
    point, inner = proof.witness
    found = assess(point, inner, LEVEL_TOLERANCES)
    holds = found.reported.bound > 0
    nodes = proof.model.objective.nodes
    has_steps = any(isinstance(node, Nonlinear) and node.function.is_step for node in nodes)
    if not holds and found.solved and not has_steps:
        holds = found.bound >= -zero_floor(point, FINEST)
    return (proof.level, found.radius) if holds else (-math.inf, math.inf)


@dataclass(frozen=True)
class Verdict:
    """A status, the evidence for it, and what to tell the user."""

    status: str
    assessment: Assessment
    message: str = ""


def verdict(
    points: list[Point],
    proofs: list[Proof],
    impossible: Contradiction | Ray | None,
    tolerances: Tolerances,
    limit: str | None,
) -> Verdict:
    """Judge every pair, the points in order of preference. `limit` names what stopped the run."""

    def best(allowed: Tolerances) -> Assessment:
        first, everywhere = Assessment(points[0] if points else None), -math.inf
        for point in points:
            for proof in proofs:
                found = assess(point, proof, allowed)
                if found.solved:
                    return found
                if point is points[0]:
                    first = max(first, found, key=merit)
                    everywhere = max(everywhere, found.everywhere)
        return first.reporting(everywhere)

    if limit is None:
        gap, violation = np.maximum([tolerances.gap, tolerances.violation], FINEST).tolist()
        tolerances = dataclasses.replace(tolerances, gap=gap, violation=violation)
    assessment = best(tolerances)
    if assessment.solved:
        return Verdict(cp.OPTIMAL, assessment)
    if isinstance(impossible, Contradiction):
        return Verdict(cp.INFEASIBLE, assessment, impossible.reason)
    if impossible is not None:
        reason = "From a feasible point, the objective improves without limit along a ray."
        return Verdict(cp.UNBOUNDED, assessment, reason)
    if limit is not None:
        return Verdict(cp.USER_LIMIT, assessment, limit)
    loose = best(wide := dataclasses.replace(tolerances, gap=INACCURATE, violation=INACCURATE))
    if not (loose.solved and loose.point is not None):
        return Verdict(cp.USER_LIMIT, assessment, "The run could go no further.")
    # So wide a tolerance may pass several proofs, and the first need not be the best.
    others = [assess(loose.point, proof, wide) for proof in proofs if proof is not loose.proof]
    loose = min([loose, *(each for each in others if each.solved)], key=lambda each: each.error)
    return Verdict(cp.OPTIMAL_INACCURATE, loose, "The run could go no further.")


def merit(assessment: Assessment) -> tuple[bool, bool, float]:
    """Prefer a bound on all of Q, though not the 0 that a sign gives, which says little."""
    everywhere = assessment.radius == math.inf and assessment.bound > -math.inf
    telling = assessment.solved or assessment.bound != 0
    return assessment.solved, everywhere and telling, assessment.bound
