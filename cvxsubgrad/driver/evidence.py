"""Keeps the best points and proofs that a run has offered. What they prove is for the judge."""

import math

import numpy as np

from cvxsubgrad.certify.bound import Bound
from cvxsubgrad.certify.certificate import Certificate, Proof
from cvxsubgrad.certify.infeasibility import Contradiction, contradiction
from cvxsubgrad.certify.norm import DataNorm
from cvxsubgrad.certify.point import UNPRICED, Point
from cvxsubgrad.certify.rays import Ray
from cvxsubgrad.certify.verdict import (
    INACCURATE,
    Assessment,
    Tolerances,
    Verdict,
    assess,
    cost,
    gap_test,
    level_bound,
    merit,
    refutes,
    verdict,
)
from cvxsubgrad.model.model import Model

#: How many near-feasible points are kept, since their order changes with the multipliers.
KEPT_POINTS = 4
#: A norm is drawn afresh once the objective has grown or shrunk by this factor.
RESIZED = 4.0
#: A slope that is this share of its terms has not cancelled, which needs no judge to say.
UNCANCELLED = 1e-4


def _plainly_local(certificate: Certificate, model: Model) -> bool:
    box, slope = model.simple_set, certificate.slope
    endless = np.isinf(np.where(slope > 0, box.lower, box.upper)) & (slope != 0)
    count, uncancelled = np.count_nonzero(endless), np.abs(slope) > UNCANCELLED * certificate.terms
    return bool(np.count_nonzero(uncancelled & endless) > max(3 / 4 * count, 1))


def _highest(proof: Proof, point: Point) -> float:
    """No bound that this proof gives at this point is higher."""
    if proof.level is not None:
        return proof.level
    return math.inf if proof.reduced else proof.certificate.at(point.x)


