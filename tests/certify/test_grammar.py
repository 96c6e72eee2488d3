import pytest

from tests.certify.grammar import check


@pytest.mark.parametrize("seed", [*range(30), 156])
def test_no_wrong_claim_on_a_random_model(seed):
    assert [record["faults"] for record in check(seed, max_iters=500) if record["faults"]] == []


def test_a_solvers_own_duals_are_kept_where_their_repair_widens_the_gap():
    (record,) = check(296)
    assert (record["status"], record["conic_solves"], record["faults"]) == ("optimal", 1, [])
