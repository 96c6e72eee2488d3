"""Calls an outside solver so that its failures are results, and the caller's exceptions are not."""

import contextlib
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import TextIO, TypeVar

from cvxpy.error import SolverError

Result = TypeVar("Result")

#: An exception that began in one of these is the solver's. Any other came from a signal handler.
SOLVER_PACKAGES = {"clarabel", "cvxpy", "cvxsubgrad", "numpy", "scipy", "scs"}


def is_solver_failure(error: BaseException) -> bool:
    """Return whether the solver, or the code around it, raised this."""
    if type(error).__name__ == "PanicException":  # from Clarabel's Rust, and no `Exception`
        return True
    if isinstance(error, SolverError):
        return True
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return isinstance(error, Exception) and package in SOLVER_PACKAGES


def guarded(call: Callable[[], Result], quiet: bool = False) -> Result | None:
    """Return the result, or None if the solver broke down."""
    try:
        with _MutedStdout.for_this_thread() if quiet else contextlib.nullcontext():
            return call()
    except BaseException as error:
        if not is_solver_failure(error):
            raise
        return None


class _MutedStdout:
    """SCS prints its warnings whatever `verbose` is. Other threads must still be heard."""

    _lock = threading.Lock()

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.threads = stream, set[int]()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in self.threads else self.stream.write(text)

    def __getattr__(self, name: str) -> object:
        return getattr(self.stream, name)

    @classmethod
    @contextlib.contextmanager
    def for_this_thread(cls) -> Iterator[None]:
        with cls._lock:
            current: object = sys.stdout
            muted = sys.stdout = current if isinstance(current, cls) else cls(sys.stdout)
            muted.threads.add(threading.get_ident())
        try:
            yield
        finally:
            with cls._lock:
                muted.threads.discard(threading.get_ident())
                if not muted.threads and sys.stdout is muted:
                    sys.stdout = muted.stream
