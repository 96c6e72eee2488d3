"""Compile expressions as a solve does, and hold the tape to CVXPY's values and to convexity."""

from unittest import mock

import numpy as np

from cvxsubgrad.graph import tape
from cvxsubgrad.graph.affine import STEEPEST_SLOPE, stack
from cvxsubgrad.graph.compiler import Compiler
from cvxsubgrad.graph.forms import Forms
from cvxsubgrad.linear.arrays import dense
from cvxsubgrad.model.layout import Layout

# Relative to the terms involved. Eigenvalues and long sums lose a few digits, and no more.
ROUNDING = 1e-9

# The long steps find a cut that is wrong far away; the short ones, a slope that is slightly off.
STEPS = (1.0, 1e-2, 1e-4)


class Compiled:
    """Expressions as one oracle. Those of one form are one batch, as in a model built in a loop."""

    def __init__(self, *expressions):
        forms = Forms()
        self.batches = [[expressions[i] for i in group] for group in forms.grouped(expressions)]
        self.expressions = [expression for batch in self.batches for expression in batch]
        self.layout = Layout(forms.variables)
        self.compiler = Compiler(forms, self.layout.size, self.layout.place)
        output = stack([self.compiler.compile(batch) for batch in self.batches])
        self.oracle = tape.Oracle(output, self.compiler.variable)

    def __call__(self, x):
        with np.errstate(all="ignore"):
            return self.oracle(x)

    def expected(self, x):
        values = self.layout.values(x)
        for variable in self.layout.variables:
            variable.save_value(values[variable.id])
        with np.errstate(all="ignore"):
            return np.concatenate([cvxpy_value(e, {}).ravel() for e in self.expressions])

    def each_entry(self, question):
        return np.concatenate([np.full(e.size, question(e)) for e in self.expressions])


def cvxpy_value(expression, known):
    """`.value`, but reshaped at each atom: CVXPY's norms lose the axes that `keepdims` keeps."""
    if id(expression) not in known:
        arguments = [cvxpy_value(argument, known) for argument in expression.args]
        value = expression.numeric(arguments) if arguments else expression.value
        known[id(expression)] = dense(value).reshape(expression.shape)
    return known[id(expression)]


def assert_close(actual, expected):
    scale = np.abs(expected).max(initial=1)
    assert np.shape(actual) == np.shape(expected)
    assert np.abs(actual - expected).max() <= ROUNDING * scale, f"{actual} is not {expected}"


def jacobian(evaluation):
    """Return a subgradient of each entry, having checked that all ways of asking agree."""
    size = len(evaluation.values)
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        weights, chosen = rng.random(size), rng.integers(size, size=size + 1)
        with mock.patch.object(tape, "DENSE_SEED_LIMIT", np.inf):
            rows = dense(evaluation.rows(np.arange(size)))
        with mock.patch.object(tape, "DENSE_SEED_LIMIT", 0):
            assert_close(dense(evaluation.rows(chosen)), rows[chosen])
        assert_close(evaluation.gradient(weights), weights @ rows)
        assert_close(evaluation.row(chosen[0]), rows[chosen[0]])
    return rows


def assert_sound(compiled, x, others):
    """At x the values are CVXPY's, and all cuts stay on their side on the way to `others`."""
    evaluation = compiled(x)
    assert_close(evaluation.values, compiled.expected(x))
    values, slopes = [evaluation.values], [jacobian(evaluation)]
    owners = list(range(len(values[0])))
    assert np.abs(slopes[0]).max() < STEEPEST_SLOPE
    for index in {0, len(owners) - 1}:
        with np.errstate(all="ignore"):
            more_values, more_slopes = evaluation.cuts(index, 5)
        assert_close(more_values[0], values[0][index])
        assert_close(dense(more_slopes)[0], slopes[0][index])
        values.append(more_values)
        slopes.append(dense(more_slopes))
        owners += [index] * len(more_values)
    values, slopes = np.concatenate(values), np.vstack(slopes)
    convex = compiled.each_entry(lambda e: e.is_convex())[owners]
    concave = compiled.each_entry(lambda e: e.is_concave())[owners]
    for other in others:
        for step in STEPS:
            y = x + step * (other - x)
            there = compiled(y).values[owners]
            excess = there - values - slopes @ (y - x)
            allowed = ROUNDING * (1 + np.abs(there) + np.abs(values) + np.abs(slopes) @ np.abs(y))
            assert (excess >= -allowed)[convex].all(), "a cut lies above a convex function"
            assert (excess <= allowed)[concave].all(), "a cut lies below a concave function"


def assert_sound_everywhere(compiled, positive=False):
    """Check at a random point, and where entries tie or vanish."""
    rng, size = np.random.default_rng(0), compiled.layout.size
    if positive:
        points = [rng.uniform(0.5, 2, size), np.ones(size), rng.integers(1, 3, size) * 1.0]
    else:
        points = [rng.standard_normal(size), np.ones(size), np.zeros(size)]
        points.append(rng.integers(-1, 2, size) * 1.0)
    for x in points:
        move = rng.uniform(-0.4, 0.4, size)
        assert_sound(compiled, x, [x + move, x - move, points[0]])
