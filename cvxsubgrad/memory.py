"""Refuses work that cannot fit in this machine's memory."""

import math
import os

from cvxpy.error import SolverError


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
