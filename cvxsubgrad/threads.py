"""Keeps small calls of BLAS and LAPACK on one thread.

The wheels of NumPy and SciPy each bring a BLAS with its own threads, which spin while they wait.
Calls that alternate between the two then take several times as long as on one thread.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import scipy.linalg  # noqa: F401  (loads the library that is to be found)
from threadpoolctl import ThreadpoolController

#: A call on more entries than this lasts long enough to gain from threads.
MOST_ENTRIES = 250_000
#: Work on tall data with up to this many columns is faster on one thread. From the second number
#: of entries on, that repays the switch.
NARROW, FEWEST_ENTRIES = 64, 100_000

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it reports on OpenMP libraries, which are not touched here
    _LIBRARIES = ThreadpoolController().select(user_api="blas")
# The limit is the process's, so the first to enter sets it and the last to leave restores it.
_COUNTING, _RESTORING, _inside = threading.Lock(), ExitStack(), 0


def is_narrow(rows: int, columns: int) -> bool:
    """Return whether work on data of this shape is worth holding to one thread."""
    return columns <= NARROW and rows * columns > FEWEST_ENTRIES


def one_thread_if_small(entries: int) -> AbstractContextManager[None]:
    """Run a call on a matrix of this many entries, and then restore the threads."""
    return one_thread() if entries <= MOST_ENTRIES else nullcontext()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold every BLAS to one thread for a while. Entering takes about a tenth of a millisecond."""
    global _inside
    with _COUNTING:
        if not _inside:
            _RESTORING.enter_context(_LIBRARIES.limit(limits=1))
        _inside += 1
    try:
        yield
    finally:
        with _COUNTING:
            _inside -= 1
            if not _inside:
                _RESTORING.close()
