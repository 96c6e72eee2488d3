"""What one iteration of a method reports."""

import math
from typing import NamedTuple

import numpy as np

from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.graph.affine import STEEPEST_SLOPE
from cvxsubgrad.graph.tape import Evaluation
from cvxsubgrad.linear.arrays import Array, Matrix, dense
from cvxsubgrad.paper.subproblems.operations import Subproblems

#: The paper's i_k = 0, since rows of the constraints are counted from 0 here.
OBJECTIVE = -1
_ONE = np.ones(1)


class Cut(NamedTuple):
    """The linearisation `value + slope @ (x - point)` of a function, and its weight lambda_k."""

    row: int
    weight: float
    point: Array
    value: float
    slope: Array
    #: The dual norm of the slope.
    norm: float


class Step(NamedTuple):
    """x_{k+1}, and the cuts that led to it."""

    x: Array
    cuts: tuple[Cut, ...]
    #: The f_i at the point of the objective's cut, if known; for the composite method, at x_{k+1}.
    f: Evaluation | None = None


def sized_step(
    subproblems: Subproblems, evaluation: Evaluation, row: int, h: float
) -> tuple[Array, Cut]:
    """Return T(lambda) for one function, where phi(lambda) = h^2 / 2, and its cut."""
    g = evaluation.gradient(_ONE) if row == OBJECTIVE else evaluation.row(row)
    value = float(evaluation.values[row])
    if not (math.isfinite(value) and g @ g < STEEPEST_SLOPE**2):
        raise no_subgradient()
    stepsize, point, norm = subproblems.sized_step(evaluation.x, g, h)
    return point, Cut(row, stepsize, evaluation.x, value, g, norm)


def projection(
    subproblems: Subproblems, x: Array, values: Array, slopes: Matrix, level: float
) -> tuple[Array, tuple[Cut, ...]]:
    """Return T-hat for these pieces and this level, and the cuts of the pieces that it rests on."""
    if not values.max() < math.inf:
        raise no_subgradient()
    point, multipliers = subproblems.project(x, values - level, slopes)
    used = multipliers.nonzero()[0]
    if not len(used):
        return point, ()
    rows = dense(slopes[used])
    columns = zip(used.tolist(), multipliers[used].tolist(), values[used].tolist(), strict=True)
    norms = subproblems.prox.dual_norm(rows).tolist()
    return point, tuple(
        Cut(row, weight, x, value, slope, norm)
        for (row, weight, value), slope, norm in zip(columns, rows, norms, strict=True)
    )


def no_subgradient() -> SubproblemError:
    """The paper assumes bounded subgradients on Q; the edge of a domain has none."""
    return SubproblemError(
        "an iterate lies on or beyond the edge of a function's domain, where it has no "
        "subgradient; keep Q inside the domain, or use algorithm='level'"
    )
