"""Telling a folder on a network share from a local one."""

from pathlib import Path

import psutil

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
