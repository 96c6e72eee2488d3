import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from cvxsubgrad import black_box, linear_operator, max_blocks, sum_blocks
from tests.support.compare import METHOD, assert_optimal

#: Each is the l1 norm of a vector of 3 entries.
NORMS = {
    "black_box": lambda v: black_box(lambda v: (np.abs(v).sum(), np.sign(v)), v),
    "linear_operator": lambda v: cp.norm1(linear_operator(np.eye(3), v)),
    "sum_blocks": lambda v: sum_blocks(lambda A: cp.norm1(A @ v), np.eye(3), block_rows=2),
    "max_blocks": lambda v: max_blocks(lambda c: c[0] * cp.norm1(v), [0.5, 1], block_rows=1),
}
each_form = pytest.mark.parametrize("form", NORMS)


@each_form
@pytest.mark.parametrize("solver", [None, cp.CLARABEL, cp.SCS])
def test_conic_solver_points_to_the_method(form, solver):
    x = cp.Variable(3)
    for problem in (
        cp.Problem(cp.Minimize(NORMS[form](x))),
        cp.Problem(cp.Minimize(cp.sum_squares(x)), [NORMS[form](x) <= 1]),
    ):
        with pytest.raises(cp.SolverError, match=f'{form}.*method="primal_subgradient"'):
            problem.solve(solver=solver)


@each_form
def test_simple_set_cannot_hold_it(form):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [NORMS[form](x) <= 1])
    with pytest.raises(cp.SolverError, match="simple_set"):
        problem.solve(method=METHOD, simple_set=problem.constraints)


@each_form
def test_works_with_cvxpy_subproblems(form):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(NORMS[form](x - 2)), [cp.norm(x) <= np.sqrt(3)])
    problem.solve(method=METHOD, subproblems="cvxpy")
    assert_optimal(problem, 3)


@each_form
def test_works_beside_complex_variables(form):
    x, z = cp.Variable(3), cp.Variable(complex=True)
    problem = cp.Problem(cp.Minimize(NORMS[form](x) + cp.abs(z - 2j)), [x >= 1, cp.imag(z) <= 1])
    problem.solve(method=METHOD)
    assert_optimal(problem, 4)


@each_form
def test_works_in_a_quasiconvex_ratio(form):
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.pos(NORMS[form](x + 1)) / (x[0] + 1)), [x <= 3])
    problem.solve(method=METHOD, qcp=True)
    assert_optimal(problem, 1.5)


@each_form
def test_infeasible_and_unbounded(form):
    x = cp.Variable(3)
    infeasible = cp.Problem(cp.Minimize(x[0]), [NORMS[form](x) <= 1, x >= 1])
    unbounded = cp.Problem(cp.Minimize(NORMS[form](x) - 2 * x[0]))
    for problem, status in ((infeasible, cp.INFEASIBLE), (unbounded, cp.UNBOUNDED)):
        problem.solve(method=METHOD)
        assert problem.status == status


def test_forms_nest_inside_blocks():
    x = cp.Variable(3)
    loss = sum_blocks(lambda c: sum(f(x - c[0]) for f in NORMS.values()), [0, 1], block_rows=1)
    problem = cp.Problem(cp.Minimize(loss))
    problem.solve(method=METHOD)
    assert_optimal(problem, 12)


def test_a_black_box_inside_blocks_may_change_between_solves():
    x, floor = cp.Variable(), [5.0]

    def distance(v):
        return np.abs(v) + floor[0], np.sign(v)

    loss = sum_blocks(lambda c: black_box(distance, x - c[0]), [0, 1], block_rows=1)
    problem = cp.Problem(cp.Minimize(loss))
    for floor[0] in (5.0, 1.0):
        problem.solve(method=METHOD)
        assert_optimal(problem, 1 + 2 * floor[0])


@each_form
@pytest.mark.parametrize("algorithm", ["projection_switching", "composite"])
def test_works_with_the_methods_of_the_paper(form, algorithm):
    x = cp.Variable(3, bounds=[-1, 1])
    problem = cp.Problem(cp.Minimize(NORMS[form](x - 2)))
    known = {"optimal_value": 3} if algorithm == "composite" else {}
    problem.solve(method=METHOD, algorithm=algorithm, **known)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(3, rel=1e-3)


def test_dask_is_not_imported_without_a_dask_array():
    program = (
        "import sys, cvxpy, cvxsubgrad; x = cvxpy.Variable();"
        "cvxsubgrad.sum_blocks(lambda c: cvxpy.norm1(x - c), [1.0, 2.0]);"
        "assert not {'dask', 'distributed', 'cloudpickle'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
