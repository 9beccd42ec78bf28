"""Values that are slow to make, kept in memory up to a limit."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """A store of values up to a limit in bytes, in which the first values stay.

    Stages go through the trials in one order, so evicting the oldest would never pay.
    """

    def __init__(self, most_bytes: float, bytes_of: Callable[[Value], int]) -> None:
        self._most_bytes = most_bytes
        self._used_bytes = 0
        self._bytes_of = bytes_of
        self._kept: dict[Hashable, Value] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the value under `key`. If there is none, `make` it, and keep it if there is room."""
        if key in self._kept:
            return self._kept[key]
        value = make()
        size = self._bytes_of(value)
        if size <= self._most_bytes - self._used_bytes:
            self._kept[key] = value
            self._used_bytes += size
        return value

    def clear(self) -> None:
        """Forget all values."""
        self._kept = {}
        self._used_bytes = 0
