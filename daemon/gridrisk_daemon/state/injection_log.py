"""The recent changes of the injections, by which measured flows are brought up to date."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats

# The values of one scan are stamped up to this far apart, though they describe the same moment.
_SCAN_S = 2.0
_LEAST_CAPACITY = 1024


class InjectionStep(NamedTuple):
    """One injection's change between its readings of two Unix times. The fields are stored in this order."""

    time_s: float
    before_s: float
    place: int
    size: float


class InjectionLog:
    """The steps of the last `lifetime_s` in an array of injections, as the rows of a table."""

    def __init__(self, lifetime_s: float) -> None:
        self._lifetime_s = lifetime_s
        self._table = np.empty((0, len(InjectionStep._fields)))
        self._count = 0
        self.newest_s = -np.inf
        """The Unix time of the newest step."""

    def record(self, steps: Sequence[Sequence[float]]) -> None:
        """Add steps. Those that no flow can need any more make room."""
        if not steps:
            return
        if self._count + len(steps) > len(self._table):
            kept = self.after(-np.inf)
            self._count = len(kept)
            self._table = np.empty(
                (max(2 * (len(kept) + len(steps)), _LEAST_CAPACITY), len(InjectionStep._fields))
            )
            self._table[: self._count] = kept
        self._table[self._count : self._count + len(steps)] = steps
        self._count += len(steps)
        self.newest_s = max(self.newest_s, *(step[0] for step in steps))

    def after(self, time_s: float) -> Floats:
        """Return the steps that are later than a Unix time."""
        steps = self._table[: self._count]
        later: Floats = steps[steps[:, 0] > max(time_s, self.newest_s - self._lifetime_s)]
        return later

    def change_since(self, time_s: float, count: int) -> Floats:
        """Return how far each of `count` injections has moved since a Unix time.

        A step lies somewhere between two readings. A flow from that span holds a part of it already.
        """
        step_s, before_s, place, size = self.after(time_s).T
        span_s = np.where(np.isfinite(before_s), np.minimum(step_s - before_s, _SCAN_S), 0.0)
        share = (step_s - time_s) / np.maximum(span_s, step_s - time_s)
        return np.bincount(place.astype(np.int64), share * size, count)[:count].astype(float)
