"""Checks a claim that no point is feasible."""

from dataclasses import dataclass, field

import numpy as np

from cvxsubgrad.certify.bound import Bound
from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.lengths import units
from cvxsubgrad.certify.point import FINEST_STEP, RESOLUTION, Point
from cvxsubgrad.linear.arrays import EPS
from cvxsubgrad.model.model import Model

#: A row without variables may fail by this much, as a computed limit like 0.3 - 0.1 - 0.2 does.
COMPUTED = 16 * EPS
#: Cuts must contradict each other by this share of their terms, or a subproblem's error may be why.
LEAST_MARGIN = 1e-10


@dataclass(frozen=True)
class Contradiction:
    """Why the problem is infeasible: a proof, or else multipliers by row of the model."""

    reason: str
    proof: Proof | None = None
    weights: dict[int, float] = field(default_factory=dict)


def plain_contradiction(model: Model) -> Contradiction | None:
    """Look for a row that no x meets, and for bounds that cross by more than rounding."""
    rows, bounds = model.rows.constant, model.rows.bounds
    reason = "A constraint fails whatever the variables are."
    if (rows.excesses > COMPUTED).any():
        at = rows.excesses.argmax()
        return Contradiction(reason, None, {int(rows.owners[at]): -float(np.sign(rows.sides[at]))})
    for stacked in (model.functional, model.curved):
        endless = np.flatnonzero(stacked.oracle.affine_part().values == np.inf)
        if len(endless):
            owners, signs = stacked.owners(endless)
            return Contradiction(reason, None, {int(owners[0]): float(signs[0])})
    lower, upper = bounds.lower, bounds.upper
    crossed = lower - upper > RESOLUTION * np.abs(upper)
    if crossed.any():
        crossed &= lower - upper > FINEST_STEP * units(model)
    crossed |= (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        at = crossed.argmax()
        weights = {
            int(bounds.owners[side][at]): sign / bounds.coefficients[side][at]
            for side, sign in enumerate((-1, 1))
        }
        return Contradiction("A lower bound on a variable exceeds its upper bound.", None, weights)
    return None


def contradiction(point: Point, proof: Proof) -> Contradiction | None:
    """Accept a combination of the constraints that is positive on all of Q. Any point will do."""
    certificate, bound = proof.certificate, Bound(point, proof)
    margin = RESOLUTION * float(np.sum(certificate.terms * np.abs(certificate.center)))
    if certificate.infeasibility and bound.everywhere > margin + LEAST_MARGIN * bound.norm.size:
        reason = (
            "A combination of the constraints, with their duals as weights, fails at every point."
        )
        return Contradiction(reason, proof)
    return None
