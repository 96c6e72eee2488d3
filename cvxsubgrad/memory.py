"""This machine's memory: refuses work that cannot fit, and has freed pages used again."""

import math
import os

import numpy as np
from cvxpy.error import SolverError

#: Temporaries up to this size are worth keeping pages for: a vector of a million rows.
REUSED_BYTES = 2**23


def reuse_freed_pages() -> None:
    """Free one untouched block, so that glibc stops returning smaller ones to the system.

    Its thresholds rise to the largest block yet freed; see mallopt(3). Until they have, each
    temporary costs fresh page faults, a tenth of a short solve. Other allocators ignore this.
    """
    np.empty(REUSED_BYTES, dtype=np.uint8)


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
