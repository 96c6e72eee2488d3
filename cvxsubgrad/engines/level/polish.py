"""A few steps beyond the tolerance, since multipliers converge more slowly than the value."""

import math

import numpy as np

from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.point import UNPRICED, Point
from cvxsubgrad.certify.verdict import INACCURATE
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.engines.accuracy import ROUNDINGS, is_blunt, wanted_gap

#: Polishing ends once the gap is this share of the tolerance.
DEEPEST = 1e-4
#: It also ends when the multipliers hold still over a fall of the gap by this factor.
FALL = 10.0
#: It takes at most as many steps as the solve did, or twice this many if that is more.
FEWEST_STEPS = 30
#: Up to this many variables it first spends a step on each, and a few more, on turning a
#: restricted bound into one on all of Q.
MOST_ENCLOSED = 300


class Polish:
    """Holds the run open, after it is solved, until its duals have settled."""

    def __init__(self, evidence: Evidence, wanted: bool) -> None:
        self._evidence = evidence
        #: Whether the duals are still to settle.
        self.active = wanted
        #: Whether polishing has had all the steps that it is worth.
        self.exhausted = False
        self._solved_at = math.inf
        self._closing = False
        self._checkpoint: tuple[float, Proof] | None = None

    def aim(self) -> float:
        """The gap that the next steps should close."""
        if (point := self._evidence.best) is None:
            return 0.0
        tolerances = self._evidence.tolerances
        if not point.value and point.least_excess > INACCURATE:  # a start at 0, far from feasible
            return tolerances.absolute or 0.0
        allowed = wanted_gap(point, tolerances)
        if self._checkpoint is not None and not self._closing:
            allowed = min(allowed, self._checkpoint[0] / FALL)
        return max(allowed, ROUNDINGS * point.rounding)

    def finest(self, point: Point) -> float:
        """The gap below which no step is worth taking."""
        wanted = wanted_gap(point, self._evidence.tolerances)
        return max(DEEPEST * wanted, ROUNDINGS * point.rounding)

    def review(self, iteration: int, at_minimum: bool) -> None:
        """Release the run if more steps would not improve the duals.

        That is so if the last step found x to be `at_minimum` of a model that is exact around it.
        """
        if not (self.active and self._evidence.solved):
            return
        assessment = self._evidence.assessment
        assert assessment.point is not None and assessment.proof is not None
        self._solved_at = min(self._solved_at, iteration)
        point, proof = assessment.point, assessment.proof
        # Cuts close off every direction only once they outnumber the variables.
        size = len(point.x)
        within_reach = size <= MOST_ENCLOSED and iteration < self._solved_at + size + FEWEST_STEPS
        self._closing = assessment.charged and within_reach
        if self._closing:
            return
        unconstrained = not (proof.model.curved_parts or proof.row_duals.any())
        settled = assessment.error <= self.finest(point) or unconstrained or at_minimum
        if self._checkpoint is None or assessment.error <= self._checkpoint[0] / FALL:
            if self._checkpoint is not None and not proof.model.curved_parts:
                settled |= self._agree(self._checkpoint[1], proof)
            self._checkpoint = (assessment.error, proof)
        # Rows in Q can be met to rounding, unless the subproblem had to ease them.
        settled &= not is_blunt(self._evidence)
        self.active = not settled or not (
            point.model.constraints.size or point.model.curved_parts or point.within(UNPRICED)
        )
        self.exhausted = iteration >= self._solved_at + max(self._solved_at, 2 * FEWEST_STEPS)

    def _agree(self, old: Proof, new: Proof) -> bool:
        """A dual's error goes like the root of the gap, so that is the change allowed."""
        if old is new:
            return False
        allowed = math.sqrt(self._evidence.tolerances.gap)
        for part in new.model.translation.constraints:
            rows = part.rows
            change = np.abs(new.row_duals[rows] - old.row_duals[rows]).max(initial=0)
            if change > allowed * np.abs(new.row_duals[rows]).max(initial=0):
                return False
        return True
