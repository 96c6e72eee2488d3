import pytest

from tests.certify.grammar import check


@pytest.mark.parametrize("seed", range(30))
def test_no_wrong_claim_on_a_random_model(seed):
    assert [record["faults"] for record in check(seed, max_iters=500) if record["faults"]] == []
