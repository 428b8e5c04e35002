"""What gridrisk's SQLite files have in common: they say what they are, and in which format."""

import sqlite3
from pathlib import Path

from gridrisk_engine.errors import InputError

_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR


def connect(path: Path, mode: str, timeout_s: float) -> sqlite3.Connection:
    """Return a connection for any thread, with no implicit transactions. `mode` is `ro`, `rw` or `rwc`."""
    address = f"{path.absolute().as_uri()}?mode={mode}"
    return sqlite3.connect(
        address, timeout=timeout_s, isolation_level=None, check_same_thread=False, uri=True
    )


def is_damage(error: sqlite3.Error) -> bool:
    """Return whether an error comes from what a file holds, and not from its permissions, disk or locks."""
    # The low byte of an extended code is its primary one. The module's own errors have no code.
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in _DAMAGE


def damage_in(db: sqlite3.Connection) -> str | None:
    """Return the first fault in a database's pages, or None."""
    verdict: str = db.execute("PRAGMA quick_check(1)").fetchone()[0]
    return None if verdict == "ok" else verdict.rpartition("\n")[2]


def pragma(db: sqlite3.Connection, name: str) -> int:
    """Return the value of one of SQLite's integer pragmas."""
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])


def adopt(
    db: sqlite3.Connection, path: Path, what: str, application_id: int, version: int, schema: str
) -> None:
    """Set up an empty database. Refuse one that is another program's, or of a newer format."""
    found_id = pragma(db, "application_id")
    found_version = pragma(db, "user_version")
    if not found_id and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
        marks = f"PRAGMA application_id = {application_id}; PRAGMA user_version = {version};"
        db.executescript(f"BEGIN IMMEDIATE; {schema} {marks} COMMIT;")
    elif found_id != application_id:
        raise InputError(f"{path}: is not a gridrisk {what}; it is left untouched")
    elif found_version > version:
        raise InputError(
            f"{path}: has format {found_version}, from a newer gridrisk; this one reads up to "
            f"format {version}. It is left untouched"
        )
