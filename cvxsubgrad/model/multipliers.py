"""Lagrange multipliers, as a certificate holds them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from cvxsubgrad.linear.arrays import Array, Matrix


class Multipliers(NamedTuple):
    """Multipliers of everything but the bounds on x, which follow from a certificate's slope."""

    #: Rows of the functional constraints, which may repeat, and the weight of each.
    rows: Array = np.zeros(0, dtype=int)
    weights: Array = np.zeros(0)
    #: Where each row was linearised. A cone needs this to turn its weight into a dual vector.
    points: Sequence[Array] = ()
    #: The slope of each row, if the method kept it.
    slopes: Matrix | None = None
    #: One for each row of Q's inequalities and equalities; empty stands for all zero.
    inequalities: Array = np.zeros(0)
    equalities: Array = np.zeros(0)
    #: Gives the duals of Q's curved constraints, by id.
    curved: Callable[[], dict[int, Array]] = dict
    #: After presolve: gives the slopes of the cuts in the perturbations of the user's rows.
    sensitivity: Callable[[], Array | float] = float
    #: By a part's first row: slopes in its cones' entries that are not those at `points`.
    cone_slopes: Mapping[int, Array] = MappingProxyType({})

    def joined(self, other: Multipliers) -> Multipliers:
        """Take each field from whichever of the two has set it."""
        fields = zip(self, other, Multipliers(), strict=True)
        return Multipliers._make(own if new is unset else new for own, new, unset in fields)
