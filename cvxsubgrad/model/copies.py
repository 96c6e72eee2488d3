"""Compares what was restated for a subproblem with the user's own expression."""

from collections.abc import Sequence
from typing import cast

import cvxpy as cp
import numpy as np

from cvxsubgrad.cvxpy_internals import Tree
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.graph.compiler import Compiler
from cvxsubgrad.graph.forms import Forms
from cvxsubgrad.graph.rounding import Rounded
from cvxsubgrad.linear.arrays import selection
from cvxsubgrad.linear.sparse import Sparse
from cvxsubgrad.model.parts import Part, constraint_parts, term_parts
from cvxsubgrad.model.rewriting import CopiedVariables

#: Two tapes of one function agree to this many times their rounding errors.
AGREEMENT = 100.0


def check_copies(parts: list[Part], copies: CopiedVariables, sign: float, size: int) -> None:
    """Raise unless the copy of each curved part has its values, at points of either sign.

    The members of a part differ only in their data, so the first stands for all.
    """
    for part in (part for part in parts if not part.affine):
        copy = copies(part.members[0])
        starts = {variable.id: start for start, variable in copies.variables.items()}

        def place(variables: Sequence[cp.Variable], starts: dict[int, int] = starts) -> Sparse:
            own = [np.arange(v.size).reshape(v.shape, order="F") + starts[v.id] for v in variables]
            return selection(np.concatenate([columns.ravel() for columns in own]), size)

        own = (
            part
            if len(part.members) == 1
            else _compiled(part, part.members[0], part.compiler.fork(), sign)
        )
        other = _compiled(part, copy, Compiler(Forms(), size, place), sign)
        rng = np.random.default_rng(0)
        for x in (rng.uniform(0, 1, size), rng.standard_normal(size)):
            first, second = Rounded.of(own.oracle(x)), Rounded.of(other.oracle(x))
            allowed = AGREEMENT * (first.errors.max() + second.errors.max())
            same_shape = first.at.values.shape == second.at.values.shape
            if not same_shape or (np.abs(first.at.values - second.at.values) > allowed).any():
                raise SubproblemError(
                    "CVXPY's copy of an expression differs from the expression itself"
                )


def _compiled(part: Part, member: Tree, compiler: Compiler, sign: float) -> Part:
    if part.kind == "term":
        return term_parts([cast(cp.Expression, member)], sign, compiler)[0]
    return constraint_parts([cast(cp.Constraint, member)], part.origin, compiler)[0]
