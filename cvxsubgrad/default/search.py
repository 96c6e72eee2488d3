"""The default search: the level method, on splits that hold more whenever it is slow."""

import dataclasses
import math
from collections.abc import Generator, Iterator
from itertools import chain, repeat
from typing import Any

import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.backends.conic import Backend
from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.certify.infeasibility import plain_contradiction
from cvxsubgrad.default.conic.exact import exact_steps
from cvxsubgrad.default.lbfgs.method import AcceleratedMethod
from cvxsubgrad.default.level.method import Direction, LevelMethod
from cvxsubgrad.default.level.projectors import Engines
from cvxsubgrad.default.rays import cleaned_ray
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.driver.search import Search
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.geometry.metric import Metric, checked_b
from cvxsubgrad.geometry.separable import WeightedL1
from cvxsubgrad.model.model import Model, Split
from cvxsubgrad.model.splitting import FEW_VARIABLES, Stage, is_bound, is_data_free, level_stages
from cvxsubgrad.model.translation import Translation
from cvxsubgrad.options import Options

#: Quasi-Newton steps beat cuts on a smooth objective from about this many variables, and up to
#: the second figure cuts in a full metric are the better remedy for poor conditioning.
MANY_VARIABLES, FULL_METRIC_PAYS = 60, 400
#: Steps on one split before a later one that holds the whole problem takes over. A step costs
#: about a millisecond with the direct QP, and ten or more on the conic engine.
DIRECT_STEPS, CONIC_STEPS = 300, 12
#: A stage ends if the gap has not halved in this many steps more than twice the variables. The
#: last stage has nothing to hand over to, and waits this many times as long.
PATIENCE, LAST_PATIENCE = 100, 5


