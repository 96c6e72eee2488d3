"""What the searches of the paper's methods share: the geometry, the start, and the side run."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cvxsubgrad.backends.conic import Backend
from cvxsubgrad.certify.infeasibility import plain_contradiction
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.driver.search import Search
from cvxsubgrad.engines.evaluator import Evaluator
from cvxsubgrad.engines.level.domains import first_regular_trial, interior_point
from cvxsubgrad.engines.scaling import estimate_metric, objective_scale
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.geometry.metric import Metric, checked_b
from cvxsubgrad.geometry.simple_set import LARGEST_DIRECT
from cvxsubgrad.graph.affine import STEEPEST_SLOPE
from cvxsubgrad.graph.tape import Evaluation
from cvxsubgrad.linear.arrays import Array, Matrix
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.translation import Translation
from cvxsubgrad.options import Options
from cvxsubgrad.paper.forms.balls import as_ball
from cvxsubgrad.paper.searches.side_run import SideRun
from cvxsubgrad.paper.subproblems.engine import EmptySet, Psi
from cvxsubgrad.paper.subproblems.operations import Subproblems
from cvxsubgrad.paper.subproblems.prox_functions import Entropy, ProxFunction, Quadratic
from cvxsubgrad.paper.subproblems.region import Region

#: A conic subproblem costs as much as 50 steps by formula. With no limit from the user, a run ends
#: after this many of them, which take about as long as the default `max_iters` does by formula.
MOST_CONIC_SOLVES = 5_000


@dataclass(frozen=True)
class Task:
    """A translated problem, and how the user wants it solved."""

    translation: Translation
    #: False if the objective is only quasi-convex.
    convex: bool
    options: Options
    backend: Backend
    evidence: Evidence
    start: Array


class PaperSearch(Search):
    """A method of the paper on one model. T-hat holds `psi` and up to `pieces` linear pieces."""

    def __init__(self, task: Task, model: Model, psi: Psi | None = None, pieces: int = 1) -> None:
        self.algorithm, self.model = task.options.algorithm, model
        self.evidence, self.start, self._task = task.evidence, task.start, task
        self.backend, self._region, self._held = (
            task.backend,
            _region(model, task),
            (psi, max(pieces, 1)),
        )
        self.use(_prox_function(self._region, model, task))
        self._side_run = SideRun(task.translation, task.options, task.backend, task.convex)
        #: The newest iterate.
        self._x = task.start

    def use(self, prox: ProxFunction) -> None:
        """Take the next steps in this geometry."""
        self.prox, self._subproblems = prox, Subproblems(self._region, prox, *self._held)

    @property
    def oracle_calls(self) -> int:
        return self.model.oracle_calls + self._side_run.oracle_calls

    @property
    def metric(self) -> Metric:
        """The norm of the prox-function, or for the entropy the Euclidean one."""
        return Metric.of(
            self.prox.matrix if isinstance(self.prox, Quadratic) else np.ones(self.model.size)
        )

    @property
    def gives_duals(self) -> bool:
        return self._task.convex

    def steps(self) -> Iterator[Array]:
        return self.guarded(self._iterates)

    def guarded(self, iterates: Callable[[Array], Iterator[Array]]) -> Iterator[Array]:
        """Run `iterates` from a point of Q, unless Q is empty."""
        self.evidence.offer_impossibility(plain_contradiction(self.model))
        if self.evidence.contradiction is not None:
            return
        backend, unlimited = self._task.backend, not self._task.options.limited
        try:
            self._x = self._first_point()
            self._subproblems.note(self._x)
            for x in iterates(self._x):
                self._x = x
                yield x
                if unlimited and backend.solves >= MOST_CONIC_SOLVES:
                    self.remark = (
                        f"With no max_iters or time_limit, it ends after {MOST_CONIC_SOLVES:,} "
                        "conic subproblems. Pass either to go on."
                    )
                    return
        except EmptySet:
            self._consult(bounds=False)
            raise SubproblemError("a subproblem had no feasible point") from None

    def _first_point(self) -> Array:
        """Project the start on Q. If it has no subgradient there, try from inside the domains."""
        model, x = self.model, self._subproblems.nearest(self.start)
        if not model.domain.size or all(
            map(_is_regular, (model.whole_objective(x), model.constraints(x)))
        ):
            return x
        inside = interior_point(model.domain, x, np.maximum(np.abs(x), 1), self._task.backend)
        return x if inside is None else self._subproblems.nearest(inside)

    @abstractmethod
    def _iterates(self, x0: Array) -> Iterator[Array]:
        """Run the method from a point of Q."""

    def _consult(self, bounds: bool) -> Evidence:
        """Take the side run's proof that there is no solution, and if asked for, its bounds."""
        found, evidence = self._side_run.findings(self._x), self.evidence
        evidence.offer_impossibility(found.impossible)
        for proof in (found.on_all_of_q, found.assessment.proof) if bounds else ():
            if proof is not None:
                evidence.offer_proof(proof)
        return found


def _is_regular(f: Evaluation) -> bool:
    steepest = np.abs(f.gradient(np.ones(len(f.values)))).max()
    return bool((f.values < math.inf).all() and steepest < STEEPEST_SLOPE)


def _region(model: Model, task: Task) -> Region:
    curved = model.curved_parts
    return Region(
        model.simple_set,
        model.curved.oracle,
        lambda: task.translation.statement([], curved),
        as_ball(curved[0], model.simple_set) if len(curved) == 1 else None,
        task.backend,
        task.options.subproblems == "auto",
    )


def _data_norm(model: Model, task: Task) -> Matrix:
    """The B that the level method would start with."""
    evaluate = Evaluator(model, Evidence(task.evidence.tolerances))
    x = model.simple_set.clip(task.start)
    with contextlib.suppress(SubproblemError):
        x = first_regular_trial(evaluate, x, task.backend).point.x
    f0 = model.whole_objective(x)
    scale, full = objective_scale(f0, f0.row(0)), model.size <= LARGEST_DIRECT
    metric = estimate_metric(model, f0, model.constraints(x), f0.row(0), scale, full)
    if metric.correlation is None:
        return metric.units**-2
    return metric.correlation / metric.units / metric.units[:, None]


def _prox_function(region: Region, model: Model, task: Task) -> ProxFunction:
    prox, layout = task.options.prox, task.translation.layout
    if not isinstance(prox, str):
        return Quadratic(checked_b(prox, layout.expansion))
    if prox == "data":
        return Quadratic(_data_norm(model, task))
    if prox != "entropy":
        return Quadratic(np.ones(layout.size))
    if not region.simplices.cover_everything:
        raise ValueError(
            "prox='entropy' needs Q to be a simplex or a product of simplices: every variable "
            "nonnegative and in one constraint like sum(x) == 1, and these in simple_set if that "
            "is given. This Q is not. Use prox='euclidean' or a matrix B."
        )
    return Entropy(region.simplices)
