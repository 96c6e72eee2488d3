"""The projection on rows within a box, on systems with a planted solution."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxsubgrad.kkt.least_change import least_change


@pytest.mark.parametrize("seed", range(4))
def test_dependent_rows_of_mixed_size_are_met_to_rounding(seed):
    rng = np.random.default_rng(seed)
    rows = sp.random_array((60, 200), density=0.04, rng=rng, format="csr")
    rows = sp.vstack([rows, rows[:10] - rows[10:20]])
    rows = sp.csr_array(sp.diags_array(10 ** rng.uniform(-4, 4, 70)) @ rows)
    planted = rng.uniform(1, 10, 200) * (rng.random(200) < 0.6)
    start = np.abs(planted + 1e-7 * rng.normal(size=200))

    found = least_change(rows, rows @ planted, start, np.zeros(200), np.full(200, np.inf))

    assert found.min() >= 0 and np.abs(found - start).max() <= 1e-4
    assert (np.abs(rows @ (found - planted)) <= 1e-14 * (abs(rows) @ np.ones(200))).all()
