"""The record of incidents: what was published in each, and the plan that an operator has taken up.

It has a file of its own, because it is kept much longer than the journal. An incident is stored in parts, so
that one of many days can be listed, read and dropped a little at a time.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gridrisk_adapters.storage.journal import NEWEST
from gridrisk_adapters.storage.packing import pack, unpack
from gridrisk_adapters.storage.sqlite import adopt, pragma
from gridrisk_engine.errors import InputError
from gridrisk_engine.results.common import Level

FORMAT_VERSION = 1
_APPLICATION_ID = 0x47524B49
_SCHEMA = """
CREATE TABLE IF NOT EXISTS parts (
    grid TEXT NOT NULL,
    number INTEGER NOT NULL,
    incident_s REAL NOT NULL,
    began_s REAL NOT NULL,
    last_s REAL NOT NULL,
    escalated_s REAL NOT NULL,
    level TEXT NOT NULL,
    loading REAL NOT NULL,
    headline TEXT NOT NULL,
    entries INTEGER NOT NULL,
    is_last INTEGER NOT NULL,
    PRIMARY KEY (grid, number)
);
CREATE INDEX IF NOT EXISTS parts_of_incident ON parts (grid, incident_s);
CREATE TABLE IF NOT EXISTS entries (
    grid TEXT NOT NULL,
    number INTEGER NOT NULL,
    part INTEGER NOT NULL,
    content BLOB NOT NULL,
    PRIMARY KEY (grid, number)
);
CREATE INDEX IF NOT EXISTS entries_of_part ON entries (grid, part);
CREATE TABLE IF NOT EXISTS taken_up (grid TEXT PRIMARY KEY, content BLOB NOT NULL);
"""
_INCIDENT = """
SELECT min(began_s) = incident_s, max(CASE WHEN is_last THEN last_s END), max(level = 'alarm'), max(loading),
    count(*)
FROM parts WHERE grid = ? AND incident_s = ?
"""
# The part that a grid's open incident is being written to is never dropped.
_DROPPABLE = """
SELECT grid, number FROM parts AS part
WHERE (is_last OR number < (SELECT max(number) FROM parts WHERE grid = part.grid))
"""
# One chattering breaker must not push all other incidents out.
_OF_A_VERY_LONG_INCIDENT = """
AND (grid, incident_s) IN (SELECT grid, incident_s FROM parts GROUP BY 1, 2 HAVING count(*) > 100)
ORDER BY level = 'alarm', last_s LIMIT 1
"""

Document = dict[str, Any]


@dataclass(frozen=True)
class IncidentPart:
    """A stretch of an incident, in summary. Times are Unix times, and the fields are the table's columns."""

    number: int
    """That of its first entry."""
    incident_s: float
    """When the grid left `normal`, which tells its incident from the others."""
    began_s: float
    last_s: float
    escalated_s: float
    """When the level last rose in it, or a violation last appeared."""
    level: Level
    loading: float
    """These two are the highest in it. The loading is 0 if nothing was overloaded."""
    headline: str
    """The first reason of its gravest state."""
    entries: int
    is_last: bool
    """Whether it ends with the return to `normal`."""


class RecordEntry(NamedTuple):
    """One thing that happened. Numbers rise with time."""

    number: int
    part: int
    content: Document


@dataclass(frozen=True)
class RecordedIncident:
    """All the parts of an incident that retention has left, in summary."""

    began_s: float
    is_whole: bool
    """Whether its first part is still there."""
    ended_s: float | None
    level: Level
    loading: float
    parts: int


class Retention(NamedTuple):
    """For how many seconds a part is kept after its last entry, and the most bytes of the whole file."""

    seconds: float
    most_bytes: float


