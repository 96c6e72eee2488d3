"""The KKT residuals of the values and duals that a problem holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsubgrad import cvxpy_internals
from cvxsubgrad.analysis import cones
from cvxsubgrad.analysis.cones import Dual
from cvxsubgrad.analysis.lagrangian import Minimiser, lagrangian_problem, lowest
from cvxsubgrad.cvxpy_internals import value_of
from cvxsubgrad.linear.arrays import Array, Matrix

#: A residual counts as 0 at this share of its scale: ten times the default `eps_rel`.
TOLERANCE = 1e-5
#: An optimum of 0 has no scale, so it gets this share of the objective's range over the box.
LEAST_SCALE = 1e-2
#: The Lagrangian is minimised this much more finely than it is judged.
FINER = 1e-2


@dataclass(frozen=True)
class Residuals:
    """How far an answer is from the KKT conditions. NaN is a residual that could not be found."""

    #: The largest violation of a constraint or of a variable's attribute, in its own units.
    primal: float = math.nan
    #: The largest distance of a dual from its cone.
    dual: float = math.nan
    #: The sum of |dual . slack| over the constraints, in the objective's units.
    complementarity: float = math.nan
    #: The Lagrangian at x less its minimum within max(1, |x|) of x in every coordinate.
    stationarity: float = math.nan
    #: Whether all four were found, and are within 1e-5 of their scales.
    satisfied: bool = False


@dataclass(frozen=True)
class Scales:
    """How large the objective and each constraint are near a point."""

    objective: float
    constraints: Array
    #: How much each constraint changes for a unit change in the objective.
    leverage: Array


def measure(
    problem: cp.Problem, duals: list[Dual], gp: bool, minimisers: Sequence[Minimiser]
) -> tuple[Residuals, Scales]:
    """Judge the variables' values with these duals. The values are overwritten.

    A geometric program is judged in its log-log form, to which CVXPY's duals belong.
    """
    constraints, variables = problem.constraints, problem.variables()
    centres = {v.id: _measured(cvxpy_internals.stored_value(v), gp) for v in variables}
    width = max(1.0, cones.largest(list(centres.values())))
    value, slacks = _objective(problem, gp), [_slack(c, gp) for c in constraints]
    violations = [
        cones.outside_cone(c, slack) for c, slack in zip(constraints, slacks, strict=True)
    ]
    attributes = [limit for variable in variables for limit in variable.domain]
    strays = [cones.outside_cone(limit, _slack(limit, False)) for limit in attributes]
    primal = float(np.max(violations + strays, initial=0))
    scales = _scales(problem, centres, width, value, slacks, gp)

    parts = [cones.dual_parts(c, dual) for c, dual in zip(constraints, duals, strict=True)]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts) or not (gp or problem.is_dcp()):
        return Residuals(primal), scales
    outside = [cones.outside_dual_cone(c, dual) for c, dual in zip(constraints, known, strict=True)]
    pairings = [_pairing(*each) for each in zip(constraints, known, slacks, strict=True)]
    complementarity = float(np.abs(cones.flat(pairings)).sum())
    allowed = TOLERANCE * scales.objective
    lagrangian = lagrangian_problem(problem, known, slacks, centres, width, gp)
    at_x = value - float(cones.flat(pairings).sum())
    stationarity = float(np.maximum(at_x - lowest(lagrangian, FINER * allowed, minimisers), 0))
    sizes = scales.constraints
    satisfied = bool(
        np.all(np.array(violations) <= TOLERANCE * sizes)
        and np.max(strays, initial=0) <= TOLERANCE * width
        and np.all(np.array(outside) * sizes <= allowed)
        and complementarity <= allowed
        and stationarity <= allowed
    )
    dual = float(np.max(outside, initial=0))
    return Residuals(primal, dual, complementarity, stationarity, satisfied), scales


def _measured(value: Matrix | None, gp: bool) -> Array:
    return np.log(cones.as_array(value)) if gp else cones.as_array(value)


def _objective(problem: cp.Problem, gp: bool) -> float:
    """The objective at the variables' values, as one to be minimised."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    return sign * float(_measured(problem.objective.expr.value, gp).real.item())


def _slack(constraint: cp.Constraint, gp: bool) -> list[Array]:
    if gp:
        left, right = (_measured(side.value, gp) for side in constraint.args)
        return [np.broadcast_to(right - left, constraint.shape)]
    return [cones.as_array(value_of(member)) for member in cones.members(constraint)]


def _pairing(constraint: cp.Constraint, dual: list[Array], slack: list[Array]) -> Array:
    """Dual times slack: for each row of an equality or inequality, and in all for a cone."""
    weights, values = cones.flat(dual), cones.flat(slack)
    if isinstance(constraint, cones.INEQUALITIES):
        weights = np.maximum(weights.real, 0)
    products = np.where((weights == 0) | np.isinf(values), 0, (weights.conj() * values).real)
    by_row = isinstance(constraint, cones.EQUALITIES + cones.INEQUALITIES)
    return products if by_row else products.sum(keepdims=True)


def _scales(
    problem: cp.Problem,
    centres: dict[int, Array],
    width: float,
    value: float,
    slacks: list[list[Array]],
    gp: bool,
) -> Scales:
    """See how much each function changes on the way to two points of the box."""
    if gp:
        ones = np.ones(len(slacks))
        return Scales(1.0, ones, ones)  # an error in a logarithm is a relative one
    sides = np.array(
        [cones.largest([cones.as_array(arg.value) for arg in c.args]) for c in problem.constraints]
    )
    rng, variables = np.random.default_rng(0), problem.variables()
    steps = {key: width * rng.uniform(-1, 1, centre.shape) for key, centre in centres.items()}
    changes, sizes = [], [[cones.largest(slack)] for slack in slacks]
    for sign in (1, -1):
        for variable in variables:
            variable.save_value(centres[variable.id] + sign * steps[variable.id])
        try:
            changes.append(abs(_objective(problem, gp) - value))
            for constraint, size in zip(problem.constraints, sizes, strict=True):
                size.append(cones.largest(_slack(constraint, gp)))
        except (ValueError, ArithmeticError, cp.SolverError):
            continue  # outside the domain of an atom that says so by raising
    spread = cones.largest([np.array(changes)])
    # Neither a large constant in the objective nor a steep one may loosen the tolerance.
    objective = max(min(abs(value), spread or math.inf), LEAST_SCALE * min(spread or 1.0, 1.0))
    # A constraint that grows like an exponential would otherwise look huge, and so always met.
    ranges = np.array([float(np.median(size)) or 1.0 for size in sizes])
    # The box of a far-off point is too wide to be the scale, unless the sides are both 0.
    own = np.where(sides > TOLERANCE * ranges, np.minimum(sides, ranges), ranges)
    return Scales(objective, own, ranges / (spread or 1.0))
