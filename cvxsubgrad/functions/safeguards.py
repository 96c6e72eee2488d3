"""Modified Hessians for the functions on which plain Newton steps overshoot.

Each entry remembers where the last Newton step would have sent it, even if that step was cut short.
If its quadratic model is no guide that far, its second derivative is raised, so that the next step
does not repeat the mistake. Near a solution the steps are short, and the true Hessian is left.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cvxsubgrad.linear.arrays import Array

#: Beside the edge of a domain, an entry keeps at least this share of its second derivative.
LEAST_SHARE = 0.3


class Safeguard(ABC):
    """Holds the state for one node, over one run."""

    @abstractmethod
    def modified(
        self, second: Array, weights: Array, arguments: Sequence[Array], gradient: Array
    ) -> Array:
        """Return what stands for the `second` derivatives, which have these weights in them."""

    @abstractmethod
    def predict(self, steps: Sequence[Array | float]) -> None:
        """Note the full Newton step in each argument."""


class PrimalDual(Safeguard):
    """For a derivative like z^-exponent at the distance z from an edge, as a barrier has.

    The derivative is treated as a dual variable y with a Newton step of its own, and the second
    derivative becomes y / z: the primal-dual scaling of an interior-point method.
    """

    def __init__(self, exponent: float, argument: int = 0, edge: float = 0.0) -> None:
        self._exponent, self._argument, self._edge = exponent, argument, edge
        self._dual: Array | None = None

    def modified(
        self, second: Array, weights: Array, arguments: Sequence[Array], gradient: Array
    ) -> Array:
        self._z = arguments[self._argument] - self._edge
        self._derivative = self._z**-self._exponent
        shares = 1.0 if self._dual is None else self._dual / self._derivative
        self._shares = np.fmax(shares, LEAST_SHARE)
        return np.asarray(self._shares * second)

    def predict(self, steps: Sequence[Array | float]) -> None:
        rates = self._exponent * self._shares / self._z
        self._dual = self._derivative * (1 - rates * steps[self._argument])


class Secant(Safeguard):
    """For a loss that flattens on both sides of 0. An entry sent to 0 gets (f'(z) - f'(0)) / z.

    That is the weight of iteratively reweighted least squares, with which all entries start.
    """

    def __init__(self, derivative_at_zero: float = 0.0) -> None:
        self._derivative_at_zero = derivative_at_zero
        self._shares: Array | float = 1.0

    def modified(
        self, second: Array, weights: Array, arguments: Sequence[Array], gradient: Array
    ) -> Array:
        self._z = arguments[0]
        secants = weights * (gradient - self._derivative_at_zero) / self._z
        return np.asarray(second + self._shares * np.fmax(secants - second, 0))

    def predict(self, steps: Sequence[Array | float]) -> None:
        """The share of the secant is the square of how much of the way to 0 the step goes."""
        self._shares = np.fmin(np.fmin(steps[0] / self._z, 0) ** 2, 1)
