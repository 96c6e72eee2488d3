"""Measures how far a point is from meeting the constraints, each on its own scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxsubgrad.arrays import Array, Matrix, top
from cvxsubgrad.oracles.tape import STEEPEST_SLOPE

#: A row's scale is its constant and nonlinear terms, or this share of its linear ones if larger.
#: Linear terms count for little, since x - y <= 1 should not soften when x and y are large.
LINEAR_SHARE = 1e-3
#: Subgradients are taken of this many rows at a time, the most violated first.
ROWS_AT_ONCE = 16


@dataclass(frozen=True)
class Point:
    """A point within the bounds of Q, measured on the whole problem."""

    x: Array
    value: float
    #: The largest violation, in the constraints' own units and relative to their scales.
    violation: float
    excess: float
    #: The violated rows of the model's constraints, and by how much.
    rows: Array
    amounts: Array
    #: The size of the objective's linear terms, which sets its rounding error.
    terms: float = 0.0


def relative_excess(
    amounts: Array, sizes: Array, slopes: Callable[[Array], Matrix], x_sizes: Array, enough: float
) -> float:
    """Return the largest violation over scale; only whether it passes `enough` is exact."""
    ratios = np.where(np.isfinite(amounts), amounts / sizes, np.inf)
    doubtful = np.flatnonzero(ratios > enough)
    count = ROWS_AT_ONCE
    while len(doubtful):
        worst = top(amounts[doubtful], count)
        rows = doubtful[worst]
        linear = np.asarray(abs(slopes(rows)) @ x_sizes)
        linear = LINEAR_SHARE * np.where(linear < STEEPEST_SLOPE, linear, 0)
        ratios[rows] = np.fmin(ratios[rows], amounts[rows] / linear)
        if ratios[rows].max() > enough:
            return float(ratios[rows].max())
        doubtful, count = np.delete(doubtful, worst), min(4 * count, 64 * ROWS_AT_ONCE)
    return float(ratios.max(initial=0))
