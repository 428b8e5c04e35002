"""One grid's history: every accepted event, and now and then a snapshot of the state that they add up to."""

import hashlib
import json
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, cast

from gridrisk_adapters.storage.database import Damaged, Database, StoreError
from gridrisk_engine.errors import InputError

NEWEST = 2**62
"""A state version, or the number of an entry, that is later than any real one."""


class Entry(NamedTuple):
    """One accepted event: its JSON text, the state version that it led to, and how and when it came."""

    state_version: int
    source: str
    id: str
    received_s: float
    transport: str
    event: str


class PartitionPosition(NamedTuple):
    """How far a grid's Kafka partition has been read."""

    partition: int
    offset: int
    """The offset of the next record to read."""
    time_s: float
    """The time of the newest record read. A later one is new, even if a rebuilt topic reuses its offset."""


class Journal:
    """The part of the database that belongs to one grid."""

    def __init__(self, database: Database, grid: str) -> None:
        self.database = database
        self._grid = grid

    def claim(self, network: str) -> None:
        """Tie this grid's name to a network, or refuse if its history belongs to another.

        `network` is a digest of the elements that the IDs in the events refer to.
        """
        query = """
        SELECT network FROM grids WHERE name = :grid AND (
            EXISTS (SELECT 1 FROM events WHERE grid = :grid)
            OR EXISTS (SELECT 1 FROM snapshots WHERE grid = :grid)
        )"""
        known = self.database.value(query, {"grid": self._grid})
        if known not in (None, network):
            raise InputError(
                f"{self.database.path}: holds events for another network named {self._grid!r}, whose IDs "
                "mean other elements: serve that network's file, or use another data folder or name"
            )
        if known is None:
            with self.database.writing() as db:
                db.execute("INSERT OR REPLACE INTO grids VALUES (?, ?, NULL)", (self._grid, network))

    @contextmanager
    def appending(self, position: PartitionPosition | None) -> Iterator[Callable[[Entry], bool]]:
        """Yield a function that appends entries, all in one transaction that also stores `position`.

        The function returns False for a duplicate, which is an event with a known source and id.
        """
        statement = """
        INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (grid, source, id) DO NOTHING"""
        with self.database.writing() as db:
            yield lambda entry: db.execute(statement, (self._grid, *entry, _crc(entry))).rowcount == 1
            self._save_position(db, position)

    def known(self, identities: Iterable[tuple[str, str]]) -> set[tuple[str, str]]:
        """Return those of these pairs of source and id whose events are in the journal."""
        query = "SELECT 1 FROM events WHERE grid = ? AND source = ? AND id = ?"
        try:
            with self.database.reading() as db:
                return {each for each in identities if db.execute(query, (self._grid, *each)).fetchone()}
        except Damaged as error:
            raise StoreError(f"the journal cannot be read: {error.__cause__}") from error

    def events(self, after: int, until: int = NEWEST) -> Iterator[Entry]:
        """Yield the events with `after` < state version ≤ `until`, in order, and verify their checksums."""
        query = """
        SELECT state_version, source, id, received_s, transport, event, crc32 FROM events
        WHERE grid = ? AND state_version > ? AND state_version <= ? ORDER BY 1"""
        with self.database.reading() as db:
            for *fields, crc in db.execute(query, (self._grid, after, until)):
                entry = Entry(*fields)
                if _crc(entry) != crc:
                    raise self.damaged(f"event {entry.state_version} fails its checksum")
                yield entry

    def reaches(self, version: int) -> bool:
        """Return whether the state of that version can still be rebuilt from a snapshot and events."""
        query = """
        WITH start (version) AS (
            SELECT coalesce(max(state_version), 0) FROM snapshots
            WHERE grid = :grid AND state_version <= :until
        )
        SELECT version + (
            SELECT count(*) FROM events
            WHERE grid = :grid AND state_version > version AND state_version <= :until
        ) FROM start"""
        until = min(max(version, -1), NEWEST)
        return bool(self.database.value(query, {"grid": self._grid, "until": until}) == version)

    def unverified_since_s(self) -> float | None:
        """Return the Unix time at which the journal was last opened without its manifest, if it ever was."""
        query = "SELECT since_s FROM unverified WHERE grid = ?"
        return cast(float | None, self.database.value(query, (self._grid,)))

    def position(self) -> PartitionPosition | None:
        """Return how far Kafka has been read, or None if it has not."""
        stored = self.database.value("SELECT position FROM grids WHERE name = ?", (self._grid,))
        return PartitionPosition(*json.loads(stored)) if stored else None

    def snapshot(self, until: int = NEWEST) -> bytes | None:
        """Return the newest snapshot whose state version is at most `until`, or None."""
        query = """
        SELECT content FROM snapshots WHERE grid = ? AND state_version <= ?
        ORDER BY state_version DESC LIMIT 1"""
        return cast(bytes | None, self.database.value(query, (self._grid, until)))

    def save_snapshot(
        self, state_version: int, content: bytes, position: PartitionPosition | None = None
    ) -> None:
        """Store a packed state, and the Kafka position with it if one is given."""
        with self.database.writing() as db:
            row = self._grid, state_version, time.time(), content
            db.execute("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)", row)
            self._save_position(db, position)

    def save_inputs(self, content: bytes) -> str:
        """Store the packed grid and settings that results will be computed from, and return their digest."""
        digest = hashlib.sha256(self._grid.encode() + content).hexdigest()[:20]
        if self.database.value("SELECT 1 FROM inputs WHERE digest = ? AND replaced_s IS NULL", (digest,)):
            return digest
        with self.database.writing() as db:
            statement = "UPDATE inputs SET replaced_s = ? WHERE grid = ? AND replaced_s IS NULL"
            db.execute(statement, (time.time(), self._grid))
            db.execute("INSERT OR REPLACE INTO inputs VALUES (?, ?, NULL, ?)", (digest, self._grid, content))
        return digest

    def inputs(self, digest: str) -> bytes | None:
        """Return what `save_inputs` stored under that digest, or None if retention has dropped it."""
        return cast(
            bytes | None, self.database.value("SELECT content FROM inputs WHERE digest = ?", (digest,))
        )

    def damaged(self, cause: object) -> Damaged:
        """Return the error to raise for damage in this grid's history."""
        return Damaged(self.database.path, f"grid {self._grid!r}: {cause}")

    def _save_position(self, db: sqlite3.Connection, position: PartitionPosition | None) -> None:
        if position:
            db.execute("UPDATE grids SET position = ? WHERE name = ?", (json.dumps(position), self._grid))


def _crc(entry: Entry) -> int:
    return zlib.crc32(f"{entry.state_version} {entry.received_s!r} {entry.event}".encode())
