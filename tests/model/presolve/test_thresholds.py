"""A free threshold under a batch of hinges becomes a quantile, and nothing else does."""

import cvxpy as cp
import numpy as np
import pytest

from tests.support.compare import METHOD, assert_agrees_with_clarabel

rng = np.random.default_rng(0)
ROWS = 90
A, b = rng.normal(size=(ROWS, 3)), rng.normal(size=ROWS)


def tail(x, count, rate=1.0, floor=0.0, weights=1.0, t=None, data=A):
    t, v = cp.Variable() if t is None else t, cp.Variable(ROWS)
    risk = rate * t + cp.sum(cp.multiply(weights, v)) / count
    return risk, [v >= data @ x + b - rate * t, v >= floor], t


def least(count=9.0, more=lambda t, risk: (0, []), **changes):
    x = cp.Variable(3)
    risk, defining, t = tail(x, count, **changes)
    term, others = more(t, risk)
    return cp.Problem(cp.Minimize(risk + term), [*defining, cp.sum(x) == 1, *others])


def two_tails(counts, shared=False):
    x, t = cp.Variable(3), cp.Variable() if shared else None
    cost, first, _ = tail(x, counts[0], t=t)
    risk, second, _ = tail(x, counts[1], t=t, data=A[::-1])
    return cp.Problem(cp.Minimize(cost), [*first, *second, risk <= 2.4, cp.sum(x) == 1])


def quantiles(problem):
    summary = problem.solver_stats.extra_stats.split["presolve"]
    assert "undone" not in summary
    return int(summary.split(" by a quantile")[0].split()[-1]) if "quantile" in summary else 0


REMOVED = {
    "whole count": least,
    "fractional count": lambda: least(7.3),
    "count below one": lambda: least(0.4),
    "negated and scaled": lambda: least(rate=-250.0),
    "floors that differ": lambda: least(floor=np.linspace(-1, 1, ROWS)),
    "cost and limit at once": lambda: least(more=lambda t, risk: (0, [3 * risk <= 30])),
}
LEFT = {
    "unequal weights": lambda: least(weights=np.linspace(0.5, 1.5, ROWS)),
    "a bound": lambda: least(more=lambda t, risk: (0, [t >= 2])),
    "an attribute": lambda: least(t=cp.Variable(bounds=[2, 3])),
    "a square": lambda: least(more=lambda t, risk: (cp.square(t), [])),
    "another count in a limit": lambda: least(more=lambda t, risk: (0, [risk - t / 2 <= 1.4])),
    "two batches": lambda: two_tails((9, 30), shared=True),
}


@pytest.mark.parametrize("name", REMOVED)
def test_threshold_is_removed(name):
    assert quantiles(assert_agrees_with_clarabel(REMOVED[name])) == 1


@pytest.mark.parametrize("name", LEFT)
def test_near_miss_keeps_its_threshold(name):
    assert quantiles(assert_agrees_with_clarabel(LEFT[name])) == 0


def test_each_of_two_tails_loses_its_own():
    assert quantiles(assert_agrees_with_clarabel(lambda: two_tails((9, 30)))) == 2


def test_the_threshold_is_the_value_at_risk():
    x = cp.Variable(3)
    risk, defining, t = tail(x, 7.3)
    cp.Problem(cp.Minimize(risk), [*defining, cp.sum(x) == 1]).solve(method=METHOD)
    assert t.value == pytest.approx(np.sort(A @ x.value + b)[-8], abs=1e-12)


def test_a_count_beyond_the_rows_is_unbounded():
    problem = least(ROWS + 1.0)
    problem.solve(method=METHOD)
    assert problem.status == cp.UNBOUNDED
