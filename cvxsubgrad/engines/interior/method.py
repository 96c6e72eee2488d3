"""The loop of the interior-point engine: step, measure, and hand the iterate to the judge."""

import math
from collections.abc import Iterator

import numpy as np

from cvxsubgrad.backends.costs import DENSE_RATE
from cvxsubgrad.certify.absorption import ridge_of
from cvxsubgrad.certify.bound import REACH
from cvxsubgrad.certify.point import Point
from cvxsubgrad.engines.accuracy import is_blunt, wanted_gap
from cvxsubgrad.engines.engine import Engine, Task
from cvxsubgrad.engines.interior.adjoints import Adjoints
from cvxsubgrad.engines.interior.iterate import Iterate
from cvxsubgrad.engines.interior.mehrotra import mehrotra_step, residual_step
from cvxsubgrad.engines.interior.newton_system import TapeSystem
from cvxsubgrad.engines.interior.pairs import Lengths, complementarity
from cvxsubgrad.engines.interior.start import Scales, initialise
from cvxsubgrad.engines.interior.termination import (
    EXHAUSTED,
    SPARE_STEPS,
    Action,
    Progress,
    next_action,
)
from cvxsubgrad.engines.level.step_control import Halving
from cvxsubgrad.engines.repair import offer_atom_duals
from cvxsubgrad.engines.snapping import is_unclear
from cvxsubgrad.linear.arrays import Array

#: Up to this many variables a step is cheap enough to spend on the duals of a solved problem.
MOST_POLISHED = 100
#: Such steps are taken while a multiplier may still move by a share of the largest: this many times
#: the root of the tolerance. A tolerance below the second number asks for no more.
SETTLED, USUAL_GAP = 3.0, 1e-6
#: Even a full Newton step on a smooth function is taken to leave this share of its decrement.
LEFT_BY_FULL_STEP = 1e-2
#: A dual residual that would cost more than this share of the value gets a step of its own.
WORTH_CANCELLING = 1e-8
#: A few steps in a row that are shorter than this show that the directions are lost.
BLOCKED = 1e-3


