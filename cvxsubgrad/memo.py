"""Results that are derived from an object, and live exactly as long as it does."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Result = TypeVar("Result")


class Memo:
    """Lets a higher layer cache on an object of a lower one, which cannot name the result."""

    def __init__(self) -> None:
        self._results: dict[Hashable, tuple[object, object]] = {}

    def get(self, key: Hashable, compute: Callable[[], Result], version: object = None) -> Result:
        """Return the result under this key, computed anew if it was for another `version`."""
        if key not in self._results or self._results[key][0] != version:
            self._results[key] = (version, compute())
        return cast(Result, self._results[key][1])

    def clear(self) -> None:
        """Free all results."""
        self._results.clear()
