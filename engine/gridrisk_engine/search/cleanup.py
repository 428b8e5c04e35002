"""Freeing the memory of searches that are no longer used.

A search and its generator refer to each other, so only Python's collector can free them. That runs after so
many new Python objects. A search makes few of those, however much memory its kernels take.
"""

import gc

_MOST_BYTES = 100 * 2**20
# An interval leaves about this much behind, and half an array of powers.
_BYTES_PER_INTERVAL = 4000


class Cleanup:
    """Runs the collector once searches may have left much memory behind."""

    def __init__(self) -> None:
        self._bytes = 0

    def count(self, intervals: int, power_bytes: int) -> None:
        """Take note of some simulated intervals, on a grid whose powers take so many bytes."""
        self._bytes += intervals * (_BYTES_PER_INTERVAL + power_bytes // 2)

    def collect_if_due(self) -> None:
        """Free what is no longer used, if enough has been simulated since the last time."""
        if self._bytes >= _MOST_BYTES:
            self._bytes = 0
            gc.collect()


CLEANUP = Cleanup()
