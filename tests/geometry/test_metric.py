"""The norm that rows of data give."""

import numpy as np
import pytest

from cvxsubgrad.geometry.metric import Metric


@pytest.mark.parametrize("count", [5, 25, 60], ids=["few rows", "fewer than columns", "many"])
def test_dual_norm_and_extents_are_those_of_the_pseudo_inverse(count):
    """The null space of the rows keeps its lengths."""
    rng = np.random.default_rng(0)
    rows, slope = rng.normal(size=(count, 30)), rng.normal(size=30)
    inverse = np.linalg.pinv(rows)
    expected = inverse @ inverse.T + np.eye(30) - inverse @ rows
    metric = Metric(np.ones(30), rows=[rows])
    assert metric.dual_norm(slope) == pytest.approx(np.sqrt(slope @ expected @ slope))
    np.testing.assert_allclose(metric.extents, np.sqrt(np.diagonal(expected)))
