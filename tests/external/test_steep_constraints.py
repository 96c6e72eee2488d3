"""Constraints that grow very steep, in blocks and black boxes, where no conic solve can help."""

import cvxpy as cp
import numpy as np
import pytest

from cvxsubgrad import black_box, sum_blocks
from tests.support.compare import METHOD, assert_optimal

# Each is 0 at z = 0, with its slope.
STEEP = {
    "log": (lambda z: -cp.log(1 + z / 2), lambda z: (-np.log1p(z / 2), -1 / (2 + z))),
    "inverse": (lambda z: cp.inv_pos(1 + z) - 1, lambda z: (1 / (1 + z) - 1, -((1 + z) ** -2))),
    "exp": (lambda z: cp.exp(3 * z) - 1, lambda z: (np.expm1(3 * z), 3 * np.exp(3 * z))),
}


def limited(loss, z, cost):
    return cp.Problem(cp.Minimize(cost @ z + cp.sum_squares(z) / 100), [loss <= 9])


def data_and_optimum(name, seed):
    rng, z = np.random.default_rng(seed), cp.Variable(5)
    A, cost = rng.normal(size=(60, 5)), rng.normal(size=5)
    return A, cost, limited(cp.sum(STEEP[name][0](A @ z)), z, cost).solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", STEEP)
def test_in_blocks(name, seed):
    (A, cost, optimum), x = data_and_optimum(name, seed), cp.Variable(5)
    loss = sum_blocks(lambda A: cp.sum(STEEP[name][0](A @ x)), A, block_rows=40)
    problem = limited(loss, x, cost)
    problem.solve(method=METHOD)
    assert_optimal(problem, optimum)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["log", "exp"])
def test_in_a_black_box(name, seed):
    (A, cost, optimum), x = data_and_optimum(name, seed), cp.Variable(5)

    def function(point):
        values, slopes = STEEP[name][1](A @ point)
        return (values.sum(), slopes @ A) if np.isfinite(values).all() else (np.inf, 0 * point)

    problem = limited(black_box(function, x), x, cost)
    problem.solve(method=METHOD)
    assert_optimal(problem, optimum)


def test_a_domain_far_from_the_start_in_mixed_units():
    (A, cost, optimum), x = data_and_optimum("log", 0), cp.Variable(5)
    units, shift = np.logspace(-3, 3, 5), np.full(5, 1e3)
    loss = sum_blocks(lambda A, b: cp.sum(STEEP["log"][0](A @ x - b)), A * units, A @ shift)
    problem = limited(loss, cp.multiply(units, x) - shift, cost)
    problem.solve(method=METHOD)
    assert_optimal(problem, optimum)
