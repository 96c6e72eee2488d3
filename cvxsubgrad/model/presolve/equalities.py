"""y == L means y = L. Any bounds on y become rows in L, which may then define another helper.

So L == p - q with p, q >= 0 first loses p, and then q = neg(L) by its two limits.
"""

import numpy as np

from cvxsubgrad.linear.sparse import triplets
from cvxsubgrad.model.presolve.monotonicity import MOST_LIMITS, Monotonicity
from cvxsubgrad.model.presolve.program import Program

#: A coefficient this small beside the others of its row is no pivot: it would magnify rounding.
SMALLEST_PIVOT = 1e-6


def remove_named(program: Program, uses: Monotonicity) -> bool:
    """Solve each equality for a coordinate that is in no other, and in few rows altogether."""
    if not program.equalities.value.size:
        return False
    rows, block = program.equalities, triplets(program.block(program.equalities.value))
    in_rows = program.counts([program.inequalities.value])
    usable = (program.counts([rows.value]) == 1) & (in_rows <= MOST_LIMITS) & ~program.fixed
    usable &= ~program.inside(rows.value)
    largest = np.zeros(rows.value.size)
    np.maximum.at(largest, block.row, np.abs(block.data) * usable[block.col])
    at = np.flatnonzero(
        usable[block.col] & (np.abs(block.data) > SMALLEST_PIVOT * largest[block.row])
    )
    # A long row of such coordinates, as in sum(w) == 1, names none of them.
    at = at[np.bincount(block.row[at], minlength=len(largest))[block.row[at]] <= MOST_LIMITS]
    if not len(at):
        return False
    # One that is in no atom is best, since an atom's sign may be what lets its partner go.
    in_atoms = program.counts(program.uses())
    at = at[
        np.lexsort((block.col[at], in_rows[block.col[at]], in_atoms[block.col[at]], block.row[at]))
    ]
    at = at[np.unique(block.row[at], return_index=True)[1]]
    value = program.without(rows.chosen(block.row[at]), block.col[at]).scaled(-1 / block.data[at])
    rows.remove(block.row[at])
    program.substitute(block.col[at], value, "what they equal")
    return True
