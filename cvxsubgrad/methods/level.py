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

from cvxsubgrad.arrays import Array, dense, scale_columns
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.geometry.engines import Engines
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.geometry.projection import Projection
from cvxsubgrad.methods.interior import interior_point
from cvxsubgrad.methods.ledger import Ledger
from cvxsubgrad.methods.polish import Polish
from cvxsubgrad.methods.probing import Probe, Prober
from cvxsubgrad.methods.scaling import estimate_metric, objective_scale
from cvxsubgrad.model.model import Model

P = lambda name, default: float(os.environ.get(name, default))
#: The level lies this share of the gap below the best value, and deeper while the model is right.
SHARE, DEEPEST_SHARE = 0.6, 0.999
#: Steps are graded by the share of its depth that each one gains.
BAD, USEFUL, GOOD, EXACT = -1.0, 0.1, 0.5, 0.7
#: In a metric that matched the curvature, lambda = 1 would be Newton's step.
FIRST_STEPSIZE = 2.0
#: By how much lambda may grow after a good step, and how much it shrinks after a bad one.
GROWTH, SHRINKAGE = 4.0, 1.5
#: A level whose lambda is too large is raised to between these shares of its depth.
RAISED = (0.1, 0.6)
#: The metric is estimated afresh at these iterations, as the best point nears the optimum.
#: A re-solve starts with the last metric, and skips the first two.
REMEASURE_AT = (3, 10, 30, 100, 300)
#: The most levels tried between two evaluations. After the first few empty ones the share eases
#: off, and after a few more the constraints are tested on their own.
EAGER_LEVELS, SUSPICIOUS_LEVELS, MOST_LEVELS = 3, 10, 60
#: The run has stalled after this many steps in a row that taught it nothing.
IDLE_STEPS = 4
#: Having come this many natural lengths, and again at each further factor, it suspects a ray.
FAR, FARTHER, FARTHEST = 1e6, 1e3, 1e30
#: Where between the last regular point and an irregular one to evaluate instead.
RETREATS = (0.5, 0.9, 0.99, 1 - 1e-4, 1 - 1e-8)


@dataclass(frozen=True)
class Ray:
    """A direction along which the objective may be unbounded. The driver looks into it."""

    direction: Array


@dataclass(frozen=True)
class Carryover:
    """What one solve teaches the next. It only steers the steps, so it cannot spoil a bound."""

    metric: Metric
    stepsize: float


@dataclass(frozen=True)
class _Trial:
    x: Array
    value: float
    #: How far from feasible, in natural lengths.
    distance: float


