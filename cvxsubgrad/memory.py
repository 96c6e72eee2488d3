"""This machine's memory: refuses work that cannot fit, and has freed pages used again."""

import math
import os

import numpy as np
from cvxpy.error import SolverError

#: A solve holds up to about this many vectors as long as its data, and as many come and go.
WORKING_VECTORS = 128
#: glibc learns nothing from a block of 32 MB or more.
LARGEST_POOL = 30 * 2**20


def pool_pages(longest: int) -> None:
    """Have temporaries of up to this many entries reuse pages. Faults are a tenth of a short solve.

    Freeing a block raises glibc's thresholds to its size, so that smaller ones stay with the
    process; see mallopt(3). The second block therefore comes from the heap, and NumPy asks for
    huge pages there. Neither block is written to. Other allocators ignore this.
    """
    for _ in range(2):
        np.empty(min(8 * WORKING_VECTORS * longest, LARGEST_POOL), dtype=np.uint8)


def installed_bytes() -> float:
    """Return the machine's memory, or infinity where the system does not tell."""
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return math.inf


def require(size: float, what: str, remedy: str) -> None:
    """Raise `SolverError` if this many bytes are more than there are."""
    if size > installed_bytes():
        raise SolverError(
            f"{what} would take about {size / 1e9:,.0f} GB, and this machine has "
            f"{installed_bytes() / 1e9:,.0f} GB. {remedy}"
        )
