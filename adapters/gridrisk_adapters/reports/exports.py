"""Results as files for other programs."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from gridrisk_engine.errors import InputError, refused_as

# A spreadsheet would run a cell that begins like a formula.
_FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r])")


def check_target(path: Path) -> None:
    """Refuse a path that no file could be written to, so that a command fails before its work."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: {'is a folder' if path.is_dir() else 'there is no such folder'}")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table as UTF-8. Text that begins like a formula gets an apostrophe in front."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [_FORMULA.sub("'", cell) if isinstance(cell, str) else cell for cell in row]
        for row in chain([header], rows)
    )
    write_text(path, text.getvalue())


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, with the line ends as they are given."""
    with refused_as(f"{path}: cannot be written", OSError):
        path.write_text(text, "utf-8", newline="")
