"""Hands an engine's answer to the judge, and repairs as much of it as the judge refuses.

The point is moved onto the linear rows of Q by the least change. The multipliers are corrected so
that their dual residual vanishes, in the way that their kind allows.
"""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import scipy.sparse as sp

from cvxsubgrad.certify.atoms import AtomDuals, Subgradient
from cvxsubgrad.certify.certificate import Certificate, Proof
from cvxsubgrad.certify.duals import RowDuals
from cvxsubgrad.certify.lengths import units
from cvxsubgrad.certify.point import Point
from cvxsubgrad.certify.verdict import INACCURATE, assess
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.engines.reweighting import reweighted
from cvxsubgrad.graph.affine import Node
from cvxsubgrad.kkt.least_change import least_change
from cvxsubgrad.linear.arrays import Array, selection
from cvxsubgrad.model.linear_rows import Rows
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.parts import Part

#: An entry this small beside the mean of all is tried at 0.
DUST = 1e-14


def offer_in_turn(evidence: Evidence, model: Model, certificates: Iterable[Certificate]) -> None:
    """Offer multipliers and then their corrections, each of which is made only if needed."""
    for certificate in certificates:
        evidence.offer_certificate(certificate, model)
        if evidence.solved:
            return


def offer_atom_duals(
    evidence: Evidence,
    point: Point,
    by_row: Mapping[Part, Array],
    subgradients: Mapping[Node, Subgradient],
    of_q: tuple[Array, Array],
) -> None:
    """Offer a point, with multipliers of the functional rows, the atoms and the rows of Q."""
    model, x = point.model, point.x
    evidence.offer_point(point)
    if not math.isfinite(point.value):
        return
    multipliers = np.zeros(model.translation.row_count)
    for part, own in by_row.items():
        multipliers[part.rows] = own
    owners, signs = model.functional.owners(np.arange(model.constraints.size))
    atoms = AtomDuals(point, signs * multipliers[owners], subgradients)
    rows = RowDuals(model.simple_set, x, *of_q)
    kinds = (atoms, atoms.absorbing()) if atoms.can_absorb else (atoms,)
    offer_in_turn(evidence, model, (Certificate(x, [own, rows]) for own in kinds))


def repair(evidence: Evidence) -> None:
    """Mend the best answer so far, if its gap is nearly closed. Any engine's may need that."""
    found = evidence.assessment
    point, proof = found.point, found.proof
    if point is None or proof is None or proof.reduced or evidence.impossible is not None:
        return
    if not (found.solved or found.error <= INACCURATE * abs(point.value)):
        return
    if not found.solved and proof.model is point.model:
        repair_point(evidence, point, proof.certificate)
    on_own_model = point if proof.model is point.model else Point(proof.model, point.x)
    if (certificate := reweighted(on_own_model, proof.certificate)) is not None:
        corrected = Proof(certificate, proof.model)
        if assess(point, corrected, evidence.tolerances).solved:
            evidence.replace(None, corrected)  # its duals are the better ones
        else:
            evidence.offer_proof(corrected)


def repair_point(evidence: Evidence, point: Point, certificate: Certificate | None) -> None:
    """If the point is infeasible, offer it on the rows of Q."""
    tolerances = evidence.tolerances
    for repaired in () if tolerances.feasible(point) else _repaired_points(point, certificate):
        evidence.offer_point(repaired)
        # Wrongly chosen bounds can give a point that is feasible, but dear.
        is_as_good = repaired.value - point.value <= tolerances.allowed_gap(point) / 2
        if is_as_good and tolerances.feasible(repaired):
            return


def _repaired_points(point: Point, certificate: Certificate | None) -> Iterator[Point]:
    """Yield the point on the rows of Q: first with its active bounds met exactly, then as it is.

    Where rows force a variable to its bound, an interior-point solver leaves both slightly off.
    """
    model, x, box = point.model, point.x, point.model.simple_set
    if certificate is not None:
        lengths, reduced_costs = np.maximum(np.abs(x), units(model)), certificate.slope
        room = box.room_downhill(x, reduced_costs)
        # By complementarity one of the two is small, each on its own scale.
        is_active = room / lengths < np.abs(reduced_costs) * lengths / (point.size or 1.0)
        if is_active.any():
            bounds = np.where(reduced_costs > 0, box.lower, box.upper)
            lower, upper = (np.where(is_active, bounds, side) for side in (box.lower, box.upper))
            yield Point(model, met := onto_rows(model.rows.general, x, lower, upper))
            # Rounding in large rows may have spilt into entries that other rows force to 0.
            is_dust = (np.abs(met) <= DUST * np.abs(met).mean()) & (lower <= 0) & (upper >= 0)
            if met[is_dust].any():
                lower, upper = (np.where(is_dust, 0.0, side) for side in (lower, upper))
                yield Point(model, onto_rows(model.rows.general, met, lower, upper))
    if len(model.rows.general.sides):
        yield Point(model, onto_rows(model.rows.general, x, box.lower, box.upper))


def onto_rows(rows: Rows, x: Array, lower: Array, upper: Array) -> Array:
    """Return the nearest point within these bounds that meets the rows to rounding."""
    x = np.clip(x, lower, upper)
    if not len(rows.sides):
        return x
    unequal = np.flatnonzero(~rows.equal)
    slacks = np.maximum(rows.sides - rows.matrix @ x, 0)[unequal]
    found = least_change(
        sp.hstack([rows.matrix, selection(unequal, len(rows.sides)).T], format="csr"),
        rows.sides,
        np.append(x, slacks),
        np.append(lower, np.zeros(len(slacks))),
        np.append(upper, np.full(len(slacks), np.inf)),
    )
    return found[: len(x)]
