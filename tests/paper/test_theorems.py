"""Each theorem's inequality, on problems with a planted solution.

The checks read the steps of the methods themselves. Each is then shown to fail on a wrong step.
"""

import itertools
from collections import namedtuple
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import cvxsubgrad
from cvxsubgrad.certify.bundle import OBJECTIVE
from cvxsubgrad.paper.subproblems.engine import Projected
from cvxsubgrad.paper.subproblems.operations import SizedStep, Subproblems
from tests.paper import reference
from tests.paper.problems import CENTER, SETTINGS, N, iterates, max_of_quadratics, planted

STEPS, SLACK = 300, 1e-9
BOX, D = SETTINGS["box"], N * 0.5**2 / 2
FIRST = reference.window_start(lambda k: np.sqrt(2 / (k + 1)), STEPS)
FAR = np.linspace(-2, 2, N)
Cut = namedtuple("Cut", "row weight point value slope norm")


def h(k):
    return np.sqrt(4 * D / (k + 1))


def beta(x, y):
    return (x - y) @ (x - y) / 2


def traced(algorithm, steps=STEPS, slater=False, **options):
    """Run on the planted problem; "basic" minimises its Lagrangian, with the same solution."""
    taken = []
    x = cp.Variable(N)
    p, box = planted(x), BOX.constraints(x)
    problem = cp.Problem(cp.Minimize(p.objective), [p.constraint, *box])
    if algorithm == "basic":
        problem = cp.Problem(cp.Minimize(p.objective + p.multipliers @ p.constraint.expr), box)
    start = p.solution - np.linalg.pinv(p.normals) @ [0.1, 0.1, 0] if slater else CENTER
    points = [
        start,
        *iterates(problem, algorithm, steps, start, simple_set=box, taken=taken, **options),
    ]
    report, duals = problem.solver_stats.extra_stats, np.copy(problem.constraints[0].dual_value)

    def dual_function(multipliers):
        lagrangian = p.objective + multipliers @ p.constraint.expr
        return cp.Problem(cp.Minimize(lagrangian), box).solve(cp.CLARABEL)

    formulation, cuts = cvxsubgrad.translate(problem, simple_set=box), []
    for step, before in zip(taken, points, strict=False):
        point = before if step.y is None else step.y
        value, slope = formulation.f(step.i, point)
        cuts.append(Cut(step.i - 1, step.lam, point, value, slope, np.linalg.norm(slope)))
    return SimpleNamespace(
        **vars(p), points=points, cuts=cuts, report=report, duals=duals, dual_function=dual_function
    )


def proximity(cut, following, solution):
    """delta_k."""
    direction = (cut.point - following) / np.linalg.norm(cut.point - following)
    return cut.slope @ (cut.point - solution) / (cut.slope @ direction)


def objective_steps(run, first=FIRST):
    return [(k, cut) for k, cut in enumerate(run.cuts) if k >= first and cut.row == OBJECTIVE]


def lemmas_1_and_3():
    run = traced("basic")
    deltas = [proximity(c, x, run.solution) for c, x in zip(run.cuts, run.points[1:], strict=True)]
    bounds, distances = h(np.arange(STEPS)), np.array([beta(x, run.solution) for x in run.points])
    assert (np.diff(distances) <= bounds**2 / 2 - bounds * deltas + SLACK).all()
    assert bounds @ deltas <= distances[0] + bounds @ bounds / 2
    # mu(r) is at most M r.
    m = max(cut.norm for cut in run.cuts)
    assert all(cut.value <= m * delta for cut, delta in zip(run.cuts, deltas, strict=True))
    assert min(deltas) <= run.report.guarantees["proximity"].value
    assert run.report.value <= run.report.guarantees["gap"].value


def composite_run(steps):
    x = cp.Variable(N)
    p = max_of_quadratics(x)
    problem = cp.Problem(cp.Minimize(p.objective))
    points = [FAR, *iterates(problem, "composite", steps, FAR, optimal_value=1)]
    gaps = np.array([max(f(point)[0] for f in p.fs) - 1 for point in points])
    return gaps, np.array([2 * beta(point, p.solution) for point in points])


def theorem_1():
    gaps, squares = composite_run(12)
    # nu = 1, L = 4, and r_0 is the distance itself.
    assert (np.minimum.accumulate(gaps)[1:] <= 4 * squares[0] / 2 / np.arange(1, 13)).all()


def theorem_2():
    gaps, squares = composite_run(12)
    steps = np.arange(1, 13)
    assert (gaps[1:].cumsum() / steps <= 4 * squares[0] / (2 * steps)).all()
    # The linear rate L / (mu + L), with mu = 1.
    assert (squares[1:] <= 0.8**steps * squares[0]).all()


def theorem_3():
    run = traced("double_step")
    window = objective_steps(run)
    assert min(proximity(cut, run.points[k + 1], run.solution) for k, cut in window) < h(FIRST)
    # nu = 1 and L = 2.
    violation = max(f(cut.point)[0] for _, cut in window for f in run.fs)
    assert violation <= min(h(FIRST) ** 2, run.report.guarantees["violation"].value)
    assert min(cut.value for _, cut in window) <= run.report.guarantees["gap"].value


