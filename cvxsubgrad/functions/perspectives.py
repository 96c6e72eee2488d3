"""The functions whose epigraphs are cones. Presolve puts them in place of those cones."""

import numpy as np

from cvxsubgrad.functions.base import (
    Evaluated,
    Evaluation,
    Function,
    Square,
    by_group,
    perspective_hessian,
)
from cvxsubgrad.linear.arrays import Array

#: Below this the derivative of b exp(a / b) in b is 0, and computing it would give NaN.
LOWEST_EXPONENT = -800.0


class Perspective(Function):
    """b f(a / b), for b >= 0. Further arguments are constants."""

    smooth = steep = has_hessian = True
    conic = False
    positive = (1,)


class ExponentialPerspective(Perspective):
    """b exp(a / b)."""

    name = "exponential"

    def evaluate(self, *arguments: Array) -> Evaluated:
        a, b = arguments
        ratio = np.where(b > 0, np.maximum(a / b, LOWEST_EXPONENT), LOWEST_EXPONENT)
        growth = np.where((b > 0) | (a <= 0), np.exp(ratio), np.inf)
        return np.where(b > 0, b * growth, growth), growth, growth * (1 - ratio)

    def hessian(self, weights: Array, at: Evaluation) -> list[Square]:
        a, b = at.arguments
        return perspective_hessian(weights * at.gradients[0] / b, a, b)


class PowerPerspective(Perspective):
    """|a|^p / b^(p - 1)."""

    name = "power"

    def evaluate(self, *arguments: Array) -> Evaluated:
        a, b, p = arguments
        ratio = np.where(a != 0, np.abs(a) / np.maximum(b, 0), 0)
        rate = ratio ** (p - 1)
        return np.abs(a) * rate, p * rate * np.sign(a), (1 - p) * rate * ratio, None

    def hessian(self, weights: Array, at: Evaluation) -> list[Square]:
        a, b, p = at.arguments
        second = np.where(a != 0, (p - 1) * at.gradients[0] / a, 0)
        return perspective_hessian(weights * second, a, b)


class SoftMaximum(Perspective):
    """b (1 + log_sum_exp(a / b + logs)) of one group, where all entries of b are one temperature.

    It is the largest sum(p (a + b (1 + logs - log p))) over the simplex, which also defines it
    for b <= 0. The derivative in each entry of b is that entry's term.
    """

    name = "soft_maximum"
    steep = False

    def evaluate(self, *arguments: Array) -> Evaluated:
        a, b, logs = arguments
        temperature = float(b[0, 0])
        if temperature > 0:
            exponents = np.maximum((a - a.max()) / temperature + logs, LOWEST_EXPONENT)
        else:
            highest = np.arange(a.size) == (a + temperature * logs).argmax()
            exponents = np.where(highest, 0, LOWEST_EXPONENT)
        exponents = (exponents - exponents.max()).reshape(a.shape)
        shares = np.exp(exponents)
        total = shares.sum()
        shares /= total
        by_b = shares * (1 + logs - exponents + np.log(total))
        return np.vecdot(shares, a) + temperature * by_b.sum(), shares, by_b, None

    def hessian(self, weights: Array, at: Evaluation) -> list[Square]:
        a, temperature, shares = at.arguments[0], at.arguments[1][0, 0], at.gradients[0]
        by_b, weights = (np.vecdot(shares, a) - a) / temperature, weights / temperature
        return [
            Square([1.0, by_b.ravel(), None], (weights * shares).ravel()),
            Square([by_group(shares), None, None], -weights),
        ]
