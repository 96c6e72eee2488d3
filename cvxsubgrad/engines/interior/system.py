"""The Newton system: a sum of J' D J over blocks of rows J, with D diagonal.

It is solved on the side of the variables, on the side of the rows if those are far fewer, and by
conjugate gradients if both are many.
"""

import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from cvxsubgrad.engines.interior.blocks import BLAS_ADVANTAGE, Block
from cvxsubgrad.errors import SubproblemError
from cvxsubgrad.geometry.metric import triangular_inverse
from cvxsubgrad.linear.arrays import (
    Array,
    Matrix,
    dense,
    stack_rows,
)

#: A dense factor has at most this side: 72 MB.
LARGEST_FACTOR = 3_000
#: From this side on, the matrix is formed cheaply: in single precision, and from the stiffest rows.
#: Conjugate gradients restore the digits. If they cannot, it is formed exactly from then on.
COSTLY_FROM = 300
#: This share of the diagonal is added for directions that no row sees, and more if that fails.
RIDGES = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5, 1e-2)
#: A pivot below this share of its diagonal entry has lost digits that a bound needs. Conjugate
#: gradients on the rows themselves restore them.
SMALL_PIVOT = 1e-8
#: Conjugate gradients cut the residual to these shares, after a factor and without one.
AFTER_FACTOR, ON_THEIR_OWN = 1e-7, 3e-2
#: The second is at most this many times the relative gap, or the slope is never left flat enough.
PER_GAP = 30.0
#: Where products are in single precision, these do for a prediction and a step that is
#: far from the solution.
PREDICTING, FAR_OFF = 0.2, 1e-4
#: They replace a factor that would cost as much as this many of their steps or more, if for that
#: cost they cut the residual of a trial to this share, and for as long as they keep within it.
FEWEST_STEPS, TRIAL = 10, 1e-3
#: They take at most this many steps, likewise.
MOST_REFINEMENTS, MOST_STEPS = 12, 400
#: A factor whose weights are off by this share still gains two digits in each step.
STALE = 0.01


