"""The interior-point method for sums of hinges, against Clarabel."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest

from cvxsubgrad.engines.level.bending.hinge_qp import HingeProgram, solve_hinges
from tests.support.reference import solve_with_clarabel

SIZE, HINGES, GAP = 6, 90, 1e-9


def random_program(seed, curvature):
    """A third of the hinges are the objective's, and a third each those of two of five rows."""
    rng = np.random.default_rng(seed)
    hinges, margins = rng.standard_normal((HINGES, SIZE)), rng.standard_normal(HINGES)
    owners = np.arange(HINGES) % 3 - 1
    limits = np.array([np.maximum(margins[owners == row], 0).sum() + 1 for row in range(5)])
    return HingeProgram(
        cost=10 * rng.standard_normal(SIZE),
        hessian=curvature * np.eye(SIZE - 2),
        rows=rng.standard_normal((5, SIZE)),
        limits=limits,
        hinges=hinges,
        margins=margins,
        owners=owners,
        weights=np.ones(2),
        gradient_norm=10.0,
        nearest_only=np.zeros(HINGES, dtype=bool),
    )


@pytest.mark.parametrize("curvature", [0.0, 3.0])
@pytest.mark.parametrize("seed", range(4))
def test_solution_and_multipliers_are_clarabels_and_the_slopes_cancel(seed, curvature):
    program, y = random_program(seed, curvature), cp.Variable(SIZE)
    members = program.owners == np.arange(-1, 5)[:, None]
    sums = members.astype(float) @ cp.pos(program.hinges @ y + program.margins)
    rows = program.rows @ y + sums[1:] <= program.limits
    cost = program.cost @ y + curvature / 2 * cp.sum_squares(y[:-2]) + sums[0]
    solve_with_clarabel(cp.Problem(cp.Minimize(cost), [rows]))

    found = solve_hinges(program, GAP)
    np.testing.assert_allclose(found.y, y.value, atol=1e-5)
    np.testing.assert_allclose(found.weights, rows.dual_value, atol=1e-5)
    on_hinges = found.shares * (np.append(1.0, found.weights) @ members)
    slope = program.cost + found.weights @ program.rows + on_hinges @ program.hinges
    slope[:-2] += curvature * found.y[:-2]
    np.testing.assert_allclose(slope, 0, atol=1e-12)


def test_no_solution_is_offered_where_there_is_none():
    program = random_program(0, 0.0)
    infeasible = dataclasses.replace(program, limits=program.limits - 100)
    one_sided = np.abs(program.hinges), np.abs(program.rows), np.ones(SIZE)
    unbounded = dataclasses.replace(
        program, **dict(zip(("hinges", "rows", "cost"), one_sided, strict=True))
    )
    with np.errstate(all="ignore"):
        assert solve_hinges(infeasible, GAP) is None
        assert solve_hinges(unbounded, GAP) is None


def test_it_stops_at_the_deadline():
    assert solve_hinges(random_program(0, 0.0), GAP, deadline=0.0) is None
