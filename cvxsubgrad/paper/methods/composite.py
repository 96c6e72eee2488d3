"""The composite method of sections 3 and 4, for F = max_i f_i + psi with a known optimal value.

By Lemma 5, its step is the projection

    x_{k+1} = argmin {beta(x_k, x): f_i(x_k) + <f_i'(x_k), x - x_k> + psi(x) <= F* for all i}.
"""

from collections.abc import Iterator

from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.slopes import Slopes
from cvxsubgrad.paper.step import Step, projection
from cvxsubgrad.paper.subproblems.operations import Subproblems


def composite(
    pieces: Oracle, subproblems: Subproblems, x: Array, optimal_value: float
) -> Iterator[Step]:
    """The rows of `pieces` are the f_i; `subproblems` holds psi."""
    slopes, f = Slopes(pieces), pieces(x)
    while True:
        x, cuts = projection(subproblems, x, f.values, slopes.of_all(f), optimal_value)
        f = pieces(x)
        yield Step(x, cuts, f)
