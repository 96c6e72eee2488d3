"""Sets up the search that the options ask for."""

from collections.abc import Callable

import cvxpy as cp

from cvxsubgrad.backends.conic import Backend
from cvxsubgrad.certify.verdict import Tolerances
from cvxsubgrad.default.quasiconvex import QuasiconvexSearch
from cvxsubgrad.default.search import DefaultSearch
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.driver.search import Search
from cvxsubgrad.model.sublevel import translate_quasiconvex
from cvxsubgrad.model.translation import translate
from cvxsubgrad.options import Options
from cvxsubgrad.paper.searches.base import Task
from cvxsubgrad.paper.searches.by_method import (
    BasicSearch,
    BoundedSwitchingSearch,
    DoubleStepSearch,
    UnboundedSwitchingSearch,
)
from cvxsubgrad.paper.searches.composite import CompositeSearch

_BY_NAME: dict[str, Callable[[Task], Search]] = {
    "basic": BasicSearch,
    "composite": CompositeSearch,
    "double_step": DoubleStepSearch,
    "projection_switching": BoundedSwitchingSearch,
    "fixed_step_switching": BoundedSwitchingSearch,
    "unbounded_switching": UnboundedSwitchingSearch,
}


def choose_search(problem: cp.Problem, options: Options, backend: Backend) -> Search:
    """Translate the problem and check it against the algorithm. Nothing is solved or changed."""
    if options.qcp:
        translation, convex = translate_quasiconvex(problem, options.simple_set)
    else:
        translation, convex = translate(problem, options.gp, options.simple_set), True
    evidence = Evidence(Tolerances.of(options.eps_rel, options.eps_abs))
    start = translation.start(options.warm_start)
    if options.algorithm in _BY_NAME:
        task = Task(translation, convex, options, backend, evidence, start)
        return _BY_NAME[options.algorithm](task)
    kind = DefaultSearch if convex else QuasiconvexSearch
    return kind(translation, options, backend, evidence, start)
