"""Cone constraints as convex functions: how far a point must move along an inner ray to get in.

That distance is finite everywhere and positively homogeneous. Minus its slope lies in the dual
cone, so multipliers times slopes add up to the constraint's dual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import cvxpy as cp
import numpy as np

from cvxsubgrad.cvxpy_internals import POWER_CONES
from cvxsubgrad.graph.affine import stack
from cvxsubgrad.graph.compiler import Compiler, repeated, take
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.rules import RULES, Rule, positions, whole
from cvxsubgrad.linear.arrays import Array

#: Enough halvings to bring a bracket down to rounding.
BISECTIONS = 60
#: This many are spared if every point is on the boundary already, as after presolve.
SPARED = 48


def _second_order(constraint: cp.Constraint, v: Array) -> tuple[Array, ...]:
    length = np.linalg.norm(v[:, 1:], axis=1, keepdims=True)
    slopes = np.hstack([-np.ones_like(length), v[:, 1:] / np.where(length > 0, length, 1)])
    return length[:, 0] - v[:, 0], slopes


def _semidefinite(constraint: cp.Constraint, v: Array) -> tuple[Array, ...]:
    value, slopes = RULES[cp.lambda_max].function(None, -v)
    return value, -slopes


def _by_bisection(
    v: Array, inward: Array, normal: Callable[[Array], Array], faces: list[int]
) -> tuple[Array, ...]:
    """`normal(p)` is an outer normal at the boundary, and `normal(p) @ p < 0` just if p is inside.

    There each cone is a column, which is far faster for many small ones. The coordinates in
    `faces` are nonnegative on the cone, which gives it flat sides too.
    """
    columns, along = v.T.copy(), inward[:, None]

    def is_inside(way: Array) -> Array:
        point = columns + way * along
        below = np.einsum("ij,ij->j", normal(point), point) < 0
        return np.asarray((point[faces] > 0).all(axis=0) & below)

    high, left = 4 * np.abs(columns).max(axis=0) + np.finfo(float).tiny ** 0.25, BISECTIONS
    near = high * 2.0**-SPARED
    if is_inside(near).all() and not is_inside(-near).any():
        high, left = near, BISECTIONS - SPARED
    low = -high
    for _ in range(left):
        inside = is_inside(middle := (low + high) / 2)
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    curved = normal(columns + high * along).T
    flat = np.broadcast_to(-np.eye(v.shape[1])[faces, None], (len(faces), *v.shape))
    normals = np.concatenate([curved[None], flat])
    normals = normals / -(normals @ inward)[..., None]
    values = np.nan_to_num(np.vecdot(normals, v), nan=-np.inf)
    best, groups = values.argmax(axis=0), np.arange(len(v))
    return values[best, groups], normals[best, groups]


def _exponential(constraint: cp.Constraint, v: Array) -> tuple[Array, ...]:
    def normal(p: Array) -> Array:  # the gradient of x + y log(y / z)
        ratio = p[1] / p[2]
        return np.array([np.ones(len(ratio)), np.log(ratio) + 1, -ratio])

    return _by_bisection(v, np.array([-1.0, 1.0, 1.0]), normal, [1, 2])


def _power(constraint: cp.Constraint, v: Array) -> tuple[Array, ...]:
    alpha = np.asarray(cast(cp.PowCone3D, constraint).alpha.value)
    if isinstance(constraint, cp.PowConeND):
        alpha = (alpha if constraint.axis else alpha.T).reshape(len(v), -1)
    else:
        alpha = np.column_stack([alpha.ravel("F"), 1 - alpha.ravel("F")])

    def normal(p: Array) -> Array:  # the gradient of |z| - prod(w ** alpha)
        mean = np.prod(p[:-1] ** alpha.T, axis=0)
        return np.vstack([-alpha.T * mean / p[:-1], np.sign(p[-1:])])

    count = alpha.shape[1]
    return _by_bisection(v, np.append(np.ones(count), 0.0), normal, list(range(count)))


def _by_cone(constraint: cp.Constraint) -> list[Array]:
    """One row of entries per cone, for each argument: scalars, or vectors along `axis`."""
    count = cast(cp.ExpCone, constraint).num_cones()
    parts = [positions(argument.shape) for argument in constraint.args]
    if getattr(constraint, "axis", 0) == 1:
        return [part.reshape(count, -1) for part in parts]
    return [part.T.reshape(count, -1) for part in parts]


def _by_matrix(constraint: cp.Constraint) -> list[Array]:
    shape = constraint.args[0].shape
    return [positions(shape).reshape(-1, *shape[-2:])]


@dataclass(frozen=True)
class Cone:
    """How one class of constraint is measured, and how CVXPY wants its dual laid out."""

    distance: Callable[[cp.Constraint, Array], tuple[Array, ...]]
    entries: Callable[[cp.Constraint], list[Array]]
    #: From one row per cone to what the constraint's `save_dual_value` takes.
    dual: Callable[[cp.Constraint, Array], Array]


def _matrix_dual(constraint: cp.Constraint, rows: Array) -> Array:
    return rows.reshape(constraint.args[0].shape)


_POWER = Cone(_power, _by_cone, lambda _, rows: rows.T)
CONES: dict[type, Cone] = {
    cp.SOC: Cone(_second_order, _by_cone, lambda _, rows: rows.ravel()),
    cp.PSD: Cone(_semidefinite, _by_matrix, _matrix_dual),
    cp.ExpCone: Cone(_exponential, _by_cone, lambda _, rows: rows.ravel()),
    **dict.fromkeys(POWER_CONES, _POWER),
    cp.PowConeND: _POWER,
}


def compile_cones(compiler: Compiler, batch: list[cp.Constraint]) -> Nonlinear:
    """Return the node that measures these like constraints, one entry for each of their cones."""
    first, parts, entries, start = batch[0], [], [], 0
    cone = CONES[type(first)]
    for position, layout in enumerate(cone.entries(first)):
        parts.append(compiler.compile([constraint.args[position] for constraint in batch]))
        entries.append(start + repeated(layout, first.args[position].size, len(batch)))
        start += parts[-1].size
    joined = np.concatenate(entries, axis=1)
    rule = Rule(cone.distance, whole)
    return Nonlinear(rule, first, [take(stack(parts), joined.ravel())], [joined.shape])
