import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cvxsubgrad.threads import MOST_ENTRIES, one_thread_if_small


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
