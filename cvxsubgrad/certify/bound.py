"""The bound that a certificate proves, after paying for rounding and for the slope that is left."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.norm import DataNorm, data_norm
from cvxsubgrad.certify.point import Point
from cvxsubgrad.geometry.metric import Metric
from cvxsubgrad.linear.arrays import EPS, EXTENDED_EPS, Array

#: Where Q leaves the way downhill open, a bound reaches this far in the data's norm.
REACH = 10.0
#: In floating point no slope is exactly 0. One that costs at most this share of the terms over the
#: whole reach has cancelled, and so has one within this many times its own rounding error.
CANCELLED, WITHIN_ROUNDING = 1e-8, 100.0
#: A charge of this share of the terms is not worth a factorisation that might lower it.
TRIFLING = 1e-10


class Local(NamedTuple):
    """A bound, and a Euclidean distance from the point within which it holds."""

    bound: float
    radius: float


class Bound:
    """The lowest value of the certificate's affine function, on all of Q and near a point.

    The terms of the objective count as being at least `least_size` large. To follow a run
    cheaply, the `norm` of an earlier point may stand in. No status rests on such a bound.
    """

    def __init__(
        self, point: Point, proof: Proof, least_size: float = 0.0, norm: DataNorm | None = None
    ) -> None:
        self._point, self.proof, self._least_size, self._given = point, proof, least_size, norm
        certificate, box, x = proof.certificate, proof.model.simple_set, point.x
        self._slope, shift = certificate.slope, np.abs(x - certificate.center)
        self._terms = np.maximum(np.abs(self._slope), certificate.terms)
        #: What of the slope the bounds have stopped, once a charge is drawn: their multipliers.
        self.on_bounds = self._slope
        #: A constant has no slope to pay for.
        self._flat = not (self._terms.any() or certificate.infeasibility)
        #: The affine function at the point, which no bound exceeds.
        self.at_point = certificate.at(x)
        if not self._flat:
            self.at_point -= EPS * (abs(certificate.value) + float(np.abs(self._slope) @ shift))
            self.at_point -= certificate.precision * float(self._terms @ shift)
            if len(point.residuals):
                prices = proof.prices(point.model.rows.general.owners)
                self.at_point -= EXTENDED_EPS * float(prices @ point.linear_terms)
        # Not the bounds that Q implies: those have no multipliers to go with this bound.
        self._room = box.room_downhill(x, self._slope)
        self._falls = np.where(self._slope != 0, np.abs(self._slope) * self._room, 0)

    @cached_property
    def everywhere(self) -> float:
        """The bound on all of Q; minus infinity if the slope has not cancelled where Q is open."""
        if self._flat:
            return self.at_point
        within_bounds, negligible = self.at_point - self._falls.sum(), CANCELLED * self.norm.size
        if self._by_columns > WITHIN_ROUNDING * negligible and not within_bounds > -math.inf:
            return -math.inf
        fall, rounding = self._charges
        cancelled = fall <= negligible + WITHIN_ROUNDING * rounding
        near = self._lowest(fall, rounding) if cancelled else -math.inf
        return max(_or_lowest(within_bounds - rounding), near)

    @property
    def is_exact(self) -> bool:
        """Whether the slope that is left costs next to nothing."""
        size = self.norm.size
        return self._flat or (
            self._by_columns <= CANCELLED * size and sum(self._charges) <= TRIFLING * size
        )

    @property
    def nearby(self) -> Local:
        """The bound within `REACH` of the point, in the data's norm."""
        return Local(self.at_point, math.inf) if self._flat else self._local(*self._charges)

    @property
    def roughly(self) -> Local:
        """The same along the coordinates alone. It needs no factorisation, and decides nothing."""
        if self._flat:
            return self.nearby
        return self._local(*self._charges_in(Metric(1 / self.norm.columns)))

    def _lowest(self, fall: float, rounding: float) -> float:
        return _or_lowest(self.at_point - self._falls[~self._open].sum() - fall - rounding)

    def _local(self, fall: float, rounding: float) -> Local:
        length = float(np.linalg.norm(self._slope[self._open]))
        return Local(self._lowest(fall, rounding), fall / length if length else math.inf)

    @cached_property
    def norm(self) -> DataNorm:
        """The norm in which the slope is measured."""
        return self._given or data_norm(self._point, self.proof, self._least_size)

    @cached_property
    def _open(self) -> Array:
        """The coordinates whose way downhill no bound ends within reach."""
        return np.asarray(~(self._room * self.norm.columns <= REACH) & (self._slope != 0))

    @cached_property
    def _by_columns(self) -> float:
        """What the open slope costs along a single coordinate. In the norm it costs no less."""
        costs = np.abs(self._slope) / self.norm.columns
        return REACH * float(costs[self._open].max(initial=0))

    @cached_property
    def _charges(self) -> tuple[float, float]:
        """What the open slope costs over the reach, and what the slope's rounding error does."""
        norm = self.norm
        if norm.wider_will_do or self._by_columns <= TRIFLING * norm.size:
            charges = self._charges_in(norm.wider)
            if norm.wider_will_do or sum(charges) <= TRIFLING * norm.size:
                return charges
        try:
            return self._charges_in(norm.metric)
        except np.linalg.LinAlgError:  # the multipliers have overflowed
            return math.inf, 0.0

    def _charges_in(self, metric: Metric) -> tuple[float, float]:
        norm, (lower, upper) = self.norm, self.proof.model.simple_set.enclosure
        fall = REACH * metric.dual_norm(np.where(self._open, self._slope, 0))
        if fall > CANCELLED * norm.size and not metric.is_diagonal and metric.ill_conditioned:
            helped, left = self._fall_with_help(metric)
            if helped < fall:
                fall, self.on_bounds = helped, left
        if self._open.any() and not self._open.all() and metric.ill_conditioned and metric.rows:
            # With the other coordinates held, no null space of the data can cut the way short.
            held = metric.basis(np.flatnonzero(self._open))
            fall = max(fall, REACH * float(np.linalg.norm(self._slope @ held)))
        # Each entry of a subgradient is a sum over the data, whose terms the norm's columns give.
        errors = self.proof.certificate.precision * np.maximum(
            self._terms, norm.size * norm.columns
        )
        errors += EPS * np.abs(self._slope)
        # An error that cannot turn a slope round matters only as far as the bound that stops it.
        ways = np.minimum(np.where(np.abs(self._slope) > errors, self._room, np.inf), upper - lower)
        moves = np.where(errors > 0, errors * np.minimum(metric.extents, ways), 0)
        return max(fall, self._by_columns), math.sqrt(moves.dot(moves))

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


def _or_lowest(bound: float) -> float:
    return -math.inf if math.isnan(bound) else float(bound)
