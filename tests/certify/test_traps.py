import cvxpy as cp
import numpy as np
import pytest

from tests.certify.awkward import BOUND_TOLERANCE, INACCURATE_TOLERANCE, Draw, outcome
from tests.certify.traps import EXTREME, ORDINARY, all_dummies
from tests.support.compare import METHOD, VALUE_TOLERANCE


def draws(builders):
    # One of them has 300,000 rows.
    counts = {build: 1 if build is all_dummies else 8 for build in builders}
    return [(build, seed) for build, count in counts.items() for seed in range(count)]


def solved_truthfully(case):
    """Solve, check whatever the status claims, and return the status."""
    case.problem.solve(method=METHOD, **case.options)
    report, optimum = case.problem.solver_stats.extra_stats, case.optimum
    if np.isfinite(optimum):
        sense = 1 if isinstance(case.problem.objective, cp.Minimize) else -1
        assert sense * (report.bound - optimum) <= BOUND_TOLERANCE * abs(optimum)
        allowed = {cp.OPTIMAL: VALUE_TOLERANCE, cp.OPTIMAL_INACCURATE: INACCURATE_TOLERANCE}
        if report.status in allowed:
            assert report.value == pytest.approx(optimum, rel=allowed[report.status], abs=0)
    return report.status


@pytest.mark.parametrize(("build", "seed"), draws(ORDINARY))
def test_ordinary_trap_is_solved(build, seed):
    case = build(seed)
    assert solved_truthfully(case) == (cp.OPTIMAL if np.isfinite(case.optimum) else cp.INFEASIBLE)


@pytest.mark.filterwarnings("ignore::cvxsubgrad.ConvergenceWarning")
@pytest.mark.parametrize(("build", "seed"), draws(EXTREME))
def test_extreme_trap_ends_honestly(build, seed):
    assert solved_truthfully(build(seed)) in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)


# Beside the first draws: a penalty that outweighs ill-conditioned data, multipliers that
# overflow, and a row that is steep in a coordinate near 0.
@pytest.mark.parametrize("seed", [*range(34, 94), 283, 448, 542, 206])
def test_awkward_coordinates(seed):
    assert outcome(seed, peer_seconds=1) in ("solved", "honest"), str(Draw(seed))


@pytest.mark.parametrize(
    "seed",
    [10409, 10302, 10454, 11511],
    ids=[
        "a fit that falls for a long way is not unbounded",
        "one tiny coefficient does not widen a row's scale",
        "a steep column does not excuse a violation",
        "an objective that overflows does not hide infeasibility",
    ],
)
def test_allowances_do_not_grow_with_the_condition(seed):
    assert outcome(seed) == "solved"


@pytest.mark.parametrize("seed", [1646, 2733])
def test_a_ray_under_a_heavy_penalty_is_found(seed):
    assert Draw(seed).reference() == -np.inf
    assert outcome(seed) == "solved"
