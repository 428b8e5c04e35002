"""Opening a data folder's journal.sqlite safely, and running transactions on it."""

import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from gridrisk_adapters.storage.sqlite import adopt, pragma
from gridrisk_engine.errors import GridriskError, InputError

# Format 2 has the same tables, and may hold events that were made of local files.
FORMAT_VERSION = 2
_APPLICATION_ID = 0x47524B4A
_SCHEMA = """
CREATE TABLE journal (id TEXT NOT NULL);
INSERT INTO journal VALUES (lower(hex(randomblob(16))));
CREATE TABLE grids (name TEXT PRIMARY KEY, network TEXT NOT NULL, position TEXT);
CREATE TABLE events (
    grid TEXT NOT NULL REFERENCES grids,
    state_version INTEGER NOT NULL,
    source TEXT NOT NULL,
    id TEXT NOT NULL,
    received_s REAL NOT NULL,
    transport TEXT NOT NULL,
    event TEXT NOT NULL,
    crc32 INTEGER NOT NULL,
    PRIMARY KEY (grid, state_version),
    UNIQUE (grid, source, id)
);
CREATE TABLE snapshots (
    grid TEXT NOT NULL REFERENCES grids,
    state_version INTEGER NOT NULL,
    saved_s REAL NOT NULL,
    content BLOB NOT NULL,
    PRIMARY KEY (grid, state_version)
);
CREATE TABLE inputs (digest TEXT PRIMARY KEY, grid TEXT NOT NULL, replaced_s REAL, content BLOB NOT NULL);
CREATE TABLE outbox (
    grid TEXT NOT NULL,
    transport TEXT NOT NULL,
    number INTEGER NOT NULL,
    event TEXT NOT NULL,
    PRIMARY KEY (grid, transport, number)
);
CREATE TABLE latest (grid TEXT NOT NULL, kind TEXT NOT NULL, event TEXT NOT NULL, PRIMARY KEY (grid, kind));
"""
_WAL_BYTES = 16 * 2**20
_BUSY_TIMEOUT_S = 2


class StoreError(GridriskError):
    """The journal cannot be written just now. The event is not stored, and may be sent again."""


class Damaged(InputError):
    """The journal cannot be read. It is never repaired or overwritten."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path}: cannot be opened ({cause}); it is left untouched. Restore a backup")


class Database:
    """The open journal.sqlite of a data folder. Its threads share one connection, and take turns."""

    def __init__(self, folder: Path, *, read_only: bool = False) -> None:
        """Open or create the database. A writer locks the folder, and a reader can work beside it."""
        self.path = folder / "journal.sqlite"
        self._mutex = threading.RLock()
        with ExitStack() as stack:
            try:
                if not read_only:
                    folder.mkdir(parents=True, exist_ok=True)
                    lock_file = stack.enter_context(closing(_connect(folder / "lock", "rwc", 0)))
                    _lock(lock_file, folder)
                    self._check_integrity()
                mode = "ro" if read_only else "rwc"
                self._db = stack.enter_context(closing(_connect(self.path, mode, _BUSY_TIMEOUT_S)))
                self._prepare(read_only)
                self.id: str = self._db.execute("SELECT id FROM journal").fetchone()[0]
                """Tells this data folder from any other, and stays the same across restarts."""
            except OSError as error:
                raise InputError(f"{folder}: cannot be used as the data folder: {error.strerror}") from error
            except sqlite3.Error as error:
                raise Damaged(self.path, error) from error
            self._resources = stack.pop_all()

    def close(self) -> None:
        """Close the database and release the folder."""
        with self._mutex:
            self._resources.close()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Yield the connection for one transaction, which is on disk when the block ends without an error."""
        with self._mutex:
            try:
                self._db.execute("BEGIN IMMEDIATE")
                yield self._db
                self._db.execute("COMMIT")
            except sqlite3.Error as error:
                raise StoreError(f"the journal cannot be written: {error}") from error
            finally:
                with suppress(sqlite3.Error):
                    self._db.rollback()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """Yield the connection for queries. An error from SQLite is raised as `Damaged`."""
        with self._mutex:
            try:
                yield self._db
            except sqlite3.Error as error:
                raise Damaged(self.path, error) from error

    def value(self, query: str, parameters: Sequence[object] | Mapping[str, object] = ()) -> Any:
        """Return the first column of a query's first row, or None if it has no row."""
        with self.reading() as db:
            row = db.execute(query, parameters).fetchone()
        return row[0] if row else None

    def _check_integrity(self) -> None:
        """Check the file read-only, since closing a writable connection would fold the log into it."""
        if not self.path.exists() or self.path.with_name(f"{self.path.name}-journal").exists():
            return
        with closing(_connect(self.path, "ro", _BUSY_TIMEOUT_S)) as db:
            if db.execute("SELECT 1 FROM sqlite_master").fetchone():
                adopt(db, self.path, "journal", _APPLICATION_ID, FORMAT_VERSION, _SCHEMA)
            if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise Damaged(self.path, verdict.rpartition("\n")[2])

    def _prepare(self, read_only: bool) -> None:
        adopt(self._db, self.path, "journal", _APPLICATION_ID, FORMAT_VERSION, _SCHEMA)
        if not read_only:
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
            # In WAL mode anything less than FULL can lose the last commits in a power cut.
            self._db.execute("PRAGMA synchronous = FULL")
            if pragma(self._db, "user_version") < FORMAT_VERSION:
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _connect(path: Path, mode: str, timeout_s: float) -> sqlite3.Connection:
    address = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(
        address, timeout=timeout_s, isolation_level=None, check_same_thread=False, uri=True
    )


def _lock(connection: sqlite3.Connection, folder: Path) -> None:
    """Lock the folder through SQLite, whose lock works on every platform and always ends with the process."""
    try:
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError(f"{folder}: another gridrisk daemon is using this data folder") from error
