"""Keeping one Markovian tree for a grid, from state to state and across restarts.

This runs in the live worker, which is the only process that writes the grid's checkpoint file.
"""

import math
import time
from collections.abc import Callable

from gridrisk_adapters.storage.trees import TreeFile
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.search.reuse.checkpoint import flatten, restore
from gridrisk_engine.search.reuse.warm_start import WarmStart
from gridrisk_engine.search.tree_search import TreeSearch

# The share of the worker's time that saving may take.
_SAVING_SHARE = 0.02


class TreeCache:
    """The last search, and its checkpoint on disk. A failure of the file is reported and stops nothing."""

    def __init__(self, checkpoint: TreeFile, report_failure: Callable[[str], None]) -> None:
        self._checkpoint = checkpoint
        self._report_failure = report_failure
        self.search: TreeSearch | None = None
        self._next_save_s = -math.inf

    def take_warm_start(self, simulator: CascadeSimulator) -> WarmStart | None:
        """Return what the next search can start from: the last search, or else the checkpoint."""
        if (search := self.search) is not None:
            # It is dropped first, because a search that fails half-way may leave the graph half updated.
            self.forget()
            return search.warm_start()
        try:
            arrays = self._checkpoint.load()
            return restore(arrays, simulator) if arrays else None
        except Exception as error:
            self._report_failure(f"{self._checkpoint.path} cannot be read, so the tree is rebuilt: {error!r}")
            return None

    def forget(self) -> None:
        """End the last search and drop it."""
        if self.search is not None:
            self.search.work.close()
            self.search = None

    def save(self) -> None:
        """Write the checkpoint, unless saving has had its share of the time."""
        started_s = time.monotonic()
        if self.search is None or started_s < self._next_save_s:
            return
        try:
            self._checkpoint.save(flatten(self.search.evaluation))
        except OSError as error:
            self._report_failure(f"{self._checkpoint.path} cannot be written: {error.strerror}")
        self._next_save_s = started_s + (time.monotonic() - started_s) / _SAVING_SHARE
