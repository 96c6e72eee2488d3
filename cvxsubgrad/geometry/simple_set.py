"""The simple set Q, and the parts of a model that subproblems hold in CVXPY's own terms."""

from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.arrays import Array, Matrix


@dataclass(frozen=True)
class SimpleSet:
    """`lower <= x <= upper`, `inequalities @ x <= limits`, `equalities @ x == targets`.

    If `curved`, Q is further cut down by the constraints of the model's `Statement`.
    """

    lower: Array
    upper: Array
    inequalities: Matrix
    limits: Array
    equalities: Matrix
    targets: Array
    curved: bool = False
    #: Whether the rows of `equalities` are known to be linearly independent.
    independent: bool = True

    @staticmethod
    def whole_space(size: int) -> "SimpleSet":
        """Q with no restriction."""
        no_rows, no_sides, far = sp.csr_array((0, size)), np.zeros(0), np.full(size, np.inf)
        return SimpleSet(-far, far, no_rows, no_sides, no_rows, no_sides)

    @property
    def is_box(self) -> bool:
        """Whether bounds are all there is."""
        return not (self.curved or len(self.limits) or len(self.targets))

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        return np.asarray(np.minimum(np.maximum(x, self.lower), self.upper))


@dataclass
class Statement:
    """The curved constraints of Q and the term psi, in variables that belong to the subproblems."""

    #: Has `x`, the flat vector as an expression, and `variables`, by their first coordinate in x.
    stand_ins: Any
    #: Copies of the user's constraints, with the same ids.
    constraints: list[Any]
    psi: Any
    #: CVXPY problems built on the above, by purpose. They are kept for a re-solve.
    problems: dict[Any, Any] = field(default_factory=dict)

    @staticmethod
    def empty() -> "Statement":
        """No psi, and no curved constraint."""
        return Statement(SimpleNamespace(variables={}), [], None)
