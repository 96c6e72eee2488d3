"""Regression data, and one check: a model with an external expression equals the plain one."""

import cvxpy as cp
import numpy as np

from tests.support.compare import METHOD, assert_same_answer


def regression(rows=600, columns=6, spread=0.0, seed=0):
    """Columns differ in size by up to 10 to the power of twice `spread`."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** np.linspace(-spread, spread, columns)
    A = rng.standard_normal((rows, columns)) * units
    return A, A @ (rng.standard_normal(columns) / units) + rng.standard_t(3, rows)


def constrained(loss, x):
    """Both constraints are active in the fits of `regression`."""
    return cp.Problem(cp.Minimize(loss), [x >= -0.2, cp.sum(x) == 1])


def assert_same_as_plain(model, external, plain, shape=6, **options):
    """Solve `model(expression, x)` with each way of writing the expression, and compare."""
    x, y = cp.Variable(shape), cp.Variable(shape)
    problem = model(external(x), x)
    problem.solve(method=METHOD, **options)
    assert_same_answer(problem, model(plain(y), y))
    return problem
