"""Some models can be written only in newer releases of CVXPY."""

import cvxpy as cp
import pytest

RELEASE = tuple(map(int, cp.__version__.split(".")[:2]))
SINCE_1_9 = RELEASE >= (1, 9)

needs_1_9 = pytest.mark.skipif(not SINCE_1_9, reason="this CVXPY cannot state the model")
needs_1_10 = pytest.mark.skipif(RELEASE < (1, 10), reason="this CVXPY cannot state the model")
