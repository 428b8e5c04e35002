"""Freeing the memory of searches that are no longer used.

A search and its generator refer to each other, and so do the tasks that hold searches. Closing `Search.work`
lets a search go at once. One that is only dropped waits for Python's collector, which runs after so many new
Python objects. A search makes few of those, however much memory its kernels take.
"""

import gc
import threading
from weakref import WeakKeyDictionary

_MOST_BYTES = 100 * 2**20
# An interval leaves about this much behind, and half an array of powers.
_BYTES_PER_INTERVAL = 4000


class Cleanup:
    """Runs the collector once other searches may have left much memory behind."""

    def __init__(self) -> None:
        self._bytes_by_search: WeakKeyDictionary[object, int] = WeakKeyDictionary()
        # A program may run searches on threads of its own.
        self._lock = threading.Lock()

    def count(self, search: object, intervals: int, power_bytes: int) -> None:
        """Take note of some simulated intervals, on a grid whose powers take so many bytes."""
        added_bytes = intervals * (_BYTES_PER_INTERVAL + power_bytes // 2)
        with self._lock:
            self._bytes_by_search[search] = self._bytes_by_search.get(search, 0) + added_bytes

    def collect_if_due(self, search: object) -> None:
        """Free what is no longer used, if other searches have simulated enough since the last time."""
        with self._lock:
            if sum(self._bytes_by_search.values()) - self._bytes_by_search.get(search, 0) < _MOST_BYTES:
                return
            self._bytes_by_search.clear()
        gc.collect()


CLEANUP = Cleanup()
