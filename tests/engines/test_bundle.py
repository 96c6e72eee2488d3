"""What the bundle keeps and what it drops."""

import copy

import cvxpy as cp
import numpy as np

from cvxsubgrad.certify.bundle import OBJECTIVE, FreeBundle
from cvxsubgrad.certify.cuts import ModelCuts
from cvxsubgrad.certify.point import Point
from cvxsubgrad.graph.kinks import BentCut
from cvxsubgrad.graph.sensitivity import Origin
from cvxsubgrad.linear.arrays import EPS
from cvxsubgrad.model.model import Model, Split
from cvxsubgrad.model.translation import translate


def test_idle_cut_of_an_affine_objective_is_never_pruned():
    bundle, rng, cost = FreeBundle(size=3, capacity=10), np.random.default_rng(0), np.arange(3.0)
    bundle.add(np.zeros(3), np.zeros(1), cost[None], OBJECTIVE)
    for _ in range(5):
        bundle.add(np.zeros(3), np.ones(8), rng.standard_normal((8, 3)), np.arange(8))
        bundle.prune()
    assert len(bundle) == 10
    np.testing.assert_array_equal(bundle.slopes[bundle.rows == OBJECTIVE], [cost])


def test_affine_row_met_at_two_points_is_held_once():
    bundle, slope = FreeBundle(size=2, capacity=10), np.array([[1.0, 2.0]])
    for x in (np.zeros(2), np.array([3.0, -1.0])):
        bundle.add(x, slope @ x - 5, slope, 0)
    np.testing.assert_allclose(bundle.values(np.ones(2)), [-2])


def test_cut_with_an_infinite_slope_is_refused():
    bundle = FreeBundle(size=2, capacity=10)
    places = bundle.add(np.zeros(2), np.ones(2), np.array([[1.0, 0.0], [1e150, 0.0]]), np.arange(2))
    assert places.tolist() == [0, -1]
    assert bundle.rows.tolist() == [0]


def test_a_copy_is_not_changed_by_a_later_bent_cut():
    variable, x = cp.Variable(2), np.array([1.0, 2.0])
    problem = cp.Problem(cp.Minimize(cp.norm1(variable)))
    model = Model(translate(problem), Split(frozenset(), frozenset()))
    cuts = ModelCuts(model, capacity=10)
    cuts.cut_objective(Point(model, x), 0)
    earlier, count = copy.copy(cuts), len(cuts)

    at = model.objective(-x)
    tangent = BentCut(-x, 3.0, at.row(0), *[np.zeros(0)] * 5, 0.0, EPS)
    bent, origin = cuts.highest_as_hinges(tangent), Origin(at.oracle, -x, False, 0, 0, 0)
    assert cuts.add_bent(OBJECTIVE, bent, bent.sides, -x, origin) == count

    minorant = earlier.combined(np.eye(count)[0], x)
    np.testing.assert_allclose([minorant.value, *minorant.slope], [3, 1, 1])
