"""Blocks of rows J, with what the Newton system asks of them: products, and J' D J."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.graph.affine import DENSE_SHARE, SMALL_BLOCK, Diagonal
from cvxsubgrad.graph.rewiring import compact
from cvxsubgrad.linear.arrays import (
    CHUNK_ENTRIES,
    Array,
    Matrix,
    column_norms,
    dense,
    is_number,
    magnitudes,
    row_chunks,
    scale_rows,
)
from cvxsubgrad.linear.sparse import Sparse, csr, is_sparse, row_lengths

NARROW = 64

#: The stiffest are this share of the rows, and no fewer than this many for each variable.
STIFF_SHARE, STIFF_PER_VARIABLE = 1 / 8, 1.25
#: A sparse block keeps the products of the pairs in each row, if they are at most this many.
MOST_PAIRS = 12_000_000
#: A product of BLAS is this many times as fast, for each operation, as a sparse one.
BLAS_ADVANTAGE = 60
#: Dense rows are scaled and multiplied this many at a time, or short ones this many entries.
CHUNK_ROWS, SHORT_CHUNK = 2_000, 250_000


def scaled(scale: Array | float, values: Array) -> Array:
    """Multiply, with no copy if the scale is 1."""
    return values if is_number(scale) and scale == 1 else scale * values


class Block:
    """Rows that are dense or sparse. What is costly to find out about them is kept."""

    def __init__(self, matrix: Matrix, lasting: bool = False) -> None:
        if lasting and isinstance(matrix, np.ndarray) and matrix.size <= SHORT_CHUNK:
            # Products with short rows are a third faster by columns, and this copy stays in cache.
            matrix = np.asfortranarray(matrix) if matrix.shape[1] <= NARROW else matrix
        self.matrix, self.shape, self._lasting = matrix, matrix.shape, lasting

    @cached_property
    def transpose(self) -> Matrix:
        """A view, which SciPy would otherwise make for each product."""
        return self.matrix.T

    def times(self, move: Array) -> Array:
        """Return J move."""
        return np.asarray(self.matrix @ move) if self._scales is None else self._scaled(move)

    def pulled(self, weights: Array) -> Array:
        """Return J' weights."""
        if self._scales is None:
            return np.asarray(self.transpose @ weights)
        return self._scaled(weights)

    @cached_property
    def _scales(self) -> Array | float | None:
        """The diagonal of a block that has nothing else, as bounds and penalties on x do."""
        own = compact(self.matrix) if is_sparse(self.matrix) and self.is_diagonal else None
        return own.scale if isinstance(own, Diagonal) else None

    def _scaled(self, values: Array) -> Array:
        assert self._scales is not None
        return scaled(self._scales, values)

    def mixed(self, factor: Sparse) -> "Block":
        """Return the block `factor @ J`."""
        return Block(stored(factor @ self.matrix))

    @property
    def costs(self) -> tuple[float, float]:
        """The work of one product with J and one with J', and that of forming J' D J."""
        by_blas = self.shape[0] * self.shape[1] ** 2 / 2 / BLAS_ADVANTAGE
        if not is_sparse(self.matrix):
            return self.matrix.size / 2, by_blas
        return 2 * self.matrix.nnz, min(self.matrix.nnz**2 / self.shape[0], by_blas)

    @property
    def halvable(self) -> bool:
        """Whether it is dense and lasts, so that a copy in single precision repays its making."""
        return self._lasting and not is_sparse(self.matrix)

    @cached_property
    def single(self) -> Array:
        """A dense block in single precision, which is read twice as fast."""
        return dense(self.matrix).astype(np.float32)

    @cached_property
    def columns(self) -> "Block":
        """The block whose rows are these columns."""
        return Block(csr(self.transpose) if is_sparse(self.matrix) else self.transpose, True)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether no row has two coefficients, so that J' D J is diagonal."""
        return is_sparse(self.matrix) and bool(row_lengths(self.matrix).max(initial=0) <= 1)

    @cached_property
    def _squares(self) -> Sparse:
        return cast(Sparse, self.matrix).power(2).T

    def diagonal(self, weights: Array) -> Array:
        """Return the diagonal of J' D J."""
        if self._scales is not None:
            return self._scaled(self._scaled(weights))
        if is_sparse(self.matrix):
            return np.asarray(self._squares @ weights)
        chunks = zip(row_chunks(self.matrix), row_chunks(self.matrix, weights), strict=True)
        return np.asarray(sum(own @ np.square(rows) for rows, own in chunks))

    def across(self, weights: Array) -> Array:
        """Return the diagonal of J D J'."""
        if self._scales is not None:
            return self.diagonal(weights)
        if is_sparse(self.matrix):
            return np.asarray(weights @ self._squares)
        return np.asarray(np.einsum("ij,ij,j->i", self.matrix, self.matrix, weights))

    @cached_property
    def column_lengths(self) -> Array:
        """The Euclidean length of each column."""
        return column_norms(self.matrix)

    def terms(self, weights: Array, tight: bool = False) -> Array:
        """Bound the size of the terms in each entry of J' weights. A `tight` bound takes a pass."""
        if self._scales is not None:
            return np.abs(self._scaled(weights))
        if is_sparse(self.matrix):
            return np.asarray(magnitudes(self.transpose) @ np.abs(weights))
        if not tight:
            return np.asarray(self.column_lengths * np.linalg.norm(weights))
        chunks = zip(row_chunks(self.matrix), row_chunks(self.matrix, weights), strict=True)
        return np.asarray(sum(np.abs(own) @ np.abs(rows) for rows, own in chunks))

    def gram(self, weights: Array, precision: type) -> Array:
        """Return J' D J."""
        count, size = self.matrix.shape
        if is_sparse(self.matrix):
            if self._lasting and self._pairs is not None:
                order, pairs = self._pairs
                half = (pairs @ weights[order]).reshape(size, size)
                return np.asarray(half + half.T - np.diag(half.diagonal()))
            lengths = row_lengths(self.matrix).astype(float)
            if BLAS_ADVANTAGE * (lengths @ lengths) < count * size**2 / 2:
                return dense(self.transpose @ scale_rows(self.matrix, weights))
        return self._gram_by_blas(weights, precision)

    def _gram_by_blas(self, weights: Array, precision: type) -> Array:
        count, size = self.matrix.shape
        roots, total = np.sqrt(np.abs(weights)), np.zeros((size, size))
        roots /= (peak := roots.max() or 1.0)
        for start in range(0, count, step := max(CHUNK_ROWS, SHORT_CHUNK // size)):
            own = slice(start, start + step)
            rows = dense(self.matrix[own]) if is_sparse(self.matrix) else self.matrix[own]
            rows = np.multiply(rows, roots[own, None], dtype=precision)
            for sign, chosen in ((1, weights[own] >= 0), (-1, weights[own] < 0)):
                if chosen.any():
                    part = rows if chosen.all() else rows[chosen]
                    total += sign * (part.T @ part)
        return np.asarray(total * peak**2)

    def nearly_gram(self, weights: Array) -> Array | None:
        """Return J' D J with all but the stiffest rows at their mean weight, if that saves work.

        That is near enough for conjugate gradients to need two or three steps.
        """
        count, size = self.shape
        kept = max(int(STIFF_SHARE * count), int(STIFF_PER_VARIABLE * size))
        if not (self.halvable and count > 3 * kept and weights.min() >= 0):
            return None
        order = np.argpartition(weights, -kept)
        mean, stiff = weights[order[:-kept]].mean(), np.sort(order[-kept:])
        above = Block(self.single[stiff]).gram(np.maximum(weights[stiff] - mean, 0), np.float32)
        return np.asarray(mean * self._unweighted + above)

    @cached_property
    def _unweighted(self) -> Array:
        return dense(self.single.T @ self.single)

    @cached_property
    def _pairs(self) -> tuple[Array, Sparse] | None:
        """An order of the rows, and the matrix that takes their weights to a triangle of J' D J."""
        matrix, size = cast(Sparse, self.matrix), self.matrix.shape[1]
        lengths = row_lengths(matrix)
        order = np.argsort(lengths, kind="stable")
        starts = np.append(0, np.cumsum(lengths[order] * (lengths[order] + 1.0) // 2))
        if starts[-1] > MOST_PAIRS or BLAS_ADVANTAGE * starts[-1] > 4 * len(order) * size**2:
            return None
        data, places = np.empty(int(starts[-1])), np.empty(int(starts[-1]), dtype=np.int32)
        starts, columns = starts.astype(np.int32), matrix.indices.astype(np.int32)
        for length, first, count in zip(*np.unique(lengths[order], True, False, True), strict=True):
            left, right = np.triu_indices(length)
            step = CHUNK_ENTRIES // 4 // max(len(left), 1) + 1
            for start in range(first, first + count, step):
                rows = order[start : min(start + step, first + count)]
                entries = np.arange(length)[:, None] + matrix.indptr[rows]
                values, own = matrix.data[entries], columns[entries]
                span, shape = slice(starts[start], starts[start + len(rows)]), (len(rows), -1)
                data[span].reshape(shape)[:] = (values[left] * values[right]).T
                places[span].reshape(shape)[:] = ((own * size)[left] + own[right]).T
        return order, sp.csc_array((data, places, starts), (size * size, len(order)))


class Repeated(Block):
    """The rows of `data @ V`, where the entries of the matrix V are `inner @ x`.

    Written out they would repeat the data for each column of V.
    """

    def __init__(self, data: Block, inner: Sparse) -> None:
        self._data, self._inner, self._lasting = data, inner, False
        self._width = inner.shape[0] // data.shape[1]
        self.shape = (data.shape[0] * self._width, inner.shape[1])
        self.is_diagonal = False

    @cached_property
    def matrix(self) -> Matrix:  # type: ignore[override]
        """For the few uses that need the coefficients themselves."""
        data = self._data.matrix
        wide = data if self._width == 1 else csr(sp.kron(csr(data), sp.eye_array(self._width)))
        return stored(wide @ self._inner)

    @property
    def costs(self) -> tuple[float, float]:
        return self._width * self._data.costs[0], self._width * self._data.costs[1]

    def times(self, move: Array) -> Array:
        return self._data.times((self._inner @ move).reshape(-1, self._width)).ravel()

    def pulled(self, weights: Array) -> Array:
        return self._inner.T @ self._data.pulled(weights.reshape(-1, self._width)).ravel()

    def mixed(self, factor: Sparse) -> Block:
        count, width = self._data.shape[0], self._width
        by_row = np.array_equal(factor.indptr, width * np.arange(count + 1))
        if not (by_row and np.array_equal(factor.indices, np.arange(count * width))):
            return super().mixed(factor)
        rows = np.einsum("ij,ik->ijk", dense(self._data.matrix), factor.data.reshape(count, width))
        return Repeated(Block(rows.reshape(count, -1)), self._inner)

    def _by_column(self, ask: Callable[[Array], Array], weights: Array) -> Array:
        """Stack the data's answers for each column's weights, which under a norm are the same."""
        columns = weights.reshape(-1, self._width).T
        if (columns == columns[0]).all():
            return np.repeat(ask(columns[0].copy())[..., None], self._width, axis=-1)
        return np.stack([ask(column) for column in columns.copy()], axis=-1)

    def diagonal(self, weights: Array) -> Array:
        """Exact unless a coordinate enters one column of V twice. It only guides."""
        return self._inner.power(2).T @ self._by_column(self._data.diagonal, weights).ravel()

    def across(self, weights: Array) -> Array:
        return self._by_column(self._data.across, self._inner.power(2) @ weights).ravel()

    @cached_property
    def column_lengths(self) -> Array:
        return np.sqrt(self.diagonal(np.ones(self.shape[0])))

    def terms(self, weights: Array, tight: bool = False) -> Array:
        own = self._by_column(lambda column: self._data.terms(column, tight), weights)
        return abs(self._inner).T @ own.ravel()

    def gram(self, weights: Array, precision: type) -> Array:
        grams = self._by_column(lambda own: self._data.gram(own, precision), weights)
        total = np.zeros((self.shape[1],) * 2)
        for k, (used, own) in enumerate(self._parts):
            total[np.ix_(used, used)] += own @ (own @ grams[..., k]).T
        return total

    @cached_property
    def _parts(self) -> list[tuple[Array, Sparse]]:
        """For each column of V, the coordinates that it depends on, and their slopes by rows."""
        inners = [csr(self._inner[k :: self._width].T) for k in range(self._width)]
        used = [np.flatnonzero(row_lengths(own)) for own in inners]
        return [(places, own[places]) for places, own in zip(used, inners, strict=True)]


def stored(matrix: Matrix) -> Matrix:
    """Dense where BLAS is the faster, unless that would hide a diagonal."""
    if not is_sparse(matrix):
        return dense(matrix)
    matrix, entries = csr(matrix), math.prod(matrix.shape)
    thick = matrix.nnz >= DENSE_SHARE * entries or entries <= SMALL_BLOCK
    return dense(matrix) if thick and row_lengths(matrix).max(initial=0) > 1 else matrix