class Evidence:
    """Takes points and certificates from any method."""

    def __init__(self, tolerances: Tolerances) -> None:
        self.tolerances = tolerances
        self._impossible: Contradiction | Ray | None = None
        #: The best bound on all of Q, and its proof.
        self.lower = -math.inf
        self.on_all_of_q: Proof | None = None
        #: The best proof of a local bound so far, and the newest.
        self._local: list[Proof] = []
        self._points: list[Point] = []
        self._ranked_at: tuple[object, ...] = (None, None, None)
        self._latest: Point | None = None
        self._assessment: Assessment | None = None
        self._last_bound: Bound | None = None
        self._norm: DataNorm | None = None

    @property
    def impossible(self) -> Contradiction | Ray | None:
        """What the judge has accepted as proof that there is no solution."""
        return self._impossible

    @property
    def contradiction(self) -> Contradiction | None:
        """That proof, if it shows that no point is feasible."""
        return self._impossible if isinstance(self._impossible, Contradiction) else None

    @property
    def ray(self) -> Ray | None:
        """That proof, if it shows that the objective is unbounded."""
        return self._impossible if isinstance(self._impossible, Ray) else None

    def offer_impossibility(self, accepted: Contradiction | Ray | None) -> None:
        """Keep the first such proof that the judge has accepted."""
        self._impossible = self._impossible or accepted

    def tighten(self, tolerances: Tolerances) -> None:
        """Hold what it has, and what is to come, to these."""
        self.tolerances, self._ranked_at, self._assessment = tolerances, (None, None, None), None

    def withdraw_impossibility(self) -> None:
        """Forget it, for a search that wants a second opinion."""
        self._impossible = None

    def offer_point(self, point: Point) -> None:
        """Consider a point as the answer."""
        usable = math.isfinite(point.value)
        if usable or self._latest is None or not math.isfinite(self._latest.value):
            self._latest = point
        if usable and point.within_bounds:
            if self.on_all_of_q and refutes(point, self.on_all_of_q, self.lower):
                self.on_all_of_q, self.lower = None, -math.inf
            # A point holds vectors as long as the data, so none is kept that cannot come first.
            earlier = self.leading(KEPT_POINTS - 1)
            kept = [*earlier[:1], *filter(self._nearly_feasible, earlier[1:]), point]
            least = min((each.value for each in kept if not each.violation), default=math.inf)
            self._points = [each for each in kept if each.value <= least]
            self._assessment = None

    def _nearly_feasible(self, point: Point) -> bool:
        limit = max(self.tolerances.violation, INACCURATE)
        return point.least_excess <= limit or point.violation <= (self.tolerances.absolute or 0)

    def leading(self, count: int = KEPT_POINTS) -> list[Point]:
        """Return up to this many of the points, the best first."""
        state = (self.lower, self.on_all_of_q or next(iter(self._local), None), self._points)
        if len(self._points) > 1 and any(
            a is not b for a, b in zip(state, self._ranked_at, strict=True)
        ):
            self._points.sort(key=self._rank)
            self._ranked_at = state
        return self._points[:count]

    def proves(self, model: Model, certificate: Certificate | None, near: bool = False) -> float:
        """Return the bound that a certificate would give, without taking it."""
        if certificate is None:
            return -math.inf
        if certificate.infeasibility:
            return math.inf if self._contradiction_in(certificate, model) else -math.inf
        if not near and _plainly_local(certificate, model):
            return -math.inf
        found = self._bound_of(certificate, model)
        if found is None:
            return -math.inf
        proved = found.roughly.bound if near else found.everywhere
        self._norm = found.known_norm or self._norm
        return proved

    def _bound_of(self, certificate: Certificate, model: Model) -> Bound | None:
        """The last norm serves if the slope cancels in it. Otherwise the judge draws a new one."""
        if self._last_bound is None or self._last_bound.proof.certificate is not certificate:
            point, proof = self.best or self._latest, Proof(certificate, model)
            if point is None or not math.isfinite(point.value):
                return None
            known, spare = self._norm_for(point), self.tolerances.spare(point)
            bound = Bound(point, proof, norm=known, spare=spare)
            if known is not None and not (known.is_factored and bound.is_exact):
                bound = Bound(point, proof, spare=spare)
            self._last_bound = bound
        return self._last_bound

    def _norm_for(self, point: Point) -> DataNorm | None:
        known = self._norm
        return known if known and 1 / RESIZED < point.size / known.size < RESIZED else None

    def _contradiction_in(self, certificate: Certificate, model: Model) -> Contradiction | None:
        point = self.best or self._latest
        if point is None or point.within(UNPRICED):
            return None
        return contradiction(point, Proof(certificate, model))

    def offer_certificate(self, certificate: Certificate, model: Model) -> None:
        """Consider a bound, or a proof of infeasibility."""
        if certificate.infeasibility:
            self._impossible = self._impossible or self._contradiction_in(certificate, model)
        elif not certificate.holds_for(model):
            return
        elif not certificate.slope.any() and not certificate.center.any():
            self._take(Proof(certificate, model), certificate.value)
        elif _plainly_local(certificate, model):
            self._take(Proof(certificate, model), -math.inf)
        elif bound := self._bound_of(certificate, model):
            self._take(bound.proof, bound.everywhere)
            self._norm = bound.known_norm or self._norm

    def offer_proof(self, proof: Proof) -> None:
        """Consider a proof from another run, from a presolved problem, or for a level."""
        if proof.reduced is not None:
            self._take(proof, -math.inf)
        elif proof.anchor is not None:
            self._take(proof, assess(*proof.anchor, self.tolerances).everywhere)
        elif proof.level is None:
            self.offer_certificate(proof.certificate, proof.model)
        else:
            level, radius = level_bound(proof)
            if level > -math.inf:
                self._take(proof, level if radius == math.inf else -math.inf)

    def _take(self, proof: Proof, everywhere: float) -> None:
        if any(refutes(point, proof, everywhere) for point in self._points):
            return
        if everywhere >= self.lower and everywhere > -math.inf:
            self.on_all_of_q, self.lower = proof, everywhere
        else:
            self._local = [*self._local[:1], proof]
        self._assessment = None

    def replace(self, point: Point | None, proof: Proof | None) -> None:
        """Make these the answer, for a method whose answer is prescribed. None keeps what is."""
        if point is not None:
            self._points = [point]
        if proof is not None:
            self.on_all_of_q, self.lower, self._local = None, -math.inf, []
            self.offer_proof(proof)
        self._assessment = None

    @property
    def decided(self) -> bool:
        """Whether the problem is solved, or proved to have no solution."""
        return self._impossible is not None or self.solved

    @property
    def best(self) -> Point | None:
        """The first of the leading points."""
        return next(iter(self.leading(1)), None)

    @property
    def solved(self) -> bool:
        """Whether the assessment says so. No bound is drawn while every proof lies too low."""
        if self._assessment is None and (point := self.best) is not None:
            if not point.value and not self._nearly_feasible(point):  # spares the floor at 0
                return False
            needed = point.value - self.tolerances.allowed_gap(point)
            if self.lower < needed and all(_highest(p, point) < needed for p in self._local):
                return False
        return self.assessment.solved

    @property
    def assessment(self) -> Assessment:
        """The best point with the best bound."""
        if self._assessment is None:
            self._assessment = self._judged(self.leading(1)[0]) if self._points else Assessment()
        return self._assessment

    def _judged(self, point: Point) -> Assessment:
        tolerances, best, proof = self.tolerances, Assessment(point), self.on_all_of_q
        if proof is not None:
            # The bound was drawn at an earlier point. Drawing it again matters only near the end.
            best = gap_test(point, proof, self.lower, math.inf, tolerances)
            best = assess(point, proof, tolerances) if best.solved else best
        if best.solved:
            return best
        found = [self._judged_locally(point, proof, not merit(best)[1]) for proof in self._local]
        local = max(found, key=merit, default=best)
        self._local = sorted(self._local, key=lambda proof: proof is not local.proof)
        return max(best, local, key=merit).reporting(best.everywhere)

    def _judged_locally(self, point: Point, proof: Proof, shown: bool) -> Assessment:
        """A rough bound will do, unless it says that the run is over."""
        tolerances = self.tolerances
        if proof.level is None and proof.reduced is None and proof.anchor is None:
            if not shown and point.value - _highest(proof, point) > tolerances.allowed_gap(point):
                return Assessment(point)
            bound = Bound(point, proof, norm=self._norm_for(point))
            rough = gap_test(point, proof, *bound.roughly, tolerances)
            self._norm = bound.known_norm or self._norm
            if not (rough.error <= tolerances.allowed_gap(point) and self._nearly_feasible(point)):
                return rough
        return assess(point, proof, tolerances)

    def verdict(self, limit: str | None) -> Verdict:
        """Hand everything to the judge. `limit` names what stopped the run, if anything did."""
        proofs = [self.on_all_of_q, *self._local] if self.on_all_of_q else self._local
        return verdict(self.leading(), proofs, self._impossible, self.tolerances, limit)

    def _rank(self, point: Point) -> tuple[float, float]:
        """Feasible points come first; none gains from its violation or from passing the bound."""
        proof = self.on_all_of_q or next(iter(self._local), None)
        if not self.tolerances.feasible(point, proof):
            return (
                point.least_excess
                if point.least_excess > self.tolerances.violation
                else point.excess,
                point.value,
            )
        gain = 0.0 if proof is None else cost(point, proof)
        return 0.0, max(point.value + 2 * gain, 2 * self.lower - point.value) + point.rounding
