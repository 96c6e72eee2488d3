"""The search for the five methods with predefined steps.

Each step only adds to a few sums. At checkpoints, further and further apart, the weighted cuts of
the window are minimised over Q, which gives the bound and the duals.
"""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.certify.certificate import RADIUS_FACTOR, Certificate
from cvxsubgrad.driver.evidence import Proof
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.violation import Point
from cvxsubgrad.paper.distance import Distance, distance_for
from cvxsubgrad.paper.multipliers import CutSums, Minorant
from cvxsubgrad.paper.schedule import Schedule
from cvxsubgrad.paper.searches.base import PaperSearch, Task
from cvxsubgrad.paper.searches.candidates import Candidates
from cvxsubgrad.paper.step import OBJECTIVE, Cut, Step
from cvxsubgrad.paper.subproblems.engine import EmptySet, Psi
from cvxsubgrad.paper.subproblems.prox_functions import Quadratic

#: Checkpoints are this many steps apart, or this share of the run so far if that is more.
LEAST_INTERVAL, INTERVAL_SHARE = 10, 0.15
#: The referee is not asked before this step, unless the run ends sooner.
REFEREE_AFTER = 100
#: Iterates this many times D from x_0 suggest that the problem is unbounded.
FAR = 1e3
#: At a point that minimises its own linearisation, this many times the accuracy of the subproblems
#: is all that can be asked of the gap and the violation, even with tolerances of 0.
EXACT = 100.0


