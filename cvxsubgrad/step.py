"""The record of one iteration of a method in the paper's terms."""

from typing import NamedTuple

from cvxsubgrad.linear.arrays import Array


class Step(NamedTuple):
    """What a method yields for iteration k."""

    #: x_{k+1}.
    x: Array
    #: i_k: 0 for a step on the objective, and otherwise the functional row, counted from 1.
    i: int
    #: lambda_k, the weight of that function's subgradient in the multipliers sigma_i.
    lam: float
    #: The step bound h_k.
    h: float
    #: Where the subgradient was taken, if not at x_k.
    y: Array | None = None
