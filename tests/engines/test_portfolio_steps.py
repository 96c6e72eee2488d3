"""Ceilings on the passes that portfolio models take, on heavy-tailed returns."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.models.slack import daily_returns
from tests.support.compare import METHOD, assert_agrees_with_clarabel

DAYS, ASSETS = 1_500, 10


def returns(seed):
    return 100 * daily_returns(np.random.default_rng(seed), DAYS, ASSETS)


def passes(problem):
    return problem.solver_stats.extra_stats.oracle_calls


@pytest.mark.parametrize("seed", range(3))
def test_a_start_far_from_q_moves_there_first(seed):
    def build():
        w = cp.Variable(ASSETS, nonneg=True)
        return cp.Problem(cp.Minimize(cp.sum(cp.pos(-returns(seed) @ w))), [cp.sum(w) == 1])

    assert passes(assert_agrees_with_clarabel(build)) <= 7


@pytest.mark.parametrize("seed", range(3))
def test_a_barrier_steers_the_steps_beside_tall_rows(seed):
    def build():
        w, worst = cp.Variable(ASSETS), cp.Variable()
        return cp.Problem(cp.Minimize(worst), [-returns(seed) @ w <= worst, cp.sum(cp.log(w)) >= 0])

    assert passes(assert_agrees_with_clarabel(build, algorithm="level")) <= 30


@pytest.mark.parametrize("seed", range(3))
def test_a_total_that_no_cut_sees_does_not_hold_up_the_bound(seed):
    def build():
        w, total = cp.Variable(ASSETS), cp.Variable()
        budget = [cp.sum(cp.log(w)) >= 0, cp.sum(w) == total, w <= total]
        return cp.Problem(cp.Minimize(cp.sum(cp.pos(-returns(seed) @ w))), budget)

    assert passes(assert_agrees_with_clarabel(build, algorithm="level")) <= 12


def test_a_drawdown_meets_its_rows_however_far_the_wealth_has_drifted():
    """The running sum reaches about 800, and a row's terms are about 1."""
    gains, w, drawdown = returns(0) + 0.5, cp.Variable(ASSETS, nonneg=True), cp.Variable(DAYS + 1)
    chain = [drawdown[0] == 0, drawdown[1:] >= drawdown[:-1] - gains @ w, drawdown >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum(drawdown)), [*chain, cp.sum(w) == 1])
    problem.solve(method=METHOD)
    expected = [0.0]
    for gain in gains @ w.value:
        expected.append(max(expected[-1] - gain, 0.0))
    assert problem.status == cp.OPTIMAL
    assert max(expected) > 0
    tolerance = 1e-14 if np.finfo(np.longdouble).eps < 1e-18 else 1e-11
    assert drawdown.value == pytest.approx(expected, abs=tolerance, rel=0)
