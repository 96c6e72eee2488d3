"""The double-step method of section 5, for f0 on Q under the constraint max_i f_i + psi <= 0.

1. Compute y_k = T-hat(x_k), the projection within Q for the level 0.
2. If beta(x_k, y_k) >= h_k^2 / 2, then a) x_{k+1} = y_k. Else b) x_{k+1} = T(y_k).
"""

from collections.abc import Iterable, Iterator

from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.slopes import Slopes
from cvxsubgrad.paper.step import OBJECTIVE, Cut, Step, projection, sized_step
from cvxsubgrad.paper.subproblems.operations import Subproblems


def double_step(
    f0: Oracle, pieces: Oracle, subproblems: Subproblems, x: Array, bounds: Iterable[float]
) -> Iterator[Step]:
    """The rows of `pieces` are the f_i; `subproblems` holds psi; `bounds` is h_0, h_1, ..."""
    slopes = Slopes(pieces)
    for h in bounds:
        f, y = pieces(x), x
        cuts: tuple[Cut, ...] = ()
        if not subproblems.meets(x, f.values):
            y, cuts = projection(subproblems, x, f.values, slopes.of_all(f), 0.0)
        if subproblems.prox.distance(x, y) >= h * h / 2:
            x = y
            yield Step(x, cuts)
        else:
            x, cut = sized_step(subproblems, f0(y), OBJECTIVE, h)
            yield Step(x, (*cuts, cut))
