"""Keeps small calls of BLAS and LAPACK on one thread.

The wheels of NumPy and SciPy each bring a BLAS with its own threads, which spin while they wait.
Calls that alternate between the two then take several times as long as on one thread.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import scipy.linalg  # noqa: F401  (loads the library that is to be found)
from threadpoolctl import ThreadpoolController

#: A call on more entries than this lasts long enough to gain from threads.
MOST_ENTRIES = 250_000

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it reports on OpenMP libraries, which are not touched here
    _LIBRARIES = ThreadpoolController().select(user_api="blas")
# The limit is the process's, so two solves that overlap could each restore the other's.
_LIMITING = threading.Lock()


def one_thread_if_small(entries: int) -> AbstractContextManager[None]:
    """Run a call on a matrix of this many entries, and then restore the threads."""
    return one_thread() if entries <= MOST_ENTRIES else nullcontext()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold every BLAS to one thread for a while. Entering takes about a tenth of a millisecond."""
    with _LIMITING, _LIBRARIES.limit(limits=1):
        yield
