"""The KKT check accepts every optimal multiplier, and rejects wrong ones."""

import cvxpy as cp
import numpy as np
import pytest

from tests.catalogue.catalogue import MODELS
from tests.support.kkt import duals_are_optimal, duals_of, violated_constraints
from tests.support.reference import solve_with_clarabel

ONE_MODEL_PER_KIND_OF_DUAL = [
    "networks.maximum_flow",
    "finance.markowitz",
    "finance.nearest_correlation_matrix",
    "finance.entropic_value_at_risk",
    "finance.cobb_douglas_production",
    "geometry.shortest_path_through_discs",
    "statistics.p_norm_regression_by_power_cones",
    "signal_processing.sidelobe_beamformer",
    "geometric_programs.gate_sizing",
]


def repeated_constraint():
    """Any two nonnegative multipliers that add up to 2 are optimal."""
    x = cp.Variable()
    return cp.Problem(cp.Minimize(2 * x), [x >= 1, x >= 1, x <= 5])


@pytest.mark.parametrize("name", ONE_MODEL_PER_KIND_OF_DUAL)
@pytest.mark.parametrize("factor", [1.0, 1.1, 0.9, 0.0, -1.0])
def test_only_the_unscaled_duals_pass(name, factor):
    build, keywords = MODELS[name]
    problem = build()
    solve_with_clarabel(problem, **keywords)
    duals = [[factor * part for part in dual] for dual in duals_of(problem)]
    assert duals_are_optimal(build(), duals, **keywords) == (factor == 1.0)


@pytest.mark.parametrize(
    ("multipliers", "optimal"),
    [
        pytest.param([2, 0, 0], True, id="a vertex"),
        pytest.param([0.5, 1.5, 0], True, id="a mixture"),
        pytest.param([1, 1.02, 0], False, id="not stationary"),
        pytest.param([3, -1, 0], False, id="negative"),
        pytest.param([2, 1, 1], False, id="not complementary"),
    ],
)
def test_duals_that_are_not_unique(multipliers, optimal):
    duals = [[np.array(float(multiplier))] for multiplier in multipliers]
    assert duals_are_optimal(repeated_constraint(), duals) == optimal


@pytest.mark.parametrize(
    ("change", "optimal"),
    [
        pytest.param(np.copy, True, id="exact"),
        pytest.param(np.conj, False, id="conjugated"),
        pytest.param(lambda dual: dual / 2, False, id="halved"),
    ],
)
def test_complex_semidefinite_dual(change, optimal):
    """The dual is the cost matrix."""
    cost = np.array([[2, 1j], [-1j, 3]])
    X = cp.Variable((2, 2), hermitian=True)
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(cost @ X))), [X >> np.eye(2)])
    assert duals_are_optimal(problem, [[change(cost)]]) == optimal


def test_duals_in_the_wrong_order_fail():
    build, _ = MODELS["networks.proportional_fairness"]
    problem = build()
    solve_with_clarabel(problem)
    assert not duals_are_optimal(build(), [[problem.constraints[0].dual_value[::-1]]])


@pytest.mark.parametrize(
    ("constrain", "inside", "outside"),
    [
        pytest.param(lambda x: x <= 1, [1, 0, 0], [1.001, 0, 0], id="inequality"),
        pytest.param(lambda x: x == 1, [1, 1, 1], [1, 0.999, 1], id="equality"),
        pytest.param(cp.NonNeg, [0, 1, 1], [-0.001, 1, 1], id="NonNeg"),
        pytest.param(lambda x: cp.SOC(x[0], x[1:]), [5, 3, 4], [4.999, 3, 4], id="SOC"),
        pytest.param(lambda x: cp.diag(x) >> 0, [0, 1, 1], [-0.001, 1, 1], id="PSD"),
        pytest.param(lambda x: cp.ExpCone(*x), [1, 1, np.e], [1.001, 1, np.e], id="ExpCone"),
        pytest.param(lambda x: cp.PowCone3D(*x, 0.5), [1, 4, -2], [1, 4, -2.001], id="PowCone3D"),
    ],
)
def test_violations_are_found(constrain, inside, outside):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(0), [constrain(x)])
    x.value = np.array(inside)
    assert not violated_constraints(problem)
    x.value = np.array(outside)
    assert len(violated_constraints(problem)) == 1
