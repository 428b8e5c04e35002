"""What is known to be missing from a feed. A complete snapshot makes up for all that was missed before it."""

import math
from dataclasses import dataclass, field
from typing import Final

from gridrisk_engine.errors import quoted

_MOST_SOURCES = 1000
_MOST_GAPS = 100
_MOST_EXCUSED = 500
# A number a little below the first that was seen is late. Further below, the source has started again.
_MOST_LATE = 100

_Gap = tuple[str, int, int, float]
"""A source, the first and last number that it skipped, and the time of the event after them."""
_SEEN_S: Final = 3


@dataclass
class Gaps:
    """The sequence numbers that sources have skipped, and other losses. The field names are stored."""

    spans: dict[str, list[int]] = field(default_factory=dict)
    """By source, the lowest and highest `sequence`."""
    missing: list[_Gap] = field(default_factory=list)
    others: dict[str, float] = field(default_factory=dict)
    """Other losses, and when they were noticed."""
    excused: list[_Gap] = field(default_factory=list)
    """Gaps that need no warning. A number that falls into one is late, and its source has not restarted."""
    former_highest: dict[str, int] = field(default_factory=dict)
    """By source, the highest number from before it seemed to restart."""
    complete_s: float = -math.inf
    """The time of the newest complete snapshot."""

    def record(self, source: str, number: int, time_s: float) -> bool:
        """Record a source's sequence number at a Unix time, and return whether it comes late."""
        lowest, highest = self.spans.pop(source, (number, number - 1))
        if highest < self.former_highest.get(source, math.inf) < number:
            # The source goes on from where it was. So it had not started again: an event was very late.
            highest = self.former_highest.pop(source)
        if number > highest:
            gaps = self.missing if time_s > self.complete_s else self.excused
            if number > highest + 1:
                gaps.append((source, highest + 1, number - 1, time_s))
            highest = number
        elif 0 < lowest - number <= _MOST_LATE:
            self.excused.append((source, number + 1, lowest - 1, time_s))
            lowest = number
        elif not _fill(self.missing, source, number) and not _fill(self.excused, source, number):
            self.former_highest[source] = max(highest, self.former_highest.get(source, highest))
            lowest = number
            highest = number
        if highest >= self.former_highest.get(source, math.inf):
            del self.former_highest[source]
        self.spans[source] = [lowest, highest]
        self._keep_within_limits()
        return number < highest

    def clear_until(self, time_s: float) -> None:
        """Forget the losses up to the Unix time of a complete snapshot."""
        self.complete_s = max(self.complete_s, time_s)
        self.excused += [gap for gap in self.missing if gap[_SEEN_S] <= time_s]
        self.missing = [gap for gap in self.missing if gap[_SEEN_S] > time_s]
        self.others = {cause: since_s for cause, since_s in self.others.items() if since_s > time_s}
        self._keep_within_limits()

    def reasons(self) -> list[str]:
        """Return a sentence for the operator on the first gap, and one on each other loss."""
        causes = list(self.others)
        for source, first, last, _ in self.missing[:1]:
            numbers = first if first == last else f"{first} to {last}"
            causes.append(f"sequence {numbers} from {quoted(source)} is missing")
        return [f"{cause}, so the state may be wrong until a complete snapshot" for cause in causes]

    def _keep_within_limits(self) -> None:
        if len(self.spans) > _MOST_SOURCES:
            longest_silent = next(iter(self.spans))
            del self.spans[longest_silent]
            self.former_highest.pop(longest_silent, None)
        if len(self.missing) > _MOST_GAPS:
            self.others["many events are missing"] = max(gap[_SEEN_S] for gap in self.missing)
            self.excused += self.missing
            self.missing.clear()
        del self.excused[:-_MOST_EXCUSED]


def _fill(gaps: list[_Gap], source: str, number: int) -> bool:
    """Take a number that comes late out of its gap, and return whether it was in one."""
    for place, (own, first, last, time_s) in enumerate(gaps):
        if own == source and first <= number <= last:
            rest = (first, number - 1), (number + 1, last)
            gaps[place : place + 1] = [(own, *ends, time_s) for ends in rest if ends[0] <= ends[1]]
            return True
    return False
