"""Bad input raises before any work, names its cause, and leaves the problem untouched."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.error import DCPError, DGPError, DQCPError, ParameterError, SolverError

from tests.support.compare import METHOD, assert_optimal

START = np.array([1.0, 0.0, 1.0])
WITH_NAN = np.array([[1.0, np.nan, 0.0], [0.0, 1.0, 2.0]])


@pytest.fixture
def x():
    return cp.Variable(3, name="weights", value=START.copy())


@pytest.fixture
def problem(x):
    return cp.Problem(cp.Minimize(cp.norm1(x - 2)), [x <= 1])


def assert_refused(problem, error, cause, **options):
    """Check the refusal, and return its message."""
    before = [np.copy(variable.value) for variable in problem.variables()]
    iterations = []
    options.setdefault("callback", iterations.append)
    with pytest.raises(error, match=cause) as caught:
        problem.solve(method=METHOD, **options)
    assert not iterations
    assert problem.status is None
    assert all(dual.value is None for c in problem.constraints for dual in c.dual_variables)
    for variable, value in zip(problem.variables(), before, strict=True):
        np.testing.assert_array_equal(variable.value, value)
    return str(caught.value)


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda x: cp.Problem(cp.Maximize(cp.norm(x)), [x <= 1]), id="objective"),
        pytest.param(lambda x: cp.Problem(cp.Minimize(x[0] * x[1])), id="product"),
        pytest.param(lambda x: cp.Problem(cp.Minimize(x[0]), [cp.norm(x) >= 1]), id="inequality"),
        pytest.param(lambda x: cp.Problem(cp.Minimize(x[0]), [cp.square(x) == 1]), id="equality"),
    ],
)
def test_non_convex_problem(x, build):
    assert_refused(build(x), DCPError, "DCP")


def test_one_non_convex_constraint_among_many_of_the_same_form(x):
    signs = np.where(np.arange(100) == 73, -1.0, 1.0)
    constraints = [sign * cp.norm(x - i) <= 500 for i, sign in enumerate(signs)]
    assert_refused(cp.Problem(cp.Minimize(cp.sum(x)), constraints), DCPError, "DCP")


def test_indefinite_quadratic_form(x):
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.diag([1.0, -1.0, 1.0]))), [cp.abs(x) <= 1])
    assert_refused(problem, DCPError, "DCP")


def test_quasiconvex_problem_without_its_keyword(x):
    assert_refused(cp.Problem(cp.Minimize(cp.ceil(x[0])), [x >= 0]), DCPError, "qcp=True")


def test_geometric_program_without_its_keyword():
    y = cp.Variable(3, pos=True)
    assert_refused(cp.Problem(cp.Minimize(cp.prod(y)), [y >= 1]), DCPError, "gp=True")


def test_not_a_geometric_program(problem):
    assert_refused(problem, DGPError, "DGP", gp=True)


def test_not_quasiconvex(x):
    problem = cp.Problem(cp.Maximize(cp.norm(x)), [cp.abs(x) <= 1])
    assert_refused(problem, DQCPError, "DQCP", qcp=True)


def test_gp_and_qcp_together():
    y = cp.Variable(pos=True)
    assert_refused(cp.Problem(cp.Minimize(y), [y >= 1]), ValueError, "qcp", gp=True, qcp=True)


@pytest.mark.parametrize("attribute", ["integer", "boolean"])
@pytest.mark.parametrize("entries", [True, [(0,)]], ids=["all entries", "one entry"])
def test_discrete_variable(x, attribute, entries):
    trucks = cp.Variable(3, name="trucks", **{attribute: entries})
    problem = cp.Problem(cp.Minimize(cp.norm1(x - trucks)), [x >= 0.5])
    assert attribute in assert_refused(problem, SolverError, "trucks")


def test_finite_set_constraint(x):
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.FiniteSet(x, [1, 2])])
    assert_refused(problem, SolverError, "FiniteSet")


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda x: (cp.norm1(WITH_NAN @ x), []), id="matrix"),
        pytest.param(lambda x: (cp.norm1(sp.csr_array(WITH_NAN) @ x), []), id="sparse matrix"),
        pytest.param(lambda x: (cp.norm1(x - WITH_NAN[0]), []), id="offset"),
        pytest.param(lambda x: (WITH_NAN[0] @ x, [cp.abs(x) <= 1]), id="cost"),
        pytest.param(lambda x: (cp.norm1(x), [x <= WITH_NAN[0]]), id="bound"),
        pytest.param(lambda x: (cp.norm1(x), [WITH_NAN @ x == 1]), id="equality"),
        pytest.param(lambda x: (cp.norm1(x), [cp.norm(x) <= np.nan]), id="limit"),
    ],
)
def test_nan_in_the_data(x, build):
    cost, constraints = build(x)
    assert_refused(cp.Problem(cp.Minimize(cost), constraints), ValueError, "NaN")


def test_infinite_coefficient(x):
    problem = cp.Problem(cp.Minimize(cp.norm1(np.array([[1, np.inf, 0], [0, 1, 1]]) @ x)))
    assert_refused(problem, ValueError, "(?i)inf")


def test_parameter_without_a_value_then_with_one(x):
    budget = cp.Parameter(name="budget")
    problem = cp.Problem(cp.Minimize(cp.norm1(x - 2)), [cp.sum(x) <= budget])
    assert_refused(problem, ParameterError, "budget")
    budget.value = 1.0
    problem.solve(method=METHOD)
    assert_optimal(problem, 5)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("max_iter", "max_iters"), ("eps_rell", "eps_rel"), ("timelimit", "time_limit")],
)
def test_unknown_option_suggests_the_nearest(problem, typed, meant):
    assert meant in assert_refused(problem, ValueError, typed, **{typed: 1})


@pytest.mark.parametrize(
    ("option", "choices"),
    [
        ("algorithm", ["level", "basic", "projection_switching"]),
        ("solver", ["CLARABEL", "SCS"]),
        ("subproblems", ["auto", "cvxpy"]),
        ("prox", ["euclidean", "entropy"]),
        ("step_rule", ["diminishing", "constant"]),
    ],
)
def test_unknown_choice_lists_the_valid_ones(problem, option, choices):
    message = assert_refused(problem, ValueError, option, **{option: "fastest"})
    assert [choice for choice in choices if choice not in message] == []


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("eps_rel", -1e-3),
        ("eps_rel", np.nan),
        ("eps_abs", -1.0),
        ("max_iters", -1),
        ("max_iters", 2.5),
        ("time_limit", -1.0),
        ("time_limit", np.nan),
        ("distance_bound", 0.0),
        ("distance_bound", -1.0),
        ("feasibility_tolerance", -1e-3),
        ("optimal_value", np.nan),
    ],
)
def test_option_out_of_range(problem, option, value):
    assert_refused(problem, ValueError, option, **{option: value})


@pytest.mark.parametrize(
    "build",
    [
        lambda x, y: 1 / x,
        lambda x, y: x / y,
        lambda x, y: cp.multiply(x, y),
        lambda x, y: x @ (y + 1),
        lambda x, y: -(2 / (x + 1))[:1].T,
        lambda x, y: x - 2 * cp.square(y),
    ],
)
@pytest.mark.parametrize("in_objective", [False, True])
def test_affine_atoms_do_not_hide_a_breach_of_the_rules(build, in_objective):
    x, y = cp.Variable(2), cp.Variable(2)
    term, affine = cp.sum(build(x, y)), cp.sum(x / 2)
    cost, limited = (term, affine) if in_objective else (affine, term)
    with pytest.raises(cp.DCPError, match="objective" if in_objective else "constraint"):
        cp.Problem(cp.Minimize(cost), [limited <= 1]).solve(method="primal_subgradient")
