"""Screening picks the row that testing every row would, with few subproblems and little memory."""

import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

from cvxsubgrad.paper.subproblems.operations import Subproblems
from tests.paper import reference
from tests.paper.problems import CENTER, SETTINGS, N, iterates, solve

SCREENED = ["projection_switching", "fixed_step_switching"]


def tall_problem(name, count):
    """Rows of very different lengths hold at CENTER. Many are violated at the start."""
    rng, x, setting = np.random.default_rng(0), cp.Variable(N), SETTINGS[name]
    rows, costs = rng.normal(size=(count, N)), rng.normal(size=N)
    limits, lengths = rows @ CENTER + rng.uniform(0.02, 0.1, count), 10 ** rng.uniform(-2, 2, count)
    rows, limits, simple = rows * lengths[:, None], limits * lengths, setting.constraints(x)
    start = setting.geometry.step(CENTER, 2 * costs)
    options = {"simple_set": simple, "prox": setting.prox, "distance_bound": 0.005, "start": start}
    return (
        cp.Problem(cp.Minimize(costs @ x), [rows @ x <= limits, *simple]),
        options,
        rows,
        limits,
        costs,
    )


@pytest.mark.parametrize("name", ["box", "simplex", "entropy", "polyhedron"])
@pytest.mark.parametrize("algorithm", SCREENED)
def test_same_row_as_the_full_test(algorithm, name):
    problem, options, rows, limits, costs = tall_problem(name, 60)
    steps = getattr(reference, algorithm)(
        SETTINGS[name].geometry,
        lambda x: (costs @ x, costs),
        [lambda x, a=a, b=b: (a @ x - b, a) for a, b in zip(rows, limits, strict=True)],
        options["start"],
        lambda k: np.sqrt(4 * 0.005 / (k + 1)),
    )
    expected = [x for x, _, _ in itertools.islice(steps, 10)]
    np.testing.assert_allclose(iterates(problem, algorithm, 10, **options), expected, atol=1e-8)


@pytest.mark.parametrize("name", ["box", "entropy", "polyhedron"])
@pytest.mark.parametrize("algorithm", SCREENED)
def test_100_000_rows_need_few_subproblems(monkeypatch, algorithm, name):
    solved, note = [], Subproblems.note
    monkeypatch.setattr(Subproblems, "note", lambda *given: solved.append(note(*given)))
    problem, options, rows, limits, _ = tall_problem(name, 100_000)
    assert (rows @ options["start"] > limits).sum() > 20_000
    iterates(problem, algorithm, 3, **options)
    assert len(solved) < 1_000
    assert problem.constraints[0].dual_value.shape == (100_000,)


def test_memory_does_not_grow_with_iterations_times_dimension():
    size, peaks = 2_000, []
    x = cp.Variable(size, bounds=[-1, 1])
    problem = cp.Problem(cp.Minimize(cp.norm1(x - np.linspace(0, 1, size))), [cp.sum(x) <= 100])
    for count in (150, 650):
        tracemalloc.start()
        solve(problem, "projection_switching", max_iters=count, eps_rel=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 8 * size * 500 / 10
