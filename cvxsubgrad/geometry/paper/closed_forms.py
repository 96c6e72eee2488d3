"""T(lambda) by formula, and T-hat for one linear piece by a search along it."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import optimize

from cvxsubgrad.arrays import Array
from cvxsubgrad.geometry.paper.engine import EmptySet, Engine, Projected
from cvxsubgrad.geometry.paper.prox_functions import Entropy, ProxFunction
from cvxsubgrad.geometry.paper.region import Region
from cvxsubgrad.geometry.separable import WeightedL1

#: Maps x and a shift, or a matrix with a shift in each row, to the prox step.
Formula: TypeAlias = Callable[[Array, Array], Array]

#: The multiplier first grows by secant steps, which are exact on a linear stretch, and then by at
#: least this factor. Past the last growth no multiplier will do.
SECANT_STEPS, GROWTH, GROWTHS = 3, 4.0, 60
#: A secant through a nearly flat stretch may not lead further than this factor.
LONGEST_SECANT = 1e3


def formula_for(region: Region, prox: ProxFunction) -> Formula | None:
    """Return the formula for this Q and prox-function, if there is one."""
    q, simplices, ball = region.simple_set, region.simplices, region.ball

    def levelled(shift: Array) -> Array:
        """A constant on a simplex changes no step, and a large one would swamp x."""
        least = simplices.spread(simplices.reduce(np.minimum, shift))
        return shift - (least if simplices.cover_everything else least * in_a_simplex)

    in_a_simplex = np.isin(np.arange(len(q.lower)), simplices.members)
    if isinstance(prox, Entropy):
        if simplices.are_all_of_q:
            return lambda x, shift: prox.normalised(x * np.exp(-levelled(shift)))
    elif q.is_box and np.isinf(q.lower).all() and np.isinf(q.upper).all():
        return lambda x, shift: x - prox.solve(shift)
    elif q.is_box and prox.is_diagonal:
        return lambda x, shift: q.clip(x - prox.solve(shift))
    elif ball is not None and prox.is_round:
        return lambda x, shift: ball.project(q.clip(x - prox.solve(shift)))
    elif simplices.are_all_of_q and prox.is_round:
        return lambda x, shift: simplices.project(x - prox.solve(levelled(shift)), q.clip)
    return None


class ClosedForms(Engine):
    """Hands a projection on several pieces to `general`."""

    accuracy = 8 * float(np.finfo(float).eps)

    def __init__(self, formula: Formula, prox: ProxFunction, general: Engine) -> None:
        self._formula, self._prox, self._general = formula, prox, general

    def prox_step(self, x: Array, shift: Array) -> Array:
        return self._formula(x, shift)

    def project(self, x: Array, values: Array, slopes: Array) -> Projected:
        if len(values) > 1:
            return self._general.project(x, values, slopes)
        value, g = float(values[0]), slopes[0]
        start, noise = self._excess(x, value, g, x), self._noise(x, value, g)
        points = {}

        def excess(stepsize: float) -> float:
            points[stepsize] = point = self._along(x, g, stepsize)
            found = self._excess(x, value, g, point)
            return found if abs(found) > noise else 0.0

        stepsize = _root(excess, start, start / (float(self._prox.dual_norm(g)) ** 2 or 1.0))
        return Projected(points[stepsize], np.array([stepsize]))

    def _along(self, x: Array, g: Array, stepsize: float) -> Array:
        """By Lemma 5 the projection is T-hat(lambda), with lambda its multiplier."""
        return self._formula(x, stepsize * g)

    def _excess(self, x: Array, value: float, g: Array, point: Array) -> float:
        return value + float(g @ (point - x))

    def _noise(self, x: Array, value: float, g: Array) -> float:
        return self.accuracy * (abs(value) + float(np.abs(g) @ np.abs(x)))


class ClosedFormsWithL1(ClosedForms):
    """A box, a diagonal B and a weighted l1 norm as psi: shrink, then clip."""

    def __init__(
        self, formula: Formula, prox: ProxFunction, general: Engine, psi: WeightedL1
    ) -> None:
        super().__init__(formula, prox, general)
        assert not isinstance(prox, Entropy)
        self._psi, self._diagonal = psi, prox.diagonal

    def _along(self, x: Array, g: Array, stepsize: float) -> Array:
        stepsizes = stepsize / self._diagonal
        return self._formula(self._psi.prox(x - stepsizes * g, stepsizes), np.zeros(len(x)))

    def _excess(self, x: Array, value: float, g: Array, point: Array) -> float:
        return super()._excess(x, value, g, point) + self._psi(point)


def _root(excess: Callable[[float], float], at_zero: float, guess: float) -> float:
    """Return a stepsize, among those tried, at which a falling function reaches 0."""
    low, above = 0.0, at_zero
    for growth in range(GROWTHS):
        found = excess(guess)
        if found == 0:
            return guess
        if found < 0:
            tiny = np.finfo(float).tiny
            return float(optimize.brentq(excess, low, guess, xtol=tiny, maxiter=500, disp=False))
        secant = guess + found * (guess - low) / (above - found) if above > found else np.inf
        least = guess * (GROWTH if growth >= SECANT_STEPS else 1)
        low, above, guess = guess, found, min(max(secant, least), LONGEST_SECANT * guess)
    raise EmptySet
