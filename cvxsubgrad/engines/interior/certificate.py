"""Adds up the multipliers of an iterate to the one flat cut that the judge is given."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.certify.point import Point
from cvxsubgrad.engines.interior.adjoints import Adjoints
from cvxsubgrad.engines.interior.elements.base import transposed
from cvxsubgrad.engines.interior.elements.hinges import Hinges
from cvxsubgrad.engines.interior.iterate import Iterate
from cvxsubgrad.engines.ridge import lifted
from cvxsubgrad.graph.affine import Node
from cvxsubgrad.graph.sensitivity import perturbation_slopes
from cvxsubgrad.linear.arrays import EPS, Array
from cvxsubgrad.model.multipliers import Multipliers


def lagrangian_cuts(iterate: Iterate, point: Point, ridge: Array) -> Iterator[Certificate]:
    """Yield the cut of the iterate's own multipliers, then one with less dual residual.

    `ridge` is the diagonal Hessian of the squares in f0.
    """
    if (found := _lagrangian_cut(iterate, point, ridge, {})) is None:
        return
    certificate, adjoints = found
    yield certificate
    room = point.model.simple_set.room_downhill(point.x, certificate.slope)
    residual = np.pad(certificate.slope * np.isinf(room), (0, iterate.size - len(room)))
    changes = {}
    for node, element in iterate.nodes.items():
        if isinstance(element, Hinges) and element.is_separable and node in adjoints.on_nodes:
            changes[node], residual = element.absorb(residual, adjoints.on_nodes[node])
    if changes and (found := _lagrangian_cut(iterate, point, ridge, changes)):
        yield found[0]


def _lagrangian_cut(
    iterate: Iterate, point: Point, ridge: Array, changes: dict[Node, Array]
) -> tuple[Certificate, Adjoints] | None:
    """Put a cut in place of each atom. `changes` are added to the subgradients of hinges."""
    model = point.model
    iterate.place(np.append(point.x, iterate.point[model.size :]))
    minorants, slopes, adjoints = dict[Node, Array](), {}, Adjoints(iterate.size)
    for node, element in iterate.nodes.items():
        arguments = [part.value(minorants) for part in element.maps]
        minorants[node], slopes[node] = element.minorant(arguments)
        if node in changes:
            minorants[node] = minorants[node] + changes[node] * arguments[0]
            slopes[node] = [slopes[node][0] + changes[node]]
    value = float(iterate.objective.value(minorants)[0]) - point.rounding
    adjoints.add([iterate.objective], [np.ones(1)])
    weights = np.zeros(model.translation.row_count)
    for part, rows in iterate.rows.items():
        weights[part.rows] = rows.multipliers
        value += float(rows.multipliers @ rows.maps[0].value(minorants))
        adjoints.add(rows.maps, [rows.multipliers])
    on_equalities = np.zeros(0)
    for rows in iterate.equalities:
        on_equalities = rows.multipliers
        value += float(on_equalities @ model.simple_set.residuals(point.x))
        adjoints.add(rows.maps, [on_equalities])
    for node, element in reversed(iterate.nodes.items()):
        own = adjoints.on_nodes.get(node, 0.0)
        # The absolute value of a convex atom can turn its weight round, and its cut with it.
        if np.min(element.sign * own) < -EPS * np.max(np.abs(own)):
            return None
        adjoints.add(element.maps, [transposed(factor, own) for factor in slopes[node]])
    owners, signs = model.functional.owners(np.arange(model.constraints.size))
    weights = np.maximum(signs * weights[owners], 0)
    used = np.flatnonzero(weights)
    value -= float(weights[used] @ point.functional.errors[used])
    terms = np.zeros(iterate.size)
    for data, own in adjoints.on_rows.items():
        terms += data.absolute_rmatvec(own)
    value -= 4 * EPS * float(terms @ np.abs(iterate.point))
    multipliers = Multipliers(
        used,
        weights[used],
        [point.x] * len(used),
        cone_slopes=iterate.cone_slopes(),
        equalities=on_equalities,
        sensitivity=partial(_sensitivity, adjoints),
    )
    cut = Certificate(
        point.x, value, adjoints.gradient()[: model.size], multipliers, terms[: model.size]
    )
    return lifted(cut, ridge, model.simple_set), adjoints


def _sensitivity(adjoints: Adjoints) -> Array | float:
    slopes = (perturbation_slopes(m.at_origin, [(m.affine, seed)]) for m, seed in adjoints.on_maps)
    return sum(slopes, 0.0)