class System:
    """Collects blocks with their weights, and then solves, keeping `equalities @ move` as asked."""

    def __init__(self, size: int, equalities: Matrix | None) -> None:
        self._size = size
        self._equalities = None if equalities is None else Block(equalities)
        self._precision: type = np.float32 if size >= COSTLY_FROM else float
        self._stacked: tuple[list[Block], Block] | None = None
        self._share = AFTER_FACTOR
        #: The blocks whose products are taken in single precision.
        self._spared = list[Block]()
        #: Whether conjugate gradients alone may be cheaper than a factor; None until that is tried.
        self._quick: bool | None = None if size >= COSTLY_FROM else False
        self._inverse: Callable[[Array], Array]
        #: The diagonal and the weights in the factor. It keeps no block alive.
        self._factored: tuple[Array, Mapping[Block, Array]] = (np.full(size, np.inf), {})
        self.clear()

    @property
    def iterative(self) -> bool:
        """Whether the last matrix was too large to factor."""
        return self._share == ON_THEIR_OWN and not self._quick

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

    def factor(self, ridge: Array | float, lazily: bool = False) -> None:
        """Prepare for solves, with this added to the diagonal.

        If it is done `lazily`, the last factor serves for weights that have hardly changed.
        """
        own, self._diagonal = self._diagonal, self._diagonal + ridge
        if lazily and self._is_near_factored(own):
            return
        self._factored = own, WeakKeyDictionary(self._weights)
        rows = sum(len(weights) for weights in self._weights.values())
        signed = any(weights.min() < 0 for weights in self._weights.values())
        self._steps, self._share, scales = MOST_REFINEMENTS, AFTER_FACTOR, None
        self._spared = []
        if not rows:
            scales, self._steps = 1 / self._diagonal, 0
        elif 2 * rows < self._size and rows <= LARGEST_FACTOR and not signed:
            self._inverse = self._by_rows()
        elif self._size <= LARGEST_FACTOR and not self._iterates_quickly():
            self._inverse = factor = self._by_variables()
            self._steps *= not (self._precision is float and factor.least_pivot > SMALL_PIVOT)
        else:
            scales = 1 / (self._diagonal + np.maximum(self._of_blocks(), 0))
            self._steps = self._affordable if self._quick else MOST_STEPS
            self._share = ON_THEIR_OWN
            self._spared = self._halvable if self._quick else []
        if scales is not None:
            self._inverse = partial(np.multiply, scales)
        if (held := self._equalities) is not None:
            if scales is None:
                self._schur = _Cholesky(dense(held.matrix @ self._inverse(dense(held.matrix)).T))
                self._steps = self._steps or MOST_REFINEMENTS * (
                    self._schur.least_pivot <= SMALL_PIVOT
                )
            else:
                self._schur = _Cholesky(held.columns.gram(scales, float))

    def _is_near_factored(self, diagonal: Array) -> bool:
        old_diagonal, old = self._factored
        pairs = [(own, old.get(block, np.inf)) for block, own in self._weights.items()]
        return len(old) == len(pairs) and all(
            (np.abs(now - then) <= STALE * np.abs(now)).all()
            for now, then in [(diagonal, old_diagonal), *pairs]
        )

    @property
    def _halvable(self) -> list[Block]:
        return [block for block in self._weights if block.halvable]

    def _of_blocks(self) -> Array:
        return np.asarray(sum(block.diagonal(own) for block, own in self._weights.items()))

    def _iterates_quickly(self) -> bool:
        """Try it once, on the data alone and for a random side, which hides no weak direction."""
        if self._quick is None:
            product, forming = np.sum([block.costs for block in self._weights], axis=0)
            self._affordable = int((forming + self._size**3 / 3 / BLAS_ADVANTAGE) / product)
            self._quick, self._spared = False, self._halvable
            if self._affordable >= FEWEST_STEPS and (own := self._of_blocks()).min() >= 0:
                units = np.where(own > 0, own**-0.5, 0)
                scaled = LinearOperator(
                    (self._size,) * 2, lambda v: units * self._times(units * v, 0.0), dtype=float
                )
                side = np.random.default_rng(0).standard_normal(self._size) * (own > 0)
                self._quick = not cg(scaled, side, rtol=TRIAL, maxiter=self._affordable)[1]
            self._spared = []
        return self._quick

    def _by_variables(self) -> "_Cholesky":
        matrix = np.diag(self._diagonal)
        for block, weights in self._weights.items():
            precision = self._precision if len(weights) > self._size else float
            near = None if precision is float else block.nearly_gram(weights)
            self._spared += [] if near is None else [block]
            matrix += block.gram(weights, precision) if near is None else near
        return _Cholesky(matrix)

    def _by_rows(self) -> Callable[[Array], Array]:
        """The formula of Sherman, Morrison and Woodbury."""
        if self._stacked is None or self._stacked[0] != list(self._weights):
            self._stacked = (
                list(self._weights),
                Block(stack_rows([b.matrix for b in self._weights])),
            )
        scales, rows = 1 / self._diagonal, self._stacked[1]
        weights = np.maximum(np.concatenate(list(self._weights.values())), np.finfo(float).tiny)
        inner = _Cholesky(rows.columns.gram(scales, float) + np.diag(1 / weights))

        def inverse(sides: Array) -> Array:
            on_rows = inner((rows.matrix @ (scales * sides).T).T)
            return np.asarray(scales * (sides - (rows.transpose @ on_rows.T).T))

        return inverse

    def _times(self, move: Array, diagonal: Array | float, exact: bool = False) -> Array:
        total = diagonal * move
        for block, weights in self._weights.items():
            if block in self._spared and not exact:
                total += _in_single(block.single.T, weights * _in_single(block.single, move))
            else:
                total += block.pulled(weights * block.times(move))
        return total

    def _preconditioned(self, side: Array, changes: Array | float) -> tuple[Array, Array, Array]:
        """Solve with the factor. Return the move, the multipliers, and the side less their pull."""
        move, held = self._inverse(side), self._equalities
        if held is None:
            return move, np.zeros(0), side
        multipliers = self._schur(held.times(move) - changes)
        side = side - held.pulled(multipliers)
        return self._inverse(side), multipliers, side

    def _repaired(self, move: Array, multipliers: Array, changes: Array) -> tuple[Array, Array]:
        """Rounding in the factors leaves the equalities slightly off."""
        if (held := self._equalities) is None:
            return move, multipliers
        more = self._schur(held.times(move) - changes)
        return move - self._inverse(held.pulled(more)), multipliers + more

    def solve(
        self, given: Array, changes: Array, rough: bool, gap: float = 0.0
    ) -> tuple[Array, Array]:
        """Return the move, and the multipliers of the equalities.

        A `rough` one only predicts. The smaller the relative `gap`, the more digits it has.
        """
        move, multipliers, side = self._preconditioned(given, changes)
        alone = self._share == ON_THEIR_OWN
        if (rough and not (alone or self._spared)) or (gap > FAR_OFF**0.5 and not self._steps):
            return move, multipliers
        if not self._steps:
            return self._repaired(move, multipliers, changes)
        share = max(
            self._share, bool(self._spared) * (PREDICTING if rough else min(FAR_OFF, gap**2))
        )
        if alone and not rough:
            share = min(share, max(PER_GAP * gap, AFTER_FACTOR))
        first, direction, size = abs(float(side @ move)), np.zeros(self._size), 1.0
        if alone and self._last is not None:
            move = self._last
        # The rounding of single precision would stay in the slope, which a bound needs to cancel.
        exact = not rough and gap < FAR_OFF
        residual = side - self._times(move, self._diagonal, exact)
        for _ in range(self._steps):
            scaled, more, residual = self._preconditioned(residual, 0.0)
            multipliers, size, before = multipliers + more, float(residual @ scaled), size
            if not size > share**2 * first:
                break
            direction = scaled + size / before * direction
            image = self._times(direction, self._diagonal, exact)
            if not (bend := float(direction @ image)) > 0:
                break
            move, residual = move + size / bend * direction, residual - size / bend * image
        else:
            if not self.iterative and (alone or self._precision is not float):
                self._quick, self._precision = False, self._precision if alone else float
                self.factor(0.0)
                return self.solve(given, changes, rough, gap)
        self._last, multipliers = self._repaired(move, multipliers, changes)
        return self._last, multipliers


def _in_single(matrix: Array, vector: Array) -> Array:
    unit = float(np.abs(vector).max()) or 1.0  # the range is narrower too
    return unit * dense(matrix @ (vector / unit).astype(np.float32))


class _Cholesky:
    """Solves with a matrix, which it overwrites, for a vector or for each row."""

    def __init__(self, matrix: Array) -> None:
        diagonal = np.diagonal(matrix).copy()
        diagonal[diagonal == 0] = 1.0
        for ridge in RIDGES if np.isfinite(diagonal).all() else ():
            np.fill_diagonal(matrix, diagonal * (1 + ridge))
            with contextlib.suppress(np.linalg.LinAlgError):
                self._upper = np.linalg.cholesky(matrix).T
                #: As a share of its diagonal entry.
                self.least_pivot = float((np.diagonal(self._upper) ** 2 / diagonal).min(initial=1))
                return
        raise SubproblemError("the Newton system could not be factored")

    def __call__(self, sides: Array) -> Array:
        upper = self._upper
        if sides.ndim == 2:
            inverse = triangular_inverse(upper)
            return np.asarray(sides @ inverse @ inverse.T)
        return np.asarray(linalg.blas.dtrsv(upper, linalg.blas.dtrsv(upper, sides, trans=1)))
