"""A least-recently-used cache that is bounded in bytes, since entries differ widely in size."""

from collections.abc import Hashable
from operator import itemgetter
from typing import Generic, TypeVar

from cachetools import LRUCache

_Value = TypeVar("_Value")
_ENTRY_BYTES = 1000


class Cache(Generic[_Value]):
    """Keeps the most recently used values that fit in `limit_mb`, or else only the last one."""

    def __init__(self, limit_mb: float) -> None:
        self._entries: LRUCache[Hashable, tuple[_Value, float]] = LRUCache(limit_mb * 2**20, itemgetter(1))

    def get(self, key: Hashable) -> _Value | None:
        """Return the value of a key, or None if it is not kept."""
        try:
            return self._entries[key][0]
        except KeyError:
            return None

    def add(self, key: Hashable, value: _Value, size_bytes: int) -> _Value:
        """Store a value, and return it."""
        self._entries[key] = value, min(size_bytes + _ENTRY_BYTES, self._entries.maxsize)
        return value
