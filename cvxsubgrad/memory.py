"""Refuses work that cannot fit in the memory that this process may use."""

import contextlib
import math
import os
from pathlib import Path

from cvxpy.error import SolverError

#: Where Linux shows a container's limit, in versions 2 and 1 of control groups.
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    """Return what the machine, a container and `RLIMIT_AS` leave. Infinite if nothing tells."""
    mapped = resident = 0.0
    with contextlib.suppress(OSError, ValueError):
        pages = Path("/proc/self/statm").read_text().split()
        mapped, resident = (int(count) * os.sysconf("SC_PAGE_SIZE") for count in pages[:2])
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") - resident)
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit
            limits.append(int(Path(path).read_text()) - resident)
    with contextlib.suppress(ImportError):
        import resource  # Windows has none

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space - mapped)
    return float(max(min(limits), 0))


def require(size: float, what: str, remedy: str) -> None:
    """Raise `SolverError` if this many bytes are more than there are."""
    if size > (available := available_bytes()):
        raise SolverError(
            f"{what} would take about {size / 1e9:,.0f} GB, and this process has "
            f"{available / 1e9:,.0f} GB left. {remedy}"
        )
