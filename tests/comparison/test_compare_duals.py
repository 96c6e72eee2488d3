"""`compare_duals` on each kind of problem, and when a solver lets it down."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

import cvxsubgrad
from cvxsubgrad import compare_duals
from tests.support.releases import SINCE_1_9

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((60, 4)), RNG.standard_normal(60) + 1


def nonsmooth_fit():
    x = cp.Variable(4, name="x")
    constraints = [cp.norm(x) <= 0.8, cp.sum(x) == 1.5, x >= -3]
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - B)), constraints)


def maximum_with_a_domain():
    x = cp.Variable(3)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [np.array([1, 2, 3]) @ x <= 6])


def attributes():
    x, X = cp.Variable(3, bounds=[0, 0.5]), cp.Variable((2, 2), PSD=True)
    cost = np.array([3, -1, -2]) @ x + cp.trace(np.array([[1, 2], [2, 1]]) @ X)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 0.7, cp.trace(X) == 1])


def second_order_cones():
    X, t = cp.Variable((2, 3)), cp.Variable(3)
    cost = cp.sum_squares(X - A[:2, :3]) + cp.sum_squares(t)
    return cp.Problem(cp.Minimize(cost), [cp.SOC(t, X, axis=0)])


def semidefinite():
    X = cp.Variable((3, 3), symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - np.diag([1, -1, -2]))), [X >> 0])


def exponential_and_power_cones():
    u, v = cp.Variable(3), cp.Variable(3)
    cost = cp.sum_squares(u - [1, 1, 1]) + cp.sum_squares(v - [1, 1, 3])
    cones = [cp.ExpCone(u[0], u[1], u[2]), cp.PowCone3D(v[0], v[1], v[2], 0.3)]
    return cp.Problem(cp.Minimize(cost), cones)


def complex_values():
    z = cp.Variable(2, complex=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(z)), [cp.sum(z) == 1 + 2j])


def infinite_limit():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= np.array([1, np.inf])])


def only_just_active():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x[0] <= 1, x[1] <= 0.5])


def far_from_the_origin():
    x, y = cp.Variable(), cp.Variable()
    cost = cp.abs(x - 5e6) + cp.abs(y - 5e6 - 100) + 1e4
    return cp.Problem(cp.Minimize(cost), [cp.abs(x - y) <= 500])


def verdicts(comparison):
    return [row["verdict"] for row in comparison.rows]


@pytest.mark.parametrize(
    "build",
    [
        nonsmooth_fit,
        maximum_with_a_domain,
        attributes,
        second_order_cones,
        semidefinite,
        exponential_and_power_cones,
        complex_values,
        infinite_limit,
        only_just_active,
        far_from_the_origin,
    ],
)
def test_unique_duals_agree_and_satisfy_kkt(build):
    comparison = compare_duals(build())
    assert set(verdicts(comparison)) == {"agree"}
    assert comparison.ours.kkt.satisfied
    assert comparison.clarabel.kkt.satisfied
    assert "unique" not in str(comparison)


def test_geometric_program_is_judged_in_log_log_form():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    comparison = compare_duals(cp.Problem(cp.Maximize(x * y), [x + 4 * y <= 8]), gp=True)
    assert comparison.ours.value == pytest.approx(4, rel=1e-5)
    assert comparison.rows[0]["ours"] == pytest.approx(2, rel=1e-2)  # d log(value) / d log(limit)
    assert comparison.ours.kkt.satisfied
    assert comparison.clarabel.kkt.satisfied


def test_our_answer_stays_on_the_problem():
    problem, alone = nonsmooth_fit(), nonsmooth_fit()
    comparison = compare_duals(problem)
    alone.solve(method="primal_subgradient")
    assert (problem.status, problem.value) == (alone.status, alone.value)
    assert isinstance(problem.solver_stats.extra_stats, cvxsubgrad.Report)
    np.testing.assert_array_equal(problem.variables()[0].value, alone.variables()[0].value)
    for constraint, same, row in zip(
        problem.constraints, alone.constraints, comparison.rows, strict=True
    ):
        np.testing.assert_array_equal(constraint.dual_value, same.dual_value)
        np.testing.assert_array_equal(row["ours"], same.dual_value)


def test_rows_hold_clarabels_own_duals_and_go_into_pandas():
    table, reference = pd.DataFrame(compare_duals(nonsmooth_fit()).rows), nonsmooth_fit()
    reference.solve(solver=cp.CLARABEL)
    assert list(table.columns) == ["constraint", "ours", "clarabel", "difference", "verdict"]
    for row, constraint in zip(table.itertuples(), reference.constraints, strict=True):
        np.testing.assert_array_equal(row.clarabel, constraint.dual_value)
        assert row.difference == np.max(np.abs(row.ours - row.clarabel))


def test_a_repeated_constraint_has_no_unique_dual():
    x = cp.Variable()
    comparison = compare_duals(cp.Problem(cp.Minimize(cp.abs(x - 3)), [x <= 1, 2 * x <= 2]))
    assert verdicts(comparison) == ["not unique"] * 2
    assert "not unique" in comparison._repr_html_()


def test_unconverged_duals_differ_and_are_not_excused():
    with pytest.warns(cvxsubgrad.ConvergenceWarning):
        comparison = compare_duals(nonsmooth_fit(), max_iters=1)
    assert "differ" in verdicts(comparison)
    assert not comparison.ours.kkt.satisfied
    assert "unique" not in str(comparison)


class Panic(BaseException):
    """As a panic in Rust arrives."""


@pytest.mark.parametrize("failure", [cp.SolverError, MemoryError, Panic])
def test_our_side_is_complete_when_clarabel_fails(monkeypatch, failure):
    def fail(*args, **kwargs):
        raise failure("broke down")

    monkeypatch.setattr(CLARABEL, "solve_via_data", fail)
    x = cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - B)), [cp.sum(x) == 1.5])
    comparison = compare_duals(problem)
    assert "Clarabel failed" in str(comparison)
    assert "broke down" in comparison.clarabel.error
    assert comparison.ours.kkt.satisfied
    assert problem.status == cp.OPTIMAL
    assert f"{float(problem.constraints[0].dual_value):.6g}" in str(comparison)
    assert x.value.sum() == pytest.approx(1.5)


def test_a_black_box_is_beyond_clarabel_but_still_checked():
    x = cp.Variable(2)
    cost = cvxsubgrad.black_box(lambda v: ((v - 1) @ (v - 1), 2 * (v - 1)), x)
    comparison = compare_duals(cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 1]))
    assert "Clarabel failed" in str(comparison)
    assert comparison.rows[0]["ours"] == pytest.approx(1, rel=1e-2)
    assert comparison.ours.kkt.satisfied


def test_infeasible_and_unbounded():
    x = cp.Variable()
    infeasible = compare_duals(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]))
    assert (infeasible.ours.status, infeasible.clarabel.status) == (cp.INFEASIBLE,) * 2
    # Older releases of CVXPY drop Clarabel's certificate.
    assert verdicts(infeasible) == ["certificate" if SINCE_1_9 else "no dual"] * 2
    unbounded = compare_duals(cp.Problem(cp.Minimize(x), [x <= 0]))
    assert (unbounded.ours.status, unbounded.clarabel.status) == (cp.UNBOUNDED,) * 2
    assert verdicts(unbounded) == ["no dual"]
    assert x.value is None


def test_quasiconvex_problem_has_values_but_no_duals():
    x = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sqrt(x) / (x + 1)), [x <= 4])
    comparison = compare_duals(problem, qcp=True, time_limit=60)
    assert comparison.ours.value == pytest.approx(0.5, rel=1e-5)
    assert comparison.clarabel.value == pytest.approx(0.5, rel=1e-5)
    assert verdicts(comparison) == ["no dual"]


def test_many_constraints_make_a_short_table_that_shows_the_active_ones():
    x, angles = cp.Variable(2), np.linspace(0, 2 * np.pi, 200, endpoint=False)
    sides = [np.array([np.cos(angle), np.sin(angle)]) @ x <= 1 for angle in angles]
    comparison = compare_duals(cp.Problem(cp.Minimize(cp.sum_squares(x - [-3, 0])), sides))
    assert len(comparison.rows) == 200
    assert len(str(comparison).splitlines()) < 50
    assert "\n100: " in str(comparison)


def test_names_are_escaped_in_html():
    x = cp.Variable(name="<script>")
    constraints = [x >= 1, (x <= 2).set_label("<b>cap</b>")]
    page = compare_duals(cp.Problem(cp.Minimize(x), constraints))._repr_html_()
    assert "&lt;script&gt;" in page
    assert "&lt;b&gt;cap" in page
    assert "<script>" not in page
    assert "<b>" not in page


def test_it_is_silent_and_takes_a_problem_with_no_constraints(capsys):
    x = cp.Variable(4)
    with warnings.catch_warnings(action="error"):
        comparison = compare_duals(cp.Problem(cp.Minimize(cp.norm1(A @ x - B))))
    assert capsys.readouterr() == ("", "")
    assert "no constraints" in str(comparison)
    assert comparison.ours.kkt.satisfied


def test_bad_input_raises_as_in_a_solve():
    with pytest.raises(ValueError, match="eps_rel"):
        compare_duals(nonsmooth_fit(), epsrel=1e-3)
    with pytest.raises(TypeError, match="Problem"):
        compare_duals(None)
