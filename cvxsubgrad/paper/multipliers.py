"""The paper's multipliers over the window k(N) <= k < N, whose start moves as the run goes on."""

from array import array

import numpy as np

from cvxsubgrad.certify.bundle import OBJECTIVE
from cvxsubgrad.linear.arrays import Array


class MultiplierLog:
    """i_k and lambda_k of every step of a switching method."""

    def __init__(self) -> None:
        self._rows, self._weights = array("q"), array("d")

    def add(self, row: int, weight: float) -> None:
        """Record the next step."""
        self._rows.append(row)
        self._weights.append(weight)

    def estimates(self, first: int, end: int, count: int) -> Array | None:
        """Return sigma_i / sigma_0 over `first <= k < end`, for `count` rows, if it exists."""
        rows, weights = np.array(self._rows[first:end]), np.array(self._weights[first:end])
        sigma = np.bincount(rows - OBJECTIVE, weights, count + 1)
        return sigma[1:] / sigma[0] if sigma[0] > 0 else None
