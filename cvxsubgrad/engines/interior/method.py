"""Mehrotra's predictor and corrector on the tape, with a line search for the smooth atoms.

Each row of data adds its curvature to one system in x: its second derivative, or the stiffness
of the barrier at its kink or limit. The multipliers of the rows add up to one flat cut, and the
judge draws the bound from that.
"""

import math
from collections.abc import Iterator

import numpy as np

from cvxsubgrad.certify.bound import CANCELLED, REACH
from cvxsubgrad.certify.point import Point
from cvxsubgrad.engines.accuracy import is_blunt, wanted_gap
from cvxsubgrad.engines.engine import Engine, Task
from cvxsubgrad.engines.interior.certificate import lagrangian_cut
from cvxsubgrad.engines.interior.elements import Equalities, Lengths, Smooth
from cvxsubgrad.engines.interior.iterate import Iterate, Sweep
from cvxsubgrad.engines.interior.pairs import TO_BOUNDARY, products, to_zero
from cvxsubgrad.engines.interior.start import begin, lengths_at
from cvxsubgrad.engines.level.domains import interior_point
from cvxsubgrad.engines.level.step_control import Halving
from cvxsubgrad.graph.affine import Node
from cvxsubgrad.graph.quadratics import diagonal_curvature
from cvxsubgrad.linear.arrays import EPS, Array

#: A step goes this share of the way to the edge of a domain.
TO_EDGE = 0.9
#: The error of a step's linear model may be this share of its energy. A parabola's is a half.
MODEL_ERROR = 0.9
#: An error of this share of the barrier passes too. Rounding under `log_det` can be as large.
UNNOTICED = 1e-4
#: A step that fails this test is halved, up to this many times.
MOST_HALVINGS = 60
#: Below this share the objective flattens along the step, as exp does. If no constraint or kink
#: holds it back, the step then grows by the second factor for as long as the objective falls.
FLATTENING, FURTHER = 0.45, 1.5
#: Along a ray it would fall for ever, so no step is longer than this many of Newton's.
LONGEST = 1e6
#: A step is corrected where a slope outgrows its parabola, if that is this share of its energy.
WORTH_CORRECTING = 0.2
#: The judge is asked once the method's own estimate of the gap is this share of the tolerance.
NEARLY = 0.9
#: Up to this many variables a step is cheap enough to spend on a problem that is solved.
MOST_POLISHED = 100
#: They are taken while a multiplier may still move by a share of the largest: this many times the
#: root of the tolerance. A tolerance below the second number asks for no more.
SETTLED, USUAL_GAP = 3.0, 1e-6
#: Below this share of the tolerance, the method gives up after this many more steps.
SPENT, SPARE_STEPS = 1e-6, 3
#: Without a barrier on the bounds, the gap must halve within this many steps.
UNGUARDED_PATIENCE = 5
#: The barrier stays above this many times the last step's error, or the iterates jam on a curve.
#: Affine constraints have no curve, and so much caution would idle every other step.
CAUTION, CAUTION_IF_AFFINE = 3.0, 0.5
#: Also against jamming, it stays above this share of the step's energy.
LAG = 0.01


