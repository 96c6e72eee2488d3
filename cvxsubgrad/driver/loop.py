"""Runs a search until it is decided, reaches a limit, or can go no further."""

import math
import time
from dataclasses import dataclass

from cvxsubgrad.certify.verdict import Verdict
from cvxsubgrad.driver.history import History, figures
from cvxsubgrad.driver.progress import Progress
from cvxsubgrad.driver.search import Search
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.options import Options, State


@dataclass(frozen=True)
class Run:
    """A finished run."""

    verdict: Verdict
    iterations: int
    history: list[dict[str, float]]


def drive(search: Search, options: Options, began: float) -> Run:
    """`began` is when the solve was called, on the clock of `time.perf_counter`."""
    history, limit, done = History(search.model.translation, search.gives_duals), None, 0
    deadline = began + options.time_limit
    progress = Progress(search, options, time.perf_counter() - began) if options.verbose else None
    try:
        for iteration, x in enumerate(search.steps()):
            done, now = iteration + 1, time.perf_counter()
            # After presolve these change as the run goes.
            evidence, translation = search.evidence, search.model.translation
            if history.wants(iteration):
                history.record(iteration, now - began, evidence.assessment, _columns(search))
            if progress is not None:
                progress.update(iteration, now - began)
            if options.callback is not None:
                shown = figures(evidence.assessment, translation)
                del shown["gap"]
                flat, step = translation.user_vector(x), search.step
                state = State(iteration, flat, time=now - began, step=step, **shown)
                if _is_true(options.callback(state)):
                    limit = "The callback stopped the run."
            if limit or search.done:
                break
            if done >= options.max_iters:
                limit = f"The run reached max_iters={options.max_iters}."
            if limit or now >= deadline:
                break
    except KeyboardInterrupt:
        limit = "The run was interrupted."
    except SubproblemError as error:
        search.remark = f"It stopped because {error}."
    finally:
        if progress is not None:
            progress.close()
    if limit is None and time.perf_counter() >= deadline:
        limit = f"The run reached time_limit={options.time_limit:g}."
    search.finish()
    result = search.evidence.verdict(limit)
    seconds = time.perf_counter() - began
    history.record(max(done - 1, 0), seconds, result.assessment, _columns(search))
    if progress is not None:
        progress.summarise(result, done, seconds)
    return Run(result, done, history.rows)


def _columns(search: Search) -> dict[str, float]:
    """What the history holds of a method in the paper's terms."""
    if not search.step_columns:
        return {}
    last = {name: getattr(search.step, name, math.nan) for name in ("h", "lam", "i")}
    return last | {"a_priori_gap": search.a_priori_gap}


def _is_true(answer: object) -> bool:
    """Only True itself stops a run, not whatever a logging call happens to return."""
    return answer is True or (type(answer).__name__ == "bool" and bool(answer))
