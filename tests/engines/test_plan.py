import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad import memory
from cvxsubgrad.engines.estimates import conic_estimate
from cvxsubgrad.engines.plan import plan
from cvxsubgrad.engines.stages import Stage, Turns
from cvxsubgrad.model.model import Split
from cvxsubgrad.model.translation import translate
from cvxsubgrad.options import checked_options
from tests.support.compare import METHOD, assert_agrees_with_clarabel

rng = np.random.default_rng(0)


def fit(loss, rows, size):
    x = cp.Variable(size)
    return cp.Problem(cp.Minimize(loss(rng.normal(size=(rows, size)) @ x - 1)), [x >= 0])


def logistic(z):
    return cp.sum(cp.logistic(z))


def flow():
    x = cp.Variable(500, nonneg=True)
    incidence = sp.eye_array(499, 500) - sp.eye_array(499, 500, k=1)
    return cp.Problem(cp.Minimize(cp.sum(x)), [incidence @ x == 1])


def semidefinite():
    X = cp.Variable((20, 20), PSD=True)
    return cp.Problem(cp.Maximize(cp.sum(X)), [cp.trace(X) == 1])


def engines(problem, **options):
    stages = plan(translate(problem), checked_options(options))
    return [stage.engine for stage in stages if not stage.second_solver]


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: fit(cp.norm1, 9000, 10), ["level", "conic"]),
        (lambda: fit(logistic, 9000, 10), ["newton", "level", "conic"]),
        (lambda: fit(cp.norm1, 3000, 200), ["newton", "level", "conic"]),
        (lambda: fit(logistic, 6000, 500), ["accelerated", "newton", "level", "conic"]),
        (lambda: fit(cp.sum_squares, 50, 90), ["level", "conic", "newton"]),
        (flow, ["conic", "newton"]),
        (semidefinite, ["conic"]),
    ],
)
def test_engines_in_order(build, expected):
    assert engines(build()) == expected


@pytest.mark.parametrize("options", [{"algorithm": "level"}, {"subproblems": "cvxpy"}], ids=str)
def test_options_that_keep_to_the_level_method(options):
    assert engines(fit(logistic, 6000, 500), **options) == ["level"]


def test_tall_data_enters_a_subproblem_only_as_the_last_resort(monkeypatch):
    translation = translate(fit(cp.norm1, 9000, 10))
    first, *_ = stages = plan(translation, checked_options({}))
    assert [stage.engine for stage in stages if stage.split.psi] == ["conic", "conic"]
    assert 100 <= first.budget / first.step_work < np.inf
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e7)
    assert not any(stage.split.psi for stage in plan(translation, checked_options({})))


def test_what_cannot_be_compiled_in_time_is_not_held():
    problem = fit(cp.norm1, 3000, 1000)
    assert "conic" in engines(problem)
    assert "conic" not in engines(problem, time_limit=0.5)


def test_verbose_shows_the_plan(capsys):
    fit(logistic, 9000, 10).solve(method=METHOD, verbose=True)
    shown = " ".join(capsys.readouterr().out.split())
    assert re.search(r"newton for 150 steps within a budget of \S+ s; then level", shown)
    assert re.search(r"estimates: a conic solve \S+ s in \d+ MB", shown)


def test_stages_share_one_budget_and_get_a_second_turn():
    split = Split(frozenset(), frozenset())
    newton, level = (Stage(name, split, step_work=1.0, budget=3.0) for name in ("newton", "level"))
    turns, ran = Turns([newton, level, Stage("conic", split)]), []
    for stage in turns.first():
        for _ in range(5 if stage.step_work else 1):
            ran.append(stage.engine)
            turns.spend(stage, conic_calls=0)
            if turns.ends(stage):
                break
    assert ran == ["newton"] * 3 + ["conic"]
    assert [(s.engine, s.budget) for s in turns.second()] == [("newton", np.inf), ("level", np.inf)]


def test_a_model_with_nothing_to_gain_is_solved_once():
    problem = flow()
    problem.solve(method=METHOD)
    report = problem.solver_stats.extra_stats
    assert problem.value == pytest.approx(499 * 500 / 2)
    assert (report.engine, report.iterations, report.conic_solves) == ("conic", 1, 1)


def test_quasi_newton_steps_soon_give_way_on_correlated_columns():
    own, x = np.random.default_rng(0), cp.Variable(450)
    data = own.normal(size=(200, 450)) + own.normal(size=(200, 1))
    targets = data[:, :20] @ own.normal(size=20) + own.normal(size=200)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(data @ x - targets) + 20 * cp.norm1(x)))
    assert engines(problem)[:2] == ["accelerated", "newton"]
    problem.solve(method=METHOD)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters <= 40


def test_a_long_running_sum_is_sparse_to_a_conic_solver():
    def estimate(spell):
        x = cp.Variable(5_000)
        problem = cp.Problem(cp.Minimize(cp.norm1(spell(x) - 1)), [x >= 0])
        return conic_estimate(translate(problem))

    summed, differenced = estimate(cp.cumsum), estimate(cp.diff)
    assert summed.work <= 4 * differenced.work and summed.bytes <= 4 * differenced.bytes


@pytest.mark.parametrize("limits_the_sum", [False, True])
def test_a_long_running_sum_is_never_written_out(limits_the_sum):
    def build():
        x, prices = cp.Variable(2_000), np.random.default_rng(0).normal(size=2_000)
        level = cp.cumsum(x)
        if limits_the_sum:
            return cp.Problem(cp.Minimize(prices @ x), [level >= 0, level <= 5, cp.abs(x) <= 1])
        return cp.Problem(cp.Minimize(cp.sum_squares(level - prices.cumsum()) + 5 * cp.norm1(x)))

    report = assert_agrees_with_clarabel(build).solver_stats.extra_stats
    assert (report.engine, report.iterations, report.conic_solves) == ("conic", 1, 1)


def test_newton_steps_give_way_at_once_where_factors_would_use_up_the_budget():
    split = Split(frozenset(), frozenset())
    stages = [Stage("newton", split, budget=1.0, avoids_fill=own) for own in (False, True)]
    assert [Turns(stages).ends(stage, factor_work=0.1) for stage in stages] == [False, True]
    assert not Turns(stages).ends(stages[1], factor_work=0.01)
