"""The default search: the level method, on splits that hold more whenever it is slow."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.driver.rays import confirmed_ray
from cvxsubgrad.driver.search import Search
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.geometry.conic_solvers import Backend
from cvxsubgrad.geometry.engines import Engines
from cvxsubgrad.geometry.metric import LARGEST_FULL_METRIC, Metric, checked_b
from cvxsubgrad.geometry.separable import WeightedL1
from cvxsubgrad.methods.accelerated import accelerated_steps
from cvxsubgrad.methods.exact import exact_steps
from cvxsubgrad.methods.ledger import Ledger
from cvxsubgrad.methods.level import LevelMethod, Ray
from cvxsubgrad.model.model import Model, Split
from cvxsubgrad.model.splitting import FEW_VARIABLES, is_bound, is_data_free, level_splits
from cvxsubgrad.model.translation import Translation
from cvxsubgrad.options import Options

#: Momentum beats cuts on a smooth objective from about this many variables.
MANY_VARIABLES = 60
#: Steps on one split before a later one that holds the whole problem takes over. A step costs
#: about a millisecond with the direct QP, and ten or more on the conic engine.
DIRECT_STEPS, CONIC_STEPS = 300, 30


class LevelSearch(Search):
    """Runs the stages in turn. All report to one ledger, so none loses what another found."""

    def __init__(
        self,
        translation: Translation,
        options: Options,
        backend: Backend,
        ledger: Ledger,
        start: Array,
    ) -> None:
        self.algorithm, self.ledger = "level", ledger
        self._translation, self._options, self._backend = translation, options, backend
        self.start, self._metric = start, _given_metric(translation, options)
        self._splits = level_splits(translation)
        self._models = [Model(translation, self._splits[0])]
        self.model = self._models[0]
        self._feasibility: Ledger | None = None

    @property
    def oracle_calls(self) -> int:
        return sum(model.oracle_calls for model in self._models)

    def steps(self) -> Iterator[Array]:
        if self.model.rows.contradiction is not None:
            self.ledger.contradiction = (self.model.rows.contradiction, None)
            return
        yield from self._accelerated()
        for split in self._splits:
            self.algorithm, self.model = "level", self._model_for(split)
            for step in self._stage(self.model, self.ledger, self._resume(), split):
                if isinstance(step, Ray):
                    yield from self._follow(step.direction)
                    if self.ledger.decided:
                        return
                else:
                    yield step
            self.ledger.polishing = False
            if self.ledger.decided:
                return

    def _model_for(self, split: Split) -> Model:
        if all(model.split != split for model in self._models):
            self._models.append(Model(self._translation, split))
        return next(model for model in self._models if model.split == split)

    def _resume(self) -> Array:
        best = self.ledger.standing.point
        return self.start if best is None else best.x

    def _stage(
        self, model: Model, ledger: Ledger, start: Array, split: Split
    ) -> Iterator[Array | Ray]:
        shortcuts = self._options.subproblems == "auto" and not model.psi_parts
        engines = Engines(model.simple_set, lambda: model.statement, self._backend, shortcuts)
        last = split == self._splits[-1]
        try:
            if not (model.is_exact and (model.size > FEW_VARIABLES or not engines.direct)):
                patience = (10 * model.size + 500) if last else (model.size + 50)
                method = LevelMethod(model, ledger, engines, self._metric, patience)
                budget = self._budget(model, engines.direct, last)
                for count, step in enumerate(method.steps(start), 1):
                    yield step
                    if count >= budget and not ledger.standing.solved:
                        break
        except SubproblemError as error:
            self.remark = f"It stopped because {error}."
        ledger.polishing = False
        if model.is_exact and not ledger.decided:
            yield from exact_steps(model, ledger, engines.program, start)

    def _budget(self, model: Model, direct: bool, last: bool) -> float:
        """How many steps a stage may take, however well it is doing."""
        final, translation = self._splits[-1], self._translation
        holds_all = len(final.simple) == len(translation.constraints) and all(
            part.affine or part in final.psi for part in translation.terms
        )
        if (last and not model.is_exact) or not holds_all:
            return np.inf
        return DIRECT_STEPS if direct else CONIC_STEPS * min(1, 10 * FEW_VARIABLES / model.size)

    def _accelerated(self) -> Iterator[Array]:
        """Try momentum first, if f0 is smooth on a box but for an l1 term, and holds data."""
        translation, size = self._translation, self.model.size
        if self._options.algorithm != "auto" or self._options.subproblems != "auto":
            return
        boxed = all(
            is_bound(part) and part in self._splits[0].simple for part in translation.constraints
        )
        rough = [part for part in translation.terms if not part.oracle.smooth]
        smooth = [part for part in translation.terms if part.oracle.smooth and not part.affine]
        if size < MANY_VARIABLES or not boxed or all(is_data_free(part, size) for part in smooth):
            return
        in_domain = any(part.origin == "domain" for part in translation.constraints)
        if in_domain or (self._metric is not None and self._metric.correlation is not None):
            return
        psi = WeightedL1.recognise([part.oracle for part in rough], size)
        if psi is not None:
            self.algorithm = "accelerated"
            self.model = self._model_for(
                Split(frozenset(rough), frozenset(translation.constraints))
            )
            # With few variables a full metric is at hand, so slow progress is not worth enduring.
            patience = 50 if size <= LARGEST_FULL_METRIC else 500
            yield from accelerated_steps(
                self.model, psi, self.ledger, self.start, self._metric, patience
            )

    def _follow(self, direction: Array) -> Iterator[Array]:
        """A ray proves nothing without a feasible point, which is sought anew near the origin."""
        if self._feasibility is None:
            self._feasibility = found = Ledger(self.ledger.tolerances, wants_duals=False)
            for split in self._splits:
                model = Model(self._translation, dataclasses.replace(split, objective=False))
                self._models.append(model)
                for step in self._stage(model, found, np.zeros(model.size), split):
                    if found.decided:
                        break
                    if not isinstance(step, Ray):
                        yield step
                if found.decided:
                    break
            self.ledger.contradiction = found.contradiction
        point = self._feasibility.standing.point
        if point is not None and self.ledger.tolerances.feasible(point):
            ray = confirmed_ray(self.model, point.x, direction)
            self.ledger.ray = None if ray is None else (point.x, ray)


def _given_metric(translation: Translation, options: Options) -> Metric | None:
    prox = options.prox
    if not isinstance(prox, str):
        return Metric.of(checked_b(prox, translation.layout.expansion))
    if prox == "entropy":
        raise ValueError(
            "The level method projects in a Euclidean or B-norm, and cannot honour "
            "prox='entropy'. Choose one of the paper's methods, such as algorithm='basic' or "
            "algorithm='projection_switching'."
        )
    return Metric(np.ones(translation.layout.size)) if prox == "euclidean" else None
