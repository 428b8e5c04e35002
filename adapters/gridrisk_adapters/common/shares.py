"""Telling a network share from a local folder, and reading one that may hang."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import TypeVar

import psutil

_Place = TypeVar("_Place")
_Result = TypeVar("_Result")

_NETWORK_FILE_SYSTEMS = {
    *("nfs", "nfs4", "cifs", "smb3", "smbfs", "afs", "afpfs", "webdav", "davfs"),
    *("ceph", "lustre", "glusterfs", "sshfs", "rclone", "s3fs"),
}


def network_share_of(folder: Path) -> str | None:
    """Return the kind of network share that a folder is on, or None. A share that hangs holds this up."""
    path = folder.resolve()
    if path.drive.startswith("\\\\"):
        return "smb"
    mounts = [each for each in psutil.disk_partitions(all=True) if path.is_relative_to(each.mountpoint)]
    # Of several mounts at one place, the last hides the others.
    mount = max(reversed(mounts), key=lambda each: len(each.mountpoint), default=None)
    kind = mount.fstype.lower().removeprefix("fuse.") if mount else None
    return kind if kind in _NETWORK_FILE_SYSTEMS else None


async def off_the_loop(function: Callable[[_Place], _Result], place: _Place) -> _Result:
    """Return `function(place)` from a thread of its own, so that no pool or exit waits for a hung share."""
    outcome: Future[_Result] = Future()
    outcome.set_running_or_notify_cancel()

    def call() -> None:
        try:
            outcome.set_result(function(place))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return await asyncio.wrap_future(outcome)