class LevelSearch(Search):
    """Runs the stages in turn. All report to one evidence, so none loses what another found."""

    def __init__(
        self,
        translation: Translation,
        options: Options,
        backend: Backend,
        evidence: Evidence,
        start: Array,
    ) -> None:
        self.algorithm, self.evidence = "level", evidence
        self._translation, self._options, self._backend = translation, options, backend
        self.start, self._metric = start, _given_metric(translation, options)
        self._stages = level_stages(translation)
        self._models = [Model(translation, self._stages[0].split)]
        self.model = self._models[0]
        self._feasibility: Evidence | None = None
        #: The last run of each algorithm on each split.
        self._ran: dict[tuple[str, Split], LevelMethod | AcceleratedMethod] = {}
        self._guess = translation.path.guess(start) if options.warm_start else None

    def finish(self) -> None:
        translation, standing = self._translation, self.evidence.standing
        if standing.solved and standing.point is not None:
            translation.path.record(standing.point.x)
            translation.carried.clear()
            translation.carried.update({key: method.carryover for key, method in self._ran.items()})

    def _carried(self, algorithm: str, split: Split) -> Any:
        """What this algorithm learned on this split in the last solve."""
        carried = self._translation.carried.pop((algorithm, split), None)
        return carried if self._options.warm_start else None

    @property
    def oracle_calls(self) -> int:
        return sum(model.oracle_calls for model in self._models)

    @property
    def split(self) -> dict[str, str]:
        method = self._ran.get(("level", self.model.split))
        held = method.held if isinstance(method, LevelMethod) else ""
        return super().split | ({"bent cuts": held} if held else {})

    def steps(self) -> Iterator[Array]:
        self.evidence.contradiction = plain_contradiction(self.model)
        if self.evidence.contradiction is not None:
            return
        if self.model.are_nonnegative(self._translation.terms):
            self.evidence.offer_certificate(Certificate.constant(self.model.size, 0.0), self.model)
        yield from self._accelerated()
        # With no tolerance at all, only a limit or an exact optimum ends the run.
        endless = self._options.eps_rel == 0 and self._options.eps_abs == 0
        for stage in chain(self._stages, repeat(self._stages[-1]) if endless else ()):
            self.algorithm, self.model = "level", self._model_for(stage.split)
            for step in self._run(stage, self.model, self.evidence, self._resume()):
                if isinstance(step, Direction):
                    yield from self._follow(step.direction)
                    if self.evidence.decided:
                        return
                else:
                    yield step
            if self.evidence.contradiction is not None and self.model.psi_parts:
                # A huge psi can look infeasible to a conic solver, so ask again without it.
                self.evidence.contradiction = None
                yield from self._seek_feasible()
            if self.evidence.decided:
                return
            if endless:
                yield self._resume()

    def _model_for(self, split: Split) -> Model:
        if all(model.split != split for model in self._models):
            self._models.append(Model(self._translation, split))
        return next(model for model in self._models if model.split == split)

    def _resume(self) -> Array:
        best = self.evidence.standing.point
        return self.start if best is None else best.x

    def _run(
        self, stage: Stage, model: Model, evidence: Evidence, start: Array
    ) -> Iterator[Array | Direction]:
        shortcuts = self._options.subproblems == "auto"
        engines = Engines(
            model.simple_set,
            lambda: model.statement,
            self._backend,
            shortcuts,
            bool(model.psi_parts),
        )
        budget = math.inf
        if model.is_exact:
            budget = DIRECT_STEPS if engines.direct and model.size <= FEW_VARIABLES else 0
        elif stage.brief:
            # Both the steps needed and the cost of each grow quickly with the variables.
            budget = DIRECT_STEPS if engines.direct or not shortcuts else CONIC_STEPS
            budget = int(budget * min(1, FEW_VARIABLES / model.size) ** 4)
        patience = 2 * model.size + PATIENCE
        patience *= LAST_PATIENCE if stage is self._stages[-1] else 1
        try:
            if budget:
                carried = self._carried("level", model.split)
                method = LevelMethod(model, evidence, engines, start, self._metric, carried)
                self._ran["level", model.split] = method
                guess, self._guess = self._guess, None
                for count, step in enumerate(method.steps(patience, guess), 1):
                    yield step
                    if count >= budget:
                        break
        except SubproblemError as error:
            self.remark = f"It stopped because {error}."
        # Duals that have not settled are worth another stage only if that is cheap.
        evidence.polishing &= (stage.brief or model.is_exact) and model.size <= FEW_VARIABLES
        if model.is_exact and not evidence.decided:
            yield from exact_steps(model, evidence, engines.program, start)

    def _accelerated(self) -> Iterator[Array]:
        """Try quasi-Newton steps first, on smooth data terms plus an l1 term over a box."""
        translation, size = self._translation, self.model.size
        if self._options.algorithm != "auto" or self._options.subproblems != "auto":
            return
        boxed = all(
            is_bound(part) and part in self._stages[0].split.simple
            for part in translation.constraints
        )
        rough = [part for part in translation.terms if not part.oracle.smooth]
        smooth = [part for part in translation.terms if part.oracle.smooth and not part.affine]
        if size < MANY_VARIABLES or not boxed or all(is_data_free(part, size) for part in smooth):
            return
        in_domain = any(part.origin == "domain" for part in translation.constraints)
        if in_domain or (self._metric is not None and not self._metric.is_diagonal):
            return
        psi = WeightedL1.recognise([part.oracle for part in rough], size)
        if psi is not None:
            self.algorithm = "accelerated"
            self.model = self._model_for(
                Split(frozenset(rough), frozenset(translation.constraints))
            )
            patience = 100 if size <= FULL_METRIC_PAYS else 1000
            carried = self._carried("accelerated", self.model.split)
            method = AcceleratedMethod(self.model, psi, self.evidence, self._metric, carried)
            self._ran["accelerated", self.model.split] = method
            guess, self._guess = self._guess, None
            yield from method.steps(self.start, patience, guess)

    def _follow(self, direction: Array) -> Iterator[Array]:
        """A ray proves nothing without a feasible point."""
        found = yield from self._seek_feasible()
        point = found.standing.point
        if point is not None:
            self.evidence.ray = cleaned_ray(self.model, point, direction)

    def _seek_feasible(self) -> Generator[Array, None, Evidence]:
        """Solve without the objective, once. Far out violations look small, so start at 0."""
        if self._feasibility is None:
            self._feasibility = found = Evidence(self.evidence.tolerances, wants_duals=False)
            for stage in self._stages:
                if found.decided:
                    break
                model = Model(self._translation, dataclasses.replace(stage.split, objective=False))
                self._models.append(model)
                for step in self._run(stage, model, found, np.zeros(model.size)):
                    if found.decided:
                        break
                    if not isinstance(step, Direction):
                        yield step
        self.evidence.contradiction = self._feasibility.contradiction
        return self._feasibility


def _given_metric(translation: Translation, options: Options) -> Metric | None:
    prox = options.prox
    if not isinstance(prox, str):
        return Metric.of(checked_b(prox, translation.layout.expansion))
    if prox == "entropy":
        raise ValueError(
            "The level method projects in a Euclidean or B-norm, and cannot honour "
            "prox='entropy'. On a simplex, choose one of the paper's methods, such as "
            "algorithm='basic' or algorithm='projection_switching'."
        )
    return Metric(np.ones(translation.layout.size)) if prox == "euclidean" else None
