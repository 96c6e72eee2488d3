"""The Newton system: a sum of J' D J over blocks of rows J, with D diagonal.

It is solved on the side of the variables, on the side of the rows if those are far fewer, and by
conjugate gradients if both are many.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from cvxsubgrad.arrays import Array, Matrix, column_norms, dense, row_chunks, scale_rows, stack_rows
from cvxsubgrad.errors import SubproblemError

#: A dense factor has at most this side: 72 MB.
LARGEST_FACTOR = 3_000
#: From this side on, single precision halves the cost. Conjugate gradients restore the digits.
SINGLE_FROM = 300
#: A sparse block keeps the products of the pairs in each row, if they are at most this many.
MOST_PAIRS = 12_000_000
#: A product of BLAS is this many times as fast, for each operation, as a sparse one.
BLAS_ADVANTAGE = 60
#: This share of the diagonal is added for directions that no row sees, and more if that fails.
RIDGES = (1e-14, 1e-11, 1e-8, 1e-5, 1e-2)
#: Conjugate gradients cut the residual to these shares, after a factor and without one.
AFTER_FACTOR, ON_THEIR_OWN = 1e-7, 1e-3
#: They take at most this many steps, likewise.
MOST_REFINEMENTS, MOST_STEPS = 12, 400
#: Dense rows are scaled and multiplied this many at a time.
CHUNK_ROWS = 2_000


class Block:
    """Rows that are dense or sparse. What is costly to find out about them is kept."""

    def __init__(self, matrix: Matrix, lasting: bool = False) -> None:
        self.matrix, self._lasting = matrix, lasting
        self._is_dense = not sp.issparse(matrix)

    @cached_property
    def transpose(self) -> Matrix:
        """A view, which SciPy would otherwise make for each product."""
        return self.matrix.T

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether no row has two coefficients, so that J' D J is diagonal."""
        return not self._is_dense and bool(np.diff(self.matrix.indptr).max(initial=0) <= 1)

    @cached_property
    def _squares(self) -> Matrix:
        return self.matrix.power(2).T

    def diagonal(self, weights: Array) -> Array:
        """Return the diagonal of J' D J."""
        if not self._is_dense:
            return np.asarray(self._squares @ weights)
        chunks = zip(row_chunks(self.matrix), row_chunks(self.matrix, weights), strict=True)
        return np.asarray(sum(own @ np.square(rows) for rows, own in chunks))

    def across(self, weights: Array) -> Array:
        """Return the diagonal of J D J'."""
        if not self._is_dense:
            return np.asarray(weights @ self._squares)
        return np.asarray(np.einsum("ij,ij,j->i", self.matrix, self.matrix, weights))

    @cached_property
    def column_lengths(self) -> Array:
        """The Euclidean length of each column."""
        return column_norms(self.matrix)

    def terms(self, weights: Array) -> Array:
        """Bound the size of the terms in each entry of J' weights."""
        if self._is_dense:
            return np.asarray(self.column_lengths * np.linalg.norm(weights))
        return np.asarray(abs(self.transpose) @ np.abs(weights))

    def gram(self, weights: Array, precision: type) -> Array:
        """Return J' D J. The weights have one sign."""
        count, size = self.matrix.shape
        if not self._is_dense:
            if self._lasting and self._pairs is not None:
                order, pairs = self._pairs
                half = (pairs @ weights[order]).reshape(size, size)
                return np.asarray(half + half.T)
            lengths = np.diff(self.matrix.indptr).astype(float)
            if BLAS_ADVANTAGE * (lengths @ lengths) < count * size**2 / 2:
                return dense(self.transpose @ scale_rows(self.matrix, weights))
        roots, total = np.sqrt(np.abs(weights)), np.zeros((size, size))
        peak = roots.max() or 1.0
        for start in range(0, count, CHUNK_ROWS):
            own = slice(start, start + CHUNK_ROWS)
            rows = self.matrix[own] if self._is_dense else self.matrix[own].toarray()
            rows = np.multiply(rows, roots[own, None] / peak, dtype=precision)
            total += rows.T @ rows
        return np.asarray(total * math.copysign(peak**2, weights.sum()))

    @cached_property
    def _pairs(self) -> tuple[Array, Matrix] | None:
        """An order of the rows, and the matrix that takes their weights to half of J' D J."""
        matrix, size = self.matrix, self.matrix.shape[1]
        lengths = np.diff(matrix.indptr)
        order = np.argsort(lengths, kind="stable")
        starts = np.append(0, np.cumsum(lengths[order] * (lengths[order] + 1.0) // 2))
        if starts[-1] > MOST_PAIRS or BLAS_ADVANTAGE * starts[-1] > 4 * len(order) * size**2:
            return None
        data, places = np.empty(int(starts[-1])), np.empty(int(starts[-1]), dtype=np.int32)
        starts, columns = starts.astype(np.int32), matrix.indices.astype(np.int32)
        for length, first, count in zip(*np.unique(lengths[order], True, False, True), strict=True):
            entries = matrix.indptr[order[first : first + count], None] + np.arange(length)
            values, own = matrix.data[entries], columns[entries]
            span, done = slice(starts[first], starts[first + count]), 0
            products, where = data[span].reshape(count, -1), places[span].reshape(count, -1)
            for k in range(length):
                part = slice(done, done := done + length - k)
                np.multiply(values[:, k, None], values[:, k:], out=products[:, part])
                np.add(own[:, k, None] * size, own[:, k:], out=where[:, part])
                products[:, part.start] /= 2
        return order, sp.csc_array((data, places, starts), (size * size, len(order)))


class System:
    """Collects blocks with their weights, and then solves."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._precision: type = np.float32 if size >= SINGLE_FROM else float
        self.clear()

    def clear(self) -> None:
        """Start a new matrix."""
        self._diagonal = np.zeros(self._size)
        self._weights: dict[Block, Array] = {}

    def add(self, block: Block, weights: Array) -> None:
        """Add J' D J."""
        if block.is_diagonal:
            self._diagonal += block.diagonal(weights)
        else:
            self._weights[block] = self._weights.get(block, 0.0) + weights

    def diagonal(self) -> Array:
        """Return the diagonal of what has been added."""
        return sum((b.diagonal(w) for b, w in self._weights.items()), self._diagonal)

    def factor(self, ridge: Array) -> None:
        """Prepare for solves, with this added to the diagonal."""
        self._diagonal += ridge
        rows = sum(len(weights) for weights in self._weights.values())
        signed = any(weights.min() < 0 for weights in self._weights.values())
        self._steps, self._share = MOST_REFINEMENTS, AFTER_FACTOR
        if 2 * rows < self._size and rows <= LARGEST_FACTOR and not signed:
            self._inverse = self._by_rows()
        elif self._size <= LARGEST_FACTOR:
            self._inverse = self._by_variables()
            self._steps *= self._precision is not float
        else:
            scales = 1 / np.maximum(self.diagonal(), self._diagonal)
            self._inverse, self._steps, self._share = scales.__mul__, MOST_STEPS, ON_THEIR_OWN

    def _by_variables(self) -> Callable[[Array], Array]:
        matrix = np.diag(self._diagonal)
        for block, weights in self._weights.items():
            tall = len(weights) > self._size
            matrix += block.gram(weights, self._precision if tall else float)
        return _factored(matrix)

    def _by_rows(self) -> Callable[[Array], Array]:
        """The formula of Sherman, Morrison and Woodbury."""
        scales = 1 / self._diagonal
        if not self._weights:
            return scales.__mul__
        blocks = list(self._weights)
        rows = Block(stack_rows([block.matrix for block in blocks]))
        columns = Block(
            sp.csr_array(rows.transpose) if sp.issparse(rows.matrix) else rows.transpose
        )
        weights = np.maximum(np.concatenate(list(self._weights.values())), np.finfo(float).tiny)
        inner = _factored(columns.gram(scales, float) + np.diag(1 / weights))

        def inverse(side: Array) -> Array:
            return np.asarray(
                scales * (side - rows.transpose @ inner(rows.matrix @ (scales * side)))
            )

        return inverse

    def _times(self, move: Array) -> Array:
        products = (b.transpose @ (w * (b.matrix @ move)) for b, w in self._weights.items())
        return sum(products, self._diagonal * move)

    def solve(self, side: Array) -> Array:
        """Return the solution for this right-hand side."""
        direction = self._inverse(side)
        if not self._steps:
            return direction
        move, residual = np.zeros(self._size), side
        first = size = float(side @ direction)
        for _ in range(self._steps):
            image = self._times(direction)
            if not (bend := float(direction @ image)) > 0:
                break
            move, residual = move + size / bend * direction, residual - size / bend * image
            scaled = self._inverse(residual)
            size, before = float(residual @ scaled), size
            if size <= self._share**2 * first:
                return move
            direction = scaled + size / before * direction
        self._precision = float
        return move


def _factored(matrix: Array) -> Callable[[Array], Array]:
    """Return what solves with this matrix, which it overwrites."""
    diagonal = np.diagonal(matrix).copy()
    for ridge in RIDGES if np.isfinite(diagonal).all() else ():
        np.fill_diagonal(matrix, diagonal * (1 + ridge))
        try:
            upper = np.linalg.cholesky(matrix).T
        except np.linalg.LinAlgError:
            continue
        return lambda side: linalg.blas.dtrsv(upper, linalg.blas.dtrsv(upper, side, trans=1))
    raise SubproblemError("the Newton system could not be factored")
