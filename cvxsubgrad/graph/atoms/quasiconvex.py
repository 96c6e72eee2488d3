"""Atoms that are only quasi-convex or quasi-concave.

Their slope is a normal to the level set, in the sense of section 2 of the paper. A step function
has no useful derivative, so it passes on the direction in which it rises.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.settings import ATOM_EVAL_TOL

from cvxsubgrad.graph.atoms.spectral import compose, finite_only, spectrum
from cvxsubgrad.graph.rules import always, elementwise, matrices, rule, semidefinite, whole
from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.linear.arrays import Array


def has_steps(function: Oracle) -> bool:
    """Return whether a step function is among the atoms."""
    atoms = (getattr(node, "atom", None) for node in function.nodes)
    return any(isinstance(atom, cp.ceil | cp.floor | cp.sign | cp.length) for atom in atoms)


@rule(cp.ceil, cp.floor, layout=elementwise)
def _rounded(atom: cp.ceil | cp.floor, x: Array) -> tuple[Array, ...]:
    return np.asarray(atom.numeric([x])), np.ones(x.shape)


@rule(cp.sign, layout=elementwise)
def _sign(atom: Atom, x: Array) -> tuple[Array, ...]:
    return np.where(x > 0, 1.0, -1.0), np.ones(x.shape)


@rule(cp.length, layout=whole)
def _length(atom: Atom, x: Array) -> tuple[Array, ...]:
    x = x.reshape(len(x), -1)
    places = np.arange(1.0, x.shape[1] + 1)
    value = np.max(places * (np.abs(x) > ATOM_EVAL_TOL), axis=1)
    return value, np.sign(x) * (places == value[:, None])


@rule(cp.dist_ratio, layout=whole, steep=always)
def _dist_ratio(atom: Atom, x: Array, a: Array, b: Array) -> tuple[Array | None, ...]:
    to_a, to_b = (x - a).reshape(len(x), -1), (x - b).reshape(len(x), -1)
    near, far = (np.linalg.norm(part, axis=1, keepdims=True) for part in (to_a, to_b))
    slopes = to_a / np.where(near > 0, near, 1) / far - near * to_b / far**3
    return (near / far)[:, 0], slopes, None, None


@rule(cp.gen_lambda_max, layout=matrices, steep=always, domain=semidefinite(1), symmetric=(0, 1))
@finite_only
def _gen_lambda_max(atom: Atom, a: Array, b: Array) -> tuple[Array, ...]:
    sizes, axes = spectrum(b)
    if sizes.min() <= 0:
        return np.full(len(a), np.inf), np.full(a.shape, np.inf), np.full(a.shape, np.inf)
    whitening = compose(axes, sizes**-0.5)
    values, vectors = spectrum(whitening @ a @ whitening)
    leading = whitening @ vectors[:, :, -1:]
    outer = leading @ leading.mT
    return values[:, -1], outer, -values[:, -1, None, None] * outer


@rule(cp.condition_number, layout=matrices, steep=always, domain=semidefinite(0), symmetric=(0,))
@finite_only
def _condition_number(atom: Atom, x: Array) -> tuple[Array, ...]:
    values, vectors = spectrum(x)
    smallest, weights = np.maximum(values[:, 0], 0), np.zeros(values.shape)
    weights[:, -1] += 1 / smallest
    weights[:, 0] -= values[:, -1] / smallest**2
    return values[:, -1] / smallest, compose(vectors, weights)
