"""Lagrange multipliers, as the methods hold them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cvxsubgrad.linear.arrays import Array, Matrix


def _none() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class Multipliers:
    """Multipliers of everything but the bounds on x, which follow from a certificate's slope."""

    #: Rows of the functional constraints, which may repeat, and the weight of each.
    rows: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    weights: Array = field(default_factory=_none)
    #: Where each row was linearised. A cone needs this to turn its weight into a dual vector.
    points: Sequence[Array] = ()
    #: The slope of each row, if the method kept it.
    slopes: Matrix | None = None
    #: One for each row of Q's inequalities and equalities; empty stands for all zero.
    inequalities: Array = field(default_factory=_none)
    equalities: Array = field(default_factory=_none)
    #: Gives the duals of Q's curved constraints, by id.
    curved: Callable[[], dict[int, Array]] = dict
    #: After presolve: gives the slopes of the cuts in the perturbations of the user's rows.
    sensitivity: Callable[[], Array | float] = float
    #: By a part's first row: slopes in its cones' entries that are not those at `points`.
    cone_slopes: dict[int, Array] = field(default_factory=dict)
