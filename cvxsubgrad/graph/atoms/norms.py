"""Norms, means and other reductions of a vector that do not depend on an ordering."""

from typing import cast

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox

from cvxsubgrad import cvxpy_internals
from cvxsubgrad.graph.atoms.elementwise import absolute_kinks
from cvxsubgrad.graph.rules import Scaled, along_axis, always, nonnegative, rule
from cvxsubgrad.linear.arrays import Array


@rule(cp.norm1, layout=along_axis, kinks=absolute_kinks)
def _norm1(atom: Atom, x: Array) -> tuple[Array, ...]:
    signs = np.sign(x)
    return np.vecdot(signs, x), signs


@rule(
    Pnorm,
    PnormApprox,
    layout=along_axis,
    steep=lambda atom: atom.p < 1,
    domain=lambda atom: nonnegative(0)(atom) if atom.p < 1 else [],
)
def _pnorm(atom: cp.Pnorm, x: Array) -> tuple[Array, Array | Scaled]:
    p = float(atom.p)
    if p == 2:
        value = np.sqrt(np.einsum("ij,ij->i", x, x))
        return value, Scaled(1 / np.where(value > 0, value, np.inf), x)
    sizes = np.abs(x) if p > 1 else np.maximum(x, 0)
    # Dividing by the dominant entry keeps the powers from overflowing.
    unit = (sizes.max(axis=1) if p > 0 else sizes.min(axis=1))[:, None]
    value = np.where(unit > 0, unit * np.sum((sizes / unit) ** p, 1, keepdims=True) ** (1 / p), 0)
    slopes = (sizes / value) ** (p - 1)
    return value[:, 0], np.where(value > 0, np.sign(x) * slopes, 0) if p > 1 else slopes


@rule(
    cp.quad_over_lin,
    layout=along_axis,
    smooth=always,
    steep=lambda atom: not atom.args[1].is_constant(),
    quadratic=lambda atom: atom.args[1].is_constant(),
    domain=nonnegative(1),
)
def _quad_over_lin(atom: Atom, x: Array, y: Array) -> tuple[Array, ...]:
    squares, y = np.vecdot(x, x), np.maximum(y, 0)
    # At x = 0 the value is 0 even for y = 0, and so is a subgradient.
    inverse = np.where(squares > 0, 1 / y, 0)
    return squares * inverse, x * (2 * inverse)[:, None], -squares * inverse**2


@rule(cp.log_sum_exp, layout=along_axis, smooth=always)
def _log_sum_exp(atom: Atom, x: Array) -> tuple[Array, ...]:
    peak = x.max(axis=1, keepdims=True)
    weights = np.exp(x - peak)
    total = weights.sum(axis=1, keepdims=True)
    return (peak + np.log(total))[:, 0], weights / total


def _weighted_entries(atom: Atom) -> list[Array]:
    return [along_axis(atom)[0][:, cvxpy_internals.weighted_entries(atom)]]


@rule(
    GeoMean,
    GeoMeanApprox,
    layout=_weighted_entries,
    smooth=always,
    steep=always,
    domain=cvxpy_internals.own_domain,
)
def _geo_mean(atom: Atom, x: Array) -> tuple[Array, ...]:
    weights, x = np.array(cast(GeoMean, atom).w, dtype=np.float64), np.maximum(x, 0)
    value = np.prod(x**weights, axis=1)
    return value, value[:, None] * weights / x