class PredefinedSearch(PaperSearch):
    """Subclasses name the method, and what its theorem promises."""

    def __init__(self, task: Task, model: Model, psi: Psi | None = None, pieces: int = 1) -> None:
        super().__init__(task, model, psi, pieces)
        #: The cuts of a quasi-convex f0 are no minorants, and those of a constraint omit its psi.
        self._refereed = not task.convex or psi is not None
        self._candidates = Candidates(model, self._measured)
        self._distance = Distance(math.nan, False)
        #: N, the N of the ledger's evidence, and the last step on the objective.
        self._count, self._judged, self._last_objective = 0, 0, -1
        #: The largest dual norms met, of the objective's slopes and of the constraints'.
        self._m0 = self._m = 0.0
        #: The last objective cut with phi identically 0.
        self._stationary: Cut | None = None

    @abstractmethod
    def _method(self, x0: Array) -> Iterator[Step]:
        """Start the method."""

    def _iterates(self, x0: Array) -> Iterator[Array]:
        options = self._task.options
        self._begin(x0)
        checkpoints = _checkpoints(options.max_iters)
        checkpoint, blocks = next(checkpoints), self._block_starts()
        block = next(blocks, math.inf)
        for k, step in enumerate(self._method(x0)):
            if self._is_last(step):
                return
            self._record(k, step)
            self._count, self._x = k + 1, step.x
            if self._count == block:
                self._sums.begin_block(self._count, step.x)
                block = next(blocks, math.inf)
            if self._count == checkpoint:
                checkpoint = next(checkpoints, 0)
                self._ask_referee()
                self._judge()
            yield step.x

    def _begin(self, x0: Array) -> None:
        options, first = self._task.options, self._measured(x0)
        self._allow_for_zero(first.value)
        self.ledger.offer_point(first)
        self._x0, self._sums = x0, CutSums(x0)
        self._distance = distance_for(self.model, self._subproblems, x0, options.distance_bound)
        self.distance_bound, prox = self._distance.value, self._subproblems.prox
        if isinstance(prox, Quadratic):
            # A restricted bound should reach as far as the solution is thought to be.
            self.ledger.lengths = np.sqrt(2 * self.distance_bound / prox.diagonal) / RADIUS_FACTOR
        self._schedule = Schedule(options.step_rule, self._distance.value, options.max_iters)

    def _record(self, k: int, step: Step) -> None:
        for cut in step.cuts:
            if cut.weight < math.inf:
                self._sums.add(cut)
            if cut.row != OBJECTIVE:
                self._m = max(self._m, cut.norm)
                continue
            self._m0, self._last_objective = max(self._m0, cut.norm), k
            improved = self._candidates.consider(k, cut, step.f)
            if improved and self._task.options.callback and not self.model.constraints.size:
                self.ledger.replace_evidence(self._candidates.best(0, None, self.ledger), None)

    def _is_last(self, step: Step) -> bool:
        """Deal with phi identically 0, where the point minimises a linearisation over Q."""
        if not step.cuts or step.cuts[-1].weight < math.inf:
            return False
        cut = step.cuts[-1]
        if cut.row != OBJECTIVE:
            raise EmptySet
        if self._stationary is not None and self._stationary.point is cut.point:
            return False
        self._stationary = cut
        tolerances, point = self.ledger.tolerances, self._measured(cut.point, cut.value)
        exact = EXACT * self._subproblems.accuracy
        if point.excess > max(tolerances.violation, exact):
            # The point stays, until h_k is short enough for a constraint to move it.
            return False
        floor = exact * float(np.abs(cut.slope) @ np.maximum(np.abs(cut.point), 1))
        self.ledger.tolerances = dataclasses.replace(
            tolerances,
            gap=max(tolerances.gap, exact),
            violation=max(tolerances.violation, exact),
            absolute=None if tolerances.absolute is None else max(tolerances.absolute, floor),
            floor=max(tolerances.floor, floor),
        )
        self.remark, self._judged = "The point minimises its linearisation over Q.", self._count
        proof = self._proof(self._tangent(cut)) if self._task.convex else None
        self.ledger.replace_evidence(point, proof)
        if proof is None:
            self._consult(bounds=True)
        self._check_reach()
        return True

    def _ask_referee(self) -> None:
        """Ask for the bounds that the cuts cannot give, or if there may be no solution."""
        options, count = self._task.options, self._count
        if self._refereed and count >= min(REFEREE_AFTER, options.max_iters):
            self._consult(bounds=True)
        elif count >= REFEREE_AFTER and (options.eps_rel or options.eps_abs != 0):
            far = self._subproblems.prox.distance(self._x0, self._x) > FAR * self._distance.value
            if far or self._last_objective < count // 2:
                self._consult(bounds=False)

    def finish(self) -> None:
        if self._judged < self._count:
            self._judge()

    def _judge(self) -> None:
        """Give the ledger the best point and the certificate of the present window."""
        ledger, first = self.ledger, self._window_start(self._count) or 0
        center = self._x if ledger.standing.point is None else ledger.standing.point.x
        minorant = self._sums.minorant(first, center, self.model.constraints.size)
        if minorant is None and self._stationary is not None:
            minorant = self._tangent(self._stationary)
        proof = None
        if minorant is not None and not self._refereed:
            proof = self._submit(minorant, first)
        constrained = self.model.constraints.size > 0
        point = self._candidates.best(first * constrained, proof or ledger.standing.proof, ledger)
        if point is None or not constrained:
            # The method has not yet evaluated its newest point.
            newest = self._measured(self._x)
            point = newest if point is None or newest.value < point.value else point
        if math.isfinite(point.value):
            ledger.replace_evidence(point, None)
            self._try_zero(point)
        self._check_reach()
        self._judged = self._count

    def _submit(self, minorant: Minorant, first: int) -> Proof:
        """Offer the window's certificate, and return it."""
        proof = self._proof(minorant)
        self.ledger.offer_certificate(proof.certificate, self.model)
        return proof

    def _try_zero(self, point: Point) -> None:
        """An f0 that is never negative has the bound 0, which is of use only if it settles all."""
        model, zero = self.model, Certificate.constant(self.model.simple_set, 0.0)
        if self.ledger.judge(point, Proof(zero, model)).solved and model.nonnegative:
            self.ledger.offer_certificate(zero, model)

    def _proof(self, minorant: Minorant) -> Proof:
        """Minimise the minorant of the Lagrangian over Q."""
        lowest = self._subproblems.region.lowest(minorant.center, minorant.value, minorant.slope)
        rows = np.flatnonzero(minorant.multipliers)
        multipliers = dataclasses.replace(
            lowest.multipliers,
            rows=rows,
            weights=minorant.multipliers[rows],
            points=[minorant.center] * len(rows),
            slopes=None,
        )
        return Proof(dataclasses.replace(lowest, multipliers=multipliers), self.model)

    def _tangent(self, cut: Cut) -> Minorant:
        return Minorant(cut.point, cut.value, cut.slope, np.zeros(self.model.constraints.size))

    def _window_start(self, steps: int) -> int | None:
        """Return k(N); None if the run is too short to have a window."""
        return self._schedule.window_start(steps)

    def _window_bound(self) -> float | None:
        """Return h_{k(N)}; None if the run is too short for the theorems."""
        first = self._window_start(self._count) if self._count else None
        return None if first is None else self._schedule.largest_bound(first, self._count)

    def _block_starts(self) -> Iterator[int]:
        """Where the windows of the checkpoints will start, so that their sums are exact."""
        last = 0
        for steps in _checkpoints(self._task.options.max_iters):
            first = (self._window_start(steps) or 0) if self._schedule.foreseeable else steps
            if first > last:
                last = first
                yield first


def _checkpoints(last: int) -> Iterator[int]:
    steps = 1
    while steps < last:
        yield steps
        steps += max(LEAST_INTERVAL - steps % LEAST_INTERVAL, int(INTERVAL_SHARE * steps))
    yield last
