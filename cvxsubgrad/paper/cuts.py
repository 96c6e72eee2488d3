"""The linearisations behind a step, which add up to the bound and the multipliers."""

from typing import NamedTuple

from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.graph.tape import Evaluation
from cvxsubgrad.linear.arrays import Array

#: The paper's i_k = 0, since rows of the constraints are counted from 0 here.
OBJECTIVE = -1


class Cut(NamedTuple):
    """The linearisation `value + slope @ (x - point)` of a function, and its weight lambda_k."""

    row: int
    weight: float
    point: Array
    value: float
    slope: Array
    #: The dual norm of the slope.
    norm: float


class Move(NamedTuple):
    """x_{k+1} in the model's own coordinates, and the cuts that led to it."""

    x: Array
    cuts: tuple[Cut, ...]
    #: The f_i at the point of the last cut, if the method has evaluated them there.
    f: Evaluation | None = None


class NoSubgradient(SubproblemError):
    """The paper assumes bounded subgradients on Q; the edge of a domain has none."""

    def __init__(self) -> None:
        super().__init__(
            "an iterate lies on or beyond the edge of a function's domain, where it has no "
            "subgradient; keep Q inside the domain, or use restarts=True or algorithm='level'"
        )
