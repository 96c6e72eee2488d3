"""The register of rules for nonlinear atoms.

A rule sees its arguments cut into groups along the first axis, one group for each entry of the
atom's value, and returns that value followed by the slopes in each argument. Axes, broadcasting
and batches of like expressions are the layout's business, so a rule never meets them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from cvxsubgrad.linear.arrays import Array, Matrix

Function: TypeAlias = Callable[..., tuple[Any, ...]]
#: For each argument, the positions (row-major) of the entries that make up each group.
Layout: TypeAlias = Callable[[Atom], list[Array]]


class Scaled(NamedTuple):
    """Finite slopes, `factors[g] * directions[g]`, multiplied out only for groups that are used."""

    factors: Array
    directions: Array


#: What a rule gives for one argument; None if that has no slope.
Slope: TypeAlias = Array | Scaled | None


class Kinks(NamedTuple):
    """An atom as a linear function plus or minus a sum of hinges, one for each entry."""

    #: The argument of each hinge max(0, .), and the slope in [0, 1] that the rule gave it.
    margins: Array
    sides: Array
    #: The margins' slope in each of the atom's arguments.
    factors: tuple[float | Array, ...]


def positions(shape: tuple[int, ...]) -> Array:
    """Number the entries of an array in row-major order."""
    return np.arange(math.prod(shape)).reshape(shape)


def elementwise(atom: Atom) -> list[Array]:
    """One entry of each argument per group."""
    numbers = (positions(argument.shape) for argument in atom.args)
    shape = atom.shape
    return [(own if own.shape == shape else np.broadcast_to(own, shape)).ravel() for own in numbers]


def along_axis(atom: Atom) -> list[Array]:
    """The entries that the atom reduces, column-major; further arguments are scalars."""
    entries = positions(atom.args[0].shape)
    axis = getattr(atom, "axis", None)
    axes = list(range(entries.ndim) if axis is None or not entries.ndim else np.atleast_1d(axis))
    groups = np.moveaxis(entries, axes[::-1], range(-len(axes), 0)).reshape(atom.size, -1)
    return [groups] + [np.zeros(atom.size, dtype=int) for _ in atom.args[1:]]


def matrices(atom: Atom) -> list[Array]:
    """One matrix of each argument per group; a vector counts as a column."""
    shapes = [(*arg.shape, 1, 1)[:2] if arg.ndim < 2 else arg.shape[-2:] for arg in atom.args]
    return [
        positions(arg.shape).reshape(-1, *shape)
        for arg, shape in zip(atom.args, shapes, strict=True)
    ]


def whole(atom: Atom) -> list[Array]:
    """A single group with every argument in its own shape, for a scalar atom."""
    return [positions(arg.shape)[None] for arg in atom.args]


def always(atom: Atom) -> bool:
    """The property holds whatever the atom's data."""
    return True


def never(atom: Atom) -> bool:
    """The property fails whatever the atom's data."""
    return False


@dataclass(frozen=True)
class Rule:
    """How to evaluate one kind of atom."""

    function: Function
    layout: Layout
    #: Whether the gradient exists, and is continuous, inside the domain.
    smooth: Callable[[Atom], bool] = never
    #: Whether a slope may come back infinite or NaN: at the edge of the domain, or by overflow.
    steep: Callable[[Atom], bool] | None = None
    #: The CVXPY constraints that make up the domain.
    domain: Callable[[Atom], list[cp.Constraint]] | None = None
    #: The arguments that must be symmetric matrices.
    symmetric: tuple[int, ...] = ()
    #: For a maximum: `(atom, group, count)` gives the deficits and slopes of its top pieces.
    #: Those of a minimum lie above it, so their deficits are negative.
    pieces: Callable[[Atom, Array, int], tuple[Array, Matrix]] | None = None
    #: For a sum of hinges: `(slopes, *arguments)` describes them.
    kinks: Callable[..., Kinks] | None = None
    #: Whether each group's margins are from a threshold, which keeps the sum of their sides fixed.
    tied: bool = False
    #: Whether it rises in every argument, so that its hinges may be of tangents to the arguments.
    monotone: bool = False
    #: Whether it is a quadratic form: the slope in its first argument is a multiple of `partner`.
    quadratic: Callable[[Atom], bool] = never
    partner: int = 0
    #: Whether CVXPY's conic form is exactly this function, so that a subproblem may hold it.
    conic: Callable[[Atom], bool] = always
    #: Whether the value is a difference of terms as large as the arguments, even where it is flat.
    cancels: bool = False
    #: Whether like atoms may share one call; false if `function` needs the very atom it serves.
    batched: bool = True


RULES: dict[type, Rule] = {}


def rule(*kinds: type, layout: Layout, **traits: Any) -> Callable[[Function], Function]:
    """Register the decorated function for these atom classes; `traits` are fields of `Rule`."""

    def register(function: Function) -> Function:
        RULES.update(dict.fromkeys(kinds, Rule(function, layout, **traits)))
        return function

    return register


def nonnegative(*indices: int) -> Callable[[Atom], list[cp.Constraint]]:
    """The domain in which these arguments are nonnegative."""
    return lambda atom: [atom.args[i] >= 0 for i in indices if not atom.args[i].is_nonneg()]


def semidefinite(*indices: int) -> Callable[[Atom], list[cp.Constraint]]:
    """The domain in which these arguments are positive semidefinite."""
    return lambda atom: [atom.args[i] >> 0 for i in indices if not atom.args[i].is_psd()]
