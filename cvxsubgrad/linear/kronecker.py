"""The map of a product of data with a matrix variable."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.linear.arrays import Array, Matrix, dense
from cvxsubgrad.linear.maps import DenseMap, LinearMap, linear_map
from cvxsubgrad.linear.sparse import Sparse, csr, row_lengths


class KroneckerMap(LinearMap):
    """J = kron(A, I) S: the entries of A @ V by rows, where those of the matrix V are S x.

    Written out, it would repeat the data A for each column of V.
    """

    def __init__(self, data: LinearMap, inner: Sparse) -> None:
        self._data, self._inner = data, inner
        self._width = inner.shape[0] // data.shape[1]
        self.shape = (data.shape[0] * self._width, inner.shape[1])

    @property
    def matrix(self) -> Matrix:
        return self._written_out

    @cached_property
    def _written_out(self) -> Matrix:
        data = self._data.matrix
        wide = data if self._width == 1 else csr(sp.kron(csr(data), sp.eye_array(self._width)))
        return linear_map(wide @ self._inner).matrix

    def matvec(self, vector: Array) -> Array:
        return self._data.matvec((self._inner @ vector).reshape(-1, self._width)).ravel()

    def rmatvec(self, vector: Array) -> Array:
        return self._inner.T @ self._data.rmatvec(vector.reshape(-1, self._width)).ravel()

    def absolute_rmatvec(self, vector: Array) -> Array:
        return abs(self._inner).T @ self._by_column(self._data.absolute_rmatvec, vector).ravel()

    def left_multiplied(self, factor: Sparse) -> LinearMap:
        """A factor that combines the entries within each row of A @ V keeps the data dense."""
        count, width = self._data.shape[0], self._width
        by_row = np.array_equal(factor.indptr, width * np.arange(count + 1))
        if not (by_row and np.array_equal(factor.indices, np.arange(count * width))):
            return super().left_multiplied(factor)
        rows = np.einsum("ij,ik->ijk", dense(self._data.matrix), factor.data.reshape(count, width))
        return KroneckerMap(DenseMap(rows.reshape(count, -1)), self._inner)

    def _by_column(self, compute: Callable[[Array], Array], weights: Array) -> Array:
        """Stack the results for the weights of each column of V. Under a norm they are equal."""
        columns = weights.reshape(-1, self._width).T
        if (columns == columns[0]).all():
            return np.repeat(compute(columns[0].copy())[..., None], self._width, axis=-1)
        return np.stack([compute(column) for column in columns.copy()], axis=-1)

    def gram(self, weights: Array, precision: type = float) -> Array:
        grams = self._by_column(lambda column: self._data.gram(column, precision), weights)
        total = np.zeros((self.shape[1],) * 2)
        for column, (coordinates, inner) in enumerate(self._inner_by_column):
            total[np.ix_(coordinates, coordinates)] += inner @ (inner @ grams[..., column]).T
        return total

    @cached_property
    def _inner_by_column(self) -> list[tuple[Array, Sparse]]:
        """For each column of V: the coordinates that it depends on, and those rows of S'."""
        transposes = [csr(self._inner[k :: self._width].T) for k in range(self._width)]
        used = [np.flatnonzero(row_lengths(transpose)) for transpose in transposes]
        return [(rows, transpose[rows]) for rows, transpose in zip(used, transposes, strict=True)]

    def gram_diagonal(self, weights: Array) -> Array:
        """Exact unless a coordinate enters one column of V twice. It serves only for scaling."""
        return self._inner.power(2).T @ self._by_column(self._data.gram_diagonal, weights).ravel()

    def row_gram_diagonal(self, weights: Array) -> Array:
        return self._by_column(self._data.row_gram_diagonal, self._inner.power(2) @ weights).ravel()

    @property
    def nonzeros_by_row(self) -> Array:
        of_columns = row_lengths(self._inner).reshape(-1, self._width).sum(axis=0)
        return np.tile(np.minimum(of_columns, self.shape[1]), self._data.shape[0])

    @property
    def gram_work(self) -> float:
        return self._width * self._data.gram_work
