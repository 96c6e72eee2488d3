"""Every method, in every geometry and on both engines, takes the steps of the paper's box."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from tests.paper import reference
from tests.paper.problems import (
    CENTER,
    METHODS,
    SETTINGS,
    SWITCHING,
    N,
    iterates,
    max_of_quadratics,
    planted,
    solve,
)

D, EPSILON = 0.02, 0.05
#: The error of a formula or of the direct QP, and that of a conic solver, after a few steps.
EXACT, SOLVER_ACCURACY = 1e-8, 1e-5


def diminishing(k):
    return np.sqrt(2 * D) * np.sqrt(2 / (k + 1))


def prepare(algorithm, name, bound=diminishing):
    """Return the problem, its options, and the reference's steps."""
    x, setting = cp.Variable(N), SETTINGS[name]
    simple, geometry, p = setting.constraints(x), setting.geometry, planted(x)
    options = {"simple_set": simple, "prox": setting.prox, "start": CENTER}
    if algorithm == "composite":
        p = max_of_quadratics(x)
        steps = reference.composite(geometry, p.fs, CENTER, 1.001)
        return (
            cp.Problem(cp.Minimize(p.objective), simple),
            options | {"optimal_value": 1.001},
            steps,
        )
    options["distance_bound"] = D
    if algorithm == "basic":
        steps = reference.basic(geometry, p.f0, CENTER, bound)
        return cp.Problem(cp.Minimize(p.objective), simple), options, steps
    if algorithm == "unbounded_switching":
        options["feasibility_tolerance"] = EPSILON
        steps = reference.unbounded_switching(geometry, p.f0, p.fs, CENTER, D, EPSILON)
    else:
        steps = getattr(reference, algorithm)(geometry, p.f0, p.fs, CENTER, bound)
    return cp.Problem(cp.Minimize(p.objective), [p.constraint, *simple]), options, steps


