"""The linearisations behind a step, which add up to the bound and the multipliers."""

from typing import NamedTuple

from cvxsubgrad.graph.tangents import Tangent
from cvxsubgrad.graph.tape import Evaluation
from cvxsubgrad.linear.arrays import Array


class Cut(NamedTuple):
    """A tangent, and its weight lambda_k. Rows count from 0, so i_k = 0 is `OBJECTIVE`."""

    row: int
    weight: float
    tangent: Tangent
    #: The dual norm of the slope.
    norm: float

    @property
    def point(self) -> Array:
        """Where it was taken."""
        return self.tangent.point


class Move(NamedTuple):
    """x_{k+1} in the model's own coordinates, and the cuts that led to it."""

    x: Array
    cuts: tuple[Cut, ...]
    #: The f_i at the point of the last cut, if the method has evaluated them there.
    f: Evaluation | None = None
