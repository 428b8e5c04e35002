"""The entries of a contingency list while it is read, in whatever format."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from gridrisk_adapters.formats.tables.cells import MAX_NAME_LENGTH
from gridrisk_adapters.formats.tables.sheet import as_it_reads
from gridrisk_engine.errors import InputError, NotInGridError, quoted, raise_faults
from gridrisk_engine.network.contingency import parts_of
from gridrisk_engine.network.contingency_list import Change, Contingency
from gridrisk_engine.network.elements import Element, Grid

Effects = tuple[Element | Change, ...]

_MOST_WARNINGS = 20


@dataclass
class ListEntry:
    """A contingency as far as it has been read. Its name is empty if the list gives it none."""

    name: str
    place: str
    effects: list[Element | Change] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    """The place and the cause for each action on equipment that the grid lacks."""


class Entries:
    """Collects a list's entries, its faults and its warnings.

    Lists outlive the cases that they were written for, so an action on equipment that the grid lacks is named
    and skipped. One that is not understood is an error.
    """

    def __init__(self) -> None:
        self.faults: list[str] = []
        self.warnings: list[str] = []
        self._entries: list[ListEntry] = []
        self._by_name: dict[str, ListEntry] = {}

    def begin(self, name: str, place: str) -> ListEntry:
        """Add an entry that does nothing yet, and return it."""
        if len(name) > MAX_NAME_LENGTH:
            self.faults.append(f"{place}: the name {quoted(name)} has over {MAX_NAME_LENGTH} characters")
        self._entries.append(ListEntry(" ".join(name.split()), place))
        return self._entries[-1]

    def continued(self, name: str, place: str) -> ListEntry:
        """Return the entry that has this name already, in any letter case, or else begin one."""
        folded = as_it_reads(name).casefold()
        if not folded or folded not in self._by_name:
            self._by_name[folded] = self.begin(name, place)
        return self._by_name[folded]

    @contextmanager
    def reading(self, entry: ListEntry | None, place: str) -> Iterator[None]:
        """Note an error within the block and go on, so that all are reported together."""
        try:
            yield
        except InputError as error:
            is_skipped = entry and isinstance(error, NotInGridError)
            (entry.missing if entry and is_skipped else self.faults).append(f"{place}: {error}")

    def finished(self, grid: Grid, place: str) -> tuple[list[Contingency], list[str]]:
        """Return each contingency once, under a name of its own, and the warnings."""
        raise_faults(self.faults, place)
        found: dict[Contingency, Contingency] = {}
        names: set[str] = set()
        notes: list[tuple[ListEntry, str]] = []
        for entry in self._entries:
            subject = quoted(entry.name) if entry.name else "this contingency"
            outcome = "runs without that action" if entry.effects else "is skipped"
            notes += [(entry, f"{cause}, so {subject} {outcome}") for cause in entry.missing]
            if entry.missing and not entry.effects:
                continue
            outages = sorted({each for each in entry.effects if isinstance(each, Element)})
            unnamed = Contingency(tuple(outages), tuple(e for e in entry.effects if isinstance(e, Change)))
            if unnamed not in found:
                found[unnamed] = replace(
                    unnamed, name=unique_name(entry.name or parts_of(grid, unnamed), names)
                )
            elif entry.name not in ("", first := found[unnamed].name):
                notes.append((entry, f"{entry.place}: {subject} is checked as {quoted(first)}, its equal"))
        warnings = [text for _, text in notes]
        if not found:
            raise_faults(warnings, place)
        if further := dict.fromkeys(entry.name or entry.place for entry, _ in notes[_MOST_WARNINGS:]):
            warnings[_MOST_WARNINGS:] = [f"these too are skipped, wholly or in part: {', '.join(further)}"]
        return list(found.values()), [f"{place}: {each}" for each in (*self.warnings, *warnings)]


def unique_name(name: str, taken: set[str]) -> str:
    """Return a name that is not taken yet, such as `A~2` for a second `A`, and take it."""
    own, count = name, 1
    while own in taken:
        count += 1
        own = f"{name}~{count}"
    taken.add(own)
    return own
