"""Changes the curvature of those atoms on which Newton's own steps do badly.

Each entry remembers where the last step would have sent it, even if that step was cut short. If its
parabola is no guide that far, it is stiffened, so that the next step does not repeat the mistake.
Near a solution the steps are short, and the true curvature is left.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxsubgrad.graph.atoms.elementwise import exponent_of
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.linear.arrays import Array

#: Beside an edge an entry keeps at least this share of its true curvature.
SOFTEST = 0.3


class BesideEdge:
    """For a slope like z^-steepness. The predicted slope enters, as in a primal-dual method."""

    def __init__(self, steepness: float, place: int = 0) -> None:
        self._steepness, self._place = steepness, place
        self._expected: Array | None = None

    def bends(self, true: Array, weights: Array, at: Sequence[Array], slopes: Array) -> Array:
        """Return what stands for the `true` curvatures."""
        self._at = at[self._place]
        self._slopes = self._at**-self._steepness
        shares = 1.0 if self._expected is None else self._expected / self._slopes
        self._factors = np.fmax(shares, SOFTEST)
        return np.asarray(self._factors * true)

    def predict(self, moves: Sequence[Array | float]) -> None:
        """Note where these changes of the arguments would take the slopes."""
        rates = self._steepness * self._factors / self._at
        self._expected = self._slopes * (1 - rates * moves[self._place])


class AcrossZero:
    """For a function that flattens on both sides. An entry sent to 0 gets its chord's curvature.

    All start with that, so the first step is one of reweighted least squares.
    """

    def __init__(self, slope_at_zero: float = 0.0) -> None:
        self._slope_at_zero = slope_at_zero
        self._shares: Array | float = 1.0

    def bends(self, true: Array, weights: Array, at: Sequence[Array], slopes: Array) -> Array:
        """Return what stands for the `true` curvatures, which have these weights in them."""
        self._at = at[0]
        chords = weights * (slopes - self._slope_at_zero) / self._at
        return np.asarray(true + self._shares * np.fmax(chords - true, 0))

    def predict(self, moves: Sequence[Array | float]) -> None:
        """Note how much of the way to 0 these changes of the arguments go."""
        self._shares = np.fmin(np.fmin(moves[0] / self._at, 0) ** 2, 1)


def steering_for(node: Nonlinear) -> BesideEdge | AcrossZero | None:
    """Return a new one, if the node grows more slowly than a square."""
    atom = node.atom
    if isinstance(atom, cp.Power) and 1 != (p := exponent_of(atom)) < 2:
        return BesideEdge(1 - p) if p < 1 else AcrossZero()
    if isinstance(atom, cp.huber) or (isinstance(atom, cp.Pnorm) and 1 < atom.p < 2):
        return AcrossZero()
    if isinstance(atom, cp.logistic):
        return AcrossZero(slope_at_zero=0.5)
    if isinstance(atom, cp.kl_div | cp.rel_entr) and not node.inputs[0].reach:
        return BesideEdge(1.0, place=1)
    return BesideEdge(1.0) if isinstance(atom, cp.log) else None
