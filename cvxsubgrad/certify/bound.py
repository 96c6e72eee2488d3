"""The bound that a certificate proves, after paying for rounding and for its dual residual.

The certificate is an affine minorant with slope r. Entry by entry, r_j is

- rounding, if it is that small beside its terms (|A|'|y|)_j: the multipliers are then exact for
  data that differs in its last digits (Oettli and Prager, 1964);
- the multiplier of a bound, if one ends the way downhill;
- or else *open*. The open part is charged in the data's norm, and must cost next to nothing.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.correction import least_correction
from cvxsubgrad.certify.norm import DataNorm, data_norm
from cvxsubgrad.certify.point import Point
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.graph.sketches import FEW_VARIABLES
from cvxsubgrad.linear.arrays import EPS, EXTENDED_EPS, Array

#: The backward error, as a share of each entry of the data, that counts as rounding.
ROUNDING = 8 * EPS
#: An open residual is charged over this distance in the data's norm.
REACH = 10.0
#: It has cancelled if that costs at most this share of the objective's terms, or at most the
#: second number times its own rounding error.
CANCELLED, WITHIN_ROUNDING = 1e-6, 100.0
#: A charge of this share of the terms is not worth any work that might lower it.
TRIFLING = 1e-10
#: A correction cancels the slopes up to this many times the largest open one as well.
SLIGHT = 10.0


class Local(NamedTuple):
    """A bound, and a Euclidean distance from the point within which it holds."""

    bound: float
    radius: float


class Charges(NamedTuple):
    """What the open residual costs over the reach, and what its rounding error could."""

    residual: float
    rounding: float = 0.0


class Bound:
    """The lowest value of the certificate's affine function, on all of Q and near a point.

    The terms of the objective count as being at least `least_size` large. To follow a run
    cheaply, the `norm` of an earlier point may stand in. No status rests on such a bound.
    With many variables, a charge of up to `spare` is paid rather than worked out more exactly.
    """

    def __init__(
        self,
        point: Point,
        proof: Proof,
        least_size: float = 0.0,
        norm: DataNorm | None = None,
        spare: float = 0.0,
    ) -> None:
        self._spare = spare if len(point.x) > FEW_VARIABLES else 0.0
        self._point, self.proof, self._least_size = point, proof, least_size
        #: The norm, if one was given or has been needed.
        self.known_norm = norm
        certificate, box, x = proof.certificate, proof.model.simple_set, point.x
        slope, shift = certificate.slope, np.abs(x - certificate.center)
        self._terms = np.maximum(np.abs(slope), certificate.terms)
        is_rounding = np.abs(slope) <= ROUNDING * certificate.terms
        self._slope = np.where(is_rounding, 0.0, slope)
        #: What of the slope the bounds have stopped, once a charge is drawn: their multipliers.
        self.on_bounds = self._slope
        #: The affine function at the point, which no bound exceeds.
        self.at_point = certificate.at(x) if certificate.holds_for(proof.model) else -math.inf
        if self._terms.any() or certificate.infeasibility:
            self.at_point -= EPS * (abs(certificate.value) + float(np.abs(slope) @ shift))
            self.at_point -= certificate.precision * float(self._terms @ shift)
            self.at_point -= float(np.abs(slope - self._slope) @ np.abs(x))
            if len(point.residuals):
                prices = proof.prices(point.model.rows.general.owners)
                self.at_point -= EXTENDED_EPS * float(prices @ point.linear_terms)
        # Not the bounds that Q implies: those have no multipliers to go with this bound.
        self._room = box.room_downhill(x, self._slope)
        self._falls = np.where(self._slope != 0, np.abs(self._slope) * self._room, 0)
        size = 0.0 if certificate.infeasibility else max(point.size, least_size)
        #: Whether the bounds stop all of the slope so soon that no norm could gain anything.
        self.is_closed = bool(self._falls.sum() <= max(CANCELLED / REACH * size, self._spare))

    @property
    def is_stopped(self) -> bool:
        """Whether bounds stop all of the slope, at a cost no greater than the objective's terms."""
        return bool(self._falls.sum() <= self._point.size)

    @cached_property
    def everywhere(self) -> float:
        """The bound on all of Q; minus infinity if an open residual has not cancelled."""
        within_bounds = _or_lowest(self.at_point - self._falls.sum())
        if self.is_closed or self._by_columns > CANCELLED * self.norm.size:
            return within_bounds
        charges = self._charges
        allowed = CANCELLED * self.norm.size + WITHIN_ROUNDING * charges.rounding
        return max(within_bounds, self._lowest(charges) if charges.residual <= allowed else -np.inf)

    @property
    def is_exact(self) -> bool:
        """Whether the open residual costs next to nothing."""
        if self.is_closed:
            return True
        trifling = TRIFLING * self.norm.size
        return self._by_columns <= trifling and self._charges.residual <= trifling

    @property
    def nearby(self) -> Local:
        """The bound within `REACH` of the point, in the data's norm."""
        return Local(self.everywhere, math.inf) if self.is_closed else self._local(self._charges)

    @property
    def roughly(self) -> Local:
        """The same along the coordinates alone. It needs no factorisation, and decides nothing."""
        if self.is_closed:
            return self.nearby
        return self._local(self._charges_in(Metric(1 / self.norm.columns)))

    def _lowest(self, charges: Charges) -> float:
        # The residual's rounding error is a backward error too, so it costs only to second order.
        rounding = charges.rounding**2 / self.norm.size
        falls = self._falls[~self._open].sum()
        return _or_lowest(self.at_point - falls - charges.residual - rounding)

    def _local(self, charges: Charges) -> Local:
        length = float(np.linalg.norm(self._slope[self._open]))
        return Local(self._lowest(charges), charges.residual / length if length else math.inf)

    @property
    def norm(self) -> DataNorm:
        """The norm in which the open residual is measured."""
        if self.known_norm is None:
            self.known_norm = data_norm(self._point, self.proof, self._least_size)
        return self.known_norm

    @cached_property
    def _open(self) -> Array:
        """The coordinates whose way downhill no bound ends within reach."""
        return np.asarray(~(self._room * self.norm.columns <= REACH) & (self._slope != 0))

    @cached_property
    def _by_columns(self) -> float:
        """What the open residual costs along a single coordinate. In the norm it costs no less."""
        costs = np.abs(self._slope) / self.norm.columns
        return REACH * float(costs[self._open].max(initial=0))

    @cached_property
    def _charges(self) -> Charges:
        if not self._open.any():
            return Charges(0.0)

        def drawn() -> tuple[Charges, Array]:
            return self._charges_by_norm(), self.on_bounds

        # One proof is judged at one point several times.
        version = (self.proof.certificate, self._point, self._spare)
        charges, self.on_bounds = self.norm.memo.get(Charges, drawn, version)
        return charges._replace(residual=self._at_least_backward_error(charges.residual))

    def _charges_by_norm(self) -> Charges:
        norm = self.norm
        enough = min(max(TRIFLING * norm.size, self._spare / REACH), CANCELLED * norm.size)
        enough = CANCELLED * norm.size if norm.wider_will_do else enough
        if self._by_columns <= enough and sum(charges := self._charges_in(norm.wider)) <= enough:
            return charges
        if not (self.proof.model.hides_data or (norm.is_factored and not norm.is_thin)):
            charges = self._charges_by_correction()
            if charges.residual < math.inf or not norm.is_factored:
                return charges
            self.on_bounds = self._slope
        try:
            return self._charges_in(norm.metric)
        except np.linalg.LinAlgError:  # the multipliers have overflowed
            return Charges(math.inf)

    def _at_least_backward_error(self, charge: float) -> float:
        """Huge entries in rows without a multiplier shorten the norm, but are not in |A|'|y|.

        So a residual also costs its share of those terms, unless its coordinate may grow
        `REACH` times over for less.
        """
        if self.proof.model.hides_data:
            return charge
        residuals = np.abs(self._slope[self._open])
        growing = REACH * residuals * np.maximum(np.abs(self._point.x[self._open]), 1.0)

        def cost(terms: Array) -> float:
            return float(np.minimum(self.norm.size * residuals / terms[self._open], growing).max())

        if cost(self._terms) <= max(charge, TRIFLING * self.norm.size):
            return charge
        return max(charge, cost(self._terms + self.norm.smooth_terms))

    def _rounding_errors(self) -> Array:
        """Each entry of a subgradient is a sum over the data, whose terms the columns give."""
        terms = np.maximum(self._terms, self.norm.size * self.norm.columns)
        return np.asarray(self.proof.certificate.precision * terms + EPS * np.abs(self._slope))

    def _charges_in(self, metric: Metric) -> Charges:
        lower, upper = self.proof.model.simple_set.enclosure
        fall = REACH * metric.dual_norm(np.where(self._open, self._slope, 0))
        if fall > TRIFLING * self.norm.size and not metric.is_diagonal and metric.ill_conditioned:
            helped, left = self._fall_with_help(metric)
            if helped < fall:
                fall, self.on_bounds = helped, left
        if self._open.any() and not self._open.all() and metric.ill_conditioned and metric.rows:
            # With the other coordinates held, no null space of the data can cut the way short.
            held = metric.basis(np.flatnonzero(self._open))
            fall = max(fall, REACH * float(np.linalg.norm(self._slope @ held)))
        errors = self._rounding_errors()
        # An error that cannot turn a slope round matters only as far as the bound that stops it.
        ways = np.minimum(np.where(np.abs(self._slope) > errors, self._room, np.inf), upper - lower)
        moves = np.where(errors > 0, errors * np.minimum(metric.extents, ways), 0)
        return Charges(max(fall, self._by_columns), math.sqrt(moves.dot(moves)))

    def _fall_with_help(self, metric: Metric) -> tuple[float, Array]:
        """Any share of a slope that a bound stops may count as open too, if that is cheaper.

        Where columns are nearly collinear, it is the whole slope that cancels, and no part of it.
        Return the charge, and the slope that is then left to the bounds.
        """
        box, x = self.proof.model.simple_set, self._point.x
        basis, closed = metric.basis(np.arange(len(x))), ~self._open & (self._slope != 0)
        left = np.where(self._open, self._slope, 0) @ basis
        lengths = metric.extents[closed]
        moved = np.linalg.lstsq(basis[closed].T / lengths, -left)[0] / lengths
        rest = self._slope[closed] - moved
        room = np.where(rest > 0, (x - box.lower)[closed], (box.upper - x)[closed])
        dearer = float(np.abs(rest) @ room - self._falls[closed].sum())
        fall = REACH * float(np.linalg.norm(left + moved @ basis[closed])) + max(dearer, 0.0)
        stopped = np.zeros(len(x))
        stopped[closed] = rest
        return fall, stopped

    def _charges_by_correction(self) -> Charges:
        """With many variables, find the least change of the multipliers that cancels the residual.

        That moves the slope on the other coordinates too. Any that it turns open joins the rest.
        """
        box, x, norm = self.proof.model.simple_set, self._point.x, self.norm
        # A slope no larger than the open ones could be turned round, and would then be open too.
        is_slight = REACH * np.abs(self._slope) / norm.columns <= SLIGHT * self._by_columns
        is_free = self._open | (self._slope == 0)
        is_free |= is_slight & ~(box.room_downhill(x, -self._slope) * norm.columns <= REACH)
        limit, floors = CANCELLED * norm.size / REACH, ROUNDING / EPS * self._rounding_errors()
        while True:
            length, left = least_correction(norm, self._slope, is_free, floors, limit)
            left = np.where(is_free, 0.0, left)
            room = np.where(left != 0, box.room_downhill(x, left), 0.0)
            opened = ~(room * norm.columns <= REACH)
            if length > limit or not opened.any():
                break
            is_free = is_free | opened
        dearer = float(np.abs(left) @ room - self._falls[~self._open].sum())
        self.on_bounds = left
        return Charges(max(REACH * length + max(dearer, 0.0), self._by_columns))


def _or_lowest(bound: float) -> float:
    return -math.inf if math.isnan(bound) else float(bound)