class NewtonMethod(Engine):
    """Ends when its estimate of the gap has not halved within the stage's patience."""

    algorithm = "newton"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._ridge = ridge_of(task.model).curvature
        self._iterate = Iterate(task.model)
        self._polishes = task.wants_duals and self._iterate.size <= MOST_POLISHED
        self._solved_steps = 0
        self._needs_certificate = self._was_judged = False

    def steps(self) -> Iterator[Array]:
        task, iterate = self.task, self._iterate
        start = task.guess.x if task.guess else task.start
        scales = initialise(iterate, task.model, start, task.backend)
        if scales is None:
            return
        self._offer_point()
        system = TapeSystem(iterate, *scales)
        progress, action, gaps = Progress(), Action.ITERATE, Halving()
        blocked_steps = 0

        while gaps.steps <= task.stage.patience and progress.exhausted_steps <= SPARE_STEPS:
            multipliers = [rows.multipliers for rows in iterate.constraints]
            cancels = system.keeps_primal_residual = action is Action.CANCEL_RESIDUAL
            lengths = residual_step(system) if cancels else mehrotra_step(system)
            blocked_steps = blocked_steps + 1 if lengths and min(lengths) < BLOCKED else 0
            if lengths is None or blocked_steps > SPARE_STEPS:
                return
            task.model.objective.calls += 1
            self._needs_certificate = True
            self.sparse_factor_work = system.sparse_multiplications / DENSE_RATE

            gap = self._estimated_gap(system, lengths)
            allowed = self._allowed_gap(system.value, scales)
            gaps.note(gap)
            system.relative_gap = min(gap / (abs(system.value) or 1.0), 1.0)
            progress = Progress(
                value=system.value,
                gap=gap,
                allowed=allowed,
                complementarity=complementarity(system.pairs),
                decrement=system.decrement,
                previous_decrement=progress.decrement,
                duals_unsettled=not cancels and self._duals_unsettled(multipliers, progress),
                exhausted_steps=progress.exhausted_steps + (gap <= EXHAUSTED * allowed),
                stalling=gaps.steps == task.stage.patience // 2,
            )

            may_cancel = progress.near_tolerance and self._may_cancel(cancels, progress)
            action = next_action(progress, may_cancel and self._has_open_residual(system, scales))
            if action is Action.CERTIFY:
                self.finish()
            elif task.watched:
                self._offer_point()
            yield self._x
            self._solved_steps += task.evidence.assessment.solved and not is_blunt(task.evidence)

    def finish(self) -> None:
        if self._needs_certificate:
            self._needs_certificate, self._was_judged = False, True
            iterate, model = self._iterate, self.task.model
            by_row = {part: rows.multipliers for part, rows in iterate.rows.items()}
            point, of_q = Point(model, self._x), iterate.multipliers_of_q()
            offer_atom_duals(self.task.evidence, point, by_row, iterate.subgradients(), of_q)

    @property
    def polishing(self) -> bool:
        """A step or two more give the duals more digits, and tell which entries are 0."""
        evidence = self.task.evidence
        has_steps_left = self._polishes and self._solved_steps < SPARE_STEPS
        is_charged = has_steps_left and evidence.assessment.charged
        if self.task.wants_duals and self._solved_steps < SPARE_STEPS:
            is_charged = is_charged or is_unclear(evidence.assessment)
        return is_charged or (self.task.wants_duals and is_blunt(evidence))

    @property
    def _x(self) -> Array:
        model = self.task.model
        return model.simple_set.clip(self._iterate.point[: model.size])

    def _offer_point(self) -> None:
        self.task.evidence.offer_point(Point(self.task.model, self._x))

    def _estimated_gap(self, system: TapeSystem, lengths: Lengths) -> float:
        """s'z + |y|'(violations) + what the step has left of the squared Newton decrement."""
        gap = complementarity(system.pairs) + system.priced_violation()
        if self._iterate.smooth:
            gap += max((1 - min(lengths)) ** 2, LEFT_BY_FULL_STEP) * abs(system.decrement)
        return gap

    def _allowed_gap(self, value: float, scales: Scales) -> float:
        evidence, gp = self.task.evidence, self.task.model.translation.reduced.gp
        found, tolerances = evidence.assessment, evidence.tolerances
        if found.point is not None and found.solved:
            return wanted_gap(found.point, tolerances)
        floor = max(tolerances.absolute or 0.0, tolerances.gap**2 * scales.cost)
        if found.point is not None and self._was_judged:  # collinear data overstates the cost
            floor = min(floor, tolerances.allowed_gap(found.point))
        return tolerances.gap * (1.0 if gp else abs(value)) + floor

    def _duals_unsettled(self, earlier: list[Array], before: Progress) -> bool:
        """Extrapolate the last move of the multipliers.

        Without strict complementarity they converge only like the square root of s'z.
        """
        now = [rows.multipliers for rows in self._iterate.constraints]
        largest = max((float(np.abs(own).max()) for own in now), default=0.0)
        if not (self._polishes and largest and before.complementarity):
            return False
        moved = max(float(np.abs(new - old).max()) for new, old in zip(now, earlier, strict=True))
        rate = math.sqrt(complementarity(self._iterate.pairs) / before.complementarity)
        share = SETTLED * math.sqrt(max(self.task.evidence.tolerances.gap, USUAL_GAP))
        return moved * rate > share * largest * (1 - rate)

    def _may_cancel(self, just_cancelled: bool, progress: Progress) -> bool:
        """With a barrier, two such steps in a row gain nothing. Without, each is a Newton step."""
        if progress.complementarity:
            return not (just_cancelled or progress.exhausted_steps > 1)
        return self._polishes and not progress.exhausted_steps

    def _has_open_residual(self, system: TapeSystem, scales: Scales) -> bool:
        """Whether the dual residual is nonzero in a direction that no bound or ridge closes."""
        iterate, model, x = self._iterate, self.task.model, self._x
        of_bounds = Adjoints(iterate.size)
        for rows in iterate.bounds:
            of_bounds.add(rows.maps, [rows.multipliers])
        residual = (system.adjoints.gradient() - of_bounds.gradient())[: model.size]
        is_open = np.isinf(model.simple_set.room_downhill(x, residual)) & (self._ridge == 0)
        falls = residual * np.maximum(scales.lengths[: model.size], np.abs(x))
        return bool(REACH * np.linalg.norm(falls[is_open]) > WORTH_CANCELLING * abs(system.value))
