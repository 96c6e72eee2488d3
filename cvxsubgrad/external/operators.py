"""A matrix that is never formed, known by its action and that of its adjoint."""

from typing import cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cvxsubgrad.external.atom import External, Source, Traits, affine_argument
from cvxsubgrad.graph.affine import STEEPEST_SLOPE, Affine
from cvxsubgrad.graph.compiler import Batch, Building, Compiler, arguments, builder
from cvxsubgrad.graph.nodes import Operator
from cvxsubgrad.linear.arrays import Array, Matrix, dense

#: The two sides of <Au, w> = <u, A'w> may differ by this power of the precision: half the digits.
ADJOINT_DIGITS = 0.5


def linear_operator(operator: LinearOperator, argument: cp.Expression) -> cp.Expression:
    """Return the affine expression `operator @ argument`, for an affine vector or matrix.

    `operator` is a real `scipy.sparse.linalg.LinearOperator` with both `matvec` and `rmatvec`.
    They are tried once here, on random vectors, to see that one is the adjoint of the other.
    """
    try:
        operator = aslinearoperator(operator)
    except TypeError as error:
        raise TypeError(
            f"linear_operator needs a scipy.sparse.linalg.LinearOperator, not "
            f"{type(operator).__name__}. The operator comes first, then its argument."
        ) from error
    argument = affine_argument(argument, "linear_operator")
    if argument.ndim not in (1, 2) or argument.shape[0] != operator.shape[1]:
        raise ValueError(
            f"An operator of shape {operator.shape} needs a vector or matrix with "
            f"{operator.shape[1]} rows, not an argument of shape {argument.shape}."
        )
    _check_adjoint(operator)
    return OperatorProduct(argument, _Map(operator, argument.shape[1:]))


def _check_adjoint(operator: LinearOperator) -> None:
    """A wrong adjoint gives wrong cuts, and with them a wrong bound."""
    rng = np.random.default_rng(0)
    weights, vector = (rng.standard_normal(size) for size in operator.shape)
    image = np.array(operator.matvec(vector.copy()))
    try:
        pulled = np.array(operator.rmatvec(weights.copy()))
    except NotImplementedError as error:
        raise ValueError(
            "The operator has no adjoint, which subgradients need. Give it an rmatvec."
        ) from error
    if np.iscomplexobj(image) or np.iscomplexobj(pulled):
        raise ValueError("The operator is complex. Stack its real and imaginary parts.")
    if not (np.isfinite(image).all() and np.isfinite(pulled).all()):
        raise ValueError("The operator returns NaN or inf for a finite vector. Check its data.")
    types = [np.dtype(float), image.dtype, pulled.dtype, np.dtype(operator.dtype)]
    precision = max(float(np.finfo(kind).eps) for kind in types if kind.kind == "f")
    left, right = image @ weights, vector @ pulled
    size = np.linalg.norm(image) + np.linalg.norm(pulled)
    if abs(left - right) > precision**ADJOINT_DIGITS * size:
        raise ValueError(
            "The operator's rmatvec is not the adjoint of its matvec: for random u and w, "
            f"w @ matvec(u) is {left:.9g} but u @ rmatvec(w) is {right:.9g}. Both must be linear."
        )


class _Map(Source):
    """The operator on flat, row-major arrays, one column at a time."""

    def __init__(self, operator: LinearOperator, columns: tuple[int, ...]) -> None:
        self.operator, self.columns = operator, columns[0] if columns else 1
        self.name = f"linear_operator[{operator.shape[0]}x{operator.shape[1]}]"
        self.traits = Traits(convex=True, concave=True, shape=(int(operator.shape[0]), *columns))

    def apply(self, entries: Array) -> Array:
        return self._by_column("matvec", entries, self.operator.shape[0])

    def adjoint(self, entries: Array) -> Array:
        return self._by_column("rmatvec", entries, self.operator.shape[1])

    def _by_column(self, method: str, entries: Array, rows: int) -> Array:
        # Copies both ways, for an operator may work in place or reuse its buffer.
        result = np.empty((rows, self.columns))
        try:
            for place, column in enumerate(entries.reshape(-1, self.columns).T):
                result[:, place] = getattr(self.operator, method)(column.copy())
        except Exception as error:
            raise SolverError(
                f"The {method} of {self.name} raised {type(error).__name__}: {error}"
            ) from error
        if np.isnan(result).any() and np.abs(entries).max() < STEEPEST_SLOPE:
            raise SolverError(f"The {method} of {self.name} returned NaN. Check its data.")
        return result.ravel()


class OperatorProduct(External):
    """The atom that `linear_operator` returns."""

    def numeric(self, values: list[Array]) -> Array:
        return np.reshape(self.source.apply(dense(values[0])), self.shape)

    def _grad(self, values: list[Array]) -> list[Matrix]:
        operator = self.source.operator
        rows = [sp.csr_array(operator.matvec(unit)[None]) for unit in np.eye(operator.shape[1])]
        return [sp.kron(sp.eye_array(self.source.columns), sp.vstack(rows), format="csc")]


@builder(OperatorProduct)
def _operator_product(compiler: Compiler, batch: Batch) -> Building:
    atom, value = batch[0], (yield arguments(batch))
    source = cast(External, atom).source
    # At least 2, so that a row is never taken for a bound on one coordinate.
    width = max(source.operator.shape[1], 2)
    node = Operator(source.apply, source.adjoint, value, atom.size, width, conic=False)
    node.is_external = True
    return Affine.of(node)
