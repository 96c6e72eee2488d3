"""The level method for a quasi-convex objective, whose tangents are not lower bounds.

The set {f0 <= t} is {g_t <= 0} for a convex g_t. Minimising g_t either finds a point below the
level t, as in Dinkelbach's method, or proves with cuts that g_t > 0, which makes t a bound.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.backends.conic import Backend
from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.certify.rays import confirmed_ray
from cvxsubgrad.default.search import LevelSearch
from cvxsubgrad.driver.evidence import NOISE, Ledger, Tolerances
from cvxsubgrad.driver.search import Search
from cvxsubgrad.model.model import Model, Split
from cvxsubgrad.model.splitting import always_simple
from cvxsubgrad.model.sublevel import STEP_ATOMS, level_problem
from cvxsubgrad.model.translation import Translation
from cvxsubgrad.options import Options

#: g_t is minimised to this relative gap, which settles its sign and gives a good next point.
INNER_GAP = 0.01
#: This many of its best points are then measured on the objective itself.
OFFERED_POINTS = 2
#: Dinkelbach's steps come alone at first; after this many, every other level splits the gap.
PLAIN_STEPS = 6
#: The search ends after this many levels in a row that settled nothing.
UNDECIDED_LEVELS = 4
#: A value this share of the first one is 0, where no relative tolerance can be met.
ZERO = 1e-12
#: With no bound in sight, each split of the gap reaches this much further down.
REACH = 16.0
#: How far along a ray of g_t to look for better points.
RAY_STEPS = 10.0 ** np.arange(0, 13)


class LevelTester:
    """Settles whether the objective of `model` can reach a level, and tells the ledger."""

    def __init__(self, model: Model, options: Options, backend: Backend, ledger: Ledger) -> None:
        self._model, self._backend, self._ledger = model, backend, ledger
        if not options.warm_start:
            model.translation.carried.clear()
        # Each level starts from the metric of the last.
        self._options = dataclasses.replace(
            options, algorithm="auto", eps_rel=INNER_GAP, warm_start=True
        )
        self.oracle_calls = 0
        #: The search for the last level.
        self.inner: LevelSearch | None = None

    def test(self, level: float, start: Array, to_minimum: bool = False) -> Iterator[Array]:
        """Yield the points that it tries. An infinite level asks for any feasible point.

        It stops as soon as the level is proved a bound, unless it is to go on `to_minimum`.
        """
        ledger, inner = self._ledger, level_problem(self._model.translation, level)
        if inner is None:
            self.certify(level)
            return
        found = Ledger(Tolerances(INNER_GAP, ledger.tolerances.violation), wants_duals=False)
        self.inner = LevelSearch(inner, self._options, self._backend, found, start)
        try:
            for x in self.inner.steps():
                yield x
                if found.decided or (found.lower > 0 and not to_minimum):
                    break
            if level < math.inf:
                self.inner.finish()
        finally:
            self.oracle_calls += self.inner.oracle_calls
            for point in found.leading(OFFERED_POINTS):
                self.offer(point.x)
        standing = found.standing
        if found.contradiction is not None:
            ledger.contradiction = (found.contradiction[0], None)
        elif found.ray is not None:
            self._follow(*found.ray, level)
        elif found.lower > 0 or (level < math.inf and self._touches_zero(found)):
            self.certify(level)
        elif standing.solved and standing.bound > 0 and standing.point is not None:
            self.certify(level, standing.radius, standing.point.x)

    def _touches_zero(self, found: Ledger) -> bool:
        """Where 0 / 0 is feasible g_t reaches 0 at every level, and g_t >= 0 must do as proof.

        That is no proof for a step function, which takes its lower value on such an edge.
        """
        point, nodes = found.standing.point, self._model.objective.nodes
        steps = any(isinstance(getattr(node, "atom", None), STEP_ATOMS) for node in nodes)
        return not steps and point is not None and found.lower >= -NOISE * point.terms

    def offer(self, x: Array) -> float:
        """Measure a point on the quasi-convex problem itself, and return its value."""
        model, x = self._model, self._model.simple_set.clip(x)
        value = float(model.objective(x).values[0])
        self._ledger.offer_point(model.assess(x, value, None, self._ledger.tolerances.violation))
        return value

    def certify(self, level: float, radius: float = math.inf, center: Array | None = None) -> None:
        """Record that no feasible point within `radius` of `center` is below the level."""
        certificate = Certificate.constant(self._model.simple_set, level)
        if center is not None:
            certificate = dataclasses.replace(certificate, center=center, valid_within=radius)
        self._ledger.offer_certificate(certificate, self._model)

    def _follow(self, point: Array, ray: Array, level: float) -> None:
        confirmed = confirmed_ray(self._model, point, ray)
        if confirmed is not None:
            self._ledger.ray = (point, confirmed)
        last, scale = math.inf, max(1.0, float(np.abs(point).max()))
        for distance in RAY_STEPS:
            value = self.offer(point + distance * scale * ray)
            if value <= level and not value < last - self._ledger.tolerances.gap * abs(value) / 10:
                break
            last = value


class QuasiconvexSearch(Search):
    """Tests levels just below the best value, and splits the gap when that is slow."""

    def __init__(
        self,
        translation: Translation,
        options: Options,
        backend: Backend,
        ledger: Ledger,
        start: Array,
    ) -> None:
        self.algorithm, self.ledger, self.start = "level", ledger, start
        self.model = Model(translation, Split(frozenset(), frozenset(always_simple(translation))))
        self._tester = LevelTester(self.model, options, backend, ledger)
        self._guess = translation.path.guess(start) if options.warm_start else None

    def finish(self) -> None:
        standing = self.ledger.standing
        if standing.solved and standing.point is not None:
            self.model.translation.path.record(standing.point.x)

    @property
    def oracle_calls(self) -> int:
        return self.model.oracle_calls + self._tester.oracle_calls

    @property
    def gives_duals(self) -> bool:
        return False

    @property
    def split(self) -> dict[str, str]:
        return super().split if self._tester.inner is None else self._tester.inner.split

    def steps(self) -> Iterator[Array]:
        ledger, tester = self.ledger, self._tester
        if self.model.nonnegative:
            tester.certify(0.0)
        if self.model.rows.contradiction is None:
            yield from self._warm_up()
        # The first feasible point may have no finite value, as where a denominator is 0.
        for level in (math.inf, 1.0, 1e3, 1e6, 1e12):
            if self._upper() == math.inf and not ledger.decided:
                yield from tester.test(level, self.start)
        if self._upper() == math.inf:
            return
        first, origin = self._upper(), self._best()
        if ledger.tolerances.absolute is None:
            ledger.tolerances = dataclasses.replace(
                ledger.tolerances, floor=ZERO * (abs(first) or 1)
            )
        reach, undecided = abs(first) or 1.0, 0
        for count in range(2**62):
            if ledger.decided or undecided >= UNDECIDED_LEVELS:
                return
            standing = ledger.standing
            assert standing.point is not None
            upper, lower = self._upper(), standing.bound
            allowed = ledger.tolerances.allowed_gap(standing.point) or ZERO * abs(upper)
            level = upper - allowed / 2
            if undecided > 1:
                level = upper - min(allowed * 30.0 ** (undecided - 1), (upper - lower) / 2)
            elif undecided or (count >= PLAIN_STEPS and count % 2):
                level = min(level, max((upper + lower) / 2, upper - reach))
                reach *= REACH
            yield from tester.test(level, self._best())
            settled = self._upper() < upper - allowed / 4 or ledger.standing.bound > lower
            undecided = 0 if settled else undecided + 1
            if self._upper() < -(abs(first) or 1) / ZERO and ledger.ray is None:
                ray = confirmed_ray(self.model, origin, self._best() - origin)
                ledger.ray = None if ray is None else (origin, ray)
                undecided += UNDECIDED_LEVELS * (self._upper() < -(abs(first) or 1) / ZERO**3)

    def _warm_up(self) -> Iterator[Array]:
        """Measure the start, and look for a better one."""
        before = self._tester.offer(self.start)
        if self.model.nonnegative and not (self.start.any() or self.ledger.decided):
            # As in Dinkelbach's own start: of a ratio, this minimises the numerator.
            yield from self._tester.test(0.0, self.start, to_minimum=True)
        if self._guess is not None:
            # The level that the guess should just reach.
            guessed = self._tester.offer(self._guess.x)
            level = guessed + self._guess.error * abs(guessed - before)
            if math.isfinite(level):
                yield from self._tester.test(level, self._guess.x)

    def _best(self) -> Array:
        point = self.ledger.standing.point
        return self.start if point is None else point.x

    def _upper(self) -> float:
        point = self.ledger.standing.point
        return point.value if point and self.ledger.tolerances.feasible(point) else math.inf
