"""Says whether two duals agree, and if not, whether both can be right."""

import math

import cvxpy as cp
import numpy as np

from cvxsubgrad.analysis import cones
from cvxsubgrad.analysis.cones import Dual
from cvxsubgrad.analysis.kkt import TOLERANCE, Residuals, Scales

AGREE, DIFFER, NOT_UNIQUE = "agree", "differ", "not unique"
NO_DUAL, CERTIFICATE = "no dual", "certificate"

#: Duals this close, relative to the larger, agree. An error of 1e-6 in the value allows 1e-3.
CLOSE = 1e-2
#: A difference is noise if it is this share both of the largest dual and, in its effect, of the
#: objective. An interior-point method leaves about 1e-4 on a constraint that is only just active.
NOISE = 1e-3
#: A difference that tilts the Lagrangian by less than this share of the objective's slope is
#: within the solvers' accuracy, and no evidence of a second dual solution.
SLIGHT = 1e-4
#: Were the duals unique, a difference d would leave a residual of about d^2. To rule that out,
#: the residuals must be this share of it or less.
FLAT = 1e-2


def differences(
    constraints: list[cp.Constraint], ours: list[Dual], theirs: list[Dual]
) -> list[list[float]]:
    """Return, for each constraint, the largest difference and the largest dual; NaN if no dual."""
    found = []
    for constraint, *duals in zip(constraints, ours, theirs, strict=True):
        one, other = (cones.dual_parts(constraint, dual) for dual in duals)
        if one is None or other is None:
            found.append([math.nan, math.nan])
        else:
            apart = np.abs(cones.flat(one) - cones.flat(other)).max(initial=0)
            found.append([float(apart), cones.largest(one + other)])
    return found


def verdicts(found: list[list[float]], scales: Scales, residuals: list[Residuals]) -> list[str]:
    """Judge each pair of `differences`, given both sides' residuals."""
    apart, size = np.reshape(found, (-1, 2)).T
    effect = apart * scales.constraints / scales.objective
    noise = (apart <= NOISE * cones.largest([size])) & (effect <= NOISE)
    agree = (apart <= CLOSE * size) | noise | (effect <= TOLERANCE)
    differ = ~agree & ~np.isnan(apart)
    if_unique = float((effect * apart / size)[differ].sum()) * scales.objective
    substantial = bool((apart * scales.leverage > SLIGHT)[differ].any())
    both_right = substantial and all(
        side.satisfied and side.stationarity + side.complementarity <= FLAT * if_unique
        for side in residuals
    )
    otherwise = NOT_UNIQUE if both_right else DIFFER
    return [AGREE if a else otherwise if d else NO_DUAL for a, d in zip(agree, differ, strict=True)]
