"""The recent changes of the injections, by which measured flows are brought up to date."""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Floats

# The values of one scan are stamped up to this far apart, though they describe the same moment.
_SCAN_S = 2.0
_LEAST_CAPACITY = 1024
_TIME, _SPAN, _PLACE, _STEP = range(4)


class InjectionLog:
    """Steps in a vector of injections. Each has a Unix time, the span in which it happened, and its place."""

    def __init__(self, steps: Sequence[Sequence[float]] = ()) -> None:
        self._table = np.array(steps, float).reshape(-1, 4)
        self._count = len(self._table)

    @property
    def newest_s(self) -> float:
        """The Unix time of the newest step."""
        return float(self._table[: self._count, _TIME].max(initial=-np.inf))

    def fits(self, size: int) -> bool:
        """Return whether all the steps lie within a vector of this size."""
        return bool((self._table[: self._count, _PLACE] < size).all())

    def record(self, step: Floats, before_s: Floats, time_s: float, needed_after_s: float) -> None:
        """Add the steps of a report, whose places were last measured at `before_s`.

        No flow needs the steps up to `needed_after_s` any more, so those make room.
        """
        places = np.flatnonzero(step)
        if time_s <= needed_after_s or not places.size:
            return
        if self._count + places.size > len(self._table):
            kept = self.after(needed_after_s)
            self._count = len(kept)
            self._table = np.resize(kept, (max(2 * (len(kept) + places.size), _LEAST_CAPACITY), 4))
        new = self._table[self._count : self._count + places.size]
        new[:, _TIME] = time_s
        new[:, _SPAN] = np.where(
            np.isfinite(before_s[places]), np.minimum(time_s - before_s[places], _SCAN_S), 0
        )
        new[:, _PLACE] = places
        new[:, _STEP] = step[places]
        self._count += places.size

    def after(self, time_s: float) -> Floats:
        """Return the steps that are later than a Unix time, one in each row."""
        steps = self._table[: self._count]
        later: Floats = steps[steps[:, _TIME] > time_s]
        return later

    def change_since(self, time_s: float, size: int) -> Floats:
        """Return how far each injection has moved since a Unix time.

        A step lies somewhere between two readings. A flow from that span holds a part of it already.
        """
        steps = self.after(time_s)
        ahead_s = steps[:, _TIME] - time_s
        share = ahead_s / np.maximum(steps[:, _SPAN], ahead_s)
        return np.bincount(steps[:, _PLACE].astype(np.int64), share * steps[:, _STEP], size).astype(float)
