import math
import os
import select
import time
import warnings

import cvxpy as cp
import pytest

from cvxsubgrad import ConvergenceWarning
from cvxsubgrad.backends import conic
from cvxsubgrad.backends.interruptible import call_within
from tests.support.compare import METHOD


def long():
    return math.inf


def test_a_short_call_and_one_with_no_deadline_stay_in_this_process():
    assert call_within(time.perf_counter() + 60, lambda: 0.0, os.getpid) == os.getpid()
    assert call_within(math.inf, long, os.getpid) == os.getpid()


def test_a_long_call_is_made_in_another_process():
    assert call_within(time.perf_counter() + 60, long, os.getpid) not in (None, os.getpid())


def test_a_call_that_outlasts_the_deadline_is_ended():
    assert call_within(time.perf_counter() + 0.01, long, select.select, [], [], [], 60) is None


def test_a_long_call_is_not_begun_after_the_deadline():
    assert call_within(time.perf_counter() - 1, long, os.getpid) is None


@pytest.mark.parametrize("options", [{}, {"algorithm": "basic", "subproblems": "cvxpy"}], ids=str)
def test_a_subproblem_can_be_solved_in_another_process(options, monkeypatch):
    answers, estimates = [], []

    def recorded(deadline, seconds, *call):
        estimates.append(seconds())
        answers.append(call_within(deadline, seconds, *call))
        return answers[-1]

    # Only the first is long, since each process takes seconds to start.
    monkeypatch.setattr(conic, "factoring_seconds", lambda P, A: 0.0 if answers else math.inf)
    monkeypatch.setattr(conic, "call_within", recorded)
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 1]), [cp.trace(X) == 1])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        problem.solve(method=METHOD, time_limit=200, max_iters=1, **options)
    assert estimates[0] == math.inf and answers[0] is not None
    assert cp.trace(X).value == pytest.approx(1)
    assert -0.5 - 1e-6 < problem.value < 0
