"""The stages of a plan, and the work that they have spent."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from cvxsubgrad.backends.costs import TYPICAL_ITERATIONS
from cvxsubgrad.model.model import Split

#: The work of a step covers this many evaluations of the objective or the constraints.
ORACLE_CALLS_PER_STEP = 6


@dataclass(frozen=True)
class Stage:
    """One engine on one split."""

    engine: str
    split: Split
    #: The most steps that it takes, and the most in which its progress need not halve.
    steps: float = math.inf
    patience: float = math.inf
    #: The estimated work of a step, and of each call to a conic solver within it.
    step_work: float = 0.0
    call_work: float = 0.0
    #: It gives way to the conic solver once all stages together have spent this much.
    budget: float = math.inf
    #: For Newton steps: whether to give way at once if sparse factors would use up the budget. They
    #: gain on a sparse program only by the work on its rows, and Clarabel factors faster.
    avoids_fill: bool = False
    #: For the conic engine: whether to call the solver that comes second.
    second_solver: bool = False

    def __str__(self) -> str:
        held = len(self.split.psi) + sum(not part.affine for part in self.split.simple)
        holding = f" holding {held} nonlinear part{'s' * (held != 1)}" if held else ""
        steps = f" for {self.steps} steps" * (self.steps < math.inf)
        budget = f" within a budget of {self.budget:.2g} s" * (self.budget < math.inf)
        return self.engine + holding + steps + budget


class Turns:
    """Gives each stage its turn. Those that the budget cuts short get a second, with no budget."""

    def __init__(self, stages: list[Stage], spent: float = 0.0) -> None:
        self._stages, self._spent = stages, spent
        self.cut_short: list[Stage] = []

    def first(self) -> Iterator[Stage]:
        """Yield the stages that have some budget left."""
        return (stage for stage in self._stages if not self.ends(stage))

    def second(self) -> Iterator[Stage]:
        """Yield those that ran out of it, and last those with many calls to a conic solver."""
        self.cut_short.sort(key=lambda stage: (stage.call_work > 0, stage.second_solver))
        while self.cut_short:
            yield replace(self.cut_short.pop(0), budget=math.inf)

    def spend(self, stage: Stage, conic_calls: int, oracle_calls: int = 0) -> None:
        """Count one step. One that searches along a line counts as several."""
        steps = max(1.0, oracle_calls / ORACLE_CALLS_PER_STEP)
        self._spent += steps * stage.step_work + conic_calls * stage.call_work

    def ends(self, stage: Stage, factor_work: float = 0.0) -> bool:
        """Return whether the stage is out of budget, and if so note it for a second turn."""
        foreseen = TYPICAL_ITERATIONS * factor_work * stage.avoids_fill
        is_out = stage.budget < math.inf and max(self._spent, foreseen) >= stage.budget
        self.cut_short += [stage] * is_out
        return is_out
