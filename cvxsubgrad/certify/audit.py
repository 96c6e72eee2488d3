"""Tests a certificate against the user's own Lagrangian, which it claims to lie below.

The judge forms L = f0 + sum of y_i f_i from the data and the certificate's multipliers alone. If
a slope, a value or a multiplier is false, L minus the certificate has a direction of descent, and
a short step along it shows the certificate above L. Passing is evidence, and not a proof.
"""

import numpy as np

from cvxsubgrad.certify.bound import ROUNDING
from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.point import Point
from cvxsubgrad.graph.affine import finite
from cvxsubgrad.graph.rounding import Rounded
from cvxsubgrad.graph.tape import Evaluation, Oracle
from cvxsubgrad.linear.arrays import EPS, Array, dense
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.multipliers import Multipliers

#: The step is to gain, to first order, this many times what would refute the certificate.
OVERSHOOT = 4.0


def is_forged(point: Point, proof: Proof, allowed: float) -> bool:
    """Return whether, near the point, the certificate is more than `allowed` above L."""
    model, certificate = proof.model, proof.certificate
    multipliers = certificate.summed_with or certificate.multipliers
    if proof.reduced is not None:  # the smaller problem's own verdict has had its audit
        return False
    if (multipliers.weights < 0).any() or (multipliers.inequalities < 0).any():
        return True
    # Passes over hidden data are dear, and a quasi-convex objective has no Lagrangian.
    if model.hides_data or not model.translation.reduced.convex:
        return False
    lagrangian, box, x = _Lagrangian(model, multipliers), model.simple_set, point.x
    at = lagrangian.evaluations(x, point)
    margin = lagrangian.value(x, at) - certificate.at(x)
    slope = lagrangian.gradient(at) - certificate.slope
    # Jacobi's scaling, by the terms of the slope, keeps the step independent of the units.
    sizes = np.maximum(certificate.terms, (point.size or 1.0) / np.maximum(np.abs(x), 1.0))
    direction = np.where(box.room_downhill(x, slope) > 0, -slope / sizes**2, 0.0)
    direction = np.copysign(finite(np.abs(direction)), direction)
    descent, needed = -float(slope @ direction), max(margin + allowed, 0.0)
    probe = x
    if descent > 0:
        # Where the two slopes agree to rounding, so long a step would show only rounding.
        longest = 1 / float(np.max(np.abs(direction) / np.maximum(np.abs(x), 1.0)))
        probe = box.clip(x + min(OVERSHOOT * needed / descent, longest) * direction)
    excess = certificate.at(probe) - lagrangian.value(probe, lagrangian.evaluations(probe))
    excess -= ROUNDING * float(sizes @ np.abs(probe - certificate.center))
    return bool(excess > allowed and excess > allowed + lagrangian.doubt(probe))


class _Lagrangian:
    """Q's bounds and curved constraints have no multipliers here, and so limit its domain."""

    def __init__(self, model: Model, multipliers: Multipliers) -> None:
        self._model = model
        weights = np.bincount(multipliers.rows, multipliers.weights, model.constraints.size)
        self._weights: dict[Oracle, Array] = {model.objective: np.ones(1), model.psi: np.ones(1)}
        self._weights |= {model.constraints: weights} if weights.any() else {}
        box = model.simple_set
        self._rows = [
            (y, matrix, sides)
            for y, matrix, sides in (
                (multipliers.inequalities, box.inequalities, box.limits),
                (multipliers.equalities, box.equalities, box.targets),
            )
            if len(y)
        ]

    def evaluations(self, x: Array, known: Point | None = None) -> list[Evaluation]:
        rounded = [*known.objective, known.functional] if known else []
        given = {each.at.oracle: each.at for each in rounded}
        return [given.get(oracle) or oracle(x, count=False) for oracle in self._weights]

    def value(self, x: Array, evaluations: list[Evaluation]) -> float:
        total = sum(float(y @ (matrix @ x - sides)) for y, matrix, sides in self._rows)
        for at, weights in zip(evaluations, self._weights.values(), strict=True):
            total += float(weights[weights > 0] @ at.values[weights > 0])
        return total

    def gradient(self, evaluations: list[Evaluation]) -> Array:
        total = sum((y @ matrix for y, matrix, _ in self._rows), np.zeros(self._model.size))
        for at, weights in zip(evaluations, self._weights.values(), strict=True):
            total += dense(
                weights[0] * at.sweep(0)[0] if len(weights) == 1 else at.gradient(weights)
            )
        return np.asarray(total)

    def doubt(self, x: Array) -> float:
        """The rounding error of `value`; infinite outside the domain, where no cut need hold."""
        model = self._model
        if not all((rows(x).values <= 0).all() for rows in (model.domain, model.curved.oracle)):
            return np.inf
        plain = [Rounded.of(at).errors for at in self.evaluations(x)]
        errors = sum(
            float(w[w > 0] @ e[w > 0]) for w, e in zip(self._weights.values(), plain, strict=True)
        )
        terms = (np.abs(y) @ (abs(A) @ np.abs(x) + np.abs(b)) for y, A, b in self._rows)
        return errors + EPS * float(sum(terms))
