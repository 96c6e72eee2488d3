import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cvxsubgrad.threads import MOST_ENTRIES, one_thread, one_thread_if_small


def most_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_a_small_call_gets_one_thread_and_the_callers_limit_comes_back():
    with threadpool_limits(2):
        with pytest.raises(ZeroDivisionError), one_thread_if_small(100):
            raise ZeroDivisionError(inside := most_threads())
        assert (inside, most_threads()) == (1, 2)


def test_a_large_call_keeps_its_threads():
    with threadpool_limits(2), one_thread_if_small(MOST_ENTRIES + 1):
        assert most_threads() == 2


def test_limits_that_overlap_end_with_the_last_of_them():
    first, second = one_thread(), one_thread()
    with threadpool_limits(2):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        between = most_threads()
        second.__exit__(None, None, None)
        assert (between, most_threads()) == (1, 2)


def test_a_callback_keeps_its_threads_during_a_narrow_fit():
    data, seen = np.random.default_rng(0).normal(size=(30_000, 4)), []
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(data @ cp.Variable(4) + data[:, 0] ** 3))))
    with threadpool_limits(2):
        problem.solve(method="primal_subgradient", callback=lambda *_: seen.append(most_threads()))
    assert set(seen) == {2}
