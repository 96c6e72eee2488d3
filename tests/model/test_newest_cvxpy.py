"""The cone and the atom that came with CVXPY 1.10."""

import cvxpy as cp
import numpy as np
import pytest

from cvxsubgrad import compare_duals
from tests.support.compare import METHOD, assert_agrees_with_clarabel, assert_optimal
from tests.support.releases import needs_1_10

pytestmark = needs_1_10
TARGET = np.random.default_rng(0).standard_normal((4, 3)) + np.array([[0.5], [1.0], [2.0], [-2.0]])
ROTATED = {
    "one": lambda X: cp.RSOC(X[0, 0], X[1, 0], X[2:, 0]),
    "by column": lambda X: cp.RSOC(X[0], X[1], 2 * X[2:]),
    "by row": lambda X: cp.RSOC(X[0], X[1], X[2:].T, axis=1),
}


@pytest.mark.parametrize("name", ROTATED)
def test_projection_on_rotated_cones(name):
    def build():
        X = cp.Variable(TARGET.shape)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET)), [ROTATED[name](X)])

    ours, theirs = build(), build()
    ours.solve(method=METHOD)
    assert ours.value == pytest.approx(theirs.solve(solver="CLARABEL"), rel=1e-6)
    assert ours.status == cp.OPTIMAL and ours.constraints[0].violation() <= 1e-5
    duals = (problem.constraints[0].dual_value for problem in (ours, theirs))
    for own, expected in zip(*duals, strict=True):
        np.testing.assert_allclose(own, expected, atol=2e-3)
    assert compare_duals(build()).ours.kkt.satisfied


@pytest.mark.parametrize("rows", [30, 3_000])
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_huber_regression_with_a_concomitant_scale(rows, unit):
    def build(unit=unit):
        rng, x, scale = np.random.default_rng(0), cp.Variable(4), cp.Variable()
        A = rng.normal(size=(rows, 4))
        b = unit * (A.sum(axis=1) + rng.standard_t(2, size=rows))
        loss = cp.sum(cp.huber(A @ x - b, 1.35, t=scale)) / rows
        return cp.Problem(cp.Minimize(loss + scale), [x[0] <= unit / 2])

    problem = build()
    problem.solve(method=METHOD)
    assert_optimal(problem, unit * build(1.0).solve(solver="CLARABEL"))


def test_the_limit_of_a_scaled_huber_loss_may_be_a_parameter():
    x, scale, limit = cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.huber(x, limit, t=scale)), [x >= 3, scale <= 1])
    for limit.value in (1.0, 2.0):
        problem.solve(method=METHOD)
        assert_optimal(problem, limit.value * (6 - limit.value))


def test_block_matrices_and_norms_along_axes():
    def build():
        X = cp.Variable((2, 2, 3))
        whole = cp.block([[X[0]], [X[1]]])
        sizes = cp.norm(X, "fro", axis=(1, 2)) + cp.norm1(X[0], axis=(1,))
        return cp.Problem(cp.Minimize(cp.sum_squares(whole - TARGET)), [sizes <= 2])

    assert_agrees_with_clarabel(build)
