"""Some models can be written only in newer releases of CVXPY."""

import cvxpy as cp
import pytest

SINCE_1_9 = tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 9)

needs_1_9 = pytest.mark.skipif(not SINCE_1_9, reason="this CVXPY cannot state the model")
