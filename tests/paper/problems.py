"""Small problems, stated for CVXPY and for the reference, and a way to run a method on them."""

import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxsubgrad
from tests.paper import reference

N = 6
CENTER = np.full(N, 1 / N)
SWITCHING = ["projection_switching", "fixed_step_switching", "unbounded_switching"]
CONSTRAINED = ["double_step", *SWITCHING]
METHODS = ["basic", "composite", *CONSTRAINED]

_DIAGONAL = np.linspace(0.5, 3, N)
_BANDED = np.diag(_DIAGONAL + 1) + 0.6 * (np.eye(N, k=1) + np.eye(N, k=-1))
_BOX = np.vstack([np.eye(N), -np.eye(N)]), np.repeat([0.4, 0.1], N)
_TILTED = np.vstack([_BOX[0], np.linspace(0.5, 1.5, N)]), np.append(_BOX[1], 1.05)
_HALVES = [np.arange(2), np.arange(2, N)]


@dataclass
class Setting:
    """Q and a prox-function. Every Q holds CENTER."""

    constraints: object
    geometry: reference.Geometry
    prox: object = "auto"


def _box(x):
    return [x >= -0.1, x <= 0.4]


def _simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def _simplices(x):
    return [x >= 0, cp.sum(x[:2]) == 2 / N, 2 * cp.sum(x[2:]) == 8 / N]


def _clip(y):
    return np.clip(y, -0.1, 0.4)


def _on_ball(y):
    return y * min(1, 0.6 / np.linalg.norm(y))


def _on_simplices(y):
    return np.concatenate([reference.on_simplex(y[half], len(half) / N) for half in _HALVES])


def _polyhedral(rows, b):
    return reference.quadratic(reference.on_polyhedron(*rows, b), b)


SETTINGS = {
    "whole space": Setting(lambda x: [], reference.quadratic(lambda y: y)),
    "box": Setting(_box, reference.quadratic(_clip)),
    "ball": Setting(lambda x: [cp.norm(x) <= 0.6], reference.quadratic(_on_ball)),
    "ball in an orthant": Setting(
        lambda x: [x >= 0, 2 * cp.sum_squares(x) <= 0.72],
        reference.quadratic(lambda y: _on_ball(np.maximum(y, 0) + 1e-300)),
    ),
    "simplex": Setting(_simplex, reference.quadratic(reference.on_simplex)),
    "simplices": Setting(_simplices, reference.quadratic(_on_simplices)),
    "polyhedron": Setting(
        lambda x: [_TILTED[0] @ x <= _TILTED[1]], _polyhedral(_TILTED, np.eye(N))
    ),
    "diagonal B": Setting(_box, reference.quadratic(_clip, np.diag(_DIAGONAL)), _DIAGONAL),
    "dense B": Setting(_box, _polyhedral(_BOX, _BANDED), _BANDED),
    "sparse B": Setting(
        lambda x: [], reference.quadratic(lambda y: y, _BANDED), sp.csr_array(_BANDED)
    ),
    "entropy": Setting(_simplex, reference.entropy([np.arange(N)]), "entropy"),
    "entropy on two": Setting(_simplices, reference.entropy(_HALVES), "entropy"),
}


def planted(x, seed=0):
    """A nonsmooth objective and three smooth constraints, with a known solution and multipliers.

    The solution is inside every Q above, and two constraints are active there.
    """
    rng = np.random.default_rng(seed)
    solution = CENTER + 0.1 * np.array([1, -1, 1, -1, 0.5, -0.5])
    multipliers, slacks = np.array([2.0, 1.0, 0.0]), np.array([0.0, 0.0, 0.3])
    normals = rng.normal(size=(3, N)) - 5 * (solution - CENTER)
    data, curvature = rng.normal(size=(2 * N, N)) / 4, np.array([0.0, 1.0, 0.5])
    costs = -multipliers @ normals

    def f0(z):
        residual = data @ (z - solution)
        return costs @ (z - solution) + np.abs(residual).sum(), costs + np.sign(residual) @ data

    def f(i):
        def constraint(z):
            away = z - solution
            value = normals[i] @ away + curvature[i] * away @ away - slacks[i]
            return value, normals[i] + 2 * curvature[i] * away

        return constraint

    away = x - solution
    return SimpleNamespace(
        solution=solution,
        multipliers=multipliers,
        normals=normals,
        f0=f0,
        fs=[f(i) for i in range(3)],
        objective=costs @ away + cp.norm1(data @ away),
        constraint=normals @ away + curvature * cp.sum_squares(away) <= slacks,
    )


def max_of_quadratics(x, seed=0):
    """Three pieces with Hessians between I and 4 I. Their maximum has the least value 1."""
    rng = np.random.default_rng(seed)
    solution = CENTER + 0.1 * np.array([1, -1, 1, -1, 0.5, -0.5])
    slopes, diagonals = rng.normal(size=(3, N)), rng.uniform(1, 4, (3, N))
    slopes -= slopes.mean(axis=0)

    def piece(i):
        def f(z):
            away = z - solution
            return 1 + (slopes[i] + diagonals[i] * away / 2) @ away, slopes[i] + diagonals[i] * away

        return f

    away = x - solution
    objective = cp.max(1 + slopes @ away + diagonals @ cp.square(away) / 2)
    return SimpleNamespace(solution=solution, fs=[piece(i) for i in range(3)], objective=objective)


def solve(problem, algorithm, **options):
    """Solve, and return the report. Reaching a limit is what most of these runs are meant to do."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvxsubgrad.ConvergenceWarning)
        cvxsubgrad.solve(problem, algorithm=algorithm, **options)
    return problem.solver_stats.extra_stats


def iterates(problem, algorithm, steps, start=None, taken=None, **options):
    """Take a fixed number of steps, and return x_1, x_2, ... as rows. `taken` gets each Step."""
    states = []
    problem.variables()[0].value = start
    fixed = {"eps_rel": 0, "eps_abs": 0, "max_iters": steps, "callback": states.append}
    solve(problem, algorithm, **fixed, **options)
    if taken is not None:
        taken += [state.step for state in states]
    return np.array([state.x for state in states])