class LevelMethod:
    """`steps` ends when the run stalls, or when the gap has not halved in `patience` steps."""

    def __init__(
        self,
        model: Model,
        ledger: Ledger,
        engines: Engines,
        metric: Metric | None,
        patience: int,
        carried: Carryover | None = None,
    ) -> None:
        self._model, self._ledger, self._engines = model, ledger, engines
        self._given_metric, self._patience = metric, patience
        self._probe = Prober(model, ledger)
        self._trials: list[_Trial] = []
        self._anchor: tuple[Probe, float] | None = None
        self._share, self._stepsize = SHARE, carried.stepsize if carried else FIRST_STEPSIZE
        self._carried, self._metric = carried, carried.metric if carried else None

    def carryover(self) -> Carryover | None:
        """Return what the next solve of this problem may start from."""
        return None if self._metric is None else Carryover(self._metric, self._stepsize)

    def steps(self, start: Array) -> Generator[Array | Ray, None, None]:
        """Yield each new point."""
        ledger, polish = self._ledger, Polish(self._ledger)
        self._begin(self._model.simple_set.clip(start))
        origin, far = self._best()[0].x if self._trials else start, FAR
        record, since_record, idle = math.inf, 0, 0
        for iteration in range(1, 2**62):
            if ledger.contradiction is not None:
                return
            if iteration in REMEASURE_AT[2 if self._carried else 0 :] and self._anchor is not None:
                self._measure(self._anchor[0])
            projection = self._project(polish)
            if projection.point is None:
                return
            learned = self._step_to(projection)
            polish.review(iteration)
            yield projection.point
            center, upper = self._best()
            idle = 0 if learned else idle + 1
            # An infeasible point that nothing displaces is too cheap.
            self._penalty *= 1 if learned else GROWTH**2
            gap = min(upper - ledger.lower, self._depth / self._share * 1e3)
            record, since_record = (gap, 0) if gap < record / 2 else (record, since_record + 1)
            travelled = np.abs((center.x - origin) / self._lengths).max()
            if travelled > far:
                far, record = travelled * FARTHER, math.inf
                yield Ray(center.x - origin)
            if polish.exhausted:
                return
            if idle >= IDLE_STEPS or since_record > self._patience or travelled > FARTHEST:
                return

    def _begin(self, x: Array) -> None:
        """Evaluate at the start, choose the metric, and move into Q and into the domain."""
        probe = self._probe(x)
        if not probe.regular:
            lengths = np.maximum(np.abs(x), min(np.abs(x).max(), 1) or 1)
            inside = interior_point(self._model.domain, x, lengths, self._engines.in_whole_space)
            box = self._model.simple_set
            # The domain of a black box is unknown, but is likely to hold the inside of the bounds.
            inward = np.minimum(lengths, (box.upper - box.lower) / 2)
            within = np.clip(x, box.lower + inward, box.upper - inward)
            for candidate in ([] if inside is None else [inside]) + [within, x * 1e-3, x * 0]:
                if not probe.regular:
                    probe = self._evaluate_anywhere(candidate)
        if not probe.regular:
            raise SubproblemError("no point was found at which every atom has a subgradient")
        self._measure(probe, self._metric)
        self._lengths = self._natural_lengths
        steepness = float(np.linalg.norm(probe.gradient * self._lengths))
        self._penalty = steepness or self._scale
        self._depth = min(self._scale, steepness) or self._scale
        x, off = probe.point.x, 0.0
        if not self._model.simple_set.is_box or (self._model.simple_set.clip(x) != x).any():
            nearest = self._offered(self._projector.project(self._probe.bundle, x, math.inf, 0.0))
            if nearest.point is None:
                return
            off = float(np.linalg.norm((nearest.point - x) / self._lengths))
        self._note(probe, off)

    def _evaluate_anywhere(self, x: Array) -> Probe:
        inside = (self._model.simple_set.clip(x) == x).all()
        return self._probe(x, candidate=bool(inside))

    def _measure(self, probe: Probe, known: Metric | None = None) -> None:
        scale = objective_scale(probe.objective, probe.gradient)
        self._scale = scale if self._anchor is None else max(scale, self._depth)
        metric = self._metric = known or estimate_metric(
            self._model,
            probe.objective,
            probe.constraints,
            probe.gradient,
            self._scale,
            self._engines.full_metric,
        )
        self._natural_lengths = metric.units * math.sqrt(self._scale)
        self._ledger.lengths = metric.extents() * math.sqrt(self._scale)
        self._projector = self._engines.projector(self._given_metric or metric, self._scale)

    def _merit(self, trial: _Trial) -> float:
        """The value that the point stands for; it equals the bound only at a solution."""
        return max(trial.value, self._ledger.lower) + self._penalty * trial.distance

    def _best(self) -> tuple[_Trial, float]:
        if not self._trials:
            assert self._anchor is not None
            return _Trial(self._anchor[0].point.x, math.inf, 0.0), math.inf
        best = min(reversed(self._trials), key=self._merit)
        return best, self._merit(best)

    def _note(self, probe: Probe, off_q: float, advance: bool = False) -> float:
        """Keep the point unless another beats it on both counts. Return its merit."""
        scaled = scale_columns(probe.slopes, self._lengths)
        steepness = np.sqrt(dense((scaled * scaled).sum(axis=1)))
        distance = np.max(probe.excesses / steepness, where=steepness > 0, initial=0.0)
        trial = _Trial(probe.point.x, probe.point.value, float(distance) + off_q)
        if math.isfinite(trial.value) and probe.measured:
            kept = [t for t in self._trials if t.value < trial.value or t.distance < trial.distance]
            beaten = any(t.value <= trial.value and t.distance <= trial.distance for t in kept)
            self._trials = kept if beaten else [*kept, trial]
        if probe.regular and (self._anchor is None or advance or self._best()[0] is trial):
            self._anchor = (probe, off_q)
        return self._merit(trial) if probe.measured and not math.isnan(trial.value) else math.inf

    def _project(self, polish: Polish) -> Projection:
        """Find a level whose set is neither empty nor too far away."""
        bundle, ledger, found = self._probe.bundle, self._ledger, Projection(None)
        for attempt in range(MOST_LEVELS):
            center, upper = self._best()
            gap, aim = upper - ledger.lower, polish.aim()
            if upper == math.inf or (attempt == SUSPICIOUS_LEVELS and not ledger.standing.solved):
                # No finite value yet, or a bound that keeps rising: see if any point is feasible.
                found = self._offered(self._projector.project(bundle, center.x, math.inf, 0.0))
                if upper == math.inf or found.point is None:
                    return found
            if attempt and ledger.standing.solved and (not ledger.polishing or gap <= aim):
                break
            self._depth = min(max(self._depth, aim / 2), self._share * gap)
            lower = ledger.lower
            found = self._offered(self._projector.project(bundle, center.x, upper, self._depth))
            if ledger.contradiction is not None:
                return found
            if found.point is None:
                if attempt >= EAGER_LEVELS:
                    self._share = max(SHARE, 1 - 4 * (1 - self._share))
                if ledger.lower <= lower:
                    self._depth /= 4
                    if self._depth < aim / 2:
                        break
            elif found.stepsize > self._stepsize and self._depth > aim / 2:
                self._depth *= float(np.clip(math.sqrt(self._stepsize / found.stepsize), *RAISED))
            else:
                return found
        return found if found.point is not None else Projection(self._best()[0].x)

    def _offered(self, projection: Projection) -> Projection:
        certificate = projection.certificate
        if certificate is not None:
            lower = self._ledger.lower
            self._ledger.offer_certificate(certificate, self._model)
            if self._ledger.lower > lower:
                price = self._probe.bundle.price_of_distance(certificate.multipliers, self._lengths)
                self._penalty = max(2 * price, self._penalty / 2) if price else self._penalty
        return projection

    def _step_to(self, projection: Projection) -> bool:
        """Evaluate, and adapt the depth. Return whether anything was learned."""
        x, bundle = projection.point, self._probe.bundle
        assert x is not None
        upper = self._best()[1]
        previous = bundle.highest(x)
        probe = self._probe(x)
        merit = self._note(probe, 0.0)
        if not probe.regular:
            merit = min(merit, self._retreat(x, previous, advance=merit <= upper))
        learned = merit < upper or bundle.cuts_off(x, previous)
        bundle.prune()
        if projection.depth > 0 and upper < math.inf:
            self._adapt((upper - merit) / projection.depth, projection.stepsize)
        return learned

    def _adapt(self, gain: float, stepsize: float) -> None:
        """`gain` is the fall in merit over the fall that the model promised."""
        if gain >= GOOD and stepsize < math.inf:
            self._stepsize = max(self._stepsize, GROWTH * 2 * stepsize)
        elif gain > USEFUL and self._stepsize < stepsize < math.inf:
            self._stepsize = 2 * stepsize
        elif gain < BAD:
            self._stepsize = max(min(self._stepsize, 2 * stepsize), self._stepsize / SHRINKAGE)
        self._share = min(1 - (1 - self._share) / 8, DEEPEST_SHARE) if gain >= EXACT else SHARE
        if stepsize < self._stepsize / GROWTH:
            self._depth *= min(GROWTH, self._stepsize / max(stepsize, 1e-300) / 1.5)

    def _retreat(self, x: Array, previous: tuple[float, float], advance: bool) -> float:
        """Evaluate between the anchor and x, which has no subgradient, until x is cut off.

        If x is the best point, the optimum may lie on that edge, and the anchor must `advance`.
        """
        assert self._anchor is not None
        (anchor, off_q), merit = self._anchor, math.inf
        start, reach = anchor.point.x, 1.0
        for share in RETREATS:
            for _ in range(MOST_LEVELS):
                probe = self._evaluate_anywhere(start + reach * share * (x - start))
                if probe.regular:
                    break
                reach /= 4
            merit = min(merit, self._note(probe, (1 - reach * share) * off_q, advance))
            if reach < 1 or self._probe.bundle.cuts_off(x, previous):
                break
        return merit
