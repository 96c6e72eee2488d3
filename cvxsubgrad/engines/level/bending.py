"""Steps to the minimum of bent cuts, which the level method takes in place of its own if they pay.

An exact step holds the kinks on the way to the minimum, once they are few, and proves a bound.
Until then Newton's step stands in for it, on the curvature that those kinks add up to. Blocks of
rows take part through a sample of their kinks. The Hessian of their smooth atoms, and of short ones
such as a barrier, steers both kinds of step.
"""

import math
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from cvxsubgrad.engines.accuracy import ROUNDINGS
from cvxsubgrad.engines.bundle import OBJECTIVE, Bundle
from cvxsubgrad.engines.evaluator import FEW_ROWS, Trial, cuts_per_pass
from cvxsubgrad.engines.level.bent_cuts import BentModel, highest_of_bundle
from cvxsubgrad.engines.level.coordinates import Coordinates
from cvxsubgrad.engines.level.projection import Projection
from cvxsubgrad.engines.level.step_control import Backoff
from cvxsubgrad.graph.affine import Node
from cvxsubgrad.graph.curvature import curvature_of
from cvxsubgrad.graph.kinks import NearKinks
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.quadratics import Hessian, squaring_node
from cvxsubgrad.graph.sites import kinked_nodes
from cvxsubgrad.graph.tape import Oracle, upstream
from cvxsubgrad.linear.arrays import Array, median, top
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.multipliers import Multipliers
from cvxsubgrad.model.splitting import is_light

#: The hinges held are at least and at most this many for each variable, and some spare.
FEWEST_PER_VARIABLE, MOST_PER_VARIABLE, SPARE_HINGES = 5, 20, 300
#: They have at most this many coefficients: 24 MB.
MOST_ENTRIES = 3_000_000
#: Blocks hand in a sample this many times as large, in which about that many nearest are complete.
SAMPLED = 10
#: Penalties have up to this many kinks for each variable. More are those of a sum over data.
PENALTY_KINKS = 2
#: In units of the expected step: there must be room for the kinks this near, and those this near
#: are held if they fit.
NEEDED, WANTED = 1.5, 6.0
#: The minimum is expected this many times as far as the one along the last step, and within this
#: many such steps: a parabola says little about what lies beyond.
OFF_THE_LINE, MOST_STEPS_LEFT = 1.5, 10.0
#: An exact step that cuts the gap by this factor is followed by another. So is any such fall later.
PAYING = 3.0
#: Otherwise the pause grows by these factors: after an attempt that was given up, which is cheap,
#: and after one that ran its course.
RETRY, BACKOFF = 1.3, 4.0
#: Newton's step is damped by the curvature of all the data, and by this share of the metric where
#: there is none. The damping falls by this factor after a gain, and rises by it after a loss.
BY_METRIC, DAMPING_FACTOR = 0.05, 3.0
#: A curvature of over this many times what the last step met is cut to that, or to this share.
OVERSTATED, LEAST_STEERING = 4.0, 0.15
#: A step that overshot is cut back to between these shares of itself, up to this many times.
CUTBACK, MOST_CUTBACKS = (0.1, 0.5), 6
#: No step is longer than this many times x, or natural lengths. A model that is flat in some
#: direction has its minimum wherever rounding puts it, and cuts made that far out are rounding too.
LONGEST = 30.0
#: A violated row that has no multiplier yet is priced at this share of what the merit charges.
FIRST_PRICE = 0.25


@dataclass(frozen=True)
class LastStep:
    """The last step. The minimum is expected within `remaining` times its length."""

    start: Trial
    end: Trial
    remaining: float


@dataclass(frozen=True)
class LevelState:
    """Where the level method stands."""

    coordinates: Coordinates
    best: Trial
    last_step: LastStep
    #: A natural length for each coordinate.
    lengths: Array
    #: The present gap, and the one below which no step is worth taking.
    gap: float
    finest: float
    multipliers: Multipliers
    #: What the merit charges for one natural length of distance from a constraint.
    penalty: float
    #: False while the best point is a start outside Q.
    in_q: bool


