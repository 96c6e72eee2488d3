"""Subgradients of many rows of an oracle, kept if they never change."""

import numpy as np

from cvxsubgrad.arrays import Array, Matrix, dense
from cvxsubgrad.methods.paper.step import no_subgradient
from cvxsubgrad.oracles.tape import STEEPEST_SLOPE, Evaluation, Oracle

#: The slopes of affine rows are kept as a dense matrix up to this many entries (160 MB).
LARGEST_KEPT = 20_000_000


class Slopes:
    """Differentiates the rows of one oracle."""

    def __init__(self, oracle: Oracle) -> None:
        self._small = oracle.size * oracle.variable.size <= LARGEST_KEPT
        self._constant = oracle.linear
        self._kept: Matrix | None = None

    def of_all(self, evaluation: Evaluation) -> Matrix:
        """Return the slopes of every row, dense or sparse."""
        if self._kept is not None:
            return self._kept
        slopes = _checked(evaluation.rows(np.arange(len(evaluation.values))))
        slopes = dense(slopes) if self._small else slopes
        self._kept = slopes if self._constant else None
        return slopes

    def of(self, evaluation: Evaluation, rows: Array) -> Array:
        """Return the slopes of these rows, dense."""
        if self._constant and self._small:
            return np.asarray(self.of_all(evaluation)[rows])
        return dense(_checked(evaluation.rows(rows)))


def _checked(slopes: Matrix) -> Matrix:
    if not abs(slopes).max() < STEEPEST_SLOPE:
        raise no_subgradient()
    return slopes
