"""Guesses the next answer of a sweep from the last few. A guess only steers the first steps."""

from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsubgrad.graph.tape import spread
from cvxsubgrad.linear.arrays import Array
from cvxsubgrad.linear.sparse import is_sparse

#: A parabola goes through three answers, and a fourth shows whether it would have been right.
KEPT_ANSWERS = 4
#: A large Parameter is followed by this many of its entries.
SAMPLED_ENTRIES = 1_000
#: Values of the Parameters lie on one line if they miss it by less than this share of a step.
OFF_LINE = 0.1
#: No guess is made further ahead than this many of the last steps.
FURTHEST = 4.0
#: The error of a guess that has no track record, as a share of the way to it.
UNTESTED_ERROR = 0.3


@dataclass(frozen=True)
class Guess:
    """A point, and its likely error as a share of its distance from the last answer."""

    x: Array
    error: float


class Path:
    """The last answers, each with the values of the Parameters that it was for."""

    def __init__(self, parameters: list[cp.Parameter]) -> None:
        self._parameters = parameters
        self._answers: list[tuple[Array, Array]] = []

    def record(self, x: Array) -> None:
        """Note the answer for the current values."""
        if self._parameters:
            now = self._setting()
            alike = [answer for answer in self._answers if answer[1].shape == x.shape]
            others = [answer for answer in alike if not np.array_equal(answer[0], now)]
            self._answers = [(now, x), *others][:KEPT_ANSWERS]

    def guess(self, start: Array) -> Guess | None:
        """Extrapolate, if the Parameters move along a line and `start` is the last answer."""
        last = self._answers[0][1] if len(self._answers) > 1 else np.zeros(0)
        if last.shape != start.shape or not np.allclose(start, last, atol=0):
            return None
        settings = [self._setting(), *(setting for setting, _ in self._answers)]
        if len({len(setting) for setting in settings}) > 1:
            return None
        values, points = np.array(settings), np.array([x for _, x in self._answers])
        scales = [values]
        # A weight mostly moves by factors, and so does the answer.
        if (np.sign(values) == np.sign(values[0])).all():
            scales.append(np.log(np.abs(values) + (values == 0)))
        guesses = [guess for scale in scales for guess in _extrapolations(scale, points)]
        best = min(guesses, key=lambda guess: guess.error, default=None)
        return best if best and best.error < 1 else None

    def _setting(self) -> Array:
        entries = []
        for parameter in self._parameters:
            value = parameter.value if parameter.sparse_idx is None else parameter.value_sparse
            flat = np.asarray(value.data if is_sparse(value) else value).ravel(order="K")
            entries.append(np.real(flat[spread(len(flat), SAMPLED_ENTRIES)]))
        return np.concatenate(entries).astype(float)


def _extrapolations(settings: Array, points: Array) -> Iterator[Guess]:
    """Yield a guess of each degree for `settings[0]`, given the answers at the others.

    Its error is the one that it would have made on the last answer.
    """
    offsets = np.nan_to_num(settings - settings[1], posinf=0, neginf=0)
    step = -offsets[2]
    times = offsets @ step / (step @ step)
    misses = np.linalg.norm(offsets - times[:, None] * step, axis=1) / np.linalg.norm(step)
    on_line = np.logical_and.accumulate(misses < OFF_LINE)
    moved = np.linalg.norm(points[0] - points[1])
    if not (on_line[2] and 0 < abs(times[0]) <= FURTHEST and moved):
        return
    now, past = times[0], times[on_line][1:]
    if len(past) == 2:
        yield Guess(_polynomial(past, points[:2], now), UNTESTED_ERROR)
    for count in range(2, len(past)):
        x = _polynomial(past[:count], points[:count], now)
        last = _polynomial(past[1 : count + 1], points[1 : count + 1], 0.0)
        if np.isfinite(x).all() and np.isfinite(last).all():
            yield Guess(x, float(np.linalg.norm(last - points[0]) / moved))


def _polynomial(times: Array, points: Array, at: float) -> Array:
    """Lagrange's form of the polynomial through these points."""
    own = np.eye(len(times), dtype=bool)
    factors = np.where(own, 1.0, (at - times) / (times[:, None] - times + own))
    return np.asarray(factors.prod(axis=1) @ points)