class NewtonMethod(Engine):
    """Ends when its estimate of the gap has not halved within the stage's patience."""

    algorithm = "newton"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        own = [part.oracle for part in task.model.f0_parts if not part.presolved]
        self._bend = diagonal_curvature(own, task.model.size)
        self._set_up(guarded=False)
        self._polishes = task.wants_duals and self._iterate.size <= MOST_POLISHED

    def _set_up(self, guarded: bool) -> None:
        self._error, self._polished, self._relative_gap = 0.0, 0, 1.0
        self._iterate, self._judged = Iterate(self.task.model, guarded), True
        self._smooth = {n: e for n, e in self._iterate.nodes.items() if isinstance(e, Smooth)}

    def steps(self) -> Iterator[Array]:
        """An entropy is fastest with no barrier beside it, unless some entries end all but at 0."""
        if self._iterate.is_unguarded:
            yield from self._steps(min(UNGUARDED_PATIENCE, self.task.stage.patience))
            self._set_up(guarded=True)
        yield from self._steps(self.task.stage.patience)

    def _steps(self, patience: float) -> Iterator[Array]:
        task, iterate, gaps = self.task, self._iterate, Halving()
        softest = self._begin()
        if softest is None:
            return
        self._offer_point()
        outputs, spent, before, closing = iterate.evaluate(), 0, math.inf, False
        sweep = iterate.weights()
        while gaps.steps <= patience:
            ridge = softest * max(self._relative_gap, EPS) ** 2
            iterate.factor(sweep.on_nodes, ridge, lazily=closing and not iterate.pairs)
            direction, energy = self._close(sweep) if closing else self._aim(sweep)
            direction = self._held_back(direction) if iterate.is_unguarded else direction
            primal, dual, outputs = self._lengths(outputs, sweep, energy)
            if not (primal > 0 and np.isfinite(direction).all()):
                return
            earlier, barrier = [r.multipliers for r in iterate.constraints], products(iterate.pairs)
            iterate.advance(direction, primal, dual)
            drifting = self._polishes and not closing and self._drifts(earlier, barrier)
            gap = self._gap(energy, primal, dual)
            value = float(iterate.objective.value(outputs)[0])
            gaps.note(gap)
            self._relative_gap = min(gap / (abs(value) or 1.0), 1.0)
            task.model.objective.calls += 1
            self._judged = False
            # Nothing is left to gain, and what keeps the judge from agreeing is rounding.
            spent += gap <= SPENT * self._allowed(value)
            charge = 0.0 if iterate.pairs else _charge(energy, before, value)
            stalling, before = gaps.steps == task.stage.patience // 2, energy
            ripe = max(gap, charge) <= NEARLY * self._allowed(value) and not drifting
            # One more step costs less than a judge who must weigh that slope, and may refuse it.
            closes = not closing if iterate.pairs else self._polishes and not spent
            sweep = iterate.weights()
            closing = ripe and closes and self._leaks(sweep, value)
            if (ripe and not closing) or stalling or spent:
                self.finish()
            elif task.watched:
                self._offer_point()
            yield self._x
            self._polished += task.evidence.assessment.solved and not is_blunt(task.evidence)
            if spent > SPARE_STEPS:
                return
            if self._judged:  # the certificate has used the elements
                outputs, sweep = iterate.evaluate(), iterate.weights()

    @property
    def polishing(self) -> bool:
        """A step or two more give the duals more digits, and often a bound on all of Q."""
        assessment = self.task.evidence.assessment
        local = self._polishes and self._polished < SPARE_STEPS and assessment.radius < math.inf
        return local or (self.task.wants_duals and is_blunt(self.task.evidence))

    def _drifts(self, earlier: list[Array], barrier: float) -> bool:
        """Whether the multipliers may still move far, given those before the last step.

        Those of a row that barely binds settle only like the square root of the barrier.
        """
        now = [rows.multipliers for rows in self._iterate.constraints]
        largest = max((float(np.abs(own).max()) for own in now), default=0.0)
        if not (largest and barrier):
            return False
        moved = max(float(np.abs(new - old).max()) for new, old in zip(now, earlier, strict=True))
        fall = math.sqrt(products(self._iterate.pairs) / barrier)
        share = SETTLED * math.sqrt(max(self.task.evidence.tolerances.gap, USUAL_GAP))
        return moved * fall > share * largest * (1 - fall)

    @property
    def _x(self) -> Array:
        model = self.task.model
        return model.simple_set.clip(self._iterate.point[: model.size])

    def _allowed(self, value: float) -> float:
        tolerances, gp = self.task.evidence.tolerances, self.task.model.translation.reduced.gp
        if (found := self.task.evidence.assessment).point is not None and found.solved:
            return wanted_gap(found.point, tolerances)
        floor = max(tolerances.absolute or 0.0, tolerances.gap**2 * self._cost)
        return tolerances.gap * (1.0 if gp else abs(value)) + floor

    def _begin(self) -> Array | None:
        """Return the curvature that would make each coordinate's length cost a lot."""
        task, iterate, box = self.task, self._iterate, self.task.model.simple_set
        x: Array | None = box.clip(task.guess.x if task.guess else task.start)
        for _ in range(2):
            if x is None:
                break
            self._natural_lengths = lengths = lengths_at(iterate, box, x)
            self._cost = begin(iterate, box, x, lengths)
            positive = (part.linear > 0 for e in self._smooth.values() for part in e.positive)
            finite = all(np.isfinite(v).all() for v in iterate.evaluate().values())
            if finite and all(own.all() for own in positive) and math.isfinite(self._cost):
                return np.asarray(self._cost / lengths**2)
            x = interior_point(task.model.domain, self._x, lengths[: len(x)], task.backend)
        return None

    def _aim(self, sweep: Sweep) -> tuple[Array, float]:
        """Predict and correct. Return the step, and how fast the Lagrangian falls along it."""
        iterate, pairs, gap = self._iterate, self._iterate.pairs, self._relative_gap
        for pair in pairs:
            pair.correction = 0.0
        found = iterate.aim(sweep, 0.0, gap, rough=bool(pairs))
        corrected = [e for e in self._smooth.values() if e.correct(WORTH_CORRECTING * found[1])]
        target = self._target(found[1]) if pairs else 0.0
        if corrected:
            direction, energy = iterate.aim(sweep, target, gap)
            energy += sum(element.release() for element in corrected)
            if energy > 0:
                return direction, energy
        return iterate.aim(sweep, target, gap) if pairs or corrected else found

    def _leaks(self, sweep: Sweep, value: float) -> bool:
        """Whether a slope is left that neither a bound nor a square stops."""
        iterate, model = self._iterate, self.task.model
        of_bounds = Sweep(iterate.size)
        for rows in iterate.bounds:
            of_bounds.add(rows.maps, [rows.multipliers])
        slope = (sweep.slope() - of_bounds.slope())[: model.size]
        endless = np.isinf(model.simple_set.room_downhill(self._x, slope)) & (self._bend == 0)
        falls = (slope * np.maximum(self._natural_lengths[: model.size], np.abs(self._x)))[endless]
        return bool(REACH * np.linalg.norm(falls) > CANCELLED * abs(value))

    def _close(self, sweep: Sweep) -> tuple[Array, float]:
        """Aim only at cancelling the slope. So short a step is taken whole, and does cancel it."""
        for element in (*self._iterate.nodes.values(), *self._iterate.constraints):
            element.hold()
        return self._iterate.aim(sweep, 0.0, self._relative_gap)

    def _held_back(self, direction: Array) -> Array:
        """Under an entropy a coordinate may fall by a factor, and so need not stop the others."""
        x, kept = self._iterate.point, self.task.model.simple_set.lower == 0
        rates = np.where(kept, direction / x, 0)
        if rates.min() >= -TO_EDGE:
            return direction
        direction = np.where(rates < 0, x * np.maximum(np.expm1(rates), -TO_EDGE), direction)
        self._iterate.turn(direction)
        return direction

    def _target(self, energy: float) -> float:
        """Set the pairs' corrections from the prediction, and return the product to aim at."""
        iterate, pairs = self._iterate, self._iterate.pairs
        primal, dual = (min(room, 1.0) for room in self._room())
        now, reached = products(pairs), products(pairs, primal, dual)
        error = CAUTION * sum(e.error for e in iterate.nodes.values() if isinstance(e, Lengths))
        error += (CAUTION if iterate.has_curved_rows else CAUTION_IF_AFFINE) * self._error
        target = min(max((reached / now) ** 3 * now, error, LAG * energy), now)
        for pair in pairs:
            # A prediction that is soon blocked says little about the terms of second order.
            pair.correction = -math.sqrt(primal * dual) * pair.slack_step * pair.dual_step
        return target / sum(len(pair.slack) for pair in pairs)

    def _room(self, overrunning: bool = False) -> tuple[float, float]:
        """How far the slacks, and the multipliers, can go along their steps."""
        pairs, elements = self._iterate.pairs, self._iterate.nodes.values()
        rooms = [(math.inf, math.inf), *(pair.room(overrunning) for pair in pairs)]
        primal, dual = map(min, zip(*rooms, strict=True))
        together = self._smooth or any(isinstance(each, Lengths) for each in elements)
        return (min(primal, dual),) * 2 if together else (primal, dual)

    def _lengths(
        self, outputs: dict[Node, Array], sweep: Sweep, energy: float
    ) -> tuple[float, float, dict[Node, Array]]:
        """Return the primal and dual lengths of the step, and the outputs at its end."""
        iterate = self._iterate
        primal, dual = (min(TO_BOUNDARY * room, 1.0) for room in self._room(overrunning=True))
        for pair in iterate.pairs:
            pair.hold_back(primal, dual)
        if not self._smooth:
            return primal, dual, iterate.evaluate(primal)
        edges = (to_zero(m.linear, m.rate) for e in self._smooth.values() for m in e.positive)
        length = min(primal, TO_EDGE * min(edges, default=math.inf))
        rates = {node: element.last_change for node, element in self._smooth.items()}
        # A node's error reaches the Lagrangian once, through the outermost smooth node over it.
        inner = {
            node
            for element in self._smooth.values()
            for m in element.maps
            for node in m.curved.blocks
        }
        weighted = [(node, sweep.on_nodes[node]) for node in self._smooth if node not in inner]
        rounding = 8 * EPS * sum(float(np.abs(w) @ np.abs(outputs[node])) for node, w in weighted)
        rounding += UNNOTICED * products(iterate.pairs)
        free = not (iterate.pairs or iterate.constraints)

        def tried(length: float) -> tuple[float, dict[Node, Array]]:
            new = iterate.evaluate(length)
            errors = (float(w @ (new[n] - outputs[n] - length * rates[n])) for n, w in weighted)
            return sum(errors), new

        for _ in range(MOST_HALVINGS):
            error, new = tried(length)
            if abs(error) <= MODEL_ERROR * length * energy + rounding:
                while free and length < LONGEST and rounding < error < FLATTENING * length * energy:
                    longer = FURTHER * length
                    more, further = tried(longer)
                    if not more - error < (longer - length) * energy:
                        new = iterate.evaluate(length)
                        break
                    length, error, new = longer, more, further
                self._error = abs(error)
                return length, length, new
            length /= 2
        return 0.0, 0.0, outputs

    def _gap(self, energy: float, primal: float, dual: float) -> float:
        """What the products, the violations and the rest of the step may be worth."""
        iterate = self._iterate
        gap = products(iterate.pairs)
        for rows in iterate.constraints:
            equal = isinstance(rows, Equalities)
            excess = np.abs(rows.values) if equal else np.maximum(rows.values, 0)
            gap += float(np.abs(rows.multipliers) @ excess)
        left = max((1 - min(primal, dual)) ** 2, 1e-2 * bool(self._smooth))
        return gap + left * abs(energy) * (not iterate.pairs or bool(self._smooth))

    def _offer_point(self) -> Point:
        point = Point(self.task.model, self._x)
        self.task.evidence.offer_point(point)
        return point

    def finish(self) -> None:
        if not self._judged:
            self._judged, point = True, self._offer_point()
            if math.isfinite(point.value) and (
                certificate := lagrangian_cut(self._iterate, point, self._bend)
            ):
                self.task.evidence.offer_certificate(certificate, self.task.model)


def _charge(energy: float, before: float, value: float) -> float:
    """What the judge will charge for the next slope, if the energies are falling quadratically."""
    fall = min(energy / before, 1.0) if before > 0 else 0.0
    return REACH * abs(fall) * math.sqrt(abs(energy * value))
