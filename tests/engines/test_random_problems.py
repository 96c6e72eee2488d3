"""On random problems in awkward units, the answer is Clarabel's and no bound passes it."""

import os

import cvxpy as cp
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.support.compare import METHOD, REFERENCE_ERROR, assert_optimal
from tests.support.random_problems import CONSTRAINTS, LOSSES, PENALTIES, Recipe
from tests.support.reference import solve_with_clarabel

EXAMPLES = int(20 * float(os.environ.get("HYPOTHESIS_BUDGET", "1")))

RECIPES = st.builds(
    Recipe,
    seed=st.integers(0, 2**32),
    rows=st.sampled_from([60, 150, 400]),
    size=st.sampled_from([2, 5, 12]),
    loss=st.sampled_from(list(LOSSES)),
    penalty=st.sampled_from(list(PENALTIES)),
    constraints=st.lists(st.sampled_from(list(CONSTRAINTS)), max_size=3, unique=True).map(tuple),
    unit_spread=st.sampled_from([0, 3, 8]),
    objective_power=st.sampled_from([0, -10, 7]),
)


def reference_optimum(recipe):
    try:
        return recipe.factor * solve_with_clarabel(recipe.build(plain=True))
    except AssertionError:  # Clarabel itself failed, so there is nothing to compare with
        assume(False)


@settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)
@given(RECIPES)
def test_value_agrees_and_the_bound_does_not_pass_the_optimum(recipe):
    optimum, problem = reference_optimum(recipe), recipe.build()
    problem.solve(method=METHOD)
    assert_optimal(problem, optimum)


@pytest.mark.filterwarnings("ignore::cvxsubgrad.ConvergenceWarning")
@settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)
@given(RECIPES, st.integers(1, 30))
def test_bound_at_a_limit_holds_within_its_radius(recipe, steps):
    optimum, problem = reference_optimum(recipe), recipe.build()
    problem.solve(method=METHOD, max_iters=steps)
    report = problem.solver_stats.extra_stats
    assert problem.status in (cp.OPTIMAL, cp.USER_LIMIT)
    if report.bound > optimum + REFERENCE_ERROR * abs(optimum):
        (variable,) = problem.variables()
        answer = variable.value
        problem.solve(method=METHOD)
        assert cp.norm(variable - answer).value > report.radius
