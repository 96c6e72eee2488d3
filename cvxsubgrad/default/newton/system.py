"""The Newton system: a sum of J' D J over blocks of rows J, with D diagonal.

It is solved on the side of the variables, on the side of the rows if those are far fewer, and by
conjugate gradients if both are many.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from cvxsubgrad.arrays import (
    Array,
    Matrix,
    column_norms,
    dense,
    magnitudes,
    row_chunks,
    scale_rows,
    stack_rows,
)
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.geometry.metric import triangular_inverse
from cvxsubgrad.sparse import Sparse, csr, is_sparse

#: A dense factor has at most this side: 72 MB.
LARGEST_FACTOR = 3_000
#: From this side on, the matrix is formed cheaply: in single precision, and from the stiffest rows.
#: Conjugate gradients restore the digits. If they cannot, it is formed exactly from then on.
COSTLY_FROM = 300
#: The stiffest are this share of the rows, and no fewer than this many for each variable.
STIFF_SHARE, STIFF_PER_VARIABLE = 1 / 8, 1.25
#: A sparse block keeps the products of the pairs in each row, if they are at most this many.
MOST_PAIRS = 12_000_000
#: A product of BLAS is this many times as fast, for each operation, as a sparse one.
BLAS_ADVANTAGE = 60
#: This share of the diagonal is added for directions that no row sees, and more if that fails.
RIDGES = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5, 1e-2)
#: Conjugate gradients cut the residual to these shares, after a factor and without one.
AFTER_FACTOR, ON_THEIR_OWN = 1e-7, 3e-2
#: Where only the stiffest rows went into the factor, these do for a prediction and a step that is
#: far from the solution.
PREDICTING, FAR_OFF = 0.2, 1e-4
#: They take at most this many steps, likewise.
MOST_REFINEMENTS, MOST_STEPS = 12, 400
#: Dense rows are scaled and multiplied this many at a time.
CHUNK_ROWS = 2_000


class Block:
    """Rows that are dense or sparse. What is costly to find out about them is kept."""

    def __init__(self, matrix: Matrix, lasting: bool = False) -> None:
        self.matrix, self._lasting = matrix, lasting
        self._unweighted: dict[type, Array] = {}

    @cached_property
    def transpose(self) -> Matrix:
        """A view, which SciPy would otherwise make for each product."""
        return self.matrix.T

    @cached_property
    def columns(self) -> "Block":
        """The block whose rows are these columns."""
        return Block(csr(self.transpose) if is_sparse(self.matrix) else self.transpose, True)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether no row has two coefficients, so that J' D J is diagonal."""
        return is_sparse(self.matrix) and bool(np.diff(self.matrix.indptr).max(initial=0) <= 1)

    @cached_property
    def _squares(self) -> Sparse:
        return cast(Sparse, self.matrix).power(2).T

    def diagonal(self, weights: Array) -> Array:
        """Return the diagonal of J' D J."""
        if is_sparse(self.matrix):
            return np.asarray(self._squares @ weights)
        chunks = zip(row_chunks(self.matrix), row_chunks(self.matrix, weights), strict=True)
        return np.asarray(sum(own @ np.square(rows) for rows, own in chunks))

    def across(self, weights: Array) -> Array:
        """Return the diagonal of J D J'."""
        if is_sparse(self.matrix):
            return np.asarray(weights @ self._squares)
        return np.asarray(np.einsum("ij,ij,j->i", self.matrix, self.matrix, weights))

    @cached_property
    def column_lengths(self) -> Array:
        """The Euclidean length of each column."""
        return column_norms(self.matrix)

    def terms(self, weights: Array) -> Array:
        """Bound the size of the terms in each entry of J' weights."""
        if not is_sparse(self.matrix):
            return np.asarray(self.column_lengths * np.linalg.norm(weights))
        return np.asarray(magnitudes(self.transpose) @ np.abs(weights))

    def gram(self, weights: Array, precision: type) -> Array:
        """Return J' D J."""
        count, size = self.matrix.shape
        if is_sparse(self.matrix):
            if self._lasting and self._pairs is not None:
                order, pairs = self._pairs
                half = (pairs @ weights[order]).reshape(size, size)
                return np.asarray(half + half.T)
            lengths = np.diff(self.matrix.indptr).astype(float)
            if BLAS_ADVANTAGE * (lengths @ lengths) < count * size**2 / 2:
                return dense(self.transpose @ scale_rows(self.matrix, weights))
        roots, total = np.sqrt(np.abs(weights)), np.zeros((size, size))
        roots /= (peak := roots.max() or 1.0)
        for start in range(0, count, CHUNK_ROWS):
            own = slice(start, start + CHUNK_ROWS)
            rows = np.multiply(dense(self.matrix[own]), roots[own, None], dtype=precision)
            for sign, chosen in ((1, weights[own] >= 0), (-1, weights[own] < 0)):
                if chosen.any():
                    part = rows if chosen.all() else rows[chosen]
                    total += sign * (part.T @ part)
        return np.asarray(total * peak**2)

    def nearly_gram(self, weights: Array, precision: type) -> Array | None:
        """Return J' D J with all but the stiffest rows at their mean weight, if that saves work.

        That is near enough for conjugate gradients to need two or three steps.
        """
        count, size = self.matrix.shape
        kept = max(int(STIFF_SHARE * count), int(STIFF_PER_VARIABLE * size))
        costly = self._lasting and not is_sparse(self.matrix) and size >= COSTLY_FROM
        if not (costly and count > 3 * kept and weights.min() >= 0):
            return None
        if precision not in self._unweighted:
            self._unweighted[precision] = self.gram(np.ones(count), precision)
        order = np.argpartition(weights, -kept)
        mean, stiff = weights[order[:-kept]].mean(), np.sort(order[-kept:])
        above = Block(self.matrix[stiff]).gram(np.maximum(weights[stiff] - mean, 0), precision)
        return np.asarray(mean * self._unweighted[precision] + above)

    @cached_property
    def _pairs(self) -> tuple[Array, Sparse] | None:
        """An order of the rows, and the matrix that takes their weights to half of J' D J."""
        matrix, size = cast(Sparse, self.matrix), self.matrix.shape[1]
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
    """Collects blocks with their weights, and then solves, keeping `equalities @ move` as asked."""

    def __init__(self, size: int, equalities: Matrix | None) -> None:
        self._size = size
        self._equalities = None if equalities is None else Block(equalities)
        self._precision: type = np.float32 if size >= COSTLY_FROM else float
        self._stacked: tuple[list[Block], Block] | None = None
        self._share, self._may_spare, self._spared = AFTER_FACTOR, True, False
        self.clear()

    @property
    def iterative(self) -> bool:
        """Whether the last matrix was too large to factor."""
        return self._share == ON_THEIR_OWN

    @property
    def _cheap(self) -> bool:
        return self._spared or self._precision is not float

    def clear(self) -> None:
        """Start a new matrix."""
        self._diagonal = np.zeros(self._size)
        self._weights: dict[Block, Array] = {}
        self._last: Array | None = None

    def add(self, block: Block, weights: Array) -> None:
        """Add J' D J."""
        if block.is_diagonal:
            self._diagonal += block.diagonal(weights)
        else:
            self._weights[block] = self._weights.get(block, 0.0) + weights

    def factor(self, ridge: Array | float) -> None:
        """Prepare for solves, with this added to the diagonal."""
        self._diagonal += ridge
        rows = sum(len(weights) for weights in self._weights.values())
        signed = any(weights.min() < 0 for weights in self._weights.values())
        self._steps, self._share, scales = MOST_REFINEMENTS, AFTER_FACTOR, None
        if not rows:
            scales = 1 / self._diagonal
        elif 2 * rows < self._size and rows <= LARGEST_FACTOR and not signed:
            self._inverse = self._by_rows()
        elif self._size <= LARGEST_FACTOR:
            self._inverse = self._by_variables()
            self._steps *= self._cheap or self._equalities is not None
        else:
            whole = sum((b.diagonal(w) for b, w in self._weights.items()), self._diagonal)
            scales = 1 / np.maximum(whole, self._diagonal)
            self._steps, self._share = MOST_STEPS, ON_THEIR_OWN
        if scales is not None:
            self._inverse = partial(np.multiply, scales)
        if (held := self._equalities) is not None:
            if scales is None:
                self._schur = _factored(dense(held.matrix @ self._inverse(dense(held.matrix)).T))
            else:
                self._schur = _factored(held.columns.gram(scales, float))

    def _by_variables(self) -> Callable[[Array], Array]:
        matrix, self._spared = np.diag(self._diagonal), False
        for block, weights in self._weights.items():
            precision = self._precision if len(weights) > self._size else float
            near = block.nearly_gram(weights, precision) if self._may_spare else None
            self._spared |= near is not None
            matrix += block.gram(weights, precision) if near is None else near
        return _factored(matrix)

    def _by_rows(self) -> Callable[[Array], Array]:
        """The formula of Sherman, Morrison and Woodbury."""
        if self._stacked is None or self._stacked[0] != list(self._weights):
            self._stacked = (
                list(self._weights),
                Block(stack_rows([b.matrix for b in self._weights])),
            )
        scales, rows = 1 / self._diagonal, self._stacked[1]
        weights = np.maximum(np.concatenate(list(self._weights.values())), np.finfo(float).tiny)
        inner = _factored(rows.columns.gram(scales, float) + np.diag(1 / weights))

        def inverse(sides: Array) -> Array:
            on_rows = inner((rows.matrix @ (scales * sides).T).T)
            return np.asarray(scales * (sides - (rows.transpose @ on_rows.T).T))

        return inverse

    def _times(self, move: Array) -> Array:
        products = (b.transpose @ (w * (b.matrix @ move)) for b, w in self._weights.items())
        return sum(products, self._diagonal * move)

    def _preconditioned(self, side: Array, changes: Array | float) -> tuple[Array, Array, Array]:
        """Solve with the factor. Return the move, the multipliers, and the side less their pull."""
        move, held = self._inverse(side), self._equalities
        if held is None:
            return move, np.zeros(0), side
        multipliers = self._schur(held.matrix @ move - changes)
        side = side - held.transpose @ multipliers
        return self._inverse(side), multipliers, side

    def solve(
        self, given: Array, changes: Array, rough: bool, gap: float = 0.0
    ) -> tuple[Array, Array]:
        """Return the move, and the multipliers of the equalities.

        A `rough` one only predicts. The smaller the relative `gap`, the more digits it has.
        """
        move, multipliers, side = self._preconditioned(given, changes)
        if not self._steps or (rough and not (self.iterative or self._spared)):
            return move, multipliers
        share = max(self._share, self._spared * (PREDICTING if rough else min(FAR_OFF, gap**2)))
        first, direction, size = abs(float(side @ move)), np.zeros(self._size), 1.0
        if self.iterative and self._last is not None:
            move = self._last
        residual = side - self._times(move)
        for _ in range(self._steps):
            scaled, more, residual = self._preconditioned(residual, 0.0)
            multipliers, size, before = multipliers + more, float(residual @ scaled), size
            if not size > share**2 * first:
                break
            direction = scaled + size / before * direction
            image = self._times(direction)
            if not (bend := float(direction @ image)) > 0:
                break
            move, residual = move + size / bend * direction, residual - size / bend * image
        else:
            if self._cheap and not self.iterative:
                self._precision, self._may_spare = float, False
                self.factor(0.0)
                return self.solve(given, changes, rough, gap)
        if self._equalities is not None:  # rounding in the factors leaves them slightly off
            repair, more, _ = self._preconditioned(
                0 * side, changes - self._equalities.matrix @ move
            )
            move, multipliers = move + repair, multipliers + more
        self._last = move
        return move, multipliers


def _factored(matrix: Array) -> Callable[[Array], Array]:
    """Return what solves with this matrix, for a vector or for each row. It is overwritten."""
    diagonal = np.diagonal(matrix).copy()
    diagonal[diagonal == 0] = 1.0
    for ridge in RIDGES if np.isfinite(diagonal).all() else ():
        np.fill_diagonal(matrix, diagonal * (1 + ridge))
        with contextlib.suppress(np.linalg.LinAlgError):
            return partial(_solved, np.linalg.cholesky(matrix).T)
    raise SubproblemError("the Newton system could not be factored")


def _solved(upper: Array, sides: Array) -> Array:
    if sides.ndim == 2:
        inverse = triangular_inverse(upper)
        return np.asarray(sides @ inverse @ inverse.T)
    return np.asarray(linalg.blas.dtrsv(upper, linalg.blas.dtrsv(upper, sides, trans=1)))
