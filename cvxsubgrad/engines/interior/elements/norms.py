"""The element of Euclidean norms that may end at 0, as in a group penalty or a cone.

The barrier of the cone smooths each norm to t = v + sqrt(v^2 + |z|^2). Its gradient u is a dual
variable in the unit ball, with the condition t u = z (Chan, Golub and Mulet, 1999). The pair is v
and the weight on t, so that their product is the barrier parameter.
"""

from collections.abc import Sequence

import numpy as np

from cvxsubgrad.certify.atoms import Subgradient
from cvxsubgrad.engines.interior.elements.base import (
    Adjoint,
    ByArgument,
    Linearisation,
    NodeElement,
    positive_weights,
)
from cvxsubgrad.engines.interior.maps import Map
from cvxsubgrad.engines.interior.pairs import Lengths, Pair
from cvxsubgrad.functions.base import Square, by_group
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.linear.arrays import Array, row_norms


class Norms(NodeElement):
    def __init__(self, node: Nonlinear, maps: Sequence[Map]) -> None:
        super().__init__(maps)
        self._shape = node.shapes[0]
        #: u, one row for each norm.
        self.duals = np.zeros(self._shape)
        #: What the projection of u on the ball changed in the Lagrangian, at the last step.
        self.projection_error = 0.0

    def start(self, arguments: Sequence[Array], reach: float) -> Array:
        norms = row_norms(arguments[0].reshape(self._shape))
        smoothing = np.full(len(norms), max(norms.mean(), reach) or 1.0)
        self.pairs = [Pair(smoothing, np.ones(len(norms)))]
        return self.output(arguments)

    def start_multipliers(self, weights: Array) -> None:
        self.pairs[0].dual = positive_weights(weights)

    def output(self, arguments: Sequence[Array], length: float = 0.0) -> Array:
        self._z = arguments[0].reshape(self._shape)
        self._norms = row_norms(self._z)
        v = self.pairs[0].slack + length * self.pairs[0].slack_step
        self._root = np.hypot(v, self._norms)
        self._t, self._dt_dv = v + self._root, 1 + v / self._root
        return np.asarray(self._t)

    def adjoint(self, weights: Array) -> Adjoint:
        self._weights = weights
        return [(weights[:, None] * self.duals).ravel()]

    def linearise(self, weights: Array, compliances: ByArgument) -> Linearisation:
        """H is w (I - r e e') / t for the unit vector e along z, where r = u'(dt/dz) in [0, 1]."""
        (pair,) = self.pairs
        self._unit = self._z / np.where(self._norms > 0, self._norms, 1)[:, None]
        self._dt_dz = self._z / self._root[:, None]
        self._radial = np.clip(np.vecdot(self.duals, self._dt_dz), 0, 1)
        identity = Square([1.0], np.repeat(weights / self._t, self._shape[1]))
        rank_one = Square([by_group(self._unit)], -weights * self._radial / self._t)
        compliance = self._dt_dv * pair.slack / pair.dual
        return Linearisation([by_group(self._dt_dz)], [identity, rank_one], compliance)

    def offset(self, offsets: ByArgument, target: float) -> Array:
        self._slack_residual = self.pairs[0].slack_residual(target)
        rise = self._dt_dv * self._slack_residual
        self._dual_step = (self._z - (self._t + rise)[:, None] * self.duals) / self._t[:, None]
        return np.asarray(rise)

    def rhs(self, weight_step: Array | float) -> Adjoint:
        by_weight = np.broadcast_to(weight_step, len(self._t))[:, None] * self._dt_dz
        return [(self._weights[:, None] * self._dual_step + by_weight).ravel()]

    def tangent(self, steps: ByArgument) -> Array:
        dz = np.broadcast_to(steps[0], self._z.size).reshape(self._shape)
        radial = (self._radial * np.vecdot(self._unit, dz))[:, None] * self._unit
        self._dual_step = self._dual_step + (dz - radial) / self._t[:, None]
        return np.asarray(np.vecdot(self._dt_dz, dz))

    def recover(self, weight_step: Array | float) -> Adjoint:
        (pair,), step = self.pairs, np.broadcast_to(weight_step, len(self._t))
        pair.recover(step, self._slack_residual)
        self._dual_step = self._dual_step + (step / pair.dual)[:, None] * (self._dt_dz - self.duals)
        return [None]

    def advance(self, lengths: Lengths) -> None:
        """Project u on the ball, since to shorten the whole step for it would jam."""
        moved = self.duals + lengths.dual * self._dual_step
        self.duals = moved / np.maximum(row_norms(moved), 1)[:, None]
        self.projection_error = float(self._weights @ np.vecdot(moved - self.duals, self._z))

    def subgradient(self) -> Subgradient:
        return Subgradient([self.duals.ravel()])
