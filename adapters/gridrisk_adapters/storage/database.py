"""Opening a data folder's journal.sqlite safely, and running transactions on it."""

import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from gridrisk_adapters.storage import manifest
from gridrisk_adapters.storage.manifest import Contents, Manifest
from gridrisk_adapters.storage.sqlite import adopt, connect, damage_in, is_damage, pragma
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
# A journal has these once it has a manifest.
_MANIFEST_SCHEMA = """
BEGIN IMMEDIATE;
CREATE TABLE transactions (count INTEGER NOT NULL);
INSERT INTO transactions VALUES (0);
CREATE TABLE unverified (grid TEXT PRIMARY KEY, since_s REAL NOT NULL);
COMMIT;
"""
_WAL_BYTES = 16 * 2**20
_BUSY_TIMEOUT_S = 2
_CHECK_ACCESS = "This user must be able to write to the folder and its files, and its disk must have room"


class StoreError(GridriskError):
    """The journal cannot be written just now. The event is not stored, and may be sent again."""


class Damaged(InputError):
    """The journal cannot be read. It is never repaired or overwritten."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path}: cannot be opened ({cause}); it is left untouched. Restore a backup")


class Database:
    """The open journal.sqlite of a data folder. Its threads share one connection, and take turns."""

    def __init__(self, folder: Path, *, read_only: bool = False) -> None:
        """Open or create the database. A writer locks the folder, and a reader can work beside it.

        A writer refuses a journal that holds less than the folder's manifest says.
        """
        self.path = folder / "journal.sqlite"
        self._mutex = threading.RLock()
        with ExitStack() as stack:
            try:
                if not read_only:
                    folder.mkdir(parents=True, exist_ok=True)
                    _lock(stack.enter_context(closing(connect(folder / "lock", "rwc", 0))), folder)
                    last = manifest.read_manifest(folder)
                    self._check_or_create(last)
                mode = "ro" if read_only else "rw"
                self._db = stack.enter_context(closing(connect(self.path, mode, _BUSY_TIMEOUT_S)))
                _adopt(self._db, self.path)
                self.id = _id_of(self._db)
                """Tells this data folder from any other, and stays the same across restarts."""
                if not read_only:
                    self._prepare()
                    self._manifest = stack.enter_context(closing(self._open_manifest(last)))
            except OSError as error:
                raise InputError(f"{folder}: cannot be used as the data folder: {error.strerror}") from error
            except sqlite3.Error as error:
                if is_damage(error):
                    raise Damaged(self.path, error) from error
                remedy = "Is there a journal that this user may read?" if read_only else _CHECK_ACCESS
                raise InputError(f"{folder}: cannot be used as the data folder: {error}. {remedy}") from error
            self._resources = stack.pop_all()

    @property
    def other_stores(self) -> list[str]:
        """The names of the other SQLite files that the folder last held."""
        return self._manifest.contents.stores

    def record_other_stores(self, names: list[str]) -> None:
        """Record which other SQLite files the folder holds now."""
        self._record(stores=names)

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
                changes_before = self._db.total_changes
                yield self._db
                has_changed = self._db.total_changes != changes_before
                if has_changed:
                    self._db.execute("UPDATE transactions SET count = count + 1")
                    count = _transactions_in(self._db)
                self._db.execute("COMMIT")
                if has_changed:
                    self._record(transactions=count)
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

    def _record(self, **changes: Any) -> None:
        # A manifest that lags behind refuses nothing, so its failure must not fail a stored event.
        with self._mutex, suppress(OSError):
            self._manifest.write(self._manifest.contents._replace(**changes))

    def _check_or_create(self, last: Contents | None) -> None:
        """Check the journal without changing it, or create it if the folder has never had one."""
        folder = self.path.parent
        if not self.path.exists():
            if traces := [
                name for name in (manifest.NAME, f"{self.path.name}-wal") if (folder / name).exists()
            ]:
                raise InputError(
                    f"{self.path}: is missing, though {traces[0]} shows that the folder had one. Restore a "
                    "backup into an empty folder, or begin anew in one"
                )
            _create(self.path)
        if not self.path.stat().st_size:
            raise Damaged(self.path, "it is empty")
        # Only a writer can roll back a change of the journal's mode that a crash has cut short.
        mode = "rw" if self.path.with_name(f"{self.path.name}-journal").exists() else "ro"
        # Closing a writable connection would fold the log into the file.
        with closing(connect(self.path, mode, _BUSY_TIMEOUT_S)) as db:
            if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise Damaged(self.path, "it is empty")
            _adopt(db, self.path)
            if cause := damage_in(db):
                raise Damaged(self.path, cause)
            if last and (loss := _loss_in(db, last)):
                raise InputError(
                    f"{self.path}: {loss}, so it may lack events from up to {manifest.last_written(folder)}; "
                    f"it is left untouched. To go on with it, remove {manifest.NAME}: results are then "
                    "degraded until a complete snapshot"
                )

    def _prepare(self) -> None:
        # SQLite opens a file that it may not write, and says so only at the first write.
        self._db.execute("DELETE FROM journal WHERE 0")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
        # In WAL mode anything less than FULL can lose the last commits in a power cut.
        self._db.execute("PRAGMA synchronous = FULL")
        if pragma(self._db, "user_version") < FORMAT_VERSION:
            self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def _open_manifest(self, last: Contents | None) -> Manifest:
        """Return the manifest. If it was lost, first record that no grid's history is known to be whole."""
        count = _transactions_in(self._db)
        if count is None:
            self._db.executescript(_MANIFEST_SCHEMA)
        elif count and last is None:
            self._db.execute("INSERT OR REPLACE INTO unverified SELECT name, ? FROM grids", (time.time(),))
        return Manifest(self.path.parent, Contents(self.id, count or 0, last.stores if last else []))


def _create(path: Path) -> None:
    """Create a journal in one step, so that an empty one is never the work of a crash."""
    draft = path.with_suffix(".part")
    for leftover in draft, draft.with_name(f"{draft.name}-journal"):
        leftover.unlink(missing_ok=True)
    with closing(connect(draft, "rwc", 0)) as db:
        _adopt(db, draft)
    draft.replace(path)


def _adopt(db: sqlite3.Connection, path: Path) -> None:
    adopt(db, path, "journal", _APPLICATION_ID, FORMAT_VERSION, _SCHEMA)


def _id_of(db: sqlite3.Connection) -> str:
    return str(db.execute("SELECT id FROM journal").fetchone()[0])


def _transactions_in(db: sqlite3.Connection) -> int | None:
    """Return how many transactions a journal has counted, or None if it has never had a manifest."""
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'transactions'").fetchone():
        return None
    return int(db.execute("SELECT count FROM transactions").fetchone()[0])


def _loss_in(db: sqlite3.Connection, last: Contents) -> str | None:
    if _id_of(db) != last.journal_id:
        return "is not the journal that this folder had"
    missing = last.transactions - (_transactions_in(db) or 0)
    if missing > 0:
        return f"has lost its last {missing:,} transactions, as with an old copy or a damaged write-ahead log"
    return None


def _lock(connection: sqlite3.Connection, folder: Path) -> None:
    """Lock the folder through SQLite, whose lock works on every platform and always ends with the process."""
    try:
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError(f"{folder}: another gridrisk daemon is using this data folder") from error
    except sqlite3.DatabaseError as error:
        raise InputError(f"{folder / 'lock'}: should be an empty file ({error}); remove it") from error
