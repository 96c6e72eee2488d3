"""Atoms that pick or weigh entries by their rank."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from cvxsubgrad.graph.rules import Kinks, along_axis, rule, whole
from cvxsubgrad.linear.arrays import Array, selection, top
from cvxsubgrad.linear.sparse import Sparse


def _pick(x: Array, chosen: Array, signed: bool = False) -> tuple[Array, ...]:
    places = chosen if len(x) == 1 else chosen + np.arange(0, x.size, x.shape[1])
    value, slopes = x.take(places), np.zeros(x.shape)
    slopes.put(places, np.sign(value) if signed else 1)
    return np.abs(value) if signed else value, slopes


def _top_entries(scores: Array, count: int, signed: Array | None = None) -> tuple[Array, Sparse]:
    chosen = top(scores, count)
    signs = None if signed is None else np.sign(signed[chosen])
    return scores[chosen[0]] - scores[chosen], selection(chosen, len(scores), signs)


@rule(cp.max, layout=along_axis, pieces=lambda _, x, n: _top_entries(x, n))
def _max(atom: Atom, x: Array) -> tuple[Array, ...]:
    return _pick(x, x.argmax(axis=1))


def _bottom_entries(atom: Atom, x: Array, count: int) -> tuple[Array, Sparse]:
    excesses, slopes = _top_entries(-x, count)
    return -excesses, slopes


@rule(cp.min, layout=along_axis, pieces=_bottom_entries)
def _min(atom: Atom, x: Array) -> tuple[Array, ...]:
    return _pick(x, x.argmin(axis=1))


@rule(cp.norm_inf, layout=along_axis, pieces=lambda _, x, n: _top_entries(abs(x), n, x))
def _norm_inf(atom: Atom, x: Array) -> tuple[Array, ...]:
    return _pick(x, np.abs(x).argmax(axis=1), signed=True)


def rank_weights(k: float, size: int) -> Array:
    """Weigh the k largest of `size` ascending entries; k need not be whole."""
    return np.asarray(np.clip(k - np.arange(size)[::-1], 0, 1))


def _threshold_kinks(slopes: Sequence[Array], x: Array) -> Kinks:
    """The sum of the k largest is the least of k t + sum(max(0, x - t)) over the threshold t."""
    sides = slopes[0]
    entries = x.reshape(sides.shape)
    thresholds = np.where(sides > 0, entries, np.inf).min(axis=1, keepdims=True)
    return Kinks((entries - thresholds).ravel(), sides.ravel(), (1.0,))


@rule(cp.sum_largest, layout=along_axis, kinks=_threshold_kinks, tied=True, monotone=True)
def _sum_largest(atom: cp.sum_largest, x: Array) -> tuple[Array, ...]:
    count = min(int(np.ceil(atom.k)), x.shape[1])
    # The partition puts the smallest of the chosen first, where a fractional weight belongs.
    chosen = np.argpartition(x, -count, axis=1)[:, -count:]
    weights, slopes = rank_weights(atom.k, count), np.zeros(x.shape)
    np.put_along_axis(slopes, chosen, weights, axis=1)
    return np.take_along_axis(x, chosen, axis=1) @ weights, slopes


@rule(cp.dotsort, layout=whole)
def _dotsort(atom: Atom, x: Array, weights: Array) -> tuple[Array | None, ...]:
    x, weights = x.reshape(len(x), -1), weights.reshape(len(x), -1)
    padded = np.pad(weights, ((0, 0), (0, x.shape[1] - weights.shape[1])))
    slopes = np.empty(x.shape)
    np.put_along_axis(slopes, np.argsort(x, axis=1), np.sort(padded, axis=1), axis=1)
    return np.vecdot(slopes, x), slopes, None
