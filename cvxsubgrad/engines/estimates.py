"""Rough work and memory of the engines, from the sizes of a model's parts.

Work is counted, never timed, so that a run is repeatable. Its unit is about a second of one core.
"""

from typing import NamedTuple

from cvxsubgrad.backends.costs import (
    BYTES_PER_CONE_ENTRY,
    DENSE_RATE,
    SETUP_RATE,
    SPARSE_RATE,
    TYPICAL_ITERATIONS,
)
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.model.translation import Translation

#: Rows a second that a conic solver handles in one iteration, beside its factorisation.
ROW_RATE = 1e6
#: CVXPY takes this long to compile each constraint or term, however small.
MEMBER_WORK = 1e-3
#: What CVXPY and a conic solver together hold for each coefficient.
BYTES_PER_COEFFICIENT = 200
#: A step of the level method has this overhead, and reads this many coefficients a second.
STEP_OVERHEAD, READING_RATE = 1e-3, 3e8
#: Its QP in n variables takes n^3 over this.
QP_RATE = 1e9
#: A step whose subproblem goes to a conic solver takes at least this much more.
CONIC_STEP_WORK = 0.02


class Estimate(NamedTuple):
    """For a whole solve."""

    work: float
    bytes: float


def semidefinite_sides(translation: Translation) -> list[int]:
    """Return the side of each semidefinite cone that the conic form would have."""
    parts = [p for p in translation.terms + translation.constraints if p.origin != "domain"]
    nodes = {node for part in parts for node in part.oracle.nodes if isinstance(node, Nonlinear)}
    sides = ((node.function.conic_side(node.shapes[0][1:]), node.size) for node in nodes)
    return [side for side, count in sides if side for _ in range(count)]


def conic_estimate(translation: Translation) -> Estimate:
    """A row of k coefficients adds k^2 to the normal equations, which are dense if k is large."""
    size, work, entries = translation.layout.size, 0.0, 0.0
    parts = translation.terms + translation.constraints
    for part in parts:
        rows, own = part.extent
        entries += own
        work += rows / ROW_RATE + own * min(own / max(rows, 1), rows, size) / SPARSE_RATE
    blocks = [side * (side + 1) / 2 for side in semidefinite_sides(translation)]
    work += sum(block**3 for block in blocks) / 3 / DENSE_RATE
    space = BYTES_PER_COEFFICIENT * entries + BYTES_PER_CONE_ENTRY * sum(b**2 for b in blocks)
    setup = entries / SETUP_RATE + MEMBER_WORK * sum(len(part.members) for part in parts)
    return Estimate(setup + TYPICAL_ITERATIONS * work, space)


def level_step_work(translation: Translation) -> float:
    """A pass over the data, and a dense QP."""
    entries = sum(part.extent[1] for part in translation.terms + translation.constraints)
    return STEP_OVERHEAD + entries / READING_RATE + translation.layout.size**3 / QP_RATE


def estimates_in_words(translation: Translation) -> str:
    """For the verbose output."""
    conic, step = conic_estimate(translation), level_step_work(translation)
    space = f"{conic.bytes / 1e6:,.0f} MB"
    return f"estimates: a conic solve {conic.work:.2g} s in {space}, a level step {step:.2g} s"
