"""Second derivatives of the atoms, as weighted sums of squares of changes in their arguments."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.geo_mean import GeoMean

from cvxsubgrad.graph.atoms.elementwise import exponent_of
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.perspectives import EXPONENTIAL, POWER, RELATIVE_ENTROPY, SOFT_MAXIMUM
from cvxsubgrad.graph.rules import RULES, Rule, Scaled
from cvxsubgrad.linear.arrays import Array, Matrix, selection
from cvxsubgrad.linear.sparse import Sparse, csr

#: The curvature of `log_det` is a dense matrix of the side to the fourth power.
LARGEST_SIDE = 40
#: A linear prediction of the slopes of exp is poor for the smallest, and may be negative. So each
#: is taken to grow by at least this share of the factor for their sum, and that by the second.
LAGGING, LEAST_GROWTH = 0.25, 0.02


#: A number, a vector that scales entries, a CSR matrix, or None for 0.
Factor: TypeAlias = Matrix | float | None


class Square(NamedTuple):
    """`weights @ (sum of factors[i] times the change in argument i) ** 2`.

    Without factors it is the change in the atom's own value that is squared.
    """

    factors: Sequence[Factor] | None
    weights: Array


class Curvature(NamedTuple):
    """`squares(atom, weights, value, slopes, *arguments)`, for a convex use of the atom."""

    squares: Callable[..., list[Square]]
    #: The arguments that must stay positive, since its slope has no limit at 0.
    positive: tuple[int, ...] = ()
    #: The parabola of an entrywise atom predicts a slope for each change of the argument. This
    #: gives the part of the change that lies beyond where the true slope is that already. Its
    #: second argument holds the weights of the entries' squares.
    excess: Callable[[Array, Array], Array] | None = None
    #: Whether its arguments are pure numbers, over a unit of which its curvature changes.
    unitless: bool = False


def by_group(entries: Array) -> Sparse:
    """Return the matrix whose row g weighs the entries of group g."""
    return selection(np.arange(entries.size).reshape(len(entries), -1), entries.size, entries)


def _entrywise(second: Callable[[Atom, Array, Array, Array], Array], *positive: int) -> Curvature:
    def squares(atom: Atom, w: Array, value: Array, slopes: list[Array], x: Array) -> list[Square]:
        return [Square([1.0], w * np.abs(second(atom, x, value, slopes[0])))]

    return Curvature(squares, positive)


def _exp_excess(change: Array, weights: Array) -> Array:
    """The parabola predicts the slope 1 + change, which exp has at the logarithm of that."""
    growth = max(1 + float(weights @ change / weights.sum()), LEAST_GROWTH)
    return np.asarray(change - np.log(np.maximum(1 + change, LAGGING * growth)))


def _power(atom: Atom, x: Array, value: Array, slope: Array) -> Array:
    p = exponent_of(atom)
    return np.full(len(x), 2.0) if p == 2 else np.where(x != 0, (p - 1) * slope / x, 0.0)


def _perspective(weights: Array, a: Array, b: Array) -> list[Square]:
    """A function of degree 1 in (a, b) bends only where their ratio changes."""
    return [Square([1.0, -a / b, None], weights)]


def _divergence(atom: Atom, w: Array, v: Array, g: list[Array], x: Array, y: Array) -> list[Square]:
    return _perspective(np.where(x > 0, w / x, 0), x, y)


def _exponential(
    atom: None, w: Array, v: Array, g: list[Array], a: Array, b: Array
) -> list[Square]:
    return _perspective(w * g[0] / b, a, b)


def _power_cone(atom: None, w: Array, v: Array, g: list[Array], *arguments: Array) -> list[Square]:
    z, y, p = arguments
    return _perspective(np.where(z != 0, w * (p - 1) * g[0] / z, 0), z, y)


def _quotient(atom: Atom, w: Array, v: Array, g: list[Array], x: Array, y: Array) -> list[Square]:
    by_y = None if atom.args[1].is_constant() else csr(by_group(-x / y[:, None]).T)
    return [Square([1.0, by_y], np.repeat(2 * w / y, x.shape[1]))]


def _less_slope(w: Array, diagonal: Array) -> list[Square]:
    """w (diag(diagonal) - g g') for each group, where g is its slope."""
    return [Square([1.0], (w[:, None] * diagonal).ravel()), Square(None, -w)]


def _log_sum_exp(atom: Atom, w: Array, v: Array, g: list[Array], x: Array) -> list[Square]:
    return _less_slope(w, g[0])


def _soft_maximum(atom: None, w: Array, v: Array, g: list[Array], *given: Array) -> list[Square]:
    a, heat = given[0], given[1][0, 0]
    tilt, shares = (np.vecdot(g[0], a) - a) / heat, g[0]
    own = Square([1.0, tilt.ravel(), None], (w / heat * shares).ravel())
    return [own, Square([by_group(shares), None, None], -w / heat)]


def _norm(atom: Atom, w: Array, v: Array, g: list[Array | Scaled], x: Array) -> list[Square]:
    p, slopes = float(atom.p) if isinstance(atom, cp.Pnorm) else 2.0, g[0]
    inverse = np.where(v > 0, 1 / v, 0)
    if isinstance(slopes, Scaled):
        return _less_slope(w * inverse, np.ones(x.shape))
    diagonal = np.where(x != 0, slopes / x, 0) * v[:, None]
    return _less_slope(w * abs(p - 1) * inverse, diagonal)


def _geo_mean(atom: Atom, w: Array, v: Array, g: list[Array], x: Array) -> list[Square]:
    return _less_slope(w / v, v[:, None] * g[0] / x)


def _log_det(atom: Atom, w: Array, v: Array, g: list[Array], x: Array) -> list[Square]:
    try:
        roots = np.linalg.cholesky(g[0]).mT
    except np.linalg.LinAlgError:  # beside the edge, rounding hides the small eigenvalues
        values, vectors = np.linalg.eigh(g[0])
        roots = (vectors * np.sqrt(np.abs(values))[:, None, :]).mT
    whitened = sp.block_diag([np.kron(root, root) for root in roots], format="csr")
    return [Square([csr(whitened)], np.repeat(w, x[0].size))]


_BY_ATOM: dict[type, Curvature] = {
    cp.exp: _entrywise(lambda atom, x, value, slope: value)._replace(
        excess=_exp_excess, unitless=True
    ),
    cp.logistic: _entrywise(lambda atom, x, value, slope: slope * np.exp(-value))._replace(
        unitless=True
    ),
    cp.huber: _entrywise(
        lambda atom, x, value, slope: 2.0 * (np.abs(x) <= cast(cp.huber, atom).M.value)
    ),
    cp.log: _entrywise(lambda atom, x, value, slope: slope * slope, 0),
    cp.log1p: _entrywise(lambda atom, x, value, slope: slope * slope),
    cp.entr: _entrywise(lambda atom, x, value, slope: 1 / x, 0),
    cp.xexp: _entrywise(lambda atom, x, value, slope: slope + np.exp(x))._replace(unitless=True),
    cp.Power: _entrywise(_power, 0),
    cp.rel_entr: Curvature(_divergence, (0, 1)),
    cp.kl_div: Curvature(_divergence, (0, 1)),
    cp.quad_over_lin: Curvature(_quotient, (1,)),
    cp.log_sum_exp: Curvature(_log_sum_exp, unitless=True),
    cp.Pnorm: Curvature(_norm, (0,)),
    GeoMean: Curvature(_geo_mean, (0,)),
    cp.log_det: Curvature(_log_det),
}
_BY_RULE: dict[Rule, Curvature] = {RULES[kind]: found for kind, found in _BY_ATOM.items()} | {
    RELATIVE_ENTROPY: _BY_ATOM[cp.rel_entr],
    EXPONENTIAL: Curvature(_exponential, (1,)),
    POWER: Curvature(_power_cone, (1,)),
    SOFT_MAXIMUM: Curvature(_soft_maximum, (1,)),
}


def curvature_of(node: Nonlinear) -> Curvature | None:
    """Return how the node bends, if that is known."""
    found = _BY_RULE.get(node.rule)
    if found is None or (isinstance(node.atom, cp.log_det) and node.shapes[0][1] > LARGEST_SIDE):
        return None
    return found if node.steep or node.rule is SOFT_MAXIMUM else found._replace(positive=())
