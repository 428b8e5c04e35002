"""A snapshot folder on a network share that stops answering."""

import threading
from types import SimpleNamespace

from gridrisk_daemon.transports.feeds import folder


async def test_a_share_is_not_watched_and_one_that_hangs_only_degrades(
    open_transports, logged, tmp_path, monkeypatch
):
    answers = threading.Event()
    looked = threading.Event()
    watched = []

    def mounts(all):
        looked.set()
        return [SimpleNamespace(mountpoint=str(tmp_path), fstype="cifs")]

    monkeypatch.setattr("psutil.disk_partitions", mounts)
    monkeypatch.setattr("watchfiles.awatch", lambda path, **_: watched.append(path))
    monkeypatch.setattr(folder, "files_in", lambda _: answers.wait() and {})
    monkeypatch.setattr(folder, "_LIST_PATIENCE_S", 0.05)
    daemon = await open_transports({"snapshot_folder": tmp_path})
    health = daemon.service.health
    await daemon.until(lambda: looked.is_set() and "folder is not connected" in health.reasons_not_ready())
    assert logged("folder not readable")[0]["cause"] == "it does not answer"
    answers.set()
    await daemon.until(lambda: health.reasons_not_ready() == ["starting"])
    assert not watched
