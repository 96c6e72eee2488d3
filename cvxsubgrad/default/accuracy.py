"""The gap that the default method works to, which a large constant in f0 does not widen."""

from cvxsubgrad.certify.point import Point
from cvxsubgrad.certify.verdict import Tolerances
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.oracles.rounding import sensitivity

#: A constant counts as large from this many times the rest of the objective.
LARGE = 10.0
#: No step can close a gap of this many rounding errors of the value.
ROUNDINGS = 4.0


def wanted_gap(point: Point, tolerances: Tolerances) -> float:
    """Return the allowed gap, or what it would be without a large constant.

    A constant moves neither x nor the duals, so it should not cost them digits.
    """
    allowed, size = tolerances.allowed_gap(point), abs(point.value)
    constant = sum(float(term.at.oracle.output.offset[0]) for term in point.objective)
    varying = sum(float(term.terms[0]) for term in point.objective)
    if min(size, abs(constant)) <= LARGE * varying or point.model.translation.reduced.gp:
        return allowed
    # A shift of x changes the constant of a linear term, but not its change over natural lengths.
    varying += sum(float(sensitivity(t.at, point.lengths, 0.0, 0.0)[0]) for t in point.objective)
    if not 0 < LARGE * varying < size:
        return allowed
    finer = tolerances.gap * varying + (tolerances.absolute or 0.0)
    return min(allowed, max(finer, 2 * ROUNDINGS * point.rounding))


def is_blunt(evidence: Evidence) -> bool:
    """Whether the answer is within tolerance only thanks to a large constant."""
    found = evidence.assessment
    return found.point is not None and found.error > wanted_gap(found.point, evidence.tolerances)
