"""Lightens the heavy penalties that a point has driven to 0.

One such as `1e8 * abs(a @ x - b)` drowns the digits of all other slopes. The lighter objective
lies below the user's, so its bounds hold. It has the same optimum for as long as the weight
exceeds the multiplier of the constraint that the penalty stands for.
"""

import dataclasses

import cvxpy as cp
import numpy as np

from cvxsubgrad.certify.certificate import Proof
from cvxsubgrad.certify.point import Point
from cvxsubgrad.certify.verdict import Assessment
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.parts import Part
from cvxsubgrad.model.translation import Translation
from cvxsubgrad.oracles.affine import Affine, Node
from cvxsubgrad.oracles.nodes import Nonlinear
from cvxsubgrad.oracles.rewiring import rewired, same_node
from cvxsubgrad.oracles.rounding import carried
from cvxsubgrad.oracles.rules import RULES

#: A penalty has vanished at this share of the objective's terms.
VANISHED = 1e-3
#: Each round divides the weights by this. A penalty is heavy if over natural lengths it comes to
#: this many times the objective's terms, and no other is this many times as steep.
HEAVY = 100.0

_NORMS = tuple(RULES[kind] for kind in (cp.abs, cp.norm1, cp.norm_inf, cp.Pnorm))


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


def hand_back(found: Assessment, model: Model, evidence: Evidence) -> None:
    """Offer the lighter problem's answer. The judge measures the point on the user's own."""
    if found.point is not None:
        evidence.offer_point(Point(model, found.point.x))
        if found.proof is not None and (priced := found.priced) is not None:
            lighter = (found.point, found.proof, priced.duals())
            evidence.offer_proof(Proof(priced.certificate, priced.model, reduced=lighter))


def _heavy(point: Point) -> set[Node]:
    at = point.model.whole_objective(point.x)
    moves = carried(
        at, point.lengths, 0.0, lambda node, sizes: node.spread(sizes, at.memories[node])
    )
    steepness = {
        node: float(np.abs(weights) @ part.spread(moves).reshape(node.size, -1).sum(axis=1))
        for node, weights, _ in at.pulls(np.ones(1))
        if _is_penalty(node) and np.abs(weights) @ at.outputs[node] <= VANISHED * point.size
        for part in node.inputs
        if part.reach
    }
    least = max([HEAVY * point.size, *(own / HEAVY for own in steepness.values())])
    return {node for node, own in steepness.items() if own > least}


def _is_penalty(node: Node) -> bool:
    """Whether it is convex with the least value 0, so that a share of it lies below it."""
    if not isinstance(node, Nonlinear):
        return False
    if node.rule is RULES[cp.maximum]:
        return any(not part.blocks and not part.offset.any() for part in node.inputs)
    return node.rule in _NORMS and node.atom.is_atom_convex()
