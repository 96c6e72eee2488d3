"""The level method of Lemarechal, Nemirovskii and Nesterov, on the paper's subproblem T-hat.

    1. Choose a level between the certified bound and the best value.
    2. Project the best point on {x in Q: cuts of f0 + psi <= level, cuts of f_i <= 0}.
    3. If that set is empty, its multipliers give a new bound and the duals. Go to 1.
    4. Otherwise evaluate there and add the cuts.

Step 2 is the projection of Lemma 5 with the level in place of F*. The rest is not in the paper.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.geometry.engines import Engines
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.geometry.projection import Projection
from cvxsubgrad.methods.incumbent import Incumbent
from cvxsubgrad.methods.interior import first_regular_probe, retreat
from cvxsubgrad.methods.ledger import Ledger
from cvxsubgrad.methods.pace import FIRST_STEPSIZE, GROWTH, Pace
from cvxsubgrad.methods.polish import Polish
from cvxsubgrad.methods.probing import Probe, Prober
from cvxsubgrad.methods.scaling import estimate_metric, objective_scale
from cvxsubgrad.model.model import Model

#: The metric is estimated afresh at these iterations, as the best point nears the optimum.
#: The first two are skipped in a re-solve, which has the last metric, and for a linear program.
REMEASURE_AT = (3, 15, 40, 100, 300)
#: The most levels tried between two evaluations. After the first few empty ones the share eases
#: off, and after a few more the constraints are tested on their own.
EAGER_LEVELS, SUSPICIOUS_LEVELS, MOST_LEVELS = 3, 10, 60
#: The run has stalled after this many steps in a row that taught it nothing.
IDLE_STEPS = 4
#: While the bound is poor, progress is judged by this multiple of the depth instead of the gap.
DEPTHS_PER_GAP = 1e3
#: Having come this many natural lengths, and again at each further factor, it suspects a ray.
FAR, FARTHER, FARTHEST = 1e6, 1e3, 1e30


@dataclass(frozen=True)
class Ray:
    """A direction along which the objective may be unbounded. The driver looks into it."""

    direction: Array


@dataclass(frozen=True)
class Carryover:
    """What one solve teaches the next. It only steers the steps, so it cannot spoil a bound."""

    metric: Metric
    stepsize: float


class LevelMethod:
    """Making one evaluates the start. `metric` is the user's own, if there is one."""

    def __init__(
        self,
        model: Model,
        ledger: Ledger,
        engines: Engines,
        start: Array,
        metric: Metric | None,
        carried: Carryover | None,
    ) -> None:
        self._model, self._ledger, self._engines = model, ledger, engines
        self._given_metric = metric
        self._settled = carried is not None or (model.objective.linear and model.constraints.linear)
        self._probe, self._polish = Prober(model, ledger), Polish(ledger)
        first = first_regular_probe(self._probe, model.simple_set.clip(start), engines)
        scale = objective_scale(first.objective, first.gradient)
        self._measure(first, scale, carried.metric if carried else None)
        lengths = self._metric.units * math.sqrt(scale)
        steepness = float(np.linalg.norm(first.gradient * lengths)) or scale
        self._best = Incumbent(ledger, first, lengths, steepness)
        self._pace = Pace(min(scale, steepness), carried.stepsize if carried else FIRST_STEPSIZE)
        x = nearest = first.point.x
        if not model.simple_set.is_box or (model.simple_set.clip(x) != x).any():
            projected = self._projection(x, math.inf, 0.0).point
            nearest = x if projected is None else projected
        self._best.note(first, float(np.linalg.norm((nearest - x) / lengths)), as_anchor=True)

    @property
    def carryover(self) -> Carryover:
        """What the next solve of this problem may start from."""
        return Carryover(self._metric, self._pace.stepsize)

    def steps(self, patience: int) -> Generator[Array | Ray, None, None]:
        """Yield each new point, until the run stalls or `patience` steps do not halve the gap."""
        ledger, best = self._ledger, self._best
        origin, far, record, since_record, idle = best.x, FAR, math.inf, 0, 0
        for iteration in range(1, 2**62):
            if iteration in REMEASURE_AT[2 if self._settled else 0 :]:
                scale = objective_scale(best.anchor.objective, best.anchor.gradient)
                self._measure(best.anchor, max(scale, self._pace.depth))
            projection = self._project() if ledger.contradiction is None else Projection(None)
            if projection.point is None:
                return
            idle = 0 if self._evaluate(projection.point, projection) else idle + 1
            self._polish.review(iteration)
            yield projection.point
            gap = min(best.merit - ledger.lower, DEPTHS_PER_GAP * self._pace.depth)
            record, since_record = (gap, 0) if gap < record / 2 else (record, since_record + 1)
            travelled = np.abs((best.x - origin) / best.lengths).max()
            if travelled > far:
                far, record = travelled * FARTHER, math.inf
                yield Ray(best.x - origin)
            stalled = idle >= IDLE_STEPS or since_record > patience or travelled > FARTHEST
            if stalled or self._polish.exhausted:
                return

    def _project(self) -> Projection:
        """Steps 1 to 3: find a level whose set is neither empty nor too far away."""
        ledger, best, pace, found = self._ledger, self._best, self._pace, Projection(None)
        aim = self._polish.aim()
        for attempt in range(MOST_LEVELS):
            upper, lower = best.merit, ledger.lower
            if upper == math.inf or (attempt == SUSPICIOUS_LEVELS and not ledger.standing.solved):
                # No finite value yet, or a bound that keeps rising: see if any point is feasible.
                found = self._projection(best.x, math.inf, 0.0)
                if upper == math.inf or found.point is None:
                    return found
            closed = not ledger.polishing or upper - lower <= aim
            if attempt and closed and ledger.standing.solved:
                break
            depth = pace.choose(upper - lower, aim / 2)
            longest = pace.stepsize if depth > aim / 2 else math.inf
            found = self._projection(best.x, upper, depth, longest)
            if ledger.contradiction is not None:
                return found
            if found.point is not None and found.stepsize <= longest:
                return found
            if found.point is not None:
                pace.shorten(found.stepsize)
            elif attempt >= EAGER_LEVELS:
                pace.ease()
            if found.point is None and ledger.lower <= lower:
                pace.depth /= GROWTH
                if pace.depth < aim / 2:
                    break
        return found if found.point is not None else Projection(best.x)

    def _projection(
        self, center: Array, upper: float, depth: float, longest: float = math.inf
    ) -> Projection:
        """Solve one subproblem, and pass its certificate on."""
        projection = self._projector.project(self._probe.bundle, center, upper, depth, longest)
        if projection.certificate is not None:
            lower = self._ledger.lower
            self._ledger.offer_certificate(projection.certificate, self._model)
            if self._ledger.lower > lower:
                self._best.reprice(projection.certificate.multipliers)
        return projection

    def _evaluate(self, x: Array, projection: Projection) -> bool:
        """Step 4. Return whether anything was learned."""
        best, bundle = self._best, self._probe.bundle
        upper, before = best.merit, bundle.highest(x)
        probe = self._probe(x)
        merit = best.note(probe)
        if not probe.regular:
            # If x is the best point the optimum may lie on that edge, so the anchor must follow.
            follows, from_q = merit <= upper, best.anchor_distance
            for nearer, share in retreat(self._probe, best.anchor.point.x, x):
                merit = min(merit, best.note(nearer, (1 - share) * from_q, follows))
                if bundle.cuts_off(x, before):
                    break
        learned = merit < upper or bundle.cuts_off(x, before)
        bundle.prune()
        if projection.depth > 0 and upper < math.inf:
            self._pace.adapt((upper - merit) / projection.depth, projection.stepsize)
        if not learned:
            best.surcharge()
        return learned

    def _measure(self, at: Probe, scale: float, known: Metric | None = None) -> None:
        """Set the metric; `scale` is a change of the objective that counts as large."""
        self._metric = known or estimate_metric(
            self._model, at.objective, at.constraints, at.gradient, scale, self._engines.full_metric
        )
        self._ledger.lengths = self._metric.extents() * math.sqrt(scale)
        self._projector = self._engines.projector(self._given_metric or self._metric, scale)