def theorems_4_to_6(algorithm):
    run = traced(algorithm, slater=True)
    window, promised = [cut for _, cut in objective_steps(run)], run.report.guarantees
    assert window
    m0, *m = (max(np.linalg.norm(f(x)[1]) for x in run.points) for f in [run.f0, *run.fs])
    values = np.array([[f(cut.point)[0] for f in run.fs] for cut in window])
    assert (values <= np.array(m) * h(FIRST)).all()
    assert values.max() <= promised["violation"].value
    mean = np.average([cut.value for cut in window], weights=[cut.weight for cut in window])
    dual = run.dual_function(run.duals)
    assert run.report.bound <= dual + 1e-7
    assert mean - run.report.bound <= promised["gap"].value <= m0 * h(FIRST) + SLACK
    # The optimum is 0.
    assert -dual <= (m0 + run.multipliers @ m) * h(FIRST)
    assert -dual <= promised["dual gap"].value
    assert not any(guarantee.estimate for guarantee in promised.values())


def theorems_4_and_6():
    theorems_4_to_6("projection_switching")


def theorems_5_and_6():
    theorems_4_to_6("fixed_step_switching")


def unbounded_run(steps):
    options = {"distance_bound": 0.02, "feasibility_tolerance": 0.1}
    return traced("unbounded_switching", steps, **options)


def lemma_6():
    run = unbounded_run(50)
    for x in (run.solution, np.full(N, 0.4), np.full(N, -0.1)):
        changes = [k**0.5 * (beta(p, x) - beta(CENTER, x)) for k, p in enumerate(run.points)]
        for k, cut in enumerate(run.cuts):
            allowed = cut.weight * cut.slope @ (x - cut.point) + ((k + 1) ** 0.5 - k**0.5) * 0.02
            assert changes[k + 1] - changes[k] <= allowed + SLACK


def theorem_7():
    run = unbounded_run(1500)
    distance, m = beta(CENTER, run.solution), max(cut.norm for cut in run.cuts)
    assert np.sqrt(1500 / 2) > (distance + 0.02) / np.sqrt(2 * 0.02) * m / 0.1
    window = [cut for _, cut in objective_steps(run, 0)]
    assert window
    assert max(f(cut.point)[0] for cut in window for f in run.fs) < 0.1
    x = run.objective.variables()[0]
    lagrangian = cp.Minimize(run.objective + run.duals @ run.constraint.expr)
    near = [*BOX.constraints(x), cp.sum_squares(x - CENTER) <= 2 * distance]
    assert min(cut.value for cut in window) - cp.Problem(lagrangian, near).solve(cp.CLARABEL) <= 0.1


def stretch_steps(monkeypatch, factor):
    right = Subproblems.sized_step

    def wrong(subproblems, x, g, bound):
        stepsize, _, norm = right(subproblems, x, g, bound)
        return SizedStep(stepsize, subproblems.prox_step(x, factor * stepsize * g, bound), norm)

    monkeypatch.setattr(Subproblems, "sized_step", wrong)


def shorten_projections(monkeypatch, factor):
    right = Subproblems.project

    def wrong(subproblems, x, values, slopes):
        point, multipliers = right(subproblems, x, values, slopes)
        return Projected(x + factor * (point - x), multipliers)

    monkeypatch.setattr(Subproblems, "project", wrong)


CHECKS = {
    lemmas_1_and_3: (stretch_steps, 1.1),
    theorem_1: (shorten_projections, 0.01),
    theorem_2: (shorten_projections, 0.1),
    theorem_3: (shorten_projections, 0.5),
    theorems_4_and_6: (shorten_projections, 0.5),
    theorems_5_and_6: (stretch_steps, 10.0),
    lemma_6: (stretch_steps, 1.1),
    theorem_7: (stretch_steps, 0.001),
}


@pytest.mark.parametrize("check", CHECKS)
def test_holds(check):
    check()


@pytest.mark.parametrize("check", CHECKS)
def test_fails_on_a_wrong_step(check, monkeypatch):
    spoil, factor = CHECKS[check]
    spoil(monkeypatch, factor)
    with pytest.raises(AssertionError):
        check()


@pytest.mark.parametrize(
    "algorithm", ["projection_switching", "fixed_step_switching", "unbounded_switching"]
)
def test_multipliers_approach_clarabels_duals(algorithm):
    x = cp.Variable(N)
    p, box = planted(x), BOX.constraints(x)
    # A kink at the solution would leave a range of duals.
    smooth = 3 * cp.sum_squares(x - p.solution) - p.multipliers @ p.normals @ x
    problem = cp.Problem(cp.Minimize(smooth), [p.constraint, *box])
    problem.solve(cp.CLARABEL)
    duals, errors = np.copy(p.constraint.dual_value), []
    # Section 9 pulls towards x_0, less so the larger D_0 is. The others want short steps.
    distance = 0.2 if algorithm == "unbounded_switching" else 0.02
    for steps in (30, 250, 2000):
        iterates(problem, algorithm, steps, CENTER, simple_set=box, distance_bound=distance)
        errors.append(np.abs(p.constraint.dual_value - duals).max() / duals.max())
    assert all(later < earlier for earlier, later in itertools.pairwise(errors))
    assert errors[-1] < 0.05
