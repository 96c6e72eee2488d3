"""A solve leaves the user's process as it found it, and keeps nothing alive."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxsubgrad


def blas_threads():
    return tuple(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def narrow_fit(seed):
    data = np.random.default_rng(seed).normal(size=(30_000, 4))
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(data @ cp.Variable(4) + data[:, 0] ** 3))))


def test_solves_in_a_thread_pool_leave_the_blas_threads_alone():
    seen = set()

    def solve(seed):
        cvxsubgrad.solve(narrow_fit(seed), callback=lambda _: seen.add(blas_threads()))

    with threadpool_limits(2):
        before = blas_threads()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(solve, range(3)))
        assert 2 in before
        assert seen == {before} == {blas_threads()}


class Estimator:
    def fit(self):
        x = cp.Variable(3)
        self.problem = cp.Problem(cp.Minimize(cvxsubgrad.black_box(self.loss, x)))
        cvxsubgrad.solve(self.problem)

    def loss(self, x):
        return 1 + np.abs(x - 2).sum(), np.sign(x - 2)


def test_the_owner_of_a_black_box_is_freed():
    estimator = Estimator()
    estimator.fit()
    assert estimator.problem.value == pytest.approx(1)
    reference = weakref.ref(estimator)
    del estimator
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_of_a_solved_problem_follows_its_own_parameters(duplicate):
    x, centre = cp.Variable(3), cp.Parameter(3, value=np.ones(3))
    problem = cp.Problem(cp.Minimize(cp.norm1(x - centre)), [x <= 0])
    assert cvxsubgrad.solve(problem) == pytest.approx(3)
    twin = duplicate(problem)
    twin.parameters()[0].value = np.full(3, 2.0)
    assert cvxsubgrad.solve(twin) == pytest.approx(6)
    assert cvxsubgrad.solve(problem) == pytest.approx(3)


def test_a_worker_that_never_imported_the_package_finds_the_method():
    def fit(method):
        import cvxpy

        x = cvxpy.Variable()
        return cvxpy.Problem(cvxpy.Minimize(cvxpy.abs(x - 1) + 2)).solve(method=method)

    assert cvxsubgrad.METHOD == "primal_subgradient"
    values = joblib.Parallel(n_jobs=2)(joblib.delayed(fit)(cvxsubgrad.METHOD) for _ in range(2))
    assert values == pytest.approx([2, 2])
