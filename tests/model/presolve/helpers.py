"""Random models, each written once with helper variables and once without."""

import cvxpy as cp
import numpy as np


class Writer:
    """Draws the data and the spelling. The draws do not depend on `natural`."""

    def __init__(self, seed, natural=False):
        self.rng, self.natural = np.random.default_rng(seed), natural
        self.rows = int(self.rng.choice([40, 90, 90, 550]))
        self.shape = self.pick([(self.rows,), (self.rows, 1)])
        self.x = cp.Variable((4, *self.shape[1:]))
        self.constraints = []

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def loss(self, convex=False):
        A = self.rng.standard_t(5, (self.rows, 4))
        if self.rng.random() < 0.3:
            A = np.round(A)  # ties and duplicate rows
        loss = A @ self.x - np.round(self.rng.normal(size=self.shape), 1)
        return (
            self.pick([loss, loss, cp.abs(loss) - 1, cp.square(loss) / 4 - 1]) if convex else loss
        )

    def helper(self, signed=False, rows=None):
        """A variable, its negative, or a slice of a larger one."""
        shape = (rows or self.rows, *self.shape[1:])
        way, attribute = self.rng.integers(3), signed and self.rng.random() < 0.5
        if way == 0:
            own = cp.Variable(shape, nonneg=attribute)
        elif way == 1:
            own = -cp.Variable(shape, nonpos=attribute)
        else:
            whole = cp.Variable((shape[0] + 1, *shape[1:]), nonneg=attribute)
            own = whole[1:]
            self.define(whole[0] == 1)
        if signed and not attribute:
            self.at_least(own, 0)
        return own

    def define(self, constraint):
        self.constraints += [] if self.natural else [constraint]

    def at_least(self, high, low):
        factor, way = self.pick([1, 1, 1000, 0.01]), self.rng.integers(3)
        if way == 0:
            self.define(high * factor >= low * factor)
        elif way == 1:
            self.define(factor * (low - high) <= 0)
        else:
            self.define(cp.NonNeg(factor * high - factor * low))

    def either(self, natural, helper):
        return natural if self.natural else helper


def positive_part(w):
    loss, v = w.loss(convex=True), w.helper(signed=True)
    w.at_least(v, loss)
    return w.either(cp.pos(loss), v), True


def absolute_value(w):
    loss, v = w.loss(), w.helper()
    w.at_least(v, loss)
    w.at_least(v, -loss)
    return w.either(cp.abs(loss), v), False


def largest_of_three(w):
    losses, v = [w.loss(), w.loss(), w.loss(convex=True)], w.helper()
    for loss in losses:
        w.at_least(v, loss)
    return w.either(cp.maximum(*losses), v), False


def split_in_two(w):
    loss, above, below = w.loss(), w.helper(signed=True), w.helper(signed=True)
    w.define(loss == above - below)
    if w.rng.random() < 0.5:
        return w.either(cp.pos(loss), above), True
    return w.either(0.8 * cp.pos(loss) + 0.2 * cp.neg(loss), 0.8 * above + 0.2 * below), False


def named(w):
    loss, y = w.loss(), w.helper()
    w.define(3 * y == 3 * loss)
    return cp.abs(w.either(loss, y)), True


def drawdown(w):
    loss, u = w.loss() - 0.5, w.helper(rows=w.rows + 1)
    w.define(u[0] == 0)
    w.at_least(u[1:], u[:-1] + loss)
    w.at_least(u[1:], 0)
    gains = cp.hstack([np.zeros(1), cp.cumsum(-cp.vec(loss, order="F"))])
    falls = cp.reshape((cp.cummax(gains) - gains)[1:], w.shape, order="F")
    return w.either(falls, u[1:]), False


def exponential(w):
    loss, v = w.loss() / 4, w.helper()
    w.define(cp.ExpCone(loss, 2 * np.ones(w.shape), v))
    return w.either(2 * cp.exp(loss / 2), v), False


def logarithm(w):
    loss, v = w.loss(), w.helper()
    w.define(cp.ExpCone(-v, np.ones(w.shape), 2 - loss / 3))
    return w.either(-cp.log(2 - loss / 3), v) + 10, False


def power(w):
    loss, v = w.loss(), w.helper()
    w.define(
        cp.PowCone3D(
            *[cp.vec(e, order="F") for e in (v, cp.Constant(np.ones(w.shape)), loss)], 2 / 3
        )
    )
    return w.either(cp.power(cp.abs(loss), 1.5), v), False


def row_by_row(w):
    loss = cp.vec(w.loss(), order="F")[:30]
    own = [cp.Variable() for _ in range(30)]
    for row, v in enumerate(own):
        w.define(v >= loss[row])
        w.define(v >= 0)
    w.rows, w.shape = 30, (30, *w.shape[1:])
    return cp.reshape(w.either(cp.pos(loss), cp.hstack(own)), w.shape, order="F"), True


def mean(w, v):
    return cp.sum(v) / w.rows


def weighted(w, v):
    return cp.sum(cp.multiply(w.rng.uniform(0, 2, w.shape) / w.rows, v))


def worst(w, v):
    return cp.max(v)


def tail(w, v):
    level, excess = cp.Variable(), w.helper(signed=True)
    w.at_least(excess, v - level)
    return level + cp.sum(w.either(cp.pos(v - level), excess)) / (0.2 * w.rows)


def entropic(w, v):
    level, heat, mass = cp.Variable(), cp.Variable(nonneg=True), w.helper()
    if not v.is_affine() or w.natural:
        return mean(w, v)
    w.define(cp.ExpCone(v - level, heat * np.ones(w.shape), mass))
    w.define(10 * cp.sum(mass) <= 10 * heat)
    return level - np.log(0.2 * w.rows) * heat


def squares(w, v):
    return cp.sum_squares(v) / w.rows


def length(w, v):
    return cp.norm(v, "fro") / w.rows**0.5


DEFINITIONS = [positive_part, absolute_value, largest_of_three, split_in_two, named, drawdown]
DEFINITIONS += [exponential, logarithm, power, row_by_row]
USES, USES_IF_SIGNED = [mean, weighted, worst, tail], [squares, length]


def model(seed, natural=False, definition=None, use=None):
    """A measure of the helpers is minimised, or limited, or serves in both ways."""
    w = Writer(seed, natural)
    v, signed = (definition or w.pick(DEFINITIONS))(w)
    risk = (use or w.pick(USES + USES_IF_SIGNED * signed))(w, v)
    gain, role = cp.sum(cp.multiply(w.rng.normal(size=w.x.shape), w.x)), w.rng.integers(3)
    limits = w.pick(
        [[cp.abs(w.x) <= 5], [cp.sum(w.x) == 0.5, w.x >= -1], [cp.norm(w.x, "fro") <= 2]]
    )
    if role == 0:
        return cp.Problem(cp.Minimize(risk + 1), limits + w.constraints)
    objective = cp.Maximize(gain + 20 - (mean(w, v) if role == 2 else 0))
    return cp.Problem(objective, [risk <= 12, *limits, *w.constraints])
