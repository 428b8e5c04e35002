"""The finished chunks of studies, so that a study that is interrupted can go on."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from gridrisk_adapters.storage.packing import pack, plain, rebuilt, unpack
from gridrisk_adapters.storage.sqlite import adopt, pragma
from gridrisk_engine.errors import InputError

FORMAT_VERSION = 2
_APPLICATION_ID = 0x47524B50
# The file calls a chunk a "piece".
_PIECES = "CREATE TABLE pieces (job TEXT, number INTEGER, content BLOB NOT NULL, PRIMARY KEY (job, number));"
# Format 1 lacks this table.
_JOBS = """
CREATE TABLE IF NOT EXISTS jobs (
    job TEXT PRIMARY KEY, question TEXT NOT NULL, release TEXT NOT NULL, settings TEXT NOT NULL
);"""


class SavedJob(NamedTuple):
    """The record of a job whose chunks are saved under `key`."""

    key: str
    question: str
    """A digest of the grid and of what is asked about it."""
    release: str
    """The version of gridrisk that began the job."""
    settings: dict[str, Any]


class ProgressFile:
    """A SQLite file of chunks, each under its job's key and its number, and a record of each job.

    A file of format 1 becomes one of format 2 when a chunk is first added, and is unchanged until then.
    """

    def __init__(self, path: Path | None) -> None:
        """Open or create the file. Without a path it is temporary, and only `copy_to` keeps it."""
        self.path = path or Path("the temporary file")
        with self._as_input_error():
            self._db = sqlite3.connect(path or "", isolation_level=None)
            adopt(self._db, self.path, "progress file", _APPLICATION_ID, FORMAT_VERSION, _PIECES + _JOBS)

    def close(self) -> None:
        """Close the file."""
        self._db.close()

    def jobs(self) -> list[SavedJob]:
        """Return the records of the jobs, the oldest first."""
        with self._as_input_error():
            if pragma(self._db, "user_version") == 1:
                return []
            rows = self._db.execute("SELECT job, question, release, settings FROM jobs ORDER BY rowid")
            return [
                SavedJob(key, question, release, json.loads(text)) for key, question, release, text in rows
            ]

    def keys_without_record(self) -> set[str]:
        """Return the keys of the jobs that were saved in format 1, and have not been added to since."""
        with self._as_input_error():
            keys = {row[0] for row in self._db.execute("SELECT DISTINCT job FROM pieces")}
        return keys - {job.key for job in self.jobs()}

    def numbers(self, job: str | None = None) -> set[int]:
        """Return the numbers of a job's saved chunks, or of all jobs' if none is given."""
        with self._as_input_error():
            query = "SELECT number FROM pieces WHERE job = coalesce(?, job)"
            return {row[0] for row in self._db.execute(query, (job,))}

    def load(self, job: str, number: int) -> Any:
        """Return a chunk that has been saved."""
        with self._as_input_error():
            query = "SELECT content FROM pieces WHERE job = ? AND number = ?"
            (content,) = self._db.execute(query, (job, number)).fetchone()
            return rebuilt(unpack(content)["piece"])

    def save(self, job: SavedJob, number: int, chunk: Any) -> None:
        """Store a chunk and its job's record, in one transaction."""
        with self._as_input_error(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            if pragma(self._db, "user_version") == 1:
                self._db.execute(_JOBS)
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            record = job.key, job.question, job.release, json.dumps(job.settings)
            self._db.execute("INSERT OR IGNORE INTO jobs VALUES (?, ?, ?, ?)", record)
            row = job.key, number, pack({"piece": plain(chunk)})
            self._db.execute("INSERT OR REPLACE INTO pieces VALUES (?, ?, ?)", row)

    def copy_to(self, path: Path) -> None:
        """Write all chunks to a file of their own."""
        with self._as_input_error(path), closing(sqlite3.connect(path)) as copy:
            self._db.backup(copy)

    @contextmanager
    def _as_input_error(self, path: Path | None = None) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError) as error:
            raise InputError(
                f"{path or self.path}: cannot be used for a study's progress: {error}"
            ) from error
