"""Atoms that a user wrote."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from tests.graph.checks import Compiled, assert_sound_everywhere
from tests.support.compare import METHOD, assert_dual, assert_optimal


class Convex(Atom):
    def shape_from_args(self):
        return self.args[0].shape

    def sign_from_args(self):
        return False, False

    def is_atom_convex(self):
        return True

    def is_atom_concave(self):
        return False

    def is_incr(self, idx):
        return False

    def is_decr(self, idx):
        return False


class Cosh(Convex):
    """Its rate is not declared through `get_data`, so two of them look alike."""

    def __init__(self, x, rate=1.0):
        self.rate = rate
        super().__init__(x)

    def numeric(self, values):
        return np.cosh(self.rate * values[0])

    def _grad(self, values):
        return [sp.diags_array(self.rate * np.sinh(self.rate * values[0]).ravel("F"))]


class Distance(Convex):
    def shape_from_args(self):
        return ()

    def numeric(self, values):
        return np.abs(values[0] - values[1]).sum()

    def _grad(self, values):
        signs = np.sign(values[0] - values[1]).ravel("F")
        return [signs, -signs[:, None]]


class Barrier(Convex):
    def numeric(self, values):
        return -np.log(values[0])

    def _grad(self, values):
        return [np.diag(-1 / values[0]) if values[0].min() > 0 else None]

    def _domain(self):
        return [self.args[0] >= 0]


class Renamed(cp.exp):
    pass


X = cp.Variable((2, 3))


@pytest.mark.parametrize(
    "expressions",
    [
        [Cosh(X), Cosh(X, 2.0)],
        [cp.max(Cosh(X[0, 0]) + Cosh(X.T))],
        [Distance(X, 2 * X[::-1]), Distance(np.ones((2, 3)), X)],
        [Renamed(X)],
    ],
    ids=["matrix", "nested", "two arguments", "subclass of a CVXPY atom"],
)
def test_value_and_subgradients(expressions):
    assert_sound_everywhere(Compiled(*expressions))


def test_solves_with_duals_and_keeps_undeclared_data():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(Cosh(x, 2.0) + Cosh(x, 0.5)) / 2), [x >= 1])
    problem.solve(method=METHOD)
    assert_optimal(problem, np.cosh(2) + np.cosh(0.5))
    assert_dual(problem.constraints[0], np.full(2, np.sinh(2) + np.sinh(0.5) / 4))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_its_domain_is_part_of_the_model():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum(Barrier(x - 2) + x)))
    problem.solve(method=METHOD)
    assert_optimal(problem, 9)


class NoGradient(Cosh):
    def _grad(self, values):
        raise NotImplementedError


class WrongGradient(Cosh):
    def _grad(self, values):
        return [np.sinh(values[0])]


class WrongValue(Cosh):
    def numeric(self, values):
        return np.cosh(values[0]).sum()


@pytest.mark.parametrize("kind", [NoGradient, WrongGradient, WrongValue])
def test_a_faulty_atom_is_named(kind):
    with pytest.raises(cp.SolverError, match=kind.__name__):
        cp.Problem(cp.Minimize(cp.sum(kind(X)))).solve(method=METHOD)
