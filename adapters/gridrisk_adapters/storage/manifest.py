"""What a data folder last held, kept beside the journal so that a loss is not taken for a fresh start.

SQLite reads an empty file as a new database, and a write-ahead log that is cut short as an older one.
"""

import json
import os
import time
from pathlib import Path
from typing import NamedTuple

from gridrisk_engine.errors import InputError

NAME = "manifest.json"
FORMAT_VERSION = 1


class Contents(NamedTuple):
    """What a data folder holds. The field names are stored."""

    journal_id: str
    transactions: int
    """How many have changed the journal."""
    stores: list[str]
    """The names of the other SQLite files."""


def read_manifest(folder: Path) -> Contents | None:
    """Return what the folder last held, or None if its manifest is missing or damaged."""
    try:
        stored = json.loads((folder / NAME).read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder / NAME}: has format {stored['format_version']}, from a newer gridrisk")
        return Contents(
            str(stored["journal_id"]), int(stored["transactions"]), list(map(str, stored["stores"]))
        )
    except InputError:
        raise
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def last_written(folder: Path) -> str:
    """Return when the manifest was last written, in words for a message."""
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime((folder / NAME).stat().st_mtime))


class Manifest:
    """A manifest that is open for writing.

    It is written after each transaction, so it may lag behind the journal and never runs ahead. It is
    overwritten in place, which takes microseconds and works on a full disk.
    """

    def __init__(self, folder: Path, contents: Contents) -> None:
        path = folder / NAME
        path.touch()
        self._file = path.open("r+b", buffering=0)
        self._size = path.stat().st_size
        self.write(contents)
        os.fsync(self._file.fileno())

    def write(self, contents: Contents) -> None:
        """Replace the contents, or raise `OSError`."""
        self.contents = contents
        text = json.dumps({"format_version": FORMAT_VERSION, **contents._asdict()}).encode()
        self._size = max(self._size, len(text))
        self._file.seek(0)
        self._file.write(text.ljust(self._size))

    def close(self) -> None:
        """Close the file."""
        self._file.close()
