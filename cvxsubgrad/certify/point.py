"""A point, measured on the whole problem: its value, its violations, and their rounding."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsubgrad.certify.lengths import least_lengths, natural_lengths, units
from cvxsubgrad.graph.affine import finite
from cvxsubgrad.graph.rounding import Rounded, accurately, own_sizes, sensitivity
from cvxsubgrad.graph.tape import Evaluation
from cvxsubgrad.linear.arrays import EPS, EXTENDED_EPS, Array, top
from cvxsubgrad.memo import Memo
from cvxsubgrad.model.model import Model, Stacked

#: No float x places a row more finely than this share of its terms: x itself is rounded.
RESOLUTION = 4 * EPS
#: Near 0 floats get ever finer, so a coordinate is also placed only to this share of its unit.
FINEST_STEP = 1e-12
#: That grows with the condition, so it serves only a row that is near 0: this share of its terms.
NEAR_ZERO = 1e-3
#: A violation that no multiplier prices may be this share of its row's scale, and no more.
UNPRICED = 1e-9
#: Of a row with no constant to compare with, this share of its linear terms is the scale.
LINEAR_SHARE = 1e-3
#: An affine row's constant, such as a duration between two dates, is its scale down to this share.
LEAST_CONSTANT = 1e-6
#: A scale that a slope has raised this many times over the row's own size must be confirmed, by a
#: step this many times as long as the tangent asks for. That is done for the steepest few rows.
BY_SLOPE, PROBE, PROBED_ROWS = 1e3, 100.0, 3


@dataclass(frozen=True)
class Violations:
    """The rows that are violated, or could be for all that rounding shows."""

    #: Rows of the model's constraints; -1 for one that no constraint owns.
    rows: Array
    #: The violations plus their rounding errors.
    amounts: Array
    #: What exceeds the resolution of each, as a share of the row's scale.
    shares: Array
    #: Marks the equalities that others imply, and that therefore have no multiplier of their own.
    implied: Array


class Point:
    """Making one evaluates the model at x, apart from the evaluations that are given.

    Precision is extended where digits would be lost, and also on request.
    """

    def __init__(
        self,
        model: Model,
        x: Array,
        objective: Evaluation | None = None,
        constraints: Evaluation | None = None,
        extended: bool = False,
    ) -> None:
        self.model, self.x, self.memo = model, x, Memo()
        self.f0 = accurately(model.objective, x, objective, extended)
        self.functional = accurately(model.constraints, x, constraints, extended)
        self.curved = accurately(model.curved.oracle, x)
        #: f0, and psi if there is one.
        self.objective = [self.f0, *([accurately(model.psi, x)] if model.psi_parts else [])]
        self.value = sum(float(term.at.values[0]) for term in self.objective)
        self.rounding = sum(float(term.errors[0]) for term in self.objective)
        #: The value and its nonlinear terms, before these cancel.
        self.size = max(abs(self.value), sum(float(term.terms[0]) for term in self.objective))
        rows = model.rows.general
        #: `matrix @ x - sides` for Q's linear rows, and the size of the terms of each.
        self.residuals, self.linear_terms = rows.sides, rows.sides
        if len(rows.sides):
            self.residuals = (rows.matrix @ x.astype(np.longdouble) - rows.sides).astype(float)
            self.linear_terms = rows.magnitudes @ np.abs(x) + np.abs(rows.sides)
        self._excesses = np.where(rows.equal, np.abs(self.residuals), self.residuals)
        outside = np.abs(model.simple_set.clip(x) - x)
        self.within_bounds = not outside.any()
        values = (self.functional.at.values, self.curved.at.values, self._excesses, outside)
        largest = np.max([v.max(initial=model.rows.unavoidable) for v in values])
        #: The largest violation, in its constraint's own units.
        self.violation = float(np.fmin(largest, np.inf))

    @cached_property
    def lengths(self) -> Array:
        """A natural length for each coordinate."""
        rounded = [*self.objective, self.functional, self.curved]
        return natural_lengths(self.model, self.x, [each.at for each in rounded])

    def within(self, share: float) -> bool:
        """Return whether no row is violated by more than this share of its scale."""
        return self.least_excess <= share and self.excess <= share

    @cached_property
    def least_excess(self) -> float:
        """A lower limit on `excess` that costs little, from a scale that no row's exceeds."""
        found = 0.0 if self.within_bounds else np.inf
        for rounded in (self.functional, self.curved):
            at = rounded.at
            if not (worst := at.values.max(initial=0)) <= 0:
                terms, at_one = rounded.largest_size, self._unit_sensitivity(at)
                scale = max(terms + LINEAR_SHARE * at_one, float(self.model.translation.reduced.gp))
                beyond = worst - FINEST_STEP * (terms + at_one)
                found = max(found, beyond / scale if worst < np.inf else np.inf)
        if self._excesses.max(initial=0) > UNPRICED * self.linear_terms.max(initial=0):
            scales = self.linear_terms + self.model.rows.general.magnitudes @ np.ones(len(self.x))
            scales = np.maximum(scales, float(self.model.translation.reduced.gp))
            found = max(found, float(np.max(self._excesses / scales)) - 2 * FINEST_STEP)
        return found

    def _unit_sensitivity(self, at: Evaluation) -> float:
        """The most that a row moves if every coordinate moves by 1, taken once for the model."""
        return self.model.memo.get(
            (sensitivity, at.oracle),
            lambda: float(sensitivity(at, np.ones(len(self.x)), 0.0, 0.0).max()),
        )

    @cached_property
    def excess(self) -> float:
        """The largest violation as a share of its row's scale."""
        return float(self.violations.shares.max(initial=0)) if self.within_bounds else np.inf

    @cached_property
    def violations(self) -> Violations:
        """Each violated row, measured on its own scale.

        A share of up to `FINEST_STEP` may be too high, which spares a look at the data.
        """
        model = self.model
        found = [self._of_rows(), self._of(model.functional, self.functional)]
        found.append(self._of(model.curved, self.curved))
        return Violations(*map(np.concatenate, zip(*found, strict=True)))

    def _of(self, stacked: Stacked, rounded: Rounded) -> tuple[Array, ...]:
        at = rounded.at
        rows = np.flatnonzero(~(at.values <= -rounded.errors.max(initial=0)))
        rows = rows[~(at.values[rows] + rounded.errors[rows] <= 0)]
        amounts = np.fmin(at.values[rows] + rounded.errors[rows], np.inf)
        shares = np.zeros(len(rows))
        if (at.values[rows] <= 0).all():  # only rounding is in doubt
            return stacked.owners(rows)[0], amounts, shares, shares > 0
        resolution = sensitivity(at, RESOLUTION * np.abs(self.x), RESOLUTION, FINEST_STEP)[rows]
        plain = own_sizes(at)[rows]
        if not (amounts <= resolution).all():
            least, shares = least_lengths(self.model, self.x), np.ones(len(rows))
            if least.any():
                shares = self._shares_over(least, rounded, rows, amounts - resolution, plain)
        if not (shares <= FINEST_STEP).all():
            by_units = sensitivity(at, self._grid, RESOLUTION, FINEST_STEP)[rows]
            terms = np.maximum(plain, resolution / RESOLUTION)
            sized = (by_units > UNPRICED * plain) & (by_units < NEAR_ZERO * terms)
            resolution, shares = np.where(sized, resolution, by_units), np.zeros(len(rows))
            if not (amounts <= resolution).all():
                shares = self._shares_over(self.lengths, rounded, rows, amounts - resolution, plain)
        if at.oracle.steep:
            terms = rounded.terms[rows] * (at.values[rows] > 0) * (shares < 1 / BY_SLOPE)
            terms[terms <= BY_SLOPE * plain] = 0
            for k in top(terms, PROBED_ROWS):
                if terms[k] and self._on_wall(rounded, rows[k]):
                    shares[k] = amounts[k] / plain[k]
        return stacked.owners(rows)[0], amounts, shares, np.zeros(len(rows), dtype=bool)

    def _shares_over(
        self, lengths: Array, rounded: Rounded, rows: Array, beyond: Array, plain: Array
    ) -> Array:
        """The shares for these lengths. Shorter ones never give smaller shares."""
        linear = sensitivity(rounded.at, lengths, 0.0, 0.0)[rows]
        constants = sensitivity(rounded.at, 0 * self.x, 1.0, 0.0)[rows]
        # Those under an atom grow with a shift of x, so a row's own size limits them.
        constants = np.where(plain > LINEAR_SHARE * linear, np.fmin(constants, plain), constants)
        return self._shares(beyond, rounded.terms[rows], linear, constants)

    def _on_wall(self, rounded: Rounded, row: int) -> bool:
        """Whether the row's slope dies away downhill, long before the violation is gone.

        Near the edge of a domain that the tape cannot see, a slope would excuse anything.
        """
        at, terms = rounded.at, rounded.terms[row]
        share = max(PROBE * at.values[row] / terms, FINEST_STEP)
        step = share * np.sign(at.row(row)).astype(float) * np.abs(self.x)
        downhill = Rounded.of(at.oracle(self.model.simple_set.clip(self.x - step)))
        return not (downhill.at.values[row] <= 0 or downhill.terms[row] > terms / PROBE**0.5)

    def _of_rows(self) -> tuple[Array, ...]:
        general = self.model.rows.general
        amounts = self._excesses + EXTENDED_EPS * self.linear_terms
        rows = np.flatnonzero(amounts > 0)
        beyond = (amounts - RESOLUTION * self.linear_terms)[rows]
        shares, sides = np.zeros(len(rows)), np.abs(general.sides[rows])
        if (beyond > 0).any():
            linear = (general.magnitudes @ least_lengths(self.model, self.x))[rows]
            shares = self._shares(beyond, 0.0, linear, sides)
        if not (shares <= FINEST_STEP).all():
            finest = FINEST_STEP * (general.magnitudes @ units(self.model))[rows]
            beyond -= finest * (finest >= NEAR_ZERO * self.linear_terms[rows])
            linear = (general.magnitudes @ self.lengths)[rows]
            shares = self._shares(beyond, 0.0, linear, sides)
        return general.owners[rows], amounts[rows], shares, self.model.rows.implied[rows]

    @property
    def _grid(self) -> Array:
        return np.asarray(RESOLUTION * np.abs(self.x) + FINEST_STEP * units(self.model))

    def _shares(
        self, beyond: Array, terms: Array | float, linear: Array, constants: Array
    ) -> Array:
        """A constant can lower a row's scale but never raise it, since a shift of x changes it."""
        # Under an atom the linear terms grow with the condition, so there a constant has the say.
        is_dust = beyond <= FINEST_STEP * linear
        affine = np.where(is_dust, LINEAR_SHARE, LEAST_CONSTANT) * (terms == 0)
        least = linear * np.where(constants == 0, LINEAR_SHARE, affine)
        scales = finite(terms + np.minimum(linear, np.maximum(constants, least)))
        shares = beyond / (1.0 if self.model.translation.reduced.gp else scales)
        return np.where(beyond <= 0, 0, np.fmin(shares, np.inf))