def assert_same_steps(problem, algorithm, count, options, steps, tolerance):
    found = iterates(problem, algorithm, count, **options)
    if problem.status == cp.OPTIMAL:  # a vertex that is exactly optimal has no next step
        count = len(found)
    expected = [x for x, _, _ in itertools.islice(steps, count)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("algorithm", METHODS)
def test_shortcuts(algorithm, name):
    problem, options, steps = prepare(algorithm, name)
    count = {"composite": 2, "double_step": 8}.get(algorithm, 30)
    assert_same_steps(problem, algorithm, count, options, steps, EXACT)


@pytest.mark.parametrize("name", ["ball", "dense B", "entropy on two"])
@pytest.mark.parametrize("algorithm", METHODS)
def test_cached_problems(algorithm, name):
    problem, options, steps = prepare(algorithm, name)
    count = 2 if algorithm == "composite" else 6
    options["subproblems"] = "cvxpy"
    assert_same_steps(problem, algorithm, count, options, steps, SOLVER_ACCURACY)
    assert problem.solver_stats.extra_stats.conic_solves >= count


@pytest.mark.parametrize(
    ("name", "solver"), [("simplex", "SCS"), ("entropy", "SCS"), ("sparse B", "CLARABEL")]
)
def test_other_solver_and_sparse_metric(name, solver):
    problem, options, steps = prepare("projection_switching", name)
    options |= {"subproblems": "cvxpy", "solver": solver}
    assert_same_steps(problem, "projection_switching", 6, options, steps, SOLVER_ACCURACY)


@pytest.mark.parametrize("name", ["box", "ball", "simplices", "entropy"])
def test_formulas_need_no_solver(name):
    problem, options, _ = prepare("double_step", name)
    iterates(problem, "double_step", 30, **options)
    assert problem.solver_stats.extra_stats.conic_solves == 0


def test_each_subproblem_is_compiled_once(monkeypatch):
    compiled, apply = [], SolvingChain.apply

    def counted(chain, problem, *arguments, **keywords):
        compiled.append(problem)
        return apply(chain, problem, *arguments, **keywords)

    monkeypatch.setattr(SolvingChain, "apply", counted)
    x, radius = cp.Variable(N), cp.Parameter(pos=True, value=0.8)
    # The square of a Parameter is not DPP, and must not make the subproblems lose that property.
    simple, p = [cp.norm(x, 4) <= radius * radius], planted(x)
    problem = cp.Problem(cp.Minimize(p.objective), [p.constraint, *simple])
    iterates(problem, "double_step", 12, CENTER, simple_set=simple, distance_bound=D)
    assert problem.solver_stats.extra_stats.conic_solves > 24
    # T(lambda), the step equation, T-hat and the linear minimisation.
    assert len(compiled) == len(set(map(id, compiled))) == 4


@pytest.mark.parametrize("algorithm", ["basic", "double_step", "fixed_step_switching"])
@pytest.mark.parametrize(
    ("rule", "bound"),
    [("constant", lambda k: np.sqrt(2 * D / 10)), (lambda k: 0.1 / (k + 1), None)],
    ids=["constant", "function"],
)
def test_step_rules(algorithm, rule, bound):
    problem, options, steps = prepare(algorithm, "box", bound or rule)
    assert_same_steps(problem, algorithm, 10, options | {"step_rule": rule}, steps, EXACT)


@pytest.mark.parametrize("stopped_by", ["max_iters", "callback", "interrupt"])
@pytest.mark.parametrize("algorithm", SWITCHING)
def test_duals_are_the_multipliers_of_the_window(algorithm, stopped_by):
    problem, options, steps = prepare(algorithm, "box")
    count = 57

    def stop(state):
        if state.iteration == count - 1 and stopped_by == "interrupt":
            raise KeyboardInterrupt
        return state.iteration == count - 1 and stopped_by == "callback"

    problem.variables()[0].value = options.pop("start")
    limit = count if stopped_by == "max_iters" else 1000
    report = solve(problem, algorithm, eps_rel=0, max_iters=limit, callback=stop, **options)
    first = reference.window_start(lambda k: np.sqrt(2 / (k + 1)), count)
    first *= algorithm != "unbounded_switching"
    expected = reference.multipliers(list(itertools.islice(steps, count)), first, 3)
    assert expected.any()
    np.testing.assert_allclose(problem.constraints[0].dual_value, expected, rtol=EXACT)
    assert (report.status, report.iterations) == (cp.USER_LIMIT, count)
    assert -np.inf < report.bound <= 0


def test_window_of_a_users_step_rule():
    def rule(k):
        return 0.2 / (k + 1) ** 0.4

    problem, options, steps = prepare("projection_switching", "box", rule)
    iterates(problem, "projection_switching", 45, step_rule=rule, **options)
    first = reference.window_start(lambda k: rule(k) / np.sqrt(2 * D), 45)
    expected = reference.multipliers(list(itertools.islice(steps, 45)), first, 3)
    np.testing.assert_allclose(problem.constraints[0].dual_value, expected, rtol=EXACT)


@pytest.mark.parametrize("subproblems", ["auto", "cvxpy"])
@pytest.mark.parametrize("algorithm", ["composite", "double_step"])
def test_psi_stays_whole_and_every_piece_is_linearised(algorithm, subproblems):
    x, y = cp.Variable(N), cp.Variable(N)
    p, level = max_of_quadratics(x), 1.32
    function = p.objective + 0.3 * cp.norm1(x)
    options = {"start": CENTER + 1, "subproblems": subproblems}
    if algorithm == "composite":
        problem, options["optimal_value"] = cp.Problem(cp.Maximize(-function)), -level
    else:
        # With so short a step bound, every step is a projection.
        problem = cp.Problem(cp.Minimize(cp.sum(x)), [function <= level])
        options["distance_bound"] = 1e-12
    points = [CENTER + 1, *iterates(problem, algorithm, 3, **options)]
    assert len(points) == 4
    for at, found in itertools.pairwise(points):
        cuts = [f(at)[0] + f(at)[1] @ (y - at) + 0.3 * cp.norm1(y) <= level for f in p.fs]
        cp.Problem(cp.Minimize(cp.sum_squares(y - at)), cuts).solve(cp.CLARABEL, tol_gap_abs=1e-12)
        np.testing.assert_allclose(found, y.value, atol=SOLVER_ACCURACY)


def test_start_is_projected_on_q():
    problem, options, _ = prepare("basic", "simplex")
    far = np.linspace(-1, 1, N)
    steps = reference.basic(
        SETTINGS["simplex"].geometry,
        planted(cp.Variable(N)).f0,
        reference.on_simplex(far),
        diminishing,
    )
    assert_same_steps(problem, "basic", 3, options | {"start": far}, steps, EXACT)
