"""What the interior-point method does after a step, as a function of a record of that step."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from cvxsubgrad.certify.bound import REACH

#: The judge is asked once the method's own estimate of the gap is this share of the tolerance.
NEAR_TOLERANCE = 0.9
#: Below this share of the tolerance nothing is left to gain: only rounding keeps the judge from
#: agreeing. The method gives up after this many such steps.
EXHAUSTED, SPARE_STEPS = 1e-6, 3


class Action(Enum):
    """What follows a step."""

    ITERATE = auto()
    #: One more step costs less than a judge who must weigh the dual residual, and may refuse it.
    CANCEL_RESIDUAL = auto()
    CERTIFY = auto()


@dataclass(frozen=True)
class Progress:
    """The state after one step. The default is that before the first."""

    value: float = math.inf
    #: s'z + |y|'(violations) + what is left of the squared Newton decrement.
    gap: float = math.inf
    #: The gap that the user's tolerance allows at this value.
    allowed: float = 0.0
    complementarity: float = math.inf
    decrement: float = math.inf
    previous_decrement: float = math.inf
    #: Whether the multipliers are wanted, and may still move far.
    duals_unsettled: bool = False
    #: How many steps so far ended below `EXHAUSTED`.
    exhausted_steps: int = 0
    #: Whether the gap has not halved for half of the stage's patience.
    stalling: bool = False

    @property
    def near_tolerance(self) -> bool:
        """Whether the judge is likely to accept the iterate."""
        gap = self.gap if self.complementarity else max(self.gap, self._residual_charge)
        return gap <= NEAR_TOLERANCE * self.allowed and not self.duals_unsettled

    @property
    def _residual_charge(self) -> float:
        """What the judge will charge for the gradient, if the convergence is quadratic."""
        before = self.previous_decrement
        rate = min(self.decrement / before, 1.0) if before > 0 else 0.0
        return REACH * abs(rate) * math.sqrt(abs(self.decrement * self.value))


def next_action(progress: Progress, has_open_residual: bool) -> Action:
    """`has_open_residual` says that a further step could cancel a dual residual that matters."""
    if progress.near_tolerance and has_open_residual:
        return Action.CANCEL_RESIDUAL
    if progress.near_tolerance or progress.stalling or progress.exhausted_steps:
        return Action.CERTIFY
    return Action.ITERATE
