"""Where CVXPY's conic form is not what its atom declares, a solve still agrees with it."""

import cvxpy as cp
import numpy as np
import pytest

from tests.support.compare import METHOD, assert_agrees_with_clarabel, assert_same_answer


@pytest.mark.filterwarnings("ignore:Power atom")
@pytest.mark.parametrize("approx", [True, False])
@pytest.mark.parametrize("p", [3, 4, 6])
def test_domain_of_a_power(p, approx):
    def build():
        x = cp.Variable(2)
        return cp.Problem(cp.Minimize(cp.sum(cp.power(x, p, approx=approx)) + x[0] - x[1]))

    assert_agrees_with_clarabel(build)


@pytest.mark.parametrize("divergence", [cp.kl_div, cp.rel_entr])
def test_divergence_broadcasts_although_its_conic_form_does_not(divergence):
    def build(prior):
        X = cp.Variable((2, 3))
        return cp.Problem(cp.Minimize(cp.sum(divergence(X, prior))), [cp.norm(X, "fro") <= 1])

    prior = np.array([[1.0, 2, 3]])
    problem = build(prior)
    problem.solve(method=METHOD)
    assert_same_answer(problem, build(np.vstack([prior, prior])))
