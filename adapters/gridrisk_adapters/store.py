"""The journal: every accepted event, in SQLite, on disk before it is acknowledged."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from gridrisk_adapters.sqlite import adopt
from gridrisk_engine.errors import GridriskError, InputError

FORMAT_VERSION = 1
_APPLICATION_ID = 0x47524B4A
_SCHEMA = """
CREATE TABLE journal (id TEXT NOT NULL);
INSERT INTO journal VALUES (lower(hex(randomblob(16))));
CREATE TABLE grids (name TEXT PRIMARY KEY, network TEXT NOT NULL);
CREATE TABLE events (
    grid TEXT NOT NULL REFERENCES grids,
    state_version INTEGER NOT NULL,
    source TEXT NOT NULL,
    id TEXT NOT NULL,
    received_s REAL NOT NULL,
    event TEXT NOT NULL,
    PRIMARY KEY (grid, state_version),
    UNIQUE (grid, source, id)
);
"""


class StoreError(GridriskError):
    """The journal cannot be written just now. The event is not stored, and may be sent again."""


class Entry(NamedTuple):
    state_version: int
    source: str
    id: str
    received_s: float
    event: str


class Journal:
    """Use it from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "journal.sqlite"
        with ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                _lock(stack.enter_context(closing(_connect(folder / "lock", timeout_s=0))), folder)
                self._db = stack.enter_context(closing(_connect(self.path, timeout_s=2)))
                self._prepare()
                self.id: str = self._db.execute("SELECT id FROM journal").fetchone()[0]
                """Tells this data folder from any other, and stays the same across restarts."""
            except OSError as error:
                raise InputError(f"{folder}: cannot be used as the data folder: {error.strerror}") from error
            except sqlite3.Error as error:
                raise self._unreadable(error) from error
            self.close = stack.pop_all().close

    def history(self, grid: str, network: str) -> Iterator[Entry]:
        """A grid's events in order. `network` is a digest of the elements that their IDs refer to."""
        try:
            known = self._db.execute(
                "SELECT network FROM grids WHERE name = ? AND name IN (SELECT grid FROM events)", (grid,)
            ).fetchone()
            if known and known[0] != network:
                raise InputError(
                    f"{self.path}: holds events for another network named {grid!r}, whose IDs mean other "
                    "elements: serve that network's file, or use another data folder or name"
                )
            self._db.execute("INSERT OR REPLACE INTO grids VALUES (?, ?)", (grid, network))
            query = (
                "SELECT state_version, source, id, received_s, event FROM events WHERE grid = ? ORDER BY 1"
            )
            yield from map(Entry._make, self._db.execute(query, (grid,)))
        except sqlite3.Error as error:
            raise self._unreadable(error) from error

    def append(self, grid: str, entry: Entry) -> bool:
        """False if an event of that source and id is already there."""
        statement = "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (grid, source, id) DO NOTHING"
        try:
            return self._db.execute(statement, (grid, *entry)).rowcount == 1
        except sqlite3.Error as error:
            raise StoreError(f"the journal cannot be written: {error}") from error

    def _prepare(self) -> None:
        adopt(self._db, self.path, "journal", _APPLICATION_ID, FORMAT_VERSION, _SCHEMA)
        self._db.execute("PRAGMA journal_mode = WAL")
        # In WAL mode anything less than FULL can lose the last commits in a power cut.
        self._db.execute("PRAGMA synchronous = FULL")

    def _unreadable(self, error: sqlite3.Error) -> InputError:
        return InputError(f"{self.path}: cannot be opened ({error}); it is left untouched")


def _connect(path: Path, timeout_s: float) -> sqlite3.Connection:
    return sqlite3.connect(path, timeout=timeout_s, isolation_level=None, check_same_thread=False)


def _lock(connection: sqlite3.Connection, folder: Path) -> None:
    """SQLite's lock works on every platform, and ends with the process however that ends."""
    try:
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError(f"{folder}: another gridrisk daemon is using this data folder") from error
