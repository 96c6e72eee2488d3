"""Turns the ledger of a finished run into a status."""

import dataclasses
import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsubgrad.driver.evidence import Ledger, Standing
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.violation import Point

#: The tolerance that `optimal_inaccurate` promises.
INACCURATE = 1e-3
#: When a run can go no further, a gap this share of the data's size counts as closed, provided
#: that the optimum may be 0, where no relative tolerance can be met. The second figure is for
#: `optimal_inaccurate`.
ZERO, ROUGHLY_ZERO = 1e-9, 1e-6


@dataclass(frozen=True)
class Verdict:
    """A status, the evidence for it, and what to tell the user."""

    status: str
    standing: Standing
    message: str = ""


def verdict(ledger: Ledger, model: Model, limit: str | None) -> Verdict:
    """`limit` names what stopped the run; None means that it could go no further."""
    standing = ledger.standing
    if standing.solved:
        return Verdict(cp.OPTIMAL, standing)
    if ledger.contradiction is not None:
        return Verdict(cp.INFEASIBLE, standing, ledger.contradiction[0])
    if ledger.ray is not None:
        reason = "From a feasible point, the objective improves without limit along a ray."
        return Verdict(cp.UNBOUNDED, standing, reason)
    if limit is not None:
        return Verdict(cp.USER_LIMIT, standing, limit)
    tolerances = ledger.tolerances
    loose = dataclasses.replace(tolerances, gap=INACCURATE, violation=INACCURATE)
    standings = _second_look(ledger, model)
    size = _data_size(model)
    for status, allowed in ((cp.OPTIMAL, tolerances), (cp.OPTIMAL_INACCURATE, loose)):
        for candidate in standings:
            point, proof = candidate.point, candidate.proof
            assert point is not None
            if proof is None or not allowed.feasible(point):
                continue
            gap = allowed.allowed_gap(point)
            zero = (ROUGHLY_ZERO if allowed is loose else ZERO) * max(size, point.terms)
            by_default = allowed is loose or (tolerances.absolute is None and tolerances.gap > 0)
            if by_default and candidate.bound <= ZERO**0.5 * zero and abs(point.value) <= zero:
                gap = max(gap, zero)
            if max(candidate.error, proof.cost(point)) <= gap:
                reason = "" if status == cp.OPTIMAL else "The run could go no further."
                return Verdict(status, candidate, reason)
    return Verdict(cp.USER_LIMIT, standing, "The run could go no further.")


def _second_look(ledger: Ledger, model: Model) -> list[Standing]:
    """Judge each kept point again, with no coordinate counted as smaller than 1."""
    standings = []
    for point in ledger.points:
        again: Point = model.assess(point.x, point.value, None, 0.0, point.terms, least_size=1.0)
        near = ledger.best_restricted(again)
        standings += [ledger.judge(again, ledger.on_all_of_q), *([near] if near else [])]
    return sorted(standings, key=lambda standing: (standing.radius < math.inf, standing.error))


def _data_size(model: Model) -> float:
    """How large the objective is at plain points, but no more than 1."""
    values = [
        abs(model.whole_objective(model.simple_set.clip(np.full(model.size, entry))).values[0])
        for entry in (0.0, 1.0, -1.0)
    ]
    return float(min(max((value for value in values if 0 < value < math.inf), default=1.0), 1.0))
