"""Random DCP expressions. HYPOTHESIS_BUDGET=100 runs a hundred times as many."""

import os

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from hypothesis import HealthCheck, assume, given, seed, settings
from hypothesis import strategies as st

from tests.graph.checks import Compiled, assert_sound
from tests.support.releases import SINCE_1_9

EXAMPLES = int(100 * float(os.environ.get("HYPOTHESIS_BUDGET", "1")))
SHAPES = [(), (1,), (3,), (3, 1), (2, 3), (3, 3), (2, 1, 3), (2, 3, 2)]
MOST_ENTRIES = 100
# Towers of powers pass this, and then rounding hides any fault.
LARGEST_VALUE = 1e6


class Grower:
    """`form` decides the shape of the tree and `data` its numbers, so trees can be batched."""

    def __init__(self, form, data):
        self.form, self.data = np.random.default_rng(form), np.random.default_rng(data)
        self.parameters = []

    def pick(self, options):
        return options[self.form.integers(len(options))]

    def constant(self, shape, nonneg=False, sparse=False):
        # Halves give ties and zeros.
        value = self.data.integers(0 if nonneg else -3, 4, shape) / 2
        kind = self.pick(["dense", "dense", "parameter", "sparse"])
        if kind == "parameter":
            self.parameters.append(cp.Parameter(shape, nonneg=nonneg, value=value))
            return self.parameters[-1]
        return cp.Constant(sp.csr_array(value) if kind == "sparse" and sparse else value)

    def factor(self, e, shape, **how):
        return self.constant(shape, nonneg=not e.is_affine(), **how)

    def along(self, e):
        return {"axis": self.pick([None, *range(e.ndim)]), "keepdims": self.pick([False, True])}

    def inside(self, e):
        """Concave, and at least 0.1 at all points that are tested."""
        return cp.minimum(e if e.is_concave() else -e, 1) / 1e3 + 1


def vector(e):
    return cp.vec(e, order="F")


def matrix(e):
    return e if e.ndim == 2 else cp.reshape(e, (e.shape[0] if e.ndim else 1, -1), order="C")


def symmetric(g, e):
    square = g.constant((2, matrix(e).shape[0])) @ matrix(e) @ g.constant((matrix(e).shape[1], 2))
    return square + square.T


def like(g, e, other):
    """The other expression, brought to a shape that broadcasts with this one."""
    return vector(other)[g.data.integers(other.size, size=e.shape[-1:] or (1,))]


