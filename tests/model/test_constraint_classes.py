"""Every constraint class gets duals in CVXPY's shape, order, sign and scale."""

import cvxpy as cp
import numpy as np
import pytest

from tests.support.compare import assert_agrees_with_clarabel

RNG = np.random.default_rng(0)
TARGET = RNG.standard_normal((3, 4)) + np.array([[0.5], [-0.5], [1.5]])
WEIGHTS = np.array([[0.2, 0.5, 0.7, 0.4], [0.8, 0.5, 0.3, 0.6]])

# Each cuts off TARGET, and none is symmetric in its entries, so a wrong order shows.
CONSTRAINTS = {
    "equality": lambda X: X[:2] == 1,
    "equality reversed": lambda X: cp.Constant(np.ones((2, 4))) == 3 * X[:2],
    "equality broadcast": lambda X: X[:2] == X[2:],
    "less": lambda X: 2 * X <= 0.5,
    "greater": lambda X: X.T >= 0.5,
    "nonlinear matrix": lambda X: cp.exp(X) <= 1.5,
    "nonlinear on both sides": lambda X: cp.square(X[0]) <= cp.sqrt(X[1] + 1),
    "Zero": lambda X: cp.Zero(X[0] - X[1]),
    "NonNeg": lambda X: cp.NonNeg(X - 0.5),
    "NonPos": lambda X: cp.NonPos(X - 0.5),
    "SOC": lambda X: cp.SOC(X[1, 0], X[2]),
    "SOC of a scalar": lambda X: cp.SOC(X[1, 0], X[2, 0]),
    "SOC by column": lambda X: cp.SOC(X[0], 2 * X[1:]),
    "SOC by row": lambda X: cp.SOC(X[:, 0], X[:, 1:], axis=1),
    "PSD": lambda X: X[:, :3] + X[:, :3].T >> np.eye(3),
    "PSD of an unsymmetric matrix": lambda X: X[:, :3] >> np.eye(3),
    "NSD": lambda X: X[:, 1:] + X[:, 1:].T << 0,
    "ExpCone": lambda X: cp.ExpCone(X[2], X[0] + 2, X[1]),
    "ExpCone of scalars": lambda X: cp.ExpCone(X[2, 0], X[0, 0] + 2, X[1, 0]),
    "PowCone3D": lambda X: cp.PowCone3D(X[0], X[1], X[2], 0.3),
    "PowCone3D with many exponents": lambda X: cp.PowCone3D(X[0], X[1], X[2], WEIGHTS[0]),
    "PowConeND by column": lambda X: cp.PowConeND(X[:2], X[2], WEIGHTS),
    "PowConeND by row": lambda X: cp.PowConeND(X[:2].T, X[2], WEIGHTS.T, axis=1),
}


@pytest.mark.filterwarnings("ignore:(?s).*NonPos")
@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("sense", ["minimize", "maximize"])
def test_projection_on_one_constraint(name, sense):
    def build():
        X = cp.Variable((3, 4))
        distance = cp.sum_squares(X - TARGET)
        objective = cp.Minimize(distance) if sense == "minimize" else cp.Maximize(-distance)
        return cp.Problem(objective, [CONSTRAINTS[name](X)])

    assert_agrees_with_clarabel(build)


def test_several_cones_under_a_nonsmooth_objective():
    def build():
        X = cp.Variable((3, 4))
        constraints = [CONSTRAINTS[name](X) for name in ("SOC", "PSD", "ExpCone", "PowCone3D")]
        return cp.Problem(cp.Minimize(cp.sum(cp.abs(X - TARGET))), constraints)

    assert_agrees_with_clarabel(build)


def test_complex_equality():
    def build():
        z = cp.Variable(4, complex=True)
        A = TARGET[:2] + 1j * WEIGHTS
        return cp.Problem(cp.Minimize(cp.sum_squares(z)), [A @ z == np.array([1 + 2j, -1j])])

    assert_agrees_with_clarabel(build)


def test_complex_semidefinite_constraint():
    def build():
        X = cp.Variable((2, 2), hermitian=True)
        cost = np.array([[2, 1 + 1j], [1 - 1j, 3]])
        return cp.Problem(cp.Minimize(cp.real(cp.trace(cost @ X))), [X >> np.eye(2)])

    assert_agrees_with_clarabel(build)
