"""The switching method of section 9, for an unbounded Q, with gamma_k = sqrt(k).

1. Set tau_k = gamma_k / gamma_{k+1} and y_k = (1 - tau_k) x_0 + tau_k x_k.
2. If some f_i(y_k) >= epsilon, set i_k = i. Otherwise set i_k = 0.
3. Find a_k from phi(a / gamma_{k+1}) = (1 - tau_k) D_0, and set x_{k+1} = T(a_k / gamma_{k+1}),
   both for the function i_k at y_k.
"""

import itertools
import math
from collections.abc import Iterator

from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.paper.step import OBJECTIVE, Step, sized_step
from cvxsubgrad.paper.subproblems.operations import Subproblems


def unbounded_switching(
    f0: Oracle, constraints: Oracle, subproblems: Subproblems, x0: Array, d0: float, epsilon: float
) -> Iterator[Step]:
    """The weight of each cut is a_k."""
    x = x0
    for k in itertools.count():
        gamma = math.sqrt(k + 1)
        tau = math.sqrt(k) / gamma
        y = subproblems.region.simple_set.clip((1 - tau) * x0 + tau * x)
        f, h = constraints(y), math.sqrt(2 * (1 - tau) * d0)
        if f.values.max(initial=-math.inf) < epsilon:
            x, cut = sized_step(subproblems, f0(y), OBJECTIVE, h)
        else:
            x, cut = sized_step(subproblems, f, int(f.values.argmax()), h)
        yield Step(x, (cut._replace(weight=gamma * cut.weight),), f)
