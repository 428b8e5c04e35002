"""What is known to be missing from a feed. A complete snapshot makes up for all that was missed before it."""

from dataclasses import dataclass, field

from gridrisk_engine.errors import quoted

_MOST_SOURCES, _MOST_GAPS = 1000, 100
# A number a little below the first that was seen is late. Further below, the source has started again.
_MOST_LATE = 100


@dataclass
class Gaps:
    spans: dict[str, list[int]] = field(default_factory=dict)
    """By source, the lowest and highest `sequence`."""
    missing: list[tuple[str, int, int, float]] = field(default_factory=list)
    """A source, the first and last number that it skipped, and the time of the event after them."""
    others: dict[str, float] = field(default_factory=dict)
    """Other losses, and when they were noticed."""

    def see(self, source: str, number: int, time_s: float) -> None:
        lowest, highest = self.spans.pop(source, (number, number - 1))
        if number > highest + 1:
            self.missing.append((source, highest + 1, number - 1, time_s))
        if number > highest or self._fill(source, number) or 0 < lowest - number <= _MOST_LATE:
            self.spans[source] = [min(lowest, number), max(highest, number)]
        else:
            self.spans[source] = [number, number]
        if len(self.spans) > _MOST_SOURCES:
            del self.spans[next(iter(self.spans))]
        if len(self.missing) > _MOST_GAPS:
            self.others["many events are missing"] = max(gap[3] for gap in self.missing)
            self.missing.clear()

    def mend(self, time_s: float) -> None:
        self.missing = [gap for gap in self.missing if gap[3] > time_s]
        self.others = {cause: since_s for cause, since_s in self.others.items() if since_s > time_s}

    def reasons(self) -> list[str]:
        causes = list(self.others)
        for source, first, last, _ in self.missing[:1]:
            numbers = first if first == last else f"{first} to {last}"
            causes.append(f"sequence {numbers} from {quoted(source)} is missing")
        return [f"{cause}, so the state may be wrong until a complete snapshot" for cause in causes]

    def _fill(self, source: str, number: int) -> bool:
        for place, (own, first, last, time_s) in enumerate(self.missing):
            if own == source and first <= number <= last:
                rest = (first, number - 1), (number + 1, last)
                self.missing[place : place + 1] = [
                    (own, *ends, time_s) for ends in rest if ends[0] <= ends[1]
                ]
                return True
        return False
