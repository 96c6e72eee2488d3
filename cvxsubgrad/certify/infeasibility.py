"""Checks a claim that no point is feasible."""

from dataclasses import dataclass, field

import numpy as np

from cvxsubgrad.certify.bound import Bound
from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.point import RESOLUTION, Point
from cvxsubgrad.linear.arrays import EPS
from cvxsubgrad.model.model import Model

#: Limits that were computed, as 0.3 - 0.1 - 0.2 is, may be off by this share of their peers.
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
    excess = np.where(rows.equal, np.abs(rows.sides), -rows.sides) - COMPUTED * rows.peers
    if (excess > 0).any():
        at = excess.argmax()
        weights = {int(rows.owners[at]): -float(np.sign(rows.sides[at]))}
        return Contradiction("A constraint fails whatever the variables are.", None, weights)
    lower, upper = bounds.lower, bounds.upper
    crossed = lower - upper > np.maximum(RESOLUTION * np.abs(upper), COMPUTED * bounds.peers)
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
        reason = "A nonnegative combination of the constraints' cuts is positive on all of Q."
        return Contradiction(reason, proof)
    return None
