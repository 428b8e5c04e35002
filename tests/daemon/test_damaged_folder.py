"""Damage to a data folder is never taken for a fresh start."""

import json
import os
import shutil
import signal
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from gridrisk import InputError
from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.common.shares import network_share_of
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.other_stores import OtherStores
from gridrisk_adapters.storage.strategies import StrategyStore
from gridrisk_daemon import server
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_shared.config.loading import Layer, load
from servers import IdleWorker, event, outage, until
from support import DATA, INCIDENT, RTS96

HARMS = {
    "emptied": lambda path: path.write_bytes(b""),
    "halved": lambda path: os.truncate(path, path.stat().st_size // 2),
    "removed": Path.unlink,
}


@pytest.fixture
def started(monkeypatch):
    """Start the real server without workers, send it events, and return what it then holds and says."""
    monkeypatch.setattr("gridrisk_daemon.service.Worker", lambda *_, **__: IdleWorker())
    monkeypatch.setattr(server.gc, "freeze", lambda: None)

    async def started(folder, *events, **store):
        found = SimpleNamespace()

        async def look(daemon):
            service = daemon.services["rts96"]
            await service.intake.take(
                [Arrival(Message(json.dumps(each).encode()), "http") for each in events]
            )
            applier = service.store.applier
            found.state = applier.version, applier.present.outages()
            found.reasons = " ".join(each.reason for each in service.health.degradations())

        values = {"grids": {"rts96": {"file": RTS96}}, "http": {"port": 0}, "profile": "papers"}
        await server.serve(load(Layer("test", values | {"store": {"data_dir": folder, **store}})), look)
        return found

    return started


@pytest.mark.slow
async def test_each_file_is_emptied_halved_and_removed_in_turn(start_daemon, started, tmp_path):
    """The folder is a real daemon's, once as a kill leaves it and once after a stop."""
    (tmp_path / "data").mkdir()
    for name in "strategies.sqlite", "loadings.sqlite":
        shutil.copy(DATA / "folder-80d37be" / name, tmp_path / "data")
    daemon = start_daemon()
    for number in range(40):
        daemon.post(event("conditions", {"rate_multiplier": {"system": 1 + number / 100}}))
    daemon.post(outage(*INCIDENT))
    daemon.result("risk", 41)
    until((daemon.data / "incidents.sqlite").exists)
    stores = {path.name for path in daemon.data.glob("*.sqlite")} - {"journal.sqlite"}
    until(lambda: all(name in (daemon.data / "manifest.json").read_text() for name in stores))
    until(lambda: any(daemon.data.glob("tree-*.npz")))
    daemon.stop(signal.SIGKILL)
    killed = shutil.copytree(daemon.data, tmp_path / "killed")
    whole = await started(daemon.data)
    assert (whole.state, whole.reasons) == ((41, INCIDENT), "")

    outcomes = {}
    for folder in killed, daemon.data:
        for file in folder.iterdir():
            for harm, inflict in HARMS.items():
                copy = shutil.copytree(folder, tmp_path / f"{folder.name}-{file.name}-{harm}")
                inflict(copy / file.name)
                journal = {
                    path: path.read_bytes() for path in copy.glob("journal.sqlite*") if "shm" not in path.name
                }
                try:
                    found = await started(copy)
                except InputError as error:
                    assert str(copy / "journal.sqlite") in str(error)
                    assert all(path.read_bytes() == content for path, content in journal.items())
                    outcome = "refused"
                else:
                    assert found.state == whole.state, (folder.name, file.name, harm)
                    outcome = "degraded" if found.reasons else "whole"
                    assert file.name not in stores or not found.reasons or file.name in found.reasons
                outcomes.setdefault(file.name, set()).add(outcome)
    # Removing the history of loadings is the documented way to begin a new one.
    assert outcomes.pop("loadings.sqlite") == {"degraded", "whole"}
    assert outcomes.pop("journal.sqlite-wal") == {"refused"}
    # The log may hold every page that a halved file has lost.
    assert outcomes.pop("journal.sqlite") - {"whole"} == {"refused"}
    for name, found in outcomes.items():
        assert found == ({"degraded"} if name in {*stores, "manifest.json"} else {"whole"}), name


async def test_a_restored_journal_is_degraded_across_restarts_until_a_complete_snapshot(started, tmp_path):
    folder = tmp_path / "data"
    await started(folder, outage("branch:22"))
    backup = (folder / "journal.sqlite").read_bytes()
    await started(folder, outage("branch:23"))
    (folder / "journal.sqlite").write_bytes(backup)
    with pytest.raises(InputError, match=r"has lost its last \d+ transactions.*remove manifest\.json"):
        await started(folder)
    (folder / "manifest.json").unlink()
    for _ in range(2):
        assert "may lack the newest events" in (await started(folder)).reasons
    for events in [event("state", {"complete": True, "in_service": {"branch:22": False}})], []:
        assert (await started(folder, *events)).reasons == ""


def test_another_folders_journal_is_refused(tmp_path):
    for name in "ab":
        Database(tmp_path / name).close()
    shutil.copy(tmp_path / "a" / "journal.sqlite", tmp_path / "b")
    with pytest.raises(InputError, match="not the journal that this folder had"):
        Database(tmp_path / "b")


def test_an_emptied_journal_of_the_last_release_is_refused(tmp_path):
    old = shutil.copytree(DATA / "folder-80d37be", tmp_path / "old")
    (old / "journal.sqlite").write_bytes(b"")
    with pytest.raises(InputError, match="it is empty"):
        Database(old)


def test_a_manifest_of_format_1_is_read(tmp_path):
    Database(tmp_path).close()
    stored = '{"format_version": 1, "journal_id": "%s", "transactions": 0, "stores": ["strategies.sqlite"]}  '
    with closing(Database(tmp_path, read_only=True)) as database:
        (tmp_path / "manifest.json").write_text(stored % database.id)
    # A start that gets no further must not make the next one forget the loss.
    for _ in range(2):
        with closing(Database(tmp_path)) as database:
            assert "was removed" in OtherStores(database).losses["strategies.sqlite"]


def test_a_store_that_is_lost_while_the_daemon_runs_is_noticed(tmp_path):
    with closing(Database(tmp_path)) as database:
        others = OtherStores(database)
        StrategyStore(tmp_path, "network", "papers").verify()
        others.review()
        assert not others.losses
        (tmp_path / "strategies.sqlite").write_bytes(b"")
        others.review()
        assert "was emptied" in others.losses["strategies.sqlite"]


@pytest.mark.parametrize("read_only", [".", "journal.sqlite", "manifest.json"])
def test_a_folder_that_cannot_be_written_is_not_called_damaged(read_only):
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Database(folder).close()
        for path in folder, *folder.iterdir():
            path.chmod(0o555 if path == folder / read_only else 0o777)
        # Root may write anywhere.
        os.seteuid(user or 65534)
        try:
            with pytest.raises(InputError, match="cannot be used as the data folder") as refusal:
                Database(folder)
        finally:
            os.seteuid(user)
    assert "backup" not in str(refusal.value)


def mount(monkeypatch, *mounts):
    table = [SimpleNamespace(mountpoint=str(place), fstype=kind) for place, kind in (("/", "ext4"), *mounts)]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: table)


async def test_a_data_folder_on_a_network_share_is_refused(started, tmp_path, monkeypatch):
    share = tmp_path / "share"
    mount(monkeypatch, (share, "autofs"), (share, "nfs4"), (share / "disk", "xfs"))
    (tmp_path / "link").symlink_to(share)
    kinds = [network_share_of(tmp_path / name) for name in ("link/data", "share/disk/data", "shared")]
    assert kinds == ["nfs4", None, None]
    with pytest.raises(InputError, match=r"is on a network share \(nfs4\)"):
        await started(share / "data")
    assert not share.exists()
    assert (await started(share / "data", allow_network_share=True)).state == (0, [])
