"""T-hat(lambda) with backtracking and momentum, for a smooth f0 and a weighted l1 term on a box.

The step is the paper's (section 3); the momentum is Nesterov's of 1983, restarted when it points
uphill. With many variables this needs far fewer passes than it takes cuts to enclose the optimum.
"""

import math
from collections.abc import Generator

import numpy as np

from cvxsubgrad.arrays import Array
from cvxsubgrad.geometry.certificate import Certificate, Multipliers
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.geometry.separable import WeightedL1
from cvxsubgrad.methods.ledger import NOISE, Ledger
from cvxsubgrad.methods.scaling import estimate_metric, objective_scale
from cvxsubgrad.model.model import Model

#: Lambda grows by the first factor at every step, and shrinks by the second when it overshoots.
GROWTH, SHRINKAGE = 1.1, 2.5
#: So many shrinkages in one step mean that f0 is not finite and smooth here.
MOST_SHRINKAGES = 80
#: Below this share of the value, differences of values are rounding, and slopes are used instead.
RESOLUTION = 1e-11
_ONE = np.ones(1)


def accelerated_steps(
    model: Model,
    psi: WeightedL1,
    ledger: Ledger,
    start: Array,
    metric: Metric | None,
    patience: int,
) -> Generator[Array, None, None]:
    """Yield each new point; end when the steps have not halved in `patience` iterations."""
    box, f0 = model.simple_set, model.objective
    x = y = box.clip(start)
    at_y = f0(y)
    gradient = at_y.gradient(_ONE)
    scale = objective_scale(at_y, gradient)
    natural = estimate_metric(model, at_y, None, gradient, scale, full=False)
    ledger.lengths, ledger.polishing = natural.units * math.sqrt(scale), False
    inverse = (metric or natural).units ** 2
    stepsize, momentum, record, since_record = 1.0, 1.0, math.inf, 0
    while since_record <= patience:
        value = float(at_y.values[0])
        for certificate in _certificates(model, psi, y, value, gradient):
            ledger.offer_certificate(certificate, model)
        for _ in range(MOST_SHRINKAGES):
            new = box.clip(psi.prox(y - stepsize * inverse * gradient, stepsize * inverse))
            at_new, move = f0(new), new - y
            allowed = move @ (move / inverse) / (2 * stepsize)
            curvature = at_new.values[0] - value - gradient @ move
            if allowed < RESOLUTION * abs(value):
                curvature = (at_new.gradient(_ONE) - gradient) @ move / 2
            if curvature <= allowed:
                break
            stepsize /= SHRINKAGE
        else:
            return
        terms = float(np.abs(gradient) @ np.abs(new))
        ledger.offer_point(model.assess(new, at_new.values[0] + psi(new), None, 0.0, terms))
        yield new
        if not move.any():
            return
        residual = math.sqrt(allowed / stepsize)
        record, since_record = (
            (residual, 0) if residual < record / 2 else (record, since_record + 1)
        )
        momentum = 1.0 if move @ ((new - x) / inverse) < 0 else momentum
        following = (1 + math.sqrt(1 + 4 * momentum**2 / GROWTH)) / 2
        x, y = new, box.clip(new + (momentum - 1) / following * (new - x))
        at_y = at_new if momentum == 1 else f0(y)
        gradient, momentum, stepsize = at_y.gradient(_ONE), following, stepsize * GROWTH


def _certificates(
    model: Model, psi: WeightedL1, y: Array, value: float, gradient: Array
) -> list[Certificate]:
    """The tangent of f0, with the tangent of psi that best cancels it.

    If f0 >= 0, any share of its tangent is a minorant too, and psi may cancel a smaller one fully.
    """
    box, shares = model.simple_set, [1.0]
    if model.nonnegative:
        endless = np.where(gradient > 0, box.lower == -np.inf, box.upper == np.inf)
        covered = np.min(
            psi.weights / np.abs(gradient), where=endless & (gradient != 0), initial=1.0
        )
        shares += [float(covered)] if covered < 1 else []
    held = ((y == box.lower) | (y == box.upper)) & (y != psi.centers)
    certificates = []
    for share in shares:
        slopes = np.clip(-share * gradient, -psi.weights, psi.weights)
        slopes = np.where(held, psi.weights * np.sign(y - psi.centers), slopes)
        lowest = share * value + psi.offset + slopes @ (y - psi.centers)
        slope, rounding = share * gradient + slopes, NOISE * psi.weights
        certificates.append(Certificate(box, y, float(lowest), slope, rounding, Multipliers()))
    return certificates
