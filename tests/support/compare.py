"""Compare this package's answer with Clarabel's, or with a known optimum."""

import cvxpy as cp
import numpy as np

import cvxsubgrad  # noqa: F401  (registers the method)
from tests.support.cones import magnitude
from tests.support.kkt import duals_are_optimal, duals_of, violated_constraints
from tests.support.reference import solve_with_clarabel

METHOD = "primal_subgradient"

# Ten times the default `eps_rel`: a violation within tolerance can also move the value.
VALUE_TOLERANCE = 1e-5

# On a smooth problem a gap of 1e-6 fixes the duals only to about its square root.
DUAL_TOLERANCE = 1e-2

# A bound may pass the reference optimum only by the error of the reference itself.
REFERENCE_ERROR = 1e-7

# Bisection decides each level by a feasibility problem, which blurs its answer tenfold.
BISECTION_ERROR = 1e-6


def assert_optimal(problem, optimum, *, scale=None, reference_error=REFERENCE_ERROR):
    """Check status, value, bound and feasibility of a solved problem.

    Errors are relative to the optimum, or to `scale` where the optimum is zero.
    """
    scale = abs(optimum) if scale is None else scale
    assert problem.status == cp.OPTIMAL, f"status is {problem.status}"
    for name, value in [("value", problem.value), ("objective", problem.objective.value)]:
        assert abs(value - optimum) <= VALUE_TOLERANCE * scale, f"{name} {value}, not {optimum}"

    bound = problem.solver_stats.extra_stats.bound
    excess = bound - optimum if isinstance(problem.objective, cp.Minimize) else optimum - bound
    assert excess <= reference_error * scale, f"bound {bound} passes the optimum {optimum}"

    violated = violated_constraints(problem)
    assert not violated, f"{len(violated)} violated, the first by {np.max(violated[0].violation())}"


def assert_dual(constraint, expected):
    """Check a dual that is unique and known in closed form."""
    assert_close_duals(constraint.dual_value, expected)


def assert_close_duals(actual, expected):
    """Check an array of multipliers, relative to the largest that is expected."""
    assert np.shape(actual) == np.shape(expected), f"dual has shape {np.shape(actual)}"
    tolerance = DUAL_TOLERANCE * magnitude([expected])
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def assert_same_answer(problem, reference, *, gp=False, qcp=False, scale=None):
    """Check a solved `problem` against `reference`, a fresh copy that Clarabel solves here."""
    optimum = solve_with_clarabel(reference, gp=gp, qcp=qcp)
    error = BISECTION_ERROR if qcp else REFERENCE_ERROR
    assert_optimal(problem, optimum, scale=scale, reference_error=error)
    if qcp:
        return  # a quasi-convex problem need not have duals

    ours, theirs = duals_of(problem), duals_of(reference)
    differing = []
    for index, (our, their) in enumerate(zip(ours, theirs, strict=True)):
        shapes, expected = [part.shape for part in our], [part.shape for part in their]
        # Clarabel's dual of a scalar quadratic constraint has shape (1,); ours, the constraint's.
        if problem.constraints[index].shape == () and expected == [(1,)]:
            expected = [()]
        assert shapes == expected, f"dual {index} has shapes {shapes}, not {expected}"
        assert all(np.isfinite(part).all() for part in our), f"dual {index} is not finite"
        difference = magnitude([a - b for a, b in zip(our, their, strict=True)])
        if difference > DUAL_TOLERANCE * magnitude(their):
            differing.append(index)
    assert not differing or duals_are_optimal(reference, ours, gp=gp, scale=scale), (
        f"duals {differing[:10]} differ from Clarabel's, and the KKT conditions fail: "
        f"the first is {ours[differing[0]]}, not {theirs[differing[0]]}"
    )


def assert_agrees_with_clarabel(build, *, gp=False, qcp=False, scale=None, **options):
    """Solve `build()` with this package, check it against Clarabel, and return it."""
    problem = build()
    problem.solve(method=METHOD, gp=gp, qcp=qcp, **options)
    assert_same_answer(problem, build(), gp=gp, qcp=qcp, scale=scale)
    return problem
