"""The files of a watched folder."""

import asyncio
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import watchfiles

from gridrisk_adapters.common.shares import network_share_of, off_the_loop

_RETRY_S = 5.0
_DEBOUNCE_MS = 100
# Programs write under such names, and rename the file when it is whole.
_TEMPORARY_PREFIXES = ".", "~"


class FileVersion(NamedTuple):
    """What tells one content of a file from the next. The fields are stored in this order."""

    modified_ns: int
    size: int

    @property
    def modified_s(self) -> float:
        """The Unix time at which it was last written."""
        return max(self.modified_ns / 1e9, 0.0)


def files_in(folder: Path) -> dict[str, FileVersion]:
    """Return the files of a folder by name, without hidden ones and sub-folders, or raise `OSError`."""
    files = {}
    with os.scandir(folder) as entries:
        for entry in entries:
            # It may have been renamed since the folder was listed.
            with suppress(FileNotFoundError):
                if not entry.name.startswith(_TEMPORARY_PREFIXES) and entry.is_file():
                    status = entry.stat()
                    files[entry.name] = FileVersion(status.st_mtime_ns, status.st_size)
    return files


async def report_changes(folder: Path, changed: asyncio.Event) -> None:
    """Set `changed` whenever the system reports a change in a local folder, until cancelled.

    Network shares and folders that are replaced report nothing, so the caller must also look now and then.
    """
    while True:
        with suppress(OSError, RuntimeError):
            # Starting to watch blocks the event loop until the file system answers.
            if await off_the_loop(_is_local_folder, folder):
                async for _ in watchfiles.awatch(
                    folder, watch_filter=None, debounce=_DEBOUNCE_MS, recursive=False
                ):
                    changed.set()
        await asyncio.sleep(_RETRY_S)


def _is_local_folder(folder: Path) -> bool:
    return folder.is_dir() and not network_share_of(folder)
