"""Every continuous attribute of a variable is part of the model."""

import cvxpy as cp
import numpy as np
import pytest

from tests.support.compare import METHOD, assert_agrees_with_clarabel, assert_dual, assert_optimal
from tests.support.cones import dense
from tests.support.releases import needs_1_9

# CVXPY warns whenever `.value` of a variable with a sparsity pattern is used, even by itself.
pytestmark = pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")

RNG = np.random.default_rng(0)
TARGET = 2 * RNG.standard_normal((4, 4))
COMPLEX_TARGET = TARGET + 1j * RNG.standard_normal((4, 4))
PATTERN = ([0, 1, 1, 3, 2], [0, 0, 2, 1, 2])
LOWER = np.where(np.eye(4), -np.inf, -0.3)

REAL_ATTRIBUTES = {
    "nonneg": {"nonneg": True},
    "nonpos": {"nonpos": True},
    "pos": {"pos": True},
    "neg": {"neg": True},
    "scalar bounds": {"bounds": [-0.5, 0.25]},
    "one-sided bounds": {"bounds": [None, 0.1]},
    "array bounds": {"bounds": [LOWER, np.full((4, 4), 0.4)]},
    "sign and bounds": {"nonneg": True, "bounds": [-1, 0.5]},
    "symmetric": {"symmetric": True},
    "PSD": {"PSD": True},
    "NSD": {"NSD": True},
    "diag": {"diag": True},
    "sparsity": {"sparsity": PATTERN},
}


@pytest.mark.parametrize("name", REAL_ATTRIBUTES)
@pytest.mark.parametrize("loss", [cp.sum_squares, lambda E: cp.sum(cp.abs(E))], ids=["l2", "l1"])
def test_real_attribute(name, loss):
    def build():
        X = cp.Variable((4, 4), **REAL_ATTRIBUTES[name])
        return cp.Problem(cp.Minimize(loss(X - TARGET)), [cp.norm(X, "fro") <= 1])

    assert_agrees_with_clarabel(build)


@pytest.mark.parametrize("attribute", ["complex", "imag", "hermitian"])
def test_complex_attribute(attribute):
    def build():
        X = cp.Variable((4, 4), **{attribute: True})
        return cp.Problem(cp.Minimize(cp.sum(cp.abs(X - COMPLEX_TARGET))), [cp.norm(X, "fro") <= 2])

    assert_agrees_with_clarabel(build)


@pytest.mark.parametrize(
    ("attributes", "structure"),
    [
        pytest.param({"symmetric": True}, lambda X: X.T, id="symmetric"),
        pytest.param({"hermitian": True}, lambda X: X.conj().T, id="hermitian"),
        pytest.param({"diag": True}, lambda X: np.diag(np.diag(X)), id="diag"),
        pytest.param({"sparsity": np.tril_indices(4)}, np.tril, id="sparsity"),
    ],
)
def test_structure_holds_exactly(attributes, structure):
    X = cp.Variable((4, 4), **attributes)
    cp.Problem(cp.Minimize(cp.sum(cp.abs(X - COMPLEX_TARGET)))).solve(method=METHOD)
    np.testing.assert_array_equal(dense(X.value), structure(dense(X.value)))


def test_projection_on_the_semidefinite_cone():
    symmetric = TARGET + TARGET.T
    X = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - symmetric)))
    problem.solve(method=METHOD)
    assert_optimal(problem, np.sum(np.minimum(np.linalg.eigvalsh(symmetric), 0) ** 2))


def test_bounds_that_fix_an_entry():
    x = cp.Variable(3, bounds=[np.array([2.0, 0, 0]), np.array([2.0, 9, 9])])
    total = cp.sum(x) >= 4
    problem = cp.Problem(cp.Minimize(np.array([1, 2, 3]) @ x), [total])
    problem.solve(method=METHOD)
    assert_optimal(problem, 6)
    assert_dual(total, 2)


@needs_1_9
def test_bounds_given_by_a_parameter():
    limit = cp.Parameter(value=1.0)
    x = cp.Variable(3, bounds=[0, limit])
    problem = cp.Problem(cp.Maximize(cp.sum(x)))
    for value in (1.0, 4.0):
        limit.value = value
        problem.solve(method=METHOD)
        assert_optimal(problem, 3 * value)


@pytest.mark.filterwarnings("ignore:.*dimension greater than 2")
def test_variables_of_many_shapes_together():
    def build():
        rng = np.random.default_rng(1)
        shapes = [(), (1,), (1, 1), (3, 1), (1, 3), (2, 3), (2, 3, 2)]
        variables = [cp.Variable(shape) for shape in shapes]
        misfit = sum(cp.sum(cp.square(x - rng.uniform(1, 2, x.shape))) for x in variables)
        return cp.Problem(cp.Minimize(misfit), [x <= 1.2 for x in variables])

    assert_agrees_with_clarabel(build)
