"""Keeps the time limit around solvers that cannot be stopped in the middle of a factorisation."""

import math
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxsubgrad.linear.sparse import Sparse, row_lengths

Result = TypeVar("Result")

#: Operations a second of a sparse and of a dense factorisation, on a slow machine.
SPARSE_RATE, DENSE_RATE = 2e9, 1e10
#: Coefficients a second that CVXPY compiles, or that a solver takes in before its first step.
SETUP_RATE = 1e6
#: A call may run past the deadline by this many seconds. A process takes about as long to start.
GRACE = 1.0

_SERVE = """
import os, pickle, sys
out = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
function, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(function(*arguments), out)
out.close()
"""


def call_within(
    deadline: float,
    seconds: Callable[[], float],
    function: Callable[..., Result],
    *arguments: object,
) -> Result | None:
    """Return `function(*arguments)`, or None if the deadline comes first.

    `seconds` estimates, from above, the longest stretch in which the function cannot stop itself.
    If that could overrun the deadline, the call is made in a process that can be ended.
    """
    left = deadline - time.perf_counter()
    if left == math.inf or seconds() <= max(left, 0) / 2 + GRACE:
        return function(*arguments)
    if left <= 0:
        return None
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        done = subprocess.run(
            [sys.executable, "-c", _SERVE],
            input=pickle.dumps((function, arguments)),
            stdout=subprocess.PIPE,
            env=environment,
            timeout=left + GRACE,
            check=True,
        )
    except (subprocess.SubprocessError, OSError):
        return None
    result: Result = pickle.loads(done.stdout)
    return result


def factoring_seconds(P: Sparse | None, A: Sparse) -> float:
    """Bound the time to factor a KKT matrix, by its envelope with the dense rows taken last."""
    size = sum(A.shape)
    if A.nnz > GRACE * SETUP_RATE:
        return math.inf
    if size**3 / 3 <= GRACE * SPARSE_RATE:
        return size**3 / 3 / SPARSE_RATE
    graph = sp.block_array([[P, A.T], [A, sp.eye_array(A.shape[0])]], format="csr")
    thin = np.flatnonzero(row_lengths(graph) <= math.sqrt(size))
    if not len(thin):
        return size**3 / 3 / SPARSE_RATE
    graph = sp.csr_array(graph[thin][:, thin] + sp.eye_array(len(thin)))
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    dense_rows = size - len(thin)
    widths = (places - first + dense_rows).astype(float)
    return float(widths @ widths + dense_rows**3 / 3) / SPARSE_RATE
