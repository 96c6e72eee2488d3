"""Decides what the level method holds in its subproblems, and what it only evaluates.

It starts with as little as it can. If the cuts then close the gap too slowly, it holds more, but
never a part whose size grows with the data faster than with the variables.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import cvxpy as cp
from cvxpy.error import SolverError

from cvxsubgrad.geometry.simple_set import LARGEST_DIRECT
from cvxsubgrad.model.model import Split
from cvxsubgrad.model.parts import Part
from cvxsubgrad.model.translation import Translation

#: Up to this many variables cuts alone are quick, whatever the atoms.
FEW_VARIABLES = 100
#: Linear rows join Q while they are no more, per variable, than the cuts that would replace them.
ROWS_PER_VARIABLE, SPARE_ROWS = 4, 100
#: A part is light with at most this many rows per variable, or this many coefficients in all.
LIGHT_ROWS_PER_VARIABLE, LIGHT_ENTRIES = 10, 50_000
#: A light part carries no data if its rows average at most this many coefficients.
DATA_FREE_ROW = 4


def is_bound(part: Part) -> bool:
    """Whether every row limits a single coordinate, or none."""
    output = part.output
    return part.affine and output.reach <= 1 + 1e-9 and output.row_lengths().max(initial=0) <= 2


def is_light(part: Part, size: int) -> bool:
    """Whether a subproblem could hold the part without growing with the data."""
    return bool(admitted([part], size))


def is_data_free(part: Part, size: int) -> bool:
    """Whether the part applies atoms to the variables themselves, or to sums of a few."""
    rows, entries = part.extent
    return is_light(part, size) and entries <= DATA_FREE_ROW * (rows + size)


def admitted(parts: Iterable[Part], size: int, spare_entries: int = LIGHT_ENTRIES) -> set[Part]:
    """Take parts, the smallest first, while all of them together stay light."""
    taken, rows, entries = set(), 0, 0.0
    for part in sorted((part for part in parts if part.conic), key=lambda part: part.extent):
        rows, entries = rows + part.extent[0], entries + part.extent[1]
        if rows <= LIGHT_ROWS_PER_VARIABLE * size or entries <= spare_entries:
            taken.add(part)
    return taken


def always_simple(translation: Translation) -> set[Part]:
    """The constraints that every algorithm has in Q: the user's choice, or the natural ones."""
    size, parts = translation.layout.size, translation.constraints
    implied = [part for part in parts if part.origin != "model"]
    simple = {p for p in implied if p.kind == "symmetry" or p.origin == "attribute" or is_bound(p)}
    simple |= admitted((part for part in implied if part.affine or part.kind == "cone"), size)
    if translation.chosen is not None:
        if not all(part.conic for part in translation.chosen):
            raise SolverError(
                "A constraint in simple_set has no exact conic form, so no subproblem can hold "
                "it. Leave it out of simple_set."
            )
        return simple | translation.chosen
    own = [part for part in parts if part.origin == "model"]
    simple |= {p for p in own if is_bound(p) or (p.kind == "equality" and p.conic)}
    return simple | admitted((part for part in own if part.kind == "cone"), size)


def few_linear_rows(translation: Translation, simple: set[Part]) -> set[Part]:
    """The affine inequalities that are few enough to join Q as they are."""
    room, taken = ROWS_PER_VARIABLE * translation.layout.size + SPARE_ROWS, set()
    linear = [p for p in translation.constraints if p.affine and p.conic and p not in simple]
    for part in sorted(linear, key=lambda part: part.output.size):
        room -= part.output.size
        if room >= 0 and (translation.chosen is None or part.origin != "model"):
            taken.add(part)
    return taken


@dataclass(frozen=True)
class Stage:
    """A split for the level method."""

    split: Split
    #: Whether the next stage costs so little that this one need not be waited out.
    brief: bool = False


def level_stages(translation: Translation) -> list[Stage]:
    """Return the splits to try in turn, each holding more than the last."""
    size, simple = translation.layout.size, always_simple(translation)
    domains = [part for part in simple if part.origin == "domain" and part.kind == "inequality"]
    simple -= {part for part in domains if not is_bound(part)}
    simple |= few_linear_rows(translation, simple)
    if translation.chosen is None and size <= FEW_VARIABLES:
        # A second-order cone is a norm like any other, and cuts keep the subproblem polyhedral.
        simple -= {part for part in simple if isinstance(part.members[0], cp.SOC)}
    outside = [part for part in translation.terms if not part.affine]
    outside += [part for part in translation.constraints if part not in simple]
    fixed = translation.chosen is not None
    movable = [p for p in outside if not (fixed and p.kind != "term" and p.origin == "model")]
    # Tall data, with many more rows than variables, is held only as a last resort.
    compact, light = admitted(movable, size, spare_entries=0), admitted(movable, size)
    holdings = [set(), {part for part in compact if is_data_free(part, size)}, compact, light]
    polyhedral, tall = all(part.affine for part in simple), len(compact) < len(outside)
    if not (polyhedral and (size <= FEW_VARIABLES or (tall and size <= LARGEST_DIRECT))):
        del holdings[0]
    stages: dict[Split, Stage] = {}
    for held in holdings:
        terms = frozenset(part for part in held if part.kind == "term")
        split = Split(terms, frozenset(simple | held - terms))
        stages[split] = Stage(split, brief=not tall and len(held) < len(outside))
    return list(stages.values())
