"""The basic subgradient method of section 2, for a quasi-convex f0 on Q.

a) Find lambda_k from phi(lambda) = h_k^2 / 2.
b) Set x_{k+1} = T(lambda_k).
"""

from collections.abc import Iterable, Iterator

from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.step import OBJECTIVE, Step, sized_step
from cvxsubgrad.paper.subproblems.operations import Subproblems


def basic(
    f0: Oracle, subproblems: Subproblems, x: Array, bounds: Iterable[float]
) -> Iterator[Step]:
    """`bounds` is the sequence h_0, h_1, ..."""
    for h in bounds:
        x, cut = sized_step(subproblems, f0(x), OBJECTIVE, h)
        yield Step(x, (cut,))
