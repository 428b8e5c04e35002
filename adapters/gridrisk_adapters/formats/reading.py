"""What a format's module provides: a description of the format, and a `Reading` of each file."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from gridrisk_engine.arrays import Complexes, Floats
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.results.check import Correction

MAX_FILE_MB = 512


@dataclass
class Inventory:
    """A reader's account of a file: the records that it holds by kind, and what became of them.

    `in_file` must be counted from the file itself, and `read` from what was put into the grid. The guard
    warns of any difference for which `ignore` has given no reason.
    """

    in_file: Counter[str] = field(default_factory=Counter)
    read: Counter[str] = field(default_factory=Counter)
    ignored: Counter[str] = field(default_factory=Counter)
    reasons: dict[str, str] = field(default_factory=dict)
    missing: dict[str, list[str]] = field(default_factory=dict)
    """The IDs of records that did not reach the grid, by kind, where the reader knows them."""
    approximations: dict[str, list[str]] = field(default_factory=dict)
    """The names of the elements that are modelled more simply than the file has them, by cause."""
    later_elements: list[str] = field(default_factory=list)
    """As in `SourceReport`."""

    def count(self, kind: str, in_file: int, read: int) -> None:
        """Record how many records of a kind the file holds, and how many are in the grid."""
        self.in_file[kind] += in_file
        self.read[kind] += read

    def ignore(self, kind: str, count: int, reason: str = "cannot change a flow") -> None:
        """Record that this many of the counted records are left out, and that no flow depends on them."""
        self.ignored[kind] += count
        self.reasons[kind] = reason

    def restate(self, in_file: dict[str, int], counted_as: dict[str, list[str]]) -> None:
        """Start again from a file's own kinds of record, each of which was read as some other kinds."""
        self.read = Counter({kind: sum(self.read[each] for each in own) for kind, own in counted_as.items()})
        self.in_file = Counter(in_file)
        self.ignored.clear()

    def approximate(self, cause: str, elements: Iterable[str]) -> None:
        """Record an approximation for `check` to name, with elements such as `branch:22`."""
        names = list(elements)
        if names:
            self.approximations.setdefault(cause, []).extend(names)

    def corrections(self) -> tuple[Correction, ...]:
        """Return the approximations as `check` lists them."""
        return tuple(
            Correction(cause=cause, elements=tuple(dict.fromkeys(names)))
            for cause, names in self.approximations.items()
        )


@dataclass(frozen=True)
class Solution:
    """The state that a file was saved in, as flows or else as voltages. NaN stands for a missing value."""

    voltage_pu: Complexes | None = None
    """By bus."""
    from_mva: Complexes | None = None
    """The power that enters each branch at its from end."""
    to_mw: Floats | None = None
    """The active power that enters each branch at its to end."""
    slack_buses: tuple[int, ...] = ()
    """The rows of the buses whose generation the file leaves open."""
    may_be_outdated: bool = False
    """Whether such a source is often edited after it is solved, so that a mismatch is no cause for doubt."""


@dataclass(frozen=True)
class Reading:
    """A grid as a reader made it, with what the guard needs to judge it."""

    grid: Grid
    inventory: Inventory
    solution: Solution = field(default_factory=Solution)

    def of_editable_source(self) -> "Reading":
        """Return it for a library's network, which people go on editing after its last power flow."""
        return replace(self, solution=replace(self.solution, may_be_outdated=True))


@dataclass(frozen=True)
class FileFormat:
    """A format that keeps a grid in one file."""

    key: str
    """Its name in a `gridrisk.model` event."""
    title: str
    suffixes: tuple[str, ...]
    signature: str
    """A regular expression that is found near the start of a file of this format, and of no other."""
    read: Callable[[bytes, str], Reading]
    """Takes the content and the name of the place for messages. It raises `InputError` for a bad file."""
    limit_mb: int = MAX_FILE_MB
    is_text: bool = True


@dataclass(frozen=True)
class FolderFormat:
    """A format that keeps a grid in several files, in a folder or a zip."""

    key: str
    title: str
    suffix: str
    """The ending of the files that belong to it."""
    holds_grid: Callable[[dict[str, bytes]], bool]
    """Whether these files, by name, are a grid of this format."""
    read: Callable[[dict[str, bytes], str], Reading]
