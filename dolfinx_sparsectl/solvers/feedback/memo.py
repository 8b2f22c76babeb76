"""The latest answers to questions that a search asks again and again."""

from collections.abc import Callable, Hashable

# A memo holds about so many matrix entries: 32 MB.
_ENTRIES = 2**22


class Memo[T]:
    """Keeps values of about `size` numbers each, and drops those that were used longest ago."""

    def __init__(self, size: int) -> None:
        self._most = max(_ENTRIES // max(size, 1), 1)
        self._values: dict[Hashable, T] = {}

    def get(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """The value that is kept under a key, or else a new one."""
        value = self._values.pop(key) if key in self._values else work_out()
        self._values[key] = value
        if len(self._values) > self._most:
            del self._values[next(iter(self._values))]
        return value
