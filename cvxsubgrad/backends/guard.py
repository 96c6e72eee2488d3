"""Calls an outside solver so that its failures are results, and the caller's exceptions are not."""

import contextlib
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TextIO, TypeVar

Result = TypeVar("Result")


def is_solver_failure(error: BaseException) -> bool:
    """Return whether this came from the solver, and not from the caller's signal handler.

    A panic in Clarabel's Rust code is no `Exception`, so the type does not tell.
    """
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return not any(map(_is_signal_handler, frames))


def _is_signal_handler(frame: FrameType) -> bool:
    """A handler is given the frame that it has interrupted."""
    given = list(frame.f_locals.values())
    given += [item for each in given if type(each) is tuple for item in each]
    return frame.f_back is not None and any(each is frame.f_back for each in given)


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
