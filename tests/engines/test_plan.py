import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad import memory
from cvxsubgrad.engines.plan import plan
from cvxsubgrad.model.translation import translate
from cvxsubgrad.options import checked_options
from tests.support.compare import METHOD

rng = np.random.default_rng(0)
LAST_RESORT = ["conic", "level"]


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
    return [stage.engine for stage in plan(translate(problem), checked_options(options))]


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: fit(cp.norm1, 9000, 10), ["level", *LAST_RESORT]),
        (lambda: fit(logistic, 9000, 10), ["newton", "level", *LAST_RESORT]),
        (lambda: fit(cp.norm1, 3000, 200), ["newton", "level", *LAST_RESORT]),
        (lambda: fit(logistic, 6000, 500), ["accelerated", "newton", "level", *LAST_RESORT]),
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
    assert [stage.engine for stage in stages if stage.split.psi] == ["conic"]
    assert 100 <= first.steps < np.inf
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e7)
    assert not any(stage.split.psi for stage in plan(translation, checked_options({})))


def test_what_cannot_be_compiled_in_time_is_not_held():
    problem = fit(cp.norm1, 3000, 1000)
    assert "conic" in engines(problem)
    assert "conic" not in engines(problem, time_limit=0.5)


def test_verbose_shows_the_plan(capsys):
    fit(logistic, 9000, 10).solve(method=METHOD, verbose=True)
    assert "newton for 150 steps; then level" in capsys.readouterr().out


def test_quasi_newton_steps_soon_give_way_on_correlated_columns():
    own, x = np.random.default_rng(0), cp.Variable(450)
    data = own.normal(size=(200, 450)) + own.normal(size=(200, 1))
    targets = data[:, :20] @ own.normal(size=20) + own.normal(size=200)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(data @ x - targets) + 20 * cp.norm1(x)))
    assert engines(problem)[:2] == ["accelerated", "newton"]
    problem.solve(method=METHOD)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters <= 40
