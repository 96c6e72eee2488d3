"""The paper's boxes in plain NumPy, sharing no code with the package. Slow, and with no screening.

A function is a callable x -> (value, subgradient).
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special


def root(rising):
    """The zero of a rising function that is negative at 0."""
    high = 1.0
    while rising(high) < 0:
        high *= 4
    return optimize.brentq(rising, 0, high, xtol=1e-15, rtol=1e-14)


@dataclass
class Geometry:
    """`step(x, shift)` minimises `shift @ T + beta(x, T)` over Q."""

    step: object
    beta: object

    def phi(self, x, g, stepsize):
        point = self.step(x, stepsize * g)
        return stepsize * g @ (x - point) - self.beta(x, point)

    def sized(self, x, g, target):
        stepsize = root(lambda s: self.phi(x, g, s) - target)
        return stepsize, self.step(x, stepsize * g)

    def projected(self, x, cuts):
        """Project on the cuts (value, slope) by Bregman's method, one multiplier at a time."""
        slopes, weights = np.array([g for _, g in cuts]), np.zeros(len(cuts))
        for _ in range(10_000):
            before = weights.copy()
            for i, (value, g) in enumerate(cuts):
                weights[i], others = 0, weights @ slopes - weights[i] * g

                def slack(s, value=value, g=g, others=others):
                    return -value - g @ (self.step(x, others + s * g) - x)

                weights[i] = root(slack) if slack(0) < 0 else 0
            if len(cuts) == 1 or np.abs(weights - before).max() <= 1e-12:
                return weights, self.step(x, weights @ slopes)
        raise AssertionError("the reference projection did not converge")


def quadratic(project, b=None):
    def beta(x, y):
        return (y - x) @ (y - x if b is None else b @ (y - x)) / 2

    return Geometry(lambda x, s: project(x - (s if b is None else np.linalg.solve(b, s))), beta)


def on_polyhedron(rows, limits, b):
    """Projection in the B-norm on `rows @ x <= limits`, by Lawson and Hanson's least distance."""
    basis = np.linalg.inv(np.linalg.cholesky(b)).T

    def project(y):
        system = np.vstack([-(rows @ basis).T, rows @ y - limits])
        last = np.eye(len(system))[-1]
        residual = system @ optimize.nnls(system, last)[0] - last
        return y - basis @ residual[:-1] / residual[-1]

    return project


def on_simplex(y, total=1.0):
    """Michelot's method."""
    support = np.ones(len(y), dtype=bool)
    while True:
        shifted = y - (y[support].sum() - total) / support.sum()
        if (shifted[support] >= 0).all():
            return np.where(support, shifted, 0)
        support &= shifted > 0


def entropy(blocks):
    def step(x, shift):
        return np.concatenate(
            [x[b].sum() * special.softmax(np.log(x[b]) - shift[b]) for b in blocks]
        )

    return Geometry(step, lambda x, y: special.rel_entr(y, x).sum())


def basic(geometry, f0, x, bound):
    """Each method yields x_{k+1}, i_k and lambda_k."""
    for k in itertools.count():
        stepsize, x = geometry.sized(x, f0(x)[1], bound(k) ** 2 / 2)
        yield x, 0, stepsize


def composite(geometry, pieces, x, optimum):
    while True:
        weights, x = geometry.projected(x, [(f(x)[0] - optimum, f(x)[1]) for f in pieces])
        yield x, 0, weights.sum()


def double_step(geometry, f0, constraints, x, bound):
    for k in itertools.count():
        y, target = geometry.projected(x, [f(x) for f in constraints])[1], bound(k) ** 2 / 2
        x = y if geometry.beta(x, y) >= target else geometry.sized(y, f0(y)[1], target)[1]
        yield x, None, None


def projection_switching(geometry, f0, constraints, x, bound):
    for k in itertools.count():
        found = [geometry.projected(x, [f(x)]) for f in constraints]
        tests, target = [geometry.beta(x, point) for _, point in found], bound(k) ** 2 / 2
        i = int(np.argmax(tests))
        if tests[i] >= target:
            x = found[i][1]
            yield x, i + 1, found[i][0][0]
        else:
            stepsize, x = geometry.sized(x, f0(x)[1], target)
            yield x, 0, stepsize


def fixed_step_switching(geometry, f0, constraints, x, bound):
    for k in itertools.count():
        target = bound(k) ** 2 / 2
        tests = [
            v * geometry.sized(x, g, target)[0] if v > 0 else 0 for v, g in _at(constraints, x)
        ]
        i = int(np.argmax(tests)) + 1 if max(tests) >= 2 * target else 0
        stepsize, x = geometry.sized(x, [f0, *constraints][i](x)[1], target)
        yield x, i, stepsize


def unbounded_switching(geometry, f0, constraints, x0, d0, epsilon):
    x = x0
    for k in itertools.count():
        tau = np.sqrt(k / (k + 1))
        y = (1 - tau) * x0 + tau * x
        values = [value for value, _ in _at(constraints, y)]
        i = int(np.argmax(values)) + 1 if max(values) >= epsilon else 0
        stepsize, x = geometry.sized(y, [f0, *constraints][i](y)[1], (1 - tau) * d0)
        yield x, i, stepsize * np.sqrt(k + 1)


def _at(functions, x):
    return [f(x) for f in functions]


def delay(tau, k):
    """a(k), from Definition 1."""
    sums = itertools.accumulate(tau(i) ** 2 for i in itertools.count(k))
    return next(a for a, total in enumerate(sums) if total >= 1 - 1e-12)


def window_start(tau, steps):
    """k(N), from its definition. k + a(k) rises with k."""
    return next(k for k in itertools.count() if k + delay(tau, k) > steps - 1) - 1


def multipliers(steps, first, count):
    """sigma_i / sigma_0 over the steps from `first` on."""
    sigma = np.zeros(count + 1)
    for _, i, stepsize in steps[first:]:
        sigma[i] += stepsize
    return sigma[1:] / sigma[0]
