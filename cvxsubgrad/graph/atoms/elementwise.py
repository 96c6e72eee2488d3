"""Atoms that act entry by entry.

Outside its domain a rule gives the value at the edge, with a slope that is infinite or else
belongs to a convex extension. The domain itself enters the model as constraints.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, cast

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from scipy import special

from cvxsubgrad.cvxpy_internals import value_of
from cvxsubgrad.graph.rules import Kinks, always, elementwise, nonnegative, rule
from cvxsubgrad.linear.arrays import Array, dense

#: A rational exponent this close to the one that was written is the same number.
SAME_EXPONENT = 1e-12


def absolute_kinks(slopes: Sequence[Array], x: Array) -> Kinks:
    """|x| is max(0, 2x) - x."""
    return Kinks(2 * x, (slopes[0].ravel() + 1) / 2, (2.0,))


def _extreme_kinks(sign: float, slopes: Sequence[Array], *arguments: Array) -> Kinks:
    """max(u, v) is v + max(0, u - v). Of more arguments the two highest count, times `sign`."""
    if len(arguments) == 2:
        return Kinks(sign * (arguments[0] - arguments[1]), slopes[0], (sign, -sign))
    heights, taken = sign * np.array(arguments), np.array(slopes)
    second = np.where(taken, -np.inf, heights).argmax(axis=0)
    factors = taken - 1.0 * (np.arange(len(arguments))[:, None] == second)
    margins = heights.max(axis=0) - np.take_along_axis(heights, second[None], axis=0)[0]
    return Kinks(margins, np.ones(len(margins)), tuple(sign * factors))


@rule(cp.abs, layout=elementwise, kinks=absolute_kinks)
def _abs(atom: Atom, x: Array) -> tuple[Array, ...]:
    return np.abs(x), np.sign(x)


def _extreme(value: Array, arguments: tuple[Array, ...]) -> tuple[Array, ...]:
    """Give the whole slope to the first argument that attains the value."""
    slopes = [arguments[0] == value]
    unclaimed = ~slopes[0]
    for argument in arguments[1:-1]:
        slopes.append(unclaimed & (argument == value))
        unclaimed = unclaimed & ~slopes[-1]
    return value, *slopes, unclaimed


@rule(cp.maximum, layout=elementwise, kinks=partial(_extreme_kinks, 1.0), monotone=True)
def _maximum(atom: Atom, *arguments: Array) -> tuple[Array, ...]:
    return _extreme(reduce(np.maximum, arguments), arguments)


@rule(cp.minimum, layout=elementwise, kinks=partial(_extreme_kinks, -1.0), monotone=True)
def _minimum(atom: Atom, *arguments: Array) -> tuple[Array, ...]:
    return _extreme(reduce(np.minimum, arguments), arguments)


@rule(cp.exp, layout=elementwise, smooth=always, steep=always)
def _exp(atom: Atom, x: Array) -> tuple[Array, ...]:
    value = np.exp(x)
    return value, value


@rule(cp.logistic, layout=elementwise, smooth=always)
def _logistic(atom: Atom, x: Array) -> tuple[Array, ...]:
    # In place, since on a long vector each temporary costs as much as the exponential.
    small = np.copysign(x, -1.0)
    total = 1 + np.exp(small, out=small)
    slope = np.maximum(small, x > 0)
    slope /= total
    # log1p takes thrice as long as log, to which the second term restores what the sum lost.
    value = np.log(total)
    small -= total - 1
    value += np.divide(small, total, out=small)
    value += np.maximum(x, 0, out=small)
    return value, slope


@rule(cp.huber, layout=elementwise, smooth=always)
def _huber(atom: cp.huber, x: Array) -> tuple[Array, ...]:
    limit = float(atom.M.value)
    clipped = np.clip(x, -limit, limit)
    return clipped * (2 * x - clipped), 2 * clipped


@rule(cp.log, layout=elementwise, smooth=always, steep=always, domain=nonnegative(0))
def _log(atom: Atom, x: Array) -> tuple[Array, ...]:
    x = np.maximum(x, 0)
    return np.log(x), 1 / x


@rule(cp.log1p, layout=elementwise, smooth=always, steep=always, domain=lambda a: [a.args[0] >= -1])
def _log1p(atom: Atom, x: Array) -> tuple[Array, ...]:
    x = np.maximum(x, -1)
    return np.log1p(x), 1 / (1 + x)


@rule(cp.entr, layout=elementwise, smooth=always, steep=always, domain=nonnegative(0))
def _entr(atom: Atom, x: Array) -> tuple[Array, ...]:
    x = np.maximum(x, 0)
    logarithm = np.log(x)
    return -x * np.maximum(logarithm, -np.finfo(float).max), -1 - logarithm


@rule(cp.xexp, layout=elementwise, smooth=always, steep=always, domain=nonnegative(0))
def _xexp(atom: Atom, x: Array) -> tuple[Array, ...]:
    inside = np.maximum(x, 0)
    growth = np.exp(inside)
    return x * growth, (1 + inside) * growth


def _needs_no_broadcast(atom: Atom) -> bool:
    """CVXPY's conic form of a divergence fails on arguments of different shapes."""
    return all(argument.shape in ((), atom.shape) for argument in atom.args)


_DIVERGENCE: dict[str, Any] = {"domain": nonnegative(0, 1), "conic": _needs_no_broadcast}


@rule(cp.rel_entr, layout=elementwise, smooth=always, steep=always, **_DIVERGENCE)
def _rel_entr(atom: Atom, x: Array, y: Array) -> tuple[Array, ...]:
    x, y = np.maximum(x, 0), np.maximum(y, 0)
    ratio = np.where(x > 0, x / y, 0)
    return special.rel_entr(x, y), np.log(ratio) + 1, -ratio


@rule(cp.kl_div, layout=elementwise, cancels=True, smooth=always, steep=always, **_DIVERGENCE)
def _kl_div(atom: Atom, x: Array, y: Array) -> tuple[Array, ...]:
    value, by_x, by_y = _rel_entr(atom, x, y)
    return value - np.maximum(x, 0) + y, by_x - 1, by_y + 1


def exponent_of(power: Atom) -> float:
    """The p of a power, which may be a Parameter."""
    return float(dense(value_of(cast(cp.Power, power).p)))


def exact_exponent(atom: Atom) -> bool:
    """Whether CVXPY's rational approximation of the atom's exponents is exact."""
    return bool(cast(cp.PowerApprox, atom).approx_error <= SAME_EXPONENT)


def is_total_power(atom: Atom) -> bool:
    """CVXPY defines x**p for negative x only when p is 0, 1, 2, 4, 8, ...

    With `approx=False` its conic form allows that for any even p. It still calls the power
    increasing, so under a convex argument the negative part counts as 0.
    """
    p = exponent_of(atom)
    if p > 0 and p % 2 == 0 and type(atom) is Power and atom.args[0].is_affine():
        return True
    return p == 0 or (p >= 1 and math.log2(p).is_integer())


@rule(
    Power,
    PowerApprox,
    layout=elementwise,
    smooth=always,
    steep=lambda atom: atom.p.value < 1,
    domain=lambda atom: [] if is_total_power(atom) else nonnegative(0)(atom),
    quadratic=lambda atom: atom.p.value == 2,
    conic=exact_exponent,
)
def _power(atom: cp.Power, x: Array) -> tuple[Array, ...]:
    p = exponent_of(atom)
    if p == 2:
        return x * x, 2 * x
    if p == 0:
        return np.ones_like(x), None  # type: ignore[return-value]
    if not is_total_power(atom):
        x = np.maximum(x, 0)
    return x**p, p * x ** (p - 1)
