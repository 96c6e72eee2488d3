"""When the level method steps straight to the minimum of bent cuts, and which kinks they hold."""

import math
from dataclasses import dataclass

import numpy as np

from cvxsubgrad.arrays import Array, top
from cvxsubgrad.geometry.bent_cuts import BentModel, highest_of_bundle
from cvxsubgrad.geometry.bundle import OBJECTIVE, Bundle
from cvxsubgrad.geometry.chart import Chart
from cvxsubgrad.geometry.projection import Projection
from cvxsubgrad.methods.probing import FEW_ROWS, Probe
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.splitting import is_light
from cvxsubgrad.oracles.kinks import BentCut, NearKinks, kinked_nodes
from cvxsubgrad.oracles.nodes import Nonlinear
from cvxsubgrad.oracles.quadratics import Hessian, squaring_node

#: The hinges held are at least and at most this many for each variable, and some spare.
FEWEST_PER_VARIABLE, MOST_PER_VARIABLE, SPARE_HINGES = 5, 20, 300
#: They have at most this many coefficients: 24 MB.
MOST_ENTRIES = 3_000_000
#: A penalty has up to this many kinks for each variable. More are those of a sum over data.
PENALTY_KINKS = 2
#: In units of the expected step: there must be room for the kinks this near, and those this near
#: are held if they fit.
NEEDED, WANTED = 1.5, 3.0
#: A step that cuts the gap by this factor is followed by another.
PAYING = 3.0
#: Otherwise the pause before the next attempt grows by these factors: after one that was given up
#: early, and after one that ran its course.
RETRY, BACKOFF = 1.3, 4.0
#: The pause, in steps, that they grow from.
FIRST_PAUSE = 0.4


@dataclass(frozen=True)
class Stride:
    """The last step. The minimum is expected within `remaining` times its length."""

    start: Probe
    end: Probe
    remaining: float


class Bending:
    """Waits until the minimum is so near that few kinks lie on the way."""

    def __init__(self, model: Model, bundle: Bundle, deadline: float) -> None:
        self._bundle, self._size, self._deadline = bundle, model.size, deadline
        self._most = min(MOST_PER_VARIABLE * model.size + SPARE_HINGES, MOST_ENTRIES // model.size)
        squares = [part.oracle for part in model.f0_parts if is_light(part, model.size)]
        self._hessian = Hessian.of(squares, model.size)
        self._of_objective = kinked_nodes(model.objective)
        self._of_constraints = kinked_nodes(model.constraints)
        known = {*self._of_objective, *map(squaring_node, squares)}
        #: Whether f0 bends in other ways too, and more than at its kinks. Its cuts then stand in.
        self._by_cuts = not self._on_data(self._of_objective) and any(
            not node.linear and node not in known for node in model.objective.nodes
        )
        self._of_objective = [] if self._by_cuts else self._of_objective
        #: Whether there are kinks of a sum over data, which flat cuts are slowest to enclose.
        self.on_data = self._on_data(self._of_objective + self._of_constraints)
        self._wait = 0.0 if self.on_data or not self._hessian.vanishes else math.inf
        self._pause, self._gap_before = 0.0, -math.inf
        self._held: int | None = None

    @property
    def held(self) -> str:
        """Says what the subproblems that were solved have held of f0 and the f_i, if anything."""
        if self._held is None:
            return ""
        kinks = _count(self._of_objective + self._of_constraints)
        parts = [f"up to {self._held:,} of {kinks:,} kinks"] if self._held else []
        return " and ".join(parts + ["the quadratic terms of f0"] * (not self._hessian.vanishes))

    def attempt(
        self, chart: Chart, at: Probe, stride: Stride, gap: float, finest: float
    ) -> Projection:
        """Minimise around the best point `at` to within `finest`, if that is promising."""
        if PAYING * gap < self._gap_before or self._gap_before == math.inf > gap:
            self._wait, self._pause = 0.0, self._pause / BACKOFF
        self._wait, self._gap_before = self._wait - 1, -math.inf
        cuts = self._cuts(at, stride) if self._wait < 0 else {}
        if not cuts:
            return Projection(None)
        count = sum(len(cut.margins) for cut in cuts.values())
        if self._by_cuts:
            cuts[OBJECTIVE] = highest_of_bundle(cuts[OBJECTIVE], self._bundle, self._hessian)
        found = BentModel(chart, self._bundle, cuts, self._hessian).minimise(finest, self._deadline)
        growth = RETRY if found.point is None else BACKOFF
        self._wait = self._pause = max(self._pause, FIRST_PAUSE) * growth
        if found.point is not None:
            self._gap_before, self._held = gap, max(self._held or 0, count)
        return found

    def _on_data(self, nodes: list[Nonlinear]) -> bool:
        return min(_count(nodes), self._most) > PENALTY_KINKS * self._size

    def _cuts(self, at: Probe, stride: Stride) -> dict[int, BentCut]:
        """Return bent cuts by row, or none if too many kinks are near."""
        other = stride.end if stride.start is at else stride.start
        if not other.regular or (other.point.x == at.point.x).all():
            return {}
        near = {OBJECTIVE: NearKinks(at.objective, 0, other.objective, self._of_objective)}
        for row in top(at.constraints.values, FEW_ROWS) if self._of_constraints else ():
            near[row] = NearKinks(at.constraints, row, other.constraints, self._of_constraints)
        distances = np.concatenate([kinks.distances for kinks in near.values()])
        horizon = self._horizon(distances[distances < np.inf], stride.remaining)
        if not horizon:
            return {}
        cuts = {row: kinks.cut(horizon) for row, kinks in near.items()}
        return {row: cut for row, cut in cuts.items() if row == OBJECTIVE or len(cut.margins)}

    def _horizon(self, distances: Array, remaining: float) -> float:
        """The distance of the first kink that is left out, or 0 if that would be too near."""
        if len(distances) <= self._most:
            return math.inf
        if np.count_nonzero(distances < NEEDED * remaining) > self._most:
            return 0.0
        wanted = int(np.count_nonzero(distances < WANTED * remaining))
        # Once an attempt has fallen short, the next holds as many as it may.
        count = self._most if self._pause else max(wanted, FEWEST_PER_VARIABLE * self._size)
        count = min(count, self._most)
        return float(np.partition(distances, count)[count])


def _count(nodes: list[Nonlinear]) -> int:
    return sum(node.inputs[0].size for node in nodes)
