"""Applies the reductions until none is left, where that leaves a far smaller problem."""

import numpy as np

from cvxsubgrad.functions.cones import Cone
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.tape import upstream
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.model.presolve.cones import remove_conic
from cvxsubgrad.model.presolve.equalities import remove_named
from cvxsubgrad.model.presolve.limits import remove_limited
from cvxsubgrad.model.presolve.monotonicity import Monotonicity
from cvxsubgrad.model.presolve.presolved import Presolved
from cvxsubgrad.model.presolve.program import Program, columns_in, is_data
from cvxsubgrad.model.presolve.recurrences import remove_recurrences
from cvxsubgrad.model.presolve.thresholds import remove_threshold
from cvxsubgrad.model.translation import Translation

#: Each changes the program and returns True, or finds nothing. The first that applies is taken.
REDUCTIONS = (remove_threshold, remove_named, remove_conic, remove_recurrences, remove_limited)
#: Helpers come in batches, so a program that still shrinks after this many is losing them singly.
MOST_ROUNDS = 16
#: By this round, half of what must go has gone from any model that is written with helpers.
TRIAL_ROUNDS = 6
#: What presolve makes cannot go to a conic solver. That pays only if this share of x goes.
LEAST_SHARE = 2 / 3


def presolved(translation: Translation) -> Presolved | None:
    """Return the problem without its helpers, for the present values of the Parameters."""
    size = translation.layout.size
    rows = sum(part.output.size for part in translation.constraints if part.origin == "model")
    if 2 * rows < LEAST_SHARE * size:  # a row defines at most two helpers
        return None
    fixed = _fixed(translation)
    if (~fixed).sum() < LEAST_SHARE * size:
        return None
    program = Program(translation, fixed)
    for done in range(MOST_ROUNDS):
        if done == TRIAL_ROUNDS and program.removed.sum() < LEAST_SHARE / 2 * size:
            return None
        uses = Monotonicity(program)
        if (program.removed | fixed).all() or not any(
            reduce(program, uses) for reduce in REDUCTIONS
        ):
            break
    return Presolved(program) if LEAST_SHARE * size <= program.removed.sum() < size else None


def without_cones(translation: Translation) -> Presolved | None:
    """Put smooth functions in place of the cones, if some add up to a `log_sum_exp`.

    On the functions of power cones alone, Newton steps need more iterations than a conic solver.
    """
    nodes = (n for p in translation.constraints if p.kind == "cone" for n in p.output.blocks)
    cones = (node.function for node in nodes if isinstance(node, Nonlinear))
    if not any(each.summed for c in cones if isinstance(c, Cone) for each in c.epigraphs()):
        return None
    program = Program(translation, _fixed(translation))
    while remove_conic(program, Monotonicity(program)):
        pass
    return Presolved(program) if 0 < program.removed.sum() < program.size else None


def _fixed(translation: Translation) -> Array:
    """Mark what multiplies data, is in the user's own Q, or belongs to a structured matrix."""
    layout, variable = translation.layout, translation.compiler.variable
    fixed = np.zeros(layout.size, dtype=bool)
    for slot in (slot for slot in layout.slots.values() if not slot.plain):
        fixed[slot.start : slot.start + slot.size] = True
    parts = translation.terms + translation.constraints
    held = [p.output for p in parts if p.kind == "symmetry" or p in (translation.chosen or ())]
    data = [node for node in upstream([part.output for part in parts]) if is_data(node)]
    for part in held + [each for node in upstream(held) + data for each in node.inputs]:
        fixed[columns_in(part, variable)] = True
    return fixed
