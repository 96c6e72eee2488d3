"""Curvature as a primal-dual method has it, for the atoms on which Newton's own steps do badly.

Each entry remembers the slope that the last step predicted for it, even if that step was cut short.
Where the true slope differs, the entry's curvature is changed so that the next step does not repeat
the mistake (Chan, Golub and Mulet). At a solution the two slopes agree, and nothing is changed.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.oracles.atoms.elementwise import exponent_of
from cvxsubgrad.oracles.nodes import Nonlinear

#: Beside an edge an entry keeps at least this share of its true curvature.
SOFTEST = 0.3


class BesideEdge:
    """For a slope like z^-steepness. An entry that was sent over the edge stiffens at once."""

    def __init__(self, steepness: float, place: int = 0) -> None:
        self._steepness, self._place = steepness, place
        self._expected: Array | None = None

    def bends(self, true: Array, arguments: Sequence[Array], pulls: Array) -> Array:
        """Return what stands for the `true` curvatures."""
        self._at = arguments[self._place]
        self._slopes = self._at**-self._steepness
        shares = 1.0 if self._expected is None else self._expected / self._slopes
        self._factors = np.fmax(shares, SOFTEST)
        return np.asarray(self._factors * true)

    def predict(self, moves: Sequence[Array | float]) -> None:
        """Note where these changes of the arguments would take the slopes."""
        rates = self._steepness * self._factors / self._at
        self._expected = self._slopes * (1 - rates * moves[self._place])


class AcrossZero:
    """For an even function that flattens. An entry that was sent past 0 gets the chord's curvature.

    The first step is thus one of reweighted least squares.
    """

    def __init__(self) -> None:
        self._expected: Array | float = 0.0

    def bends(self, true: Array, arguments: Sequence[Array], pulls: Array) -> Array:
        """Return what stands for the `true` curvatures. `pulls` are the weighted slopes."""
        missed = np.fmin(np.fmax(1 - self._expected / pulls, 0), 2)
        self._pulls, self._bends = pulls, true + missed * np.fmax(pulls / arguments[0] - true, 0)
        return np.asarray(self._bends)

    def predict(self, moves: Sequence[Array | float]) -> None:
        """Note where these changes of the arguments would take the slopes."""
        self._expected = self._pulls + self._bends * moves[0]


def steering_for(node: Nonlinear) -> BesideEdge | AcrossZero | None:
    """Return a new one, if the node grows more slowly than a square."""
    atom = node.atom
    if isinstance(atom, cp.Power) and 1 != (p := exponent_of(atom)) < 2:
        return BesideEdge(1 - p) if p < 1 else AcrossZero()
    if isinstance(atom, cp.huber) or (isinstance(atom, cp.Pnorm) and 1 < atom.p < 2):
        return AcrossZero()
    if isinstance(atom, cp.kl_div | cp.rel_entr) and not node.inputs[0].reach:
        return BesideEdge(1.0, place=1)
    return BesideEdge(1.0) if isinstance(atom, cp.log) else None
