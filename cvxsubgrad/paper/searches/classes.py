"""Splits a problem for a method of the paper, or says why it is outside that method's class."""

from cvxpy.error import SolverError

from cvxsubgrad.model.description import describe
from cvxsubgrad.model.model import Model, Split
from cvxsubgrad.model.parts import Part
from cvxsubgrad.paper.forms.splitting import split_with_constraints, split_without_constraints
from cvxsubgrad.paper.searches.base import Task


def model_without_constraints(task: Task, psi: frozenset[Part] = frozenset()) -> Model:
    """For the methods of sections 2 to 4, which know no constraints but Q."""
    model = Model(task.translation, Split(psi, split_without_constraints(task.translation)))
    if model.constraints.size:
        why = "too large for Q" if task.translation.chosen is None else "not in simple_set"
        listed = describe(model)["functional constraints"]
        able = "'projection_switching', 'double_step' or 'level'" if task.convex else "'level'"
        raise SolverError(
            f"algorithm={task.options.algorithm!r} minimises over the simple set Q, and takes no "
            f"functional constraints. These are {why}: {listed}. "
            f"Put them in simple_set, or choose an algorithm that takes them: {able}."
        )
    return model


def model_with_constraints(task: Task) -> Model:
    """For the methods of sections 5 to 9."""
    require_convex(task)
    simple = split_with_constraints(task.translation, task.options.geometry)
    return Model(task.translation, Split(frozenset(), simple))


def require_convex(task: Task) -> None:
    """Only section 2 allows a quasi-convex objective."""
    if not task.convex:
        raise SolverError(
            f"algorithm={task.options.algorithm!r} needs a convex objective, and this one is only "
            "quasi-convex. Choose algorithm='basic' or algorithm='level'."
        )
