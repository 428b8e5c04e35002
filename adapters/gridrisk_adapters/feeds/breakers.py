"""The last position of each breaker, and whether that leaves an element in service.

A line is in service only if it is connected at every end, so one breaker's report needs the positions of
the others. Those outlive a restart, because many feeds report a breaker only when it moves.
"""

import math
import time
from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gridrisk_adapters.feeds.point_map import MappedPoint
from gridrisk_adapters.storage.feed_memory import FeedMemory

# A report that only confirms a position is stored later, so that a cyclic scan does not wait on the disk.
_BETWEEN_SAVES_S = 5.0
_MOST_REPORTS_KEPT = 16
_MOST_SCANS_KEPT = 32


class BreakerPosition(NamedTuple):
    """A breaker's position at a Unix time. The fields are stored in this order."""

    is_closed: bool
    time_s: float
    moves: int = 0
    """How often it or its quality has changed within that time stamp, as in a failed auto-reclosure."""
    is_unsure: bool = False
    """Whether its last reading was bad, unknown or questionable."""
    is_disputed: bool = False
    """Whether a contrary reading has come since with an earlier time, from a delay or a slow clock."""
    earlier: Sequence[Sequence[Any]] = ()
    """The times and positions of the readings around its last moves, by which a duplicate is known."""

    def is_newer_than(self, time_s: float) -> bool:
        """Return whether it outdates a report. One from a clock that runs ahead outdates nothing."""
        return time_s < self.time_s <= time.time()

    def has_had(self, is_closed: bool | None, time_s: float) -> bool:
        """Return whether a reading is one that came before, under another time than the present one."""
        return time_s != self.time_s and [time_s, is_closed] in self.earlier

    def noting(self, *readings: tuple[float, bool | None]) -> "BreakerPosition":
        """Return it with these times and positions among the earlier readings."""
        new = [list(reading) for reading in readings if list(reading) not in self.earlier]
        return self._replace(earlier=[*self.earlier, *new][-_MOST_REPORTS_KEPT:])


class BreakerReading(NamedTuple):
    """What one reading says of a breaker at a Unix time. A position of None is not usable."""

    is_closed: bool | None
    time_s: float
    is_unsure: bool
    is_in_order: bool
    """Whether its transport keeps a tag's readings in their true order, whatever their times."""


class BreakerPositions:
    """The newest usable position of each tag. It is used on one thread only."""

    def __init__(self, memory: FeedMemory) -> None:
        self._memory = memory
        self.by_tag = {tag: BreakerPosition(*fields) for tag, fields in memory.load().items()}
        self._scanned_s: dict[tuple[str, bool | None], array[float]] = defaultdict(lambda: array("d"))
        """By tag and position, the times of the last readings. They are too many to store."""
        self._unsaved: set[str] = set()
        self._moved: set[str] = set()
        self._save_due_s = -math.inf

    def record(self, tag: str, reading: BreakerReading, assumed: bool) -> bool:
        """Take a reading, and return whether it is the tag's newest. A tag never heard is as `assumed`."""
        known = self.by_tag.get(tag, BreakerPosition(assumed, 0.0))
        scanned_s = self._scanned_s[tag, reading.is_closed]
        if reading.time_s not in scanned_s:
            scanned_s.append(reading.time_s)
            del scanned_s[:-_MOST_SCANS_KEPT]
        elif reading.time_s < known.time_s and not reading.is_in_order:
            return False
        position, is_newest = _after(known, reading)
        if position != known:
            self.by_tag[tag] = position
            self._unsaved.add(tag)
        if _standing(position) != _standing(known):
            self._moved.add(tag)
        return is_newest

    def merge(self, others: Mapping[str, Sequence[Any]]) -> None:
        """Take the positions that another daemon knows, where they are not older than ours."""
        for tag, fields in others.items():
            position = BreakerPosition(*fields)
            if tag not in self.by_tag or position.time_s >= self.by_tag[tag].time_s:
                self.by_tag[tag] = position
                self._unsaved.add(tag)
        self._save_due_s = -math.inf
        self.save_if_due()

    def save_if_due(self) -> None:
        """Store the positions that have moved, and now and then the others, or raise `StoreError`."""
        is_due = time.monotonic() >= self._save_due_s
        if tags := set(self._unsaved if is_due else self._moved):
            self._memory.update({tag: self.by_tag[tag] for tag in tags})
            self._unsaved -= tags
            self._moved.clear()
            if is_due:
                self._save_due_s = time.monotonic() + _BETWEEN_SAVES_S


def is_connected(breakers: Sequence[MappedPoint], is_closed: Mapping[str, bool]) -> bool:
    """Return whether an element has a closed breaker at each of its ends, given the positions by tag."""
    ends: dict[str | int, bool] = defaultdict(bool)
    for breaker in breakers:
        ends[breaker.end or breaker.line] |= is_closed[breaker.tag]
    return all(ends.values())


def _after(known: BreakerPosition, reading: BreakerReading) -> tuple[BreakerPosition, bool]:
    """Return a breaker's position after a reading, and whether that reading is its newest."""
    is_closed, time_s, is_unsure, is_in_order = reading
    if (
        known.has_had(is_closed, time_s)
        and not is_in_order
        and (is_closed is not None or time_s < known.time_s)
    ):
        return known, False
    if is_closed is None:
        moves = known.moves + (not known.is_unsure)
        return known._replace(is_unsure=True, moves=moves).noting((time_s, None)), True
    if known.is_newer_than(time_s):
        # A late reading that agrees may be a duplicate, so it settles nothing.
        if not is_in_order and is_closed == known.is_closed:
            return known, False
        if not is_in_order:
            return known._replace(is_disputed=True).noting((time_s, is_closed)), False
        time_s = known.time_s
    position = known._replace(is_closed=is_closed, time_s=time_s, is_unsure=is_unsure)
    has_moved = is_closed != known.is_closed
    # The same reading again is a duplicate, and settles nothing.
    if has_moved or time_s != known.time_s or is_in_order:
        position = position._replace(is_disputed=False)
    if has_moved or not known.earlier:
        position = position.noting((known.time_s, known.is_closed), (time_s, is_closed))
    has_changed = _standing(position) != _standing(known)
    return position._replace(moves=known.moves + has_changed if time_s == known.time_s else 0), True


def _standing(position: BreakerPosition) -> tuple[bool, bool, bool]:
    return position.is_closed, position.is_unsure, position.is_disputed
