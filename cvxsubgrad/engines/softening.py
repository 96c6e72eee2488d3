"""Lightens the heavy penalties that a point has driven to 0.

One such as `1e8 * abs(a @ x - b)` drowns the digits of all other slopes. The lighter objective
lies below the user's, so its bounds hold. It has the same optimum for as long as the weight
exceeds the multiplier of the constraint that the penalty stands for.
"""

import dataclasses
from typing import cast

import numpy as np
from scipy import linalg

from cvxsubgrad.certify.point import Point
from cvxsubgrad.certify.verdict import Assessment, assess
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.engines.accuracy import varying_size
from cvxsubgrad.engines.evaluator import cuts_per_pass
from cvxsubgrad.graph.affine import Affine, Node
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.rewiring import rewired, same_node
from cvxsubgrad.graph.rounding import carried
from cvxsubgrad.linear.arrays import Array, column_norms, dense, selection, top
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.parts import Part
from cvxsubgrad.model.translation import Translation

#: A penalty has vanished at this share of the objective's terms.
VANISHED = 1e-3
#: Each round divides the weights by this. A penalty is heavy if over natural lengths it comes to
#: this many times the objective's terms, and no other is this many times as steep.
HEAVY = 100.0
#: Where all else has failed, one that comes to this many times those terms is worth a try.
STEEP = 10.0
#: A multiplier is sure enough if it is known to this share of itself.
SURE = 1e-4
#: A bound may be active if it is within this share of a natural length.
NEAR = 1e-3
#: A coordinate may move by this share of its natural length to meet a penalty's kink.
SLIGHT = 1e-5


def softened(point: Point) -> Translation | None:
    """Return the problem with lighter penalties, or None if it has no heavy one."""
    translation, heavy = point.model.translation, _heavy(point)
    variable = translation.compiler.variable

    def build(node: Node, inputs: list[Affine]) -> Affine:
        return same_node(node, inputs).scaled(1 / HEAVY if node in heavy else 1.0)

    def lightened(part: Part) -> Part:
        if heavy.isdisjoint(part.oracle.nodes):
            return part
        (output,) = rewired([part.output], {variable: Affine.of(variable)}, build)
        return dataclasses.replace(part, output=output, presolved=True)

    return translation.with_terms(list(map(lightened, translation.terms))) if heavy else None


def drowns_duals(found: Assessment) -> bool:
    """Whether a heavy penalty leaves the multiplier of some bound in doubt.

    That multiplier is what is left of a slope, and is no better than the other slopes cancel.
    """
    point, proof = found.point, found.proof
    if point is None or proof is None or proof.reduced is not None:
        return False
    slope, terms = np.abs(proof.certificate.slope), proof.certificate.terms
    room = proof.model.simple_set.room_downhill(point.x, proof.certificate.slope)
    pressed = (slope > 0) & (room < np.inf)
    shares = slope / np.maximum(terms, slope)
    left = max(shares[~pressed & (slope > 0)].max(initial=0), proof.certificate.precision)
    doubted = pressed & (left > SURE * shares)
    heavy = doubted.any() and _heavy(point, HEAVY)
    return bool(heavy and (room <= NEAR * point.lengths)[doubted].any())


def hand_back(found: Assessment, model: Model, evidence: Evidence) -> None:
    """Offer the lighter problem's answer. The judge measures the point on the user's own."""
    if found.point is None:
        return
    points = [Point(model, found.point.x)]
    if (repaired := _on_the_kinks(points[0])) is not None:
        points.append(Point(model, repaired))
    for point in points:
        evidence.offer_point(point)
    if found.proof is not None and (priced := found.priced) is not None:
        lighter = (found.point, found.proof, priced.duals())
        proof = dataclasses.replace(priced, reduced=lighter)
        solving = (p for p in points[::-1] if assess(p, proof, evidence.tolerances).solved)
        if (best := next(solving, None)) is not None:
            evidence.replace(best, proof)  # its duals are the better ones
        else:
            evidence.offer_proof(proof)


def _on_the_kinks(point: Point) -> Array | None:
    """Cancel what rounding left under the heavy penalties, by moving the finest coordinates."""
    at, box, x = point.model.whole_objective.extended(point.x), point.model.simple_set, point.x
    slopes, residuals = [np.zeros((0, len(x)))], [np.zeros(0)]
    for node in sorted(_heavy(point), key=lambda node: node.serial):
        one_sided = cast(Nonlinear, node).function.is_maximum
        for part in (part for part in node.inputs if part.reach):
            values = at.value_of(part)
            rows = top(values if one_sided else np.abs(values), cuts_per_pass(len(x)))
            rows = rows[values[rows] > 0] if one_sided else rows
            slopes.append(dense(at.pull(part, selection(rows, part.size))))
            residuals.append(values[rows])
    matrix, residual = np.vstack(slopes), np.concatenate(residuals)
    columns = column_norms(matrix)
    moves = np.linalg.norm(residual) / columns
    room = np.minimum(x - box.lower, box.upper - x)
    free = np.flatnonzero((moves > 0) & (moves < np.minimum(SLIGHT * point.lengths, room)))
    if not (len(free) and np.isfinite(matrix).all()):
        return None
    # Pivoting takes the longest columns first, and these are the finest coordinates.
    grains = (columns * (np.abs(x) + SLIGHT * point.lengths))[free]
    order = linalg.qr(matrix[:, free] / (columns[free] * grains), mode="r", pivoting=True)[1]
    chosen, moved = free[order[: len(residual)]], x.copy()
    unit_moves = np.linalg.lstsq(matrix[:, chosen] / columns[chosen], residual)[0]
    moved[chosen] -= unit_moves / columns[chosen]
    return box.clip(moved)


def _heavy(point: Point, times: float = STEEP) -> set[Node]:
    at = point.model.whole_objective(point.x) if point.model.psi_parts else point.f0.at
    vanished = [
        (node, np.abs(weights))
        for node, weights, _ in at.pulls(np.ones(1))
        if _is_penalty(node) and np.abs(weights) @ at.outputs[node] <= VANISHED * point.size
    ]
    if not vanished:
        return set()
    moves = carried(
        at, point.lengths, 0.0, lambda node, sizes: node.spread(sizes, at.memories[node])
    )
    steepness = {
        node: float(weights @ part.spread(moves).reshape(node.size, -1).sum(axis=1))
        for node, weights in vanished
        for part in node.inputs
        if part.reach
    }
    least = max([times * varying_size(point), *(own / HEAVY for own in steepness.values())])
    return {node for node, own in steepness.items() if own > least}


def _is_penalty(node: Node) -> bool:
    """Whether it is convex with the least value 0, so that a share of it lies below it."""
    if not isinstance(node, Nonlinear):
        return False
    if node.function.is_maximum:
        return any(not part.blocks and not part.offset.any() for part in node.inputs)
    return node.function.is_norm
