"""T(lambda) by formula, and T-hat by a search for the multipliers that lead to it."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import optimize

from cvxsubgrad.geometry.separable import WeightedL1
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.subproblems.dual_newton import project_by_newton
from cvxsubgrad.paper.subproblems.engine import EmptySet, Engine, Projected
from cvxsubgrad.paper.subproblems.expression_prox import ExpressionProx
from cvxsubgrad.paper.subproblems.prox_functions import Entropy, ProxFunction, Quadratic
from cvxsubgrad.paper.subproblems.region import Region

#: Maps x and a shift, or a matrix with a shift in each row, to the prox step.
Formula: TypeAlias = Callable[[Array, Array], Array]

#: The multiplier first grows by secant steps, which are exact on a linear stretch, and then by at
#: least this factor. Past the last growth no multiplier will do.
SECANT_STEPS, GROWTH, GROWTHS = 3, 4.0, 60
#: A secant through a nearly flat stretch may not lead further than this factor.
LONGEST_SECANT = 1e3
#: The projection leaves at most this share of the piece's violation, apart from rounding.
ROOT_ACCURACY = 1e-12


def formula_for(region: Region, prox: ProxFunction) -> Formula | None:
    """Return the formula for this Q and prox-function, if there is one."""
    q, simplices, ball = region.simple_set, region.simplices, region.ball

    if isinstance(prox, ExpressionProx):
        return None
    if isinstance(prox, Entropy):
        if simplices.are_all_of_q:
            return lambda x, shift: prox.normalised(x * np.exp(simplices.least(shift) - shift))
    elif q.is_box and np.isinf(q.lower).all() and np.isinf(q.upper).all():
        return lambda x, shift: x - prox.solve(shift)
    elif q.is_box and prox.is_diagonal:
        return lambda x, shift: q.clip(x - prox.solve(shift))
    elif ball is not None and prox.is_round:
        return lambda x, shift: ball.project(q.clip(x - prox.solve(shift)))
    elif simplices.are_all_of_q and prox.is_round:
        return lambda x, shift: simplices.project(
            x - prox.solve(shift - simplices.least(shift)), q.clip
        )
    return None


class ClosedForms(Engine):
    """A projection on several pieces goes to Newton's method if `newton`, and else to `general`."""

    accuracy = 8 * float(np.finfo(float).eps)

    def __init__(
        self, formula: Formula, prox: ProxFunction, general: Engine, newton: bool = True
    ) -> None:
        self._formula, self._prox, self._general, self._newton = formula, prox, general, newton

    def prox_step(self, x: Array, shift: Array, length: float) -> Array:
        return self._formula(x, shift)

    def project(self, x: Array, values: Array, slopes: Array) -> Projected:
        if len(values) > 1:
            found = None
            if self._newton:
                found = project_by_newton(self._along, self._psi, self._prox, x, values, slopes)
            return found or self._general.project(x, values, slopes)
        value, g = float(values[0]), slopes[0]
        start = float(value + self._psi(x))
        noise = ROOT_ACCURACY * start + self.accuracy * (abs(value) + float(np.abs(g) @ np.abs(x)))
        tried = {0.0: (x, start)}

        def excess(stepsize: float) -> float:
            if stepsize not in tried:
                point = self._along(x, stepsize * g, stepsize)
                found = value + float(g @ (point - x)) + float(self._psi(point))
                tried[stepsize] = point, found if abs(found) > noise else 0.0
            return tried[stepsize][1]

        stepsize = _root(excess, start, start / (float(self._prox.dual_norm(g)) ** 2 or 1.0))
        return Projected(tried[stepsize][0], np.array([stepsize]))

    def _along(self, x: Array, shift: Array, weight: Array | float) -> Array:
        """Minimise `shift @ T + weight * psi(T) + beta(x, T)`. By Lemma 5, T-hat is such a T."""
        return self._formula(x, shift)

    def _psi(self, points: Array) -> Array | float:
        return 0.0


class ClosedFormsWithL1(ClosedForms):
    """A box, a diagonal B and a weighted l1 norm as psi: shrink, then clip."""

    def __init__(
        self, formula: Formula, prox: ProxFunction, general: Engine, psi: WeightedL1
    ) -> None:
        super().__init__(formula, prox, general)
        assert isinstance(prox, Quadratic)
        self._l1, self._diagonal = psi, prox.diagonal

    def _along(self, x: Array, shift: Array, weight: Array | float) -> Array:
        shrunk = self._l1.prox(x - shift / self._diagonal, weight / self._diagonal)
        return self._formula(shrunk, np.zeros(len(x)))

    def _psi(self, points: Array) -> Array | float:
        return np.asarray(self._l1.offset + np.abs(points - self._l1.centers) @ self._l1.weights)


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
