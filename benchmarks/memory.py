"""Resident memory of the current process, in megabytes."""

import contextlib
import resource
import sys
from pathlib import Path

import psutil

MEGABYTE = 1e6


def resident() -> float:
    return psutil.Process().memory_info().rss / MEGABYTE


def reset_peak() -> None:
    """Forget the peak so far. Only Linux can; elsewhere the peak includes building the data."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak() -> float:
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024 / MEGABYTE
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / MEGABYTE


def limit_to_half_the_machine() -> None:
    """Make a runaway allocation fail here, before it exhausts the machine.

    DAQP is dense, and asks for 20 GB on a model with 50,000 auxiliary variables.
    """
    limit = psutil.virtual_memory().total // 2
    with contextlib.suppress(OSError, ValueError):  # macOS has no such limit
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
