"""Decides which constraints form Q for a method of the paper."""

import numpy as np

from cvxsubgrad.model.model import Model, Split
from cvxsubgrad.model.parts import Part
from cvxsubgrad.model.splitting import admitted, always_simple, is_bound
from cvxsubgrad.model.translation import Translation
from cvxsubgrad.paper.forms.balls import as_ball


def split_without_constraints(translation: Translation) -> frozenset[Part]:
    """For a method that knows only Q: every constraint that is light and that the user allows."""
    simple = _required(translation)
    free = [
        part
        for part in translation.constraints
        if part not in simple and (translation.chosen is None or not _is_users(part, translation))
    ]
    return frozenset(simple | admitted(free, translation.layout.size))


def split_with_constraints(translation: Translation, prox: str) -> frozenset[Part]:
    """Bounds, equalities, cones and a ball form Q. Other inequalities are functional."""
    simple = _required(translation)
    if translation.chosen is not None:
        return frozenset(simple)
    if prox == "entropy":
        # A bound other than a sign would cost the simplex its formula.
        origin = np.zeros(translation.layout.size)
        bounds = [p for p in simple if p.origin == "model" and p.kind == "inequality"]
        return frozenset(simple - {part for part in bounds if part.oracle(origin).values.any()})
    others = [part for part in translation.constraints if part not in simple and not part.affine]
    # In the data's norm a ball has no formula, and would cost a conic solve at each step.
    if others and prox != "data" and all(part.affine for part in simple):
        simple_set = Model(translation, Split(frozenset(), frozenset(simple))).simple_set
        simple.update([part for part in others if as_ball(part, simple_set)][:1])
    return frozenset(simple)


def _required(translation: Translation) -> set[Part]:
    """Bounds that a reduction added were not the user's to list in `simple_set`."""
    added = {p for p in translation.constraints if is_bound(p) and not _is_users(p, translation)}
    return always_simple(translation) | added


def _is_users(part: Part, translation: Translation) -> bool:
    reduced = translation.reduced
    written, origins = {constraint.id for constraint in reduced.user_constraints}, reduced.origins
    return part.origin == "model" and any(
        origins.get(m.id, m.id) in written for m in part.constraints
    )
