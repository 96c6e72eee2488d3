"""The KKT conditions, in a form that needs no gradients and so holds at kinks too.

Multipliers are optimal exactly when they lie in the dual cones and the minimum of their
Lagrangian is the optimal value. That one equation holds both stationarity and complementary
slackness. Domains of atoms and attributes of variables have no multipliers, so they stay in force.
"""

import cvxpy as cp
import numpy as np
from cvxpy.reductions import Dgp2Dcp

from tests.support.cones import (
    INEQUALITIES,
    cone_members,
    dense,
    dual_parts,
    in_cone,
    in_dual_cone,
    magnitude,
)
from tests.support.reference import solve_with_clarabel

# Ten times the default `eps_rel`, as for the value. Relative to the size of the constraint's sides.
FEASIBILITY_TOLERANCE = 1e-5

# The dual function is at worst quadratic at its peak, so duals right to 1e-2 miss it by (1e-2)^2.
LAGRANGIAN_TOLERANCE = 1e-4

# A Lagrangian is often flat along a face, which can stop Clarabel short of its finer tolerances.
# The last one tried is still a hundred times finer than the comparison.
LAGRANGIAN_SOLVE_TOLERANCES = (1e-10, 1e-8, 1e-6)

# Rounding in a subproblem may leave a multiplier just outside its cone. Relative to the largest.
DUAL_CONE_TOLERANCE = 1e-6


def violated_constraints(problem):
    """The constraints and variable attributes that the current values do not satisfy."""
    attributes = [limit for variable in problem.variables() for limit in variable.domain]
    return [each for each in problem.constraints + attributes if not _is_satisfied(each)]


def duals_of(problem):
    """For each constraint, its dual value as a list of arrays."""
    return [dual_parts(constraint) for constraint in problem.constraints]


def duals_are_optimal(problem, duals, *, gp=False, scale=None):
    """Whether `duals` are optimal multipliers for `problem`, whose values this overwrites.

    `scale` stands in for the size of the optimal value where that is zero.
    """
    priced = problem.constraints
    if gp:
        # CVXPY's duals are those of the log-log form, where an absolute error is a relative one.
        (problem, inverse), scale = Dgp2Dcp().apply(problem), 1.0
        by_id = {constraint.id: constraint for constraint in problem.constraints}
        priced = [by_id[inverse.cons_id_map[constraint.id]] for constraint in priced]
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    optimum = sign * solve_with_clarabel(problem)
    scale = abs(optimum) if scale is None else scale

    slack = DUAL_CONE_TOLERANCE * magnitude([part for dual in duals for part in dual])
    terms = [sign * problem.objective.expr]
    for constraint, dual in zip(priced, duals, strict=True):
        if not in_dual_cone(constraint, dual, max(slack, np.finfo(float).eps)):
            return False
        terms += _lagrangian_terms(constraint, dual)

    # The log-log form adds constraints of its own, which have no multipliers and stay in force.
    priced_ids = {constraint.id for constraint in priced}
    kept = [constraint for constraint in problem.constraints if constraint.id not in priced_ids]
    unit = min(scale, 1.0)  # Clarabel's tolerances are absolute below 1
    lagrangian = cp.Problem(cp.Minimize(cp.sum(cp.hstack(terms)) / unit), kept + _box(problem))
    for variable in problem.variables():
        variable.value = None  # CVXPY cannot compile `cvar` of variables that hold values
    minimum = unit * solve_with_clarabel(lagrangian, tolerances=LAGRANGIAN_SOLVE_TOLERANCES)
    return abs(minimum - optimum) <= LAGRANGIAN_TOLERANCE * scale


def _is_satisfied(constraint):
    size = max(1.0, magnitude([side.value for side in constraint.args]))
    point = [dense(member.value) for member in cone_members(constraint)]
    return in_cone(constraint, point, FEASIBILITY_TOLERANCE * size)


def _lagrangian_terms(constraint, dual):
    terms = []
    for member, part in zip(cone_members(constraint), dual, strict=True):
        weight = part.reshape(member.shape)
        if isinstance(constraint, INEQUALITIES):
            weight = np.maximum(weight, 0)  # DCP needs the exact sign
        pairing = cp.sum(cp.multiply(np.conj(weight), member))
        terms.append(-cp.real(pairing) if pairing.is_complex() else -pairing)
    return terms


def _box(problem):
    """A box around the optimum, as wide as each variable is large.

    Without it, the slightest error in a multiplier makes a linear Lagrangian unbounded. The box
    hides nothing: a convex function that is lower anywhere is also lower near its centre.
    """
    box = []
    for variable in problem.variables():
        centre = dense(variable.value)
        width = magnitude([centre])
        # A variable that is zero at the optimum has no size of its own.
        box.append(cp.abs(variable - centre) <= (width if width > FEASIBILITY_TOLERANCE else 1.0))
    return box