class Bending:
    """Chooses between the two kinds of step, or neither."""

    def __init__(self, model: Model, bundle: Bundle, deadline: float) -> None:
        self._bundle, self._size, self._deadline = bundle, model.size, deadline
        self._most = min(MOST_PER_VARIABLE * model.size + SPARE_HINGES, MOST_ENTRIES // model.size)
        squares = [part.oracle for part in model.f0_parts if is_light(part, model.size)]
        self._hessian = Hessian.of(squares, model.size)
        many, few = self._sorted(kinked_nodes(model.objective))
        known = {*few, *map(squaring_node, squares)}
        #: Whether f0 is mainly curved in other ways. Its flat cuts then stand in for it.
        self._by_cuts = not many and any(
            not node.linear and node not in known for node in model.objective.nodes
        )
        self._of_objective = many, [] if self._by_cuts else few
        self._of_constraints = self._sorted(self._worth_bending(model, known))
        # However short a sum is, the subproblem holds only the nearer part of it.
        half = sum(map(_count, many + self._of_constraints[0])) // 2
        self._most = min(self._most, max(half, PENALTY_KINKS * model.size))
        on_data = bool(many or self._of_constraints[0])
        #: The short smooth atoms beside such sums, whose Hessian steers the steps.
        self._curved_objective = self._curved(model.objective, known) if many else []
        tall = model.constraints.size > cuts_per_pass(model.size)
        self._curved_constraints = self._curved(model.constraints, set()) if on_data or tall else []
        on_data |= bool(self._curved_constraints)
        #: The rows of the constraints that have any of these nodes.
        self._rows = _rows_over(model, {*chain(*self._of_constraints), *self._curved_constraints})
        for node in chain(*self._of_objective, *self._of_constraints):
            node.wanted_kinks = min(SAMPLED * self._most, MOST_ENTRIES // model.size)
        # Squares alone are worth holding, except beside a smooth loss, which cuts describe poorly.
        smooth = self._by_cuts and model.objective.smooth
        self._applies = on_data or not (self._hessian.vanishes or smooth)
        # A mixture of old cuts cannot be traced back to the rows that presolve has removed.
        self._applies &= not (
            self._by_cuts and any(p.presolved and not p.affine for p in model.f0_parts)
        )
        self._exact, self._newton, self._damping = Backoff(), Backoff(), 1.0
        #: The kind of the last attempt, if it gave a step, and the gap before it.
        self._last: tuple[Backoff, float] | None = None
        #: Whether the last exact attempt found the minimum to lie beyond its kinks.
        self._fell_short = False
        #: Whether the last step was exact, and gave a better point.
        self._exact_gained = False
        #: The gap that the last exact attempt left; NaN until that is known.
        self._gap_after_exact = 0.0
        #: Whether the last attempt knew the Hessian of some smooth atom.
        self._smooth, self._cutbacks = False, 0
        #: Whether it started from a point that was not the best.
        self._on_detour = False
        self._held: int | None = None

    @property
    def held(self) -> str:
        """Says what the subproblems that were solved have held of f0 and the f_i, if anything."""
        if self._held is None:
            return ""
        kinks = sum(map(_count, chain(*self._of_objective, *self._of_constraints)))
        parts = [f"up to {self._held:,} of {kinks:,} kinks"] if self._held else []
        parts += ["the curvature of smooth atoms"] * self._smooth
        return " and ".join(parts + ["the quadratic terms of f0"] * (not self._hessian.vanishes))

    @property
    def has_true_prices(self) -> bool:
        """Whether the last step held both kinks and Hessians, so that its multipliers are close."""
        return self._smooth and self._was(self._exact)

    def _was(self, kind: Backoff) -> bool:
        """Whether the last attempt gave a step of this kind."""
        return self._last is not None and self._last[0] is kind

    def attempt(self, now: LevelState) -> Projection:
        """Return the next point with its certificate, or no point to leave the step to others."""
        if (shorter := self._shortened(now)) is not None:
            return Projection(shorter)
        now = self._followed(now)
        by_level = self._last is None
        damped = self._was(self._newton)
        self._review(now)
        if math.isnan(self._gap_after_exact):
            self._gap_after_exact = now.gap
        exact, newton = self._exact.due(), self._newton.due()
        exact |= PAYING * now.gap < self._gap_after_exact < math.inf
        near = self._near(now) if self._applies and (exact or newton) else {}
        if not near:
            return Projection(None)
        distances = np.concatenate([[], *chain(*(kinks.distances for kinks in near.values()))])
        prices = {row: _price(now, row, by_level) for row in near}
        # A damped step may have stopped far short.
        reach = max(now.last_step.remaining, _way_left(near, prices) if damped else 0.0)
        horizon = self._horizon(distances, reach)
        hessian = sum(prices[row] * kinks.hessian for row, kinks in near.items())
        self._smooth = bool(np.any(hessian) and np.isfinite(hessian).all())
        smooth = now.coordinates.basis.T @ hessian @ now.coordinates.basis if self._smooth else 0.0
        if horizon and exact:
            found = self._minimise(now, near, horizon, self._exact, smooth)
            self._fell_short, self._gap_after_exact = found.point is None, math.nan
            if found.point is not None:
                return found
        if newton and horizon < math.inf and reach < math.inf and (self._fell_short or not horizon):
            steering = self._steering(now, near, prices, distances, max(reach, NEEDED * horizon))
            return self._minimise(now, near, 0.0, self._newton, steering + smooth)
        return Projection(None)

    def _shortened(self, now: LevelState) -> Array | None:
        """Cut back a step that overshot, to the minimum of a parabola along it.

        That is for steps on a Hessian, and once for an exact step with no constraint to weigh.
        """
        start, end = now.last_step.start, now.last_step.end
        once = self._was(self._exact) and not (self._cutbacks or start.constraints.oracle.size)
        if not (self._last and (self._smooth or once) and now.in_q and now.best is start):
            self._cutbacks = 0
            return None
        move, rise = end.point.x - start.point.x, end.point.value - start.point.value
        slope = float(start.gradient @ move)
        overshot = slope < 0 and rise > ROUNDINGS * end.point.rounding
        self._cutbacks = self._cutbacks + 1 if overshot else 0
        if not 0 < self._cutbacks <= MOST_CUTBACKS:
            return None
        return np.asarray(start.point.x + np.clip(slope / (slope - rise) / 2, *CUTBACK) * move)

    def _followed(self, now: LevelState) -> LevelState:
        """Go on, once, from a step that the merit refused for leaving a curved constraint.

        Such a step is often good, as the next one shows: the watchdog cure for Maratos's effect.
        """
        end = now.last_step.end
        curved = self._last is not None and self._smooth and self._curved_constraints
        refused = curved and end.regular and end is not now.best and len(end.excesses)
        self._on_detour = bool(refused) and not self._on_detour
        return replace(now, best=end) if self._on_detour else now

    def _review(self, now: LevelState) -> None:
        """Judge the last step, if it was one of these."""
        (kind, gap), self._last = self._last or (None, 0.0), None
        gained = now.last_step.start is not now.best
        if kind is self._newton:
            self._damping *= 1 / DAMPING_FACTOR if gained else DAMPING_FACTOR
        self._exact_gained = gained and kind is self._exact
        descends = gained and (kind is self._newton or self._smooth)
        if kind is not None and (PAYING * now.gap < gap or descends):
            kind.relent(BACKOFF)

    def _worth_bending(self, model: Model, known: set[Node | None]) -> list[Node]:
        """A tall constraint gives many flat cuts in a pass. They do, unless f0 is curved."""
        nodes = kinked_nodes(model.constraints)
        if self._curved(model.objective, known):
            return nodes
        short = [p for p in model.functional.parts if p.output.size <= cuts_per_pass(model.size)]
        needed = set(upstream([part.output for part in short]))
        return [node for node in nodes if node in needed]

    def _sorted(self, nodes: list[Node]) -> tuple[list[Node], list[Node]]:
        """Tell the sums over data from the penalties. The first are of no use without room."""
        nodes = sorted(nodes, key=_count)
        limit = PENALTY_KINKS * self._size
        few = int(np.searchsorted(np.cumsum([_count(node) for node in nodes]), limit, "right"))
        return nodes[few:] if self._most > limit else [], nodes[:few]

    def _curved(self, oracle: Oracle, known: set[Node | None]) -> list[Node]:
        nodes = (n for n in oracle.nodes if isinstance(n, Nonlinear) and n not in known)
        return [n for n in nodes if _count(n) <= PENALTY_KINKS * self._size and curvature_of(n)]

    def _near(self, now: LevelState) -> dict[int, NearKinks]:
        """Rank the kinks of the objective and of the highest constraints, by row."""
        at = now.best
        other = now.last_step.end if now.last_step.start is at else now.last_step.start
        if (
            not (other.regular and now.coordinates.basis.size)
            or (other.point.x == at.point.x).all()
        ):
            return {}
        nodes = (*self._of_objective, self._curved_objective)
        near = {OBJECTIVE: NearKinks(at.objective, 0, other.objective, *nodes)}
        nodes = (*self._of_constraints, self._curved_constraints)
        for row in self._rows[top(at.constraints.values[self._rows], FEW_ROWS)]:
            near[row] = NearKinks(at.constraints, row, other.constraints, *nodes)
        return near

    def _horizon(self, distances: Array, remaining: float) -> float:
        """The distance of the first kink that is left out, or 0 if that would be too near."""
        if len(distances) <= self._most:
            return math.inf
        if np.count_nonzero(distances < NEEDED * remaining) > self._most:
            return 0.0
        wanted = int(np.count_nonzero(distances < WANTED * remaining))
        # While attempts have not been enough, each holds as many as it may.
        enough = self._exact_gained or not self._exact.pause
        count = max(wanted, FEWEST_PER_VARIABLE * self._size) if enough else self._most
        count = min(count, self._most)
        return float(np.partition(distances, count)[count])

    def _steering(
        self,
        now: LevelState,
        near: dict[int, NearKinks],
        prices: dict[int, float],
        distances: Array,
        reach: float,
    ) -> Array:
        """The Lagrangian's mean curvature within `reach` steps, plus the damping."""
        factors, fewer = [np.zeros((0, self._size))], FEWEST_PER_VARIABLE * self._size
        everywhere = 2 * median(distances[:: len(distances) // self._most])
        for row, kinks in near.items():
            factors += kinks.curvature(reach, self._most, prices[row])
            factors += kinks.curvature(everywhere, fewer, prices[row] * self._damping)
        gram = now.coordinates.gram(factors)
        gram = gram + BY_METRIC * self._damping * np.eye(len(gram))
        # Rivals to one peak are counted as if each bent f0 alone, which the last step shows up.
        step = now.last_step.end.point.x - now.last_step.start.point.x
        expected = sum(float(np.sum((rows @ step) ** 2)) for rows in factors) / 2
        if len(near) == 1 and expected > 0:
            gram *= np.clip(OVERSTATED * near[OBJECTIVE].excess / expected, LEAST_STEERING, 1)
        return np.asarray(gram)

    def _minimise(
        self,
        now: LevelState,
        near: dict[int, NearKinks],
        horizon: float,
        kind: Backoff,
        steering: Array | float = 0.0,
    ) -> Projection:
        errors = np.append(now.best.point.functional.errors, now.best.point.f0.errors)
        cuts = {row: kinks.cut(horizon, errors[row]) for row, kinks in near.items()}
        curved = [row for row, kinks in near.items() if row != OBJECTIVE and np.any(kinks.hessian)]
        kept = (OBJECTIVE, *curved)
        cuts = {row: cut for row, cut in cuts.items() if row in kept or len(cut.margins)}
        count = sum(len(cut.margins) for cut in cuts.values())
        if self._by_cuts:
            cuts[OBJECTIVE] = highest_of_bundle(cuts[OBJECTIVE], self._bundle, self._hessian)
        origins = {row: kinks.origin for row, kinks in near.items()}
        model = BentModel(now.coordinates, self._bundle, cuts, self._hessian, origins, curved)
        size = max(1.0, float(np.abs(now.best.point.x / now.lengths).max()))
        # A Hessian turns the root of the gap into a slope, which the bound would pay for.
        gap = 0.0 if self._smooth else now.finest
        # A damped step on one tangent proves next to nothing, and has no constraint to price.
        telling = count or self._smooth or len(errors) > 1 or not self._hessian.vanishes
        reach, proving = LONGEST * size * now.lengths, bool(telling) or kind is self._exact
        found = model.minimise(steering, gap, reach, self._deadline, proving)
        kind.lengthen(RETRY if found.point is None else BACKOFF)
        if found.point is not None:
            self._last, self._held = (kind, now.gap), max(self._held or 0, count)
        return found


def _way_left(near: dict[int, NearKinks], prices: dict[int, float]) -> float:
    """How many last steps away the minimum seems, by the Lagrangian's parabola along it."""
    rise = sum(prices[row] * kinks.rise for row, kinks in near.items())
    excess = sum(prices[row] * kinks.excess for row, kinks in near.items())
    return min(OFF_THE_LINE * abs(rise) / (2 * excess), MOST_STEPS_LEFT) if excess > 0 else 0.0


def _price(now: LevelState, row: int, by_level: bool) -> float:
    """A row's multiplier. A projection's can be far off, so it is held to what the merit allows."""
    if row == OBJECTIVE:
        return 1.0
    price = float(now.multipliers.weights[now.multipliers.rows == row].sum())
    if not by_level:
        return price
    steepness = float(np.linalg.norm(now.best.constraints.sweep(row)[0] * now.lengths))
    if not steepness > 0:
        return price
    ends, most = (now.last_step.start, now.last_step.end), now.penalty / steepness
    violated = any(end.constraints.values[row] > 0 for end in ends)
    return min(price or violated * FIRST_PRICE * most, most)


def _rows_over(model: Model, nodes: set[Node]) -> Array:
    stacked = model.functional
    each = zip(stacked.parts, pairwise(stacked.starts), strict=False)
    rows = [np.arange(*span) for part, span in each if not nodes.isdisjoint(part.oracle.nodes)]
    return np.concatenate([np.zeros(0, dtype=int), *rows])


def _count(node: Node) -> int:
    return node.inputs[0].size if node.extent is None else node.extent[0]
