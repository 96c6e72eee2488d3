"""A convex QP in few variables whose objective and rows may each carry a sum of many hinges.

    minimise    cost @ y + y @ hessian @ y / 2 + (the sum of its own t_i)
    subject to  rows[j] @ y + (the sum of its own t_i) <= limits[j]
                t_i = max(0, hinges[i] @ y + margins[i])

This is Mehrotra's interior-point method with every t_i eliminated by hand, so that an iteration is
one BLAS product and a Cholesky factor of the size of y. Clarabel keeps the t_i as variables, and
takes ten times as long or more.
"""

import contextlib
import time
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxsubgrad.backends.daqp import lowest
from cvxsubgrad.linear.arrays import Array, dense

#: It takes 10 to 25 where there is a solution.
MOST_ITERATIONS = 40
#: A step goes between these shares of the way to the boundary: the more, the better it predicts.
TO_BOUNDARY = (0.99, 0.9999)
#: Keeps the Newton matrix definite along directions that nothing depends on.
DAMPING = 1e-10
#: Its diagonal grows by the least of these shares that rounding allows; more would stall the steps.
SHIFTS = (0.0, 1e-15, 1e-13, 1e-11)
#: Residuals this share of their first sizes are small enough for the last correction.
RESIDUAL = 1e-8
#: A gap this share of the first one is rounding, whatever was asked for.
SMALLEST_GAP = 1e-14
#: Each correction gains the digits that the ill-conditioned last factor has left.
REFINEMENTS = 3
#: Complementarity that has grown this many times over is running off to an infinite optimum.
DIVERGENCE = 1e3
#: Hinges that have moved this many times their margins have left all the nearest kinks behind.
FARTHEST = 3.0
#: From this many coefficients on, only so many hinges for each variable enter the Newton matrix in
#: double precision. Residuals are always exact, so the next step makes up for the rest.
SINGLE_FROM, STIFF = 100_000, 2


@dataclass(frozen=True)
class HingeProgram:
    """The rows with hinges come first. Margins, and the likely solution, are about 1 in size."""

    cost: Array
    hessian: Array
    rows: Array
    limits: Array
    hinges: Array
    margins: Array
    #: The row that each hinge belongs to, or -1 for the objective.
    owners: Array
    #: A first guess at the multiplier of each row with hinges.
    weights: Array
    #: The length of the objective's slope at y = 0.
    pull: float
    #: Marks the hinges that are only the nearest of many, and so no guide far from y = 0.
    nearest_only: Array


@dataclass(frozen=True)
class HingeSolution:
    """An approximate solution. Whoever draws a bound from it must check that bound."""

    y: Array
    #: The multiplier of each row.
    weights: Array
    #: The slope in [0, 1] that each hinge takes.
    shares: Array


def solve_hinges(
    program: HingeProgram, gap: float, deadline: float = np.inf
) -> HingeSolution | None:
    """Solve to this duality gap. Give up if the solution is too far away or there is none.

    `deadline` is on the clock of `time.perf_counter`.
    """
    if not len(program.margins) and len(program.limits) and program.hessian.any():
        # With no hinge it is a plain QP, for which an active-set method is five times as fast.
        none = np.zeros(len(program.limits), dtype=bool)
        found = lowest(program.hessian, program.cost, program.rows, program.limits, none, deadline)
        if found is not None:
            return HingeSolution(*found, np.zeros(0))
    iterate = _Iterate(program)
    first, farthest = iterate.gap, FARTHEST * program.nearest_only @ np.abs(program.margins)
    for _ in range(MOST_ITERATIONS):
        if time.perf_counter() > deadline or not iterate.step():
            return None
        moved = program.nearest_only @ np.abs(iterate.moves)
        if not ((left := iterate.gap) <= DIVERGENCE * first and moved <= farthest):
            return None
        if left <= max(gap, SMALLEST_GAP * first) and iterate.infeasibility <= RESIDUAL:
            return iterate.solution()
    return None


