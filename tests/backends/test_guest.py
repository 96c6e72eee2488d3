"""Outside solvers stay within the process's limits, and leave its streams and exceptions alone."""

import math
import signal
import subprocess
import sys
import threading

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from cvxsubgrad import ConvergenceWarning, memory
from cvxsubgrad.backends.guard import guarded
from tests.support.compare import METHOD
from tests.support.releases import needs_1_9


def small_sdp():
    C = np.random.default_rng(0).normal(size=(12, 12))
    X = cp.Variable((12, 12), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1, 0.9 + np.eye(12) >= X])


def test_an_exception_from_a_signal_handler_gets_through_a_conic_solve(monkeypatch):
    def handler(*_):
        raise TimeoutError

    monkeypatch.setattr(CLARABEL, "solve_via_data", lambda *_: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(TimeoutError):
            small_sdp().solve(method=METHOD, algorithm="level", subproblems="cvxpy")
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_solvers_own_error_is_a_failed_call():
    assert guarded(lambda: cp.Problem(cp.Minimize(cp.Variable())).solve(solver="none")) is None


def test_only_the_calling_thread_is_muted(capsys):
    def noisy():
        print("solver")
        (other := threading.Thread(target=print, args=("user",))).start()
        other.join()

    before = sys.stdout
    guarded(noisy, quiet=True)
    assert sys.stdout is before and capsys.readouterr().out == "user\n"


def test_a_containers_limit_counts(monkeypatch, tmp_path):
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "limit").write_text("1000\n")
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", [tmp_path / "none", tmp_path / "limit"])
    assert memory.available_bytes() <= 1000


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce RLIMIT_AS")
def test_a_large_semidefinite_cone_does_not_abort_a_limited_process():
    script = """
import resource; resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
import cvxpy as cp, numpy as np, cvxsubgrad
X = cp.Variable((200, 200), PSD=True)
problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 2 * np.eye(200))), [cp.diag(X) == 1])
assert abs(cvxsubgrad.solve(problem) - 200) < 1e-3
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_message_names_memory_where_that_is_the_cause(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 0.0)
    with pytest.warns(ConvergenceWarning, match="would take about .* GB"):
        small_sdp().solve(method=METHOD, algorithm="level", subproblems="cvxpy")


def test_a_solver_that_is_cut_short_leaves_its_last_iterate():
    rng = np.random.default_rng(0)
    A, x = sp.random_array((200, 400), density=0.02, rng=rng), cp.Variable(400, nonneg=True)
    b = A @ rng.uniform(1, 2, 400)
    problem = cp.Problem(cp.Minimize(rng.uniform(1, 2, 400) @ x), [A @ x == b])
    with pytest.warns(ConvergenceWarning):
        problem.solve(
            method=METHOD,
            algorithm="level",
            presolve=False,
            max_iters=1,
            solver_options={"max_iter": 2},
        )
    assert np.linalg.norm(A @ x.value - b) < np.linalg.norm(b) / 2


def test_a_time_limit_starts_no_process(monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    problem = small_sdp()
    problem.solve(method=METHOD, time_limit=1e6)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("rows", [20, 3000])
def test_an_unsorted_sparse_parameter_is_not_sorted(rows):
    rng = np.random.default_rng(0)
    columns = np.tile([3, 0, 2], rows)
    A = sp.csr_array((rng.normal(size=3 * rows), columns.copy(), 3 * np.arange(rows + 1)))
    data, x, P = A.data.copy(), cp.Variable(4), cp.Parameter(A.shape, value=A)
    cp.Problem(cp.Minimize(cp.norm1(P @ x - 1) + cp.sum_squares(x))).solve(method=METHOD)
    assert (A.indices == columns).all() and (A.data == data).all()


def test_the_value_is_the_points_after_an_array_is_edited():
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(1000, 5)), rng.normal(size=1000), cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))
    problem.solve(method=METHOD)
    A[:500] *= 3
    b += A[:, 0]
    assert math.isclose(problem.solve(method=METHOD), problem.objective.value, rel_tol=1e-12)


@needs_1_9
@pytest.mark.parametrize("atom", [cp.norm_inf, cp.max, cp.log_sum_exp])
def test_an_atom_of_no_rows_is_named(atom):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(atom(np.zeros((0, 3)) @ x) + cp.sum_squares(x)))
    with pytest.raises(ValueError, match="has no entries"):
        problem.solve(method=METHOD)
