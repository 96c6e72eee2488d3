"""The gap that the default method works to, which a large constant in f0 does not widen."""

from cvxsubgrad.certify.point import Point
from cvxsubgrad.certify.verdict import Tolerances
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.graph.sketches import sketch_of

#: A constant counts as large from this many times the rest of the objective.
LARGE = 10.0
#: No step can close a gap of this many rounding errors of the value.
ROUNDINGS = 4.0


def varying_size(point: Point) -> float:
    """Return the size of the objective's terms, leaving out a large constant."""
    oracles = [term.at.oracle for term in point.objective]
    constant = sum(float(oracle.output.offset[0]) for oracle in oracles)
    varying = sum(float(term.terms[0]) for term in point.objective)
    if min(point.size, abs(constant)) <= LARGE * varying:
        return point.size
    # A shift of x changes the constant of a linear term, but not its change over natural lengths.
    varying += sum(float(sketch_of(o.output, o).columns @ point.lengths) for o in oracles)
    return varying if 0 < LARGE * varying < point.size else point.size


def wanted_gap(point: Point, tolerances: Tolerances) -> float:
    """Return the allowed gap, or what it would be without a large constant.

    A constant moves neither x nor the duals, so it should not cost them digits.
    """
    allowed = tolerances.allowed_gap(point)
    if point.model.translation.reduced.gp or (varying := varying_size(point)) == point.size:
        return allowed
    finer = tolerances.gap * varying + (tolerances.absolute or 0.0)
    return min(allowed, max(finer, 2 * ROUNDINGS * point.rounding))


def is_blunt(evidence: Evidence) -> bool:
    """Whether the answer is within tolerance only thanks to a large constant."""
    found = evidence.assessment
    return found.point is not None and found.error > wanted_gap(found.point, evidence.tolerances)
