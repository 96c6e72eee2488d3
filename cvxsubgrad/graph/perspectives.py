"""Rules for the functions that cones describe row by row. Presolve puts them on the tape."""

import dataclasses

import cvxpy as cp
import numpy as np

from cvxsubgrad.graph import atoms  # noqa: F401  (registers the rules)
from cvxsubgrad.graph.rules import RULES, Rule, always, elementwise, never, whole
from cvxsubgrad.linear.arrays import Array

#: Below this the slope of b exp(a / b) in b is 0, and computing it would give NaN.
LOWEST_EXPONENT = -800.0


def _exponential(atom: None, a: Array, b: Array) -> tuple[Array, ...]:
    """b exp(a / b), for b >= 0."""
    ratio = np.where(b > 0, np.maximum(a / b, LOWEST_EXPONENT), LOWEST_EXPONENT)
    growth = np.where((b > 0) | (a <= 0), np.exp(ratio), np.inf)
    return np.where(b > 0, b * growth, growth), growth, growth * (1 - ratio)


def _power(atom: None, z: Array, y: Array, p: Array) -> tuple[Array | None, ...]:
    """|z|^p / y^(p - 1), for y >= 0."""
    ratio = np.where(z != 0, np.abs(z) / np.maximum(y, 0), 0)
    rate = ratio ** (p - 1)
    return np.abs(z) * rate, p * rate * np.sign(z), (1 - p) * rate * ratio, None


def _soft_maximum(atom: None, a: Array, b: Array, logs: Array) -> tuple[Array | None, ...]:
    """b (1 + log_sum_exp(a / b + logs)), where all entries of b are one number.

    It is the largest sum(p (a + b (1 + logs - log p))) over the simplex, which also defines it
    for b <= 0. The slope in each entry of b is that entry's term.
    """
    heat = float(b[0, 0])
    if heat > 0:
        exponents = np.maximum((a - a.max()) / heat + logs, LOWEST_EXPONENT)
    else:
        exponents = np.where(np.arange(a.size) == (a + heat * logs).argmax(), 0, LOWEST_EXPONENT)
    exponents = (exponents - exponents.max()).reshape(a.shape)
    shares = np.exp(exponents)
    total = shares.sum()
    shares /= total
    by_heat = shares * (1 + logs - exponents + np.log(total))
    return np.vecdot(shares, a) + heat * by_heat.sum(), shares, by_heat, None


RELATIVE_ENTROPY = dataclasses.replace(RULES[cp.rel_entr], conic=never)
EXPONENTIAL = Rule(_exponential, elementwise, smooth=always, steep=always, conic=never)
POWER = Rule(_power, elementwise, smooth=always, steep=always, conic=never)
SOFT_MAXIMUM = Rule(_soft_maximum, whole, smooth=always, conic=never)