class _Iterate:
    """`slacks` holds t, then t - hinges @ y - margins, then the rows' slacks; `duals` matches."""

    def __init__(self, program: HingeProgram) -> None:
        self._program, count = program, len(program.margins)
        self._floor, self._hinge = slice(count), slice(count, 2 * count)
        self._row, self._bent = slice(2 * count, None), len(program.weights)
        self._members = (program.owners == np.arange(self._bent)[:, None]).astype(float)
        self.y = np.zeros(len(program.cost))
        # Each pair of a slack and its dual starts with the same product.
        margins, weights = program.margins, np.append(program.weights, 1.0)[program.owners]
        product = typical(weights) or 1.0
        widths = 2 * product / weights
        least = widths * (1 + widths / (np.abs(margins) + np.hypot(margins, widths))) / 2
        above = [least + np.maximum(side * margins, 0) for side in (1, -1)]
        # A row that is active may have to bear the whole slope.
        room = np.maximum(np.abs(program.limits[self._bent :]), min(product / program.pull, 1.0))
        self.slacks = np.concatenate([*above, product / program.weights, room])
        self.duals = product / self.slacks
        self._curved = bool(program.hessian.any())
        self._damping = DAMPING * product
        many = count > 4 * STIFF * len(self.y) and program.hinges.size > SINGLE_FROM
        self._single = program.hinges.astype(np.float32) if many else None
        #: The share of the first residuals that is left.
        self.infeasibility = 1.0

    @property
    def gap(self) -> float:
        return float(self.slacks @ self.duals)

    @property
    def moves(self) -> Array:
        """`hinges @ y`, which the slacks already hold."""
        return np.asarray(
            self.slacks[self._floor] - self.slacks[self._hinge] - self._program.margins
        )

    def solution(self) -> HingeSolution:
        """A bound needs slopes that cancel exactly, so the last steps remove residuals alone."""
        for _ in range(REFINEMENTS):
            self._measure()
            self._excess[:] = 0
            by_y, _, by_duals = self._direction(np.zeros(len(self.duals)))
            self.y, self.duals = self.y + by_y, self.duals + by_duals
        duals = np.maximum(self.duals, 0)
        shares = duals[self._hinge] / np.append(duals[self._row], 1.0)[self._program.owners]
        return HingeSolution(self.y, duals[self._row], np.nan_to_num(shares))

    def step(self) -> bool:
        """Take a predictor and a corrector. Return False if the Newton matrix is singular."""
        if not self._factor():
            return False
        self._measure()
        slacks, duals, gap = self.slacks, self.duals, self.gap
        _, by_slacks, by_duals = self._direction(-duals)
        primal, dual = _longest(slacks, by_slacks), _longest(duals, by_duals)
        reached = (slacks + min(primal, 1) * by_slacks) @ (duals + min(dual, 1) * by_duals)
        left = float(reached) / gap if gap else 0.0
        target = left**3 * gap / max(len(slacks), 1)
        by_y, by_slacks, by_duals = self._direction(
            (target - by_slacks * by_duals) / slacks - duals
        )
        share = min(max(1 - left, TO_BOUNDARY[0]), TO_BOUNDARY[1])
        primal = min(1, share * _longest(slacks, by_slacks))
        dual = min(1, share * _longest(duals, by_duals))
        if self._curved:
            primal = dual = min(primal, dual)
        self.y = self.y + primal * by_y
        self.slacks, self.duals = slacks + primal * by_slacks, duals + dual * by_duals
        self.infeasibility *= 1 - min(primal, dual)
        return True

    def _factor(self) -> bool:
        program, bent, curved = self._program, self._bent, len(self._program.hessian)
        self._ratios = self.duals / self.slacks
        flat, rising = self._ratios[self._floor], self._ratios[self._hinge]
        self._give = 1 / (flat + rising)
        self._shares = rising * self._give
        self._stiffness = flat * self._shares
        self._rows, self._softness = program.rows, 1 / self._ratios[self._row]
        if bent:
            self._rows = program.rows.copy()
            self._rows[:bent] += (self._members * self._shares) @ program.hinges
            self._softness[:bent] += self._members @ self._give
        matrix = self._of_hinges() + _gram(self._rows, 1 / self._softness)
        matrix[:curved, :curved] += program.hessian
        diagonal = matrix.diagonal() + self._damping
        for shift in SHIFTS:
            matrix.flat[:: len(matrix) + 1] = diagonal * (1 + shift)
            # SciPy's routine has threads of its own, which would fight NumPy's for the cores.
            with contextlib.suppress(np.linalg.LinAlgError):
                self._cholesky = np.linalg.cholesky(matrix).T
                return True
        was_single, self._single = self._single is not None, None
        return was_single and self._factor()

    def _of_hinges(self) -> Array:
        """Their curvature. Single precision is twice as fast, and does for all but the stiffest."""
        hinges, stiffness = self._program.hinges, self._stiffness
        if self._single is None:
            return _gram(hinges, stiffness)
        stiff = np.argpartition(stiffness, -(count := STIFF * hinges.shape[1]))[-count:]
        unit = float(stiffness[stiff].min())
        others = (stiffness / unit).astype(np.float32)
        others[stiff] = 0
        return _gram(hinges[stiff], stiffness[stiff]) + unit * dense(_gram(self._single, others))

    def _measure(self) -> None:
        program, bent, curved = self._program, self._bent, len(self._program.hessian)
        self._by_cost = program.cost + self.duals[self._row] @ program.rows
        self._by_cost[:curved] += program.hessian @ self.y[:curved]
        self._excess = program.rows @ self.y + self.slacks[self._row] - program.limits
        if bent:
            self._excess[:bent] += self._members @ self.slacks[self._floor]

    def _direction(self, wanted: Array) -> tuple[Array, Array, Array]:
        """Newton's direction, along which `d duals + ratios * d slacks` is `wanted`."""
        program, hinge = self._program, self._hinge
        pull = wanted[self._floor] + wanted[hinge]
        excess = self._excess + wanted[self._row] / self._ratios[self._row]
        by_heights, by_rising = self._give * pull, wanted[hinge] - self._shares * pull
        if self._bent:
            excess[: self._bent] += self._members @ by_heights
        on_hinges = self.duals[hinge] + by_rising
        force = self._by_cost + on_hinges @ program.hinges + (excess / self._softness) @ self._rows
        by_y = -lapack.dpotrs(self._cholesky, force)[0]
        by_weights, moves = (self._rows @ by_y + excess) / self._softness, program.hinges @ by_y
        by_heights += self._shares * moves
        by_rising += self._stiffness * moves
        by_owners = 0.0
        if self._bent:
            by_owners = by_weights[: self._bent] @ self._members
            by_heights -= self._give * by_owners
            by_rising += self._shares * by_owners
        by_room = (wanted[self._row] - by_weights) / self._ratios[self._row]
        return (
            by_y,
            np.concatenate([by_heights, by_heights - moves, by_room]),
            np.concatenate([by_owners - by_rising, by_rising, by_weights]),
        )


def typical(sizes: Array) -> float:
    """The median of those that are positive and finite, so that a few giants do not count; or 0."""
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    return float(np.sort(sizes)[len(sizes) // 2]) if len(sizes) else 0.0


def _gram(rows: Array, weights: Array) -> Array:
    scaled = rows * np.sqrt(weights)[:, None]
    return np.asarray(scaled.T @ scaled)


def _longest(values: Array, changes: Array) -> float:
    """The longest step that keeps these positive values nonnegative."""
    return 1 / max(-float((changes / values).min(initial=0)), 1e-300)