class IncidentFile:
    """One grid's rows of the file in a data folder. Every fault is raised as an `InputError`."""

    def __init__(self, folder: Path, grid: str) -> None:
        self.path = folder / "incidents.sqlite"
        self._grid = grid

    def add(self, parts: Iterable[IncidentPart], entries: Iterable[RecordEntry]) -> None:
        """Store new entries, and their parts as they now stand, in one transaction."""
        with self._open(creates=True) as db:
            db.executemany(
                "INSERT OR REPLACE INTO parts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [(self._grid, *astuple(part)) for part in parts],
            )
            db.executemany(
                "INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)",
                [(self._grid, number, part, pack(content)) for number, part, content in entries],
            )

    def trim(self, retention: Retention, now_s: float) -> None:
        """Drop the parts of any grid that are too old, and then the oldest while the file is too large."""
        with self._open() as db:
            for part in db.execute(f"{_DROPPABLE} AND last_s < ?", (now_s - retention.seconds,)).fetchall():
                _drop(db, part)
            while _used_bytes(db) > retention.most_bytes:
                part = db.execute(_DROPPABLE + _OF_A_VERY_LONG_INCIDENT).fetchone()
                part = part or db.execute(f"{_DROPPABLE} ORDER BY last_s LIMIT 1").fetchone()
                if part is None:
                    return
                _drop(db, part)

    def parts(
        self, count: int, before: int | None = None, *, only_alarms: bool = False
    ) -> list[IncidentPart]:
        """Return the newest parts, the newest first, or those whose numbers are below `before`."""
        query = """
        SELECT * FROM parts WHERE grid = ? AND number < ? AND (level = 'alarm' OR NOT ?)
        ORDER BY number DESC LIMIT ?"""
        with self._open() as db:
            rows = db.execute(query, (self._grid, NEWEST if before is None else before, only_alarms, count))
            return [IncidentPart(*row[1:-1], is_last=bool(row[-1])) for row in rows]  # type: ignore[misc]

    def incidents(self, parts: Iterable[IncidentPart]) -> list[RecordedIncident]:
        """Return the incidents that these parts belong to, each once."""
        incidents = []
        with self._open() as db:
            for began_s in dict.fromkeys(part.incident_s for part in parts):
                is_whole, ended_s, is_alarm, *rest = db.execute(_INCIDENT, (self._grid, began_s)).fetchone()
                incidents.append(
                    RecordedIncident(
                        began_s, bool(is_whole), ended_s, "alarm" if is_alarm else "warning", *rest
                    )
                )
        return incidents

    def entries(self, part: int) -> list[RecordEntry]:
        """Return the entries of a part, the oldest first."""
        query = "SELECT number, content FROM entries WHERE grid = ? AND part = ? ORDER BY number"
        with self._open() as db:
            return [
                RecordEntry(number, part, unpack(each))
                for number, each in db.execute(query, (self._grid, part))
            ]

    def taken_up(self) -> Document | None:
        """Return what `keep_taken_up` was last given."""
        with self._open() as db:
            row = db.execute("SELECT content FROM taken_up WHERE grid = ?", (self._grid,)).fetchone()
            return unpack(row[0]) if row else None

    def keep_taken_up(self, content: Mapping[str, Any]) -> None:
        """Store how far the plan that was taken up has come."""
        with self._open(creates=True) as db:
            db.execute("INSERT OR REPLACE INTO taken_up VALUES (?, ?)", (self._grid, pack(content)))

    @contextmanager
    def _open(self, *, creates: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            # Only a write makes the file, so that a start can tell that it was lost.
            is_there = self.path.exists() and self.path.stat().st_size
            with (
                closing(sqlite3.connect(self.path if creates or is_there else ":memory:", timeout=2)) as db,
                db,
            ):
                adopt(db, self.path, "record of incidents", _APPLICATION_ID, FORMAT_VERSION, _SCHEMA)
                yield db
        except (OSError, sqlite3.Error, ValueError) as error:
            raise InputError(f"{self.path}: cannot be used ({error}); it is left untouched") from error


def _drop(db: sqlite3.Connection, part: tuple[str, int]) -> None:
    db.execute("DELETE FROM entries WHERE grid = ? AND part = ?", part)
    db.execute("DELETE FROM parts WHERE grid = ? AND number = ?", part)


def _used_bytes(db: sqlite3.Connection) -> int:
    return (pragma(db, "page_count") - pragma(db, "freelist_count")) * pragma(db, "page_size")