#: Each makes a new expression from the last one, and perhaps an earlier one.
STEPS = [
    lambda g, e, o: -e,
    lambda g, e, o: e + like(g, e, o),
    lambda g, e, o: e - like(g, e, o),
    lambda g, e, o: e + g.constant(e.shape) + e,
    lambda g, e, o: cp.multiply(g.factor(e, e.shape[-1:]), e),
    lambda g, e, o: e / (1 + g.constant((), nonneg=True)),
    lambda g, e, o: g.factor(e, (2, matrix(e).shape[0]), sparse=True) @ matrix(e),
    lambda g, e, o: matrix(e) @ g.factor(e, (matrix(e).shape[1], 3), sparse=True),
    lambda g, e, o: g.factor(e, (e.size,)) @ vector(e),
    lambda g, e, o: g.factor(e, (2, 1, matrix(e).shape[0])) @ matrix(e),
    lambda g, e, o: cp.kron(g.factor(e, (2, 1)), matrix(e)),
    lambda g, e, o: cp.convolve(g.factor(e, (2,)), vector(e)),
    lambda g, e, o: e.T,
    lambda g, e, o: cp.reshape(e, e.shape[::-1], order=g.pick("CF")),
    lambda g, e, o: matrix(e)[g.data.integers(matrix(e).shape[0]), ::-1],
    lambda g, e, o: vector(e)[np.append(True, g.form.random(e.size - 1) < 0.5)],
    lambda g, e, o: cp.hstack([vector(e), g.constant((2,)), vector(o)]),
    lambda g, e, o: cp.stack([e, e + 1], axis=g.pick([0, -1])),
    lambda g, e, o: cp.broadcast_to(e, (2, *e.shape)),
    lambda g, e, o: cp.diag(vector(e), g.pick([0, 1])),
    lambda g, e, o: g.pick([cp.cumsum, cp.cummax])(matrix(e), g.pick([0, 1])),
    lambda g, e, o: cp.sum(e, **g.along(e)),
    lambda g, e, o: g.pick([cp.max, cp.min, cp.log_sum_exp])(e, **g.along(e)),
    lambda g, e, o: g.pick([cp.max, cp.min, cp.norm_inf])(vector(e)),
    lambda g, e, o: g.pick([cp.norm1, cp.norm_inf, cp.sum_squares])(e, **g.along(e)),
    lambda g, e, o: cp.pnorm(matrix(e), 2, **g.along(matrix(e))),
    lambda g, e, o: cp.pnorm(vector(e), g.pick([1.5, 3])),
    lambda g, e, o: g.pick([cp.sum_largest, cp.sum_smallest])(
        e, g.pick([1, 2.5]), **(g.along(e) if SINCE_1_9 else {})
    ),
    lambda g, e, o: cp.dotsort(e, g.factor(e, (min(e.size, 2),))),
    lambda g, e, o: g.pick([cp.abs, cp.pos, cp.neg, cp.square, cp.logistic, cp.exp])(e),
    lambda g, e, o: cp.huber(e, g.data.choice([0.5, 1])),
    lambda g, e, o: cp.power(cp.pos(e), g.data.choice([1, 1.5, 3])),
    lambda g, e, o: g.pick([cp.maximum, cp.minimum])(e, like(g, e, o), g.constant(())),
    lambda g, e, o: g.pick([cp.log, cp.sqrt, cp.inv_pos, cp.log1p])(g.inside(e)),
    lambda g, e, o: g.pick([cp.geo_mean, cp.harmonic_mean])(vector(g.inside(e))),
    lambda g, e, o: cp.quad_over_lin(e, g.inside(cp.sum(o))),
    lambda g, e, o: cp.quad_form(vector(e), np.eye(e.size) + g.data.random()),
    lambda g, e, o: g.pick([cp.sigma_max, cp.normNuc])(matrix(e)),
    lambda g, e, o: g.pick([cp.lambda_max, cp.lambda_min])(symmetric(g, e)),
]


def grown(grower, variables, steps):
    """Apply the steps in turn, passing over those that break the DCP rules."""
    made = list(variables)
    for step in steps:
        candidate = STEPS[step](grower, made[-1], grower.pick(made))
        if candidate.is_dcp() and not candidate.is_constant() and candidate.size <= MOST_ENTRIES:
            made.append(candidate)
    return made[-1]


@seed(0)
@settings(
    max_examples=EXAMPLES, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(
    shapes=st.lists(st.sampled_from(SHAPES), min_size=1, max_size=3),
    steps=st.lists(st.sampled_from(range(len(STEPS))), min_size=2, max_size=9),
    form=st.integers(0, 2**16),
    copies=st.integers(1, 3),
)
def test_value_and_subgradient_inequality(shapes, steps, form, copies):
    variables, rng = [cp.Variable(shape) for shape in shapes], np.random.default_rng(form)
    growers = [Grower(form, [form, copy]) for copy in range(copies)]
    compiled = Compiled(*[grown(grower, variables, steps) for grower in growers])
    for parameter in (parameter for grower in growers for parameter in grower.parameters):
        parameter.value = parameter.value / 2
    compiled.compiler.refresh()
    size = compiled.layout.size
    points = [rng.uniform(-1, 1, size), rng.integers(-1, 2, size) / 2, np.zeros(size)]
    for point in points:
        assume(np.abs(compiled.expected(point)).max() < LARGEST_VALUE)
    for point in points:
        assert_sound(compiled, point, [other for other in points if other is not point])
