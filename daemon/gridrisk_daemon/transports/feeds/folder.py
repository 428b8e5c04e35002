"""The watched folder of state-estimator snapshots.

Each grid's folder has one task that takes its files in the order of their times, and one that wakes it when
the system reports a change. Files are read in a child process, since a large one takes seconds. Only the
daemon that serves a grid takes its files, and it never changes or removes one.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import structlog
from pydantic_core import to_json

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.common.shares import off_the_loop
from gridrisk_adapters.events.framing import Refused
from gridrisk_adapters.events.inbound import FILE_SUFFIX
from gridrisk_adapters.feeds import snapshots
from gridrisk_adapters.feeds.folder import FileVersion, files_in, report_changes
from gridrisk_adapters.feeds.scans import feed_event
from gridrisk_adapters.platform.process import IsolatedCaller
from gridrisk_adapters.storage.database import StoreError
from gridrisk_adapters.storage.feed_memory import FeedMemory
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.service import GridService, TransportTraits
from gridrisk_daemon.state.status_history import MAX_SKEW_S
from gridrisk_daemon.transports.feeds.file_reader import FileEvents, FileRequest, prepare_reader, read_file
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids, Transport
from gridrisk_daemon.transports.tasks import run_until_one_ends, while_serving
from gridrisk_engine.errors import GridriskError
from gridrisk_shared.config.schema import Config

SETTLE_S = 0.5
"""A file is taken once it has not changed for this long. It is read meanwhile."""
DOUBT_S = 10.0
"""One that cannot be read, or that lacks elements, may be half written until it has rested for this long."""
_NAME = "folder"
_SOURCE = "gridrisk/folder"
_RESCAN_S = 2.0
_LIST_PATIENCE_S = 10.0
_READ_PATIENCE_S = 300.0
# The reader's process is replaced once pypowsybl has read this much, which leaves about 100 MB in it.
_MOST_LIBRARY_BYTES = 5 * 2**20
# Each snapshot is complete, so files that wait behind newer ones may delay those only this much.
_MOST_BACKLOG = 10
_MOST_BACKLOG_S = 30.0
_MOST_SUFFIXES_NAMED = 100
_TIME_ROUNDING_S = 0.001
# A file with no time of its own was solved after the one before it was written, and at most this long ago.
_MOST_AGE_S = 900.0


def folder_feed(config: Config) -> Transport | None:
    """Return the feed of snapshots from each grid's `snapshot_folder`, if any grid has one."""
    if not any(grid.snapshot_folder for grid in config.grids.values()):
        return None

    @asynccontextmanager
    async def opened(grids: ServedGrids) -> AsyncIterator[OpenTransport]:
        """Yield one task for each folder. One that is missing is waited for, as a share may come later."""
        with ExitStack() as stack:
            tasks = []
            for name, service in grids.services.items():
                source = config.grids[name]
                if folder := source.snapshot_folder:
                    reader = stack.enter_context(closing(IsolatedCaller(_READ_PATIENCE_S)))
                    tasks.append(_Watcher(service, folder, reader, source.snapshot_time == "case").run)
            yield OpenTransport(tasks=tasks)

    return Transport(TransportTraits(_NAME), opened)


@dataclass
class _Waiting:
    """A version of a file that has not been dealt with."""

    version: FileVersion
    seen_s: float
    is_doubted: bool = False

    @property
    def is_due(self) -> bool:
        return not self.is_doubted or now_s() >= self.seen_s + DOUBT_S


class _Watcher:
    def __init__(
        self, service: GridService, folder: Path, reader: IsolatedCaller, uses_case_time: bool
    ) -> None:
        self._uses_case_time = uses_case_time
        self._service = service
        self._folder = folder
        self._reader = reader
        self._log = structlog.get_logger().bind(grid=service.name, folder=str(folder))
        self._memory = FeedMemory(service.store.journal.database, service.name, _NAME)
        self._done = {name: FileVersion(*fields) for name, fields in self._memory.load().items()}
        """The files that have been taken, superseded or rejected."""
        self._waiting: dict[str, _Waiting] = {}
        self._newest_taken_s = 0.0
        self._file_s = 0.0
        """How long the last file took."""
        self._library_bytes = 0
        self._doubted_network: str | None = None
        self._ignored_suffixes: set[str] = set()
        self._is_listed: bool | None = None

    async def run(self) -> None:
        await while_serving(self._service, _NAME, self._watch)

    async def _watch(self) -> None:
        changed = asyncio.Event()
        self._is_listed = None
        await run_until_one_ends(report_changes(self._folder, changed), self._take_files(changed))

    async def _take_files(self, changed: asyncio.Event) -> None:
        while True:
            changed.clear()
            if await self._list():
                await self._take_due()
            with suppress(TimeoutError):
                async with asyncio.timeout(SETTLE_S / 2 if self._waiting else _RESCAN_S):
                    await changed.wait()

    async def _list(self) -> bool:
        """Bring the waiting files up to date, and return whether the folder could be listed."""
        hanging = asyncio.get_running_loop().call_later(_LIST_PATIENCE_S, self._lose, "it does not answer")
        try:
            files = await off_the_loop(files_in, self._folder)
        except OSError as error:
            self._lose(error.strerror)
            return False
        finally:
            hanging.cancel()
        if not self._is_listed:
            self._log.info("folder watched")
            self._set_listed(True)
        waiting = {}
        for name, version in files.items():
            if self._done.get(name) != version and self._is_snapshot(name):
                before = self._waiting.get(name)
                waiting[name] = before if before and before.version == version else _Waiting(version, now_s())
        self._waiting = waiting
        await self._remember({}, [name for name in self._done if name not in files])
        return True

    def _lose(self, cause: str | None) -> None:
        if self._is_listed is not False:
            self._log.warning("folder not readable", cause=cause)
            self._set_listed(False)

    def _set_listed(self, is_listed: bool) -> None:
        self._is_listed = is_listed
        self._service.set_connected(_NAME, is_listed)

    def _is_snapshot(self, name: str) -> bool:
        if snapshots.is_snapshot_name(name):
            return True
        suffix = Path(name).suffix
        if suffix not in self._ignored_suffixes and len(self._ignored_suffixes) < _MOST_SUFFIXES_NAMED:
            self._ignored_suffixes.add(suffix)
            self._log.info("files ignored", like=name, cause="no grid format has that ending")
        return False

    async def _take_due(self) -> None:
        due = sorted((each.version, name) for name, each in self._waiting.items() if each.is_due)
        while due:
            room = self._room_for_backlog()
            await self._supersede({name: version for version, name in due[:-room]})
            (version, name), *due = due[-room:]
            model_s = self._service.store.applier.model.time_s
            # A file that seems only a little older may come from a clock that has been set back.
            if version.modified_s < max(self._newest_taken_s, model_s) - MAX_SKEW_S:
                await self._supersede({name: version})
                continue
            started_s = now_s()
            if await self._take(name, self._waiting[name]):
                await self._remember({name: version})
            self._file_s = now_s() - started_s

    def _room_for_backlog(self) -> int:
        if self._file_s * _MOST_BACKLOG <= _MOST_BACKLOG_S:
            return _MOST_BACKLOG
        return max(int(_MOST_BACKLOG_S / self._file_s), 1)

    async def _supersede(self, files: dict[str, FileVersion]) -> None:
        if files:
            self._log.info("snapshots superseded", count=len(files), last=list(files)[-1])
            await self._remember(files)

    async def _take(self, name: str, waiting: _Waiting) -> bool:
        """Read a file and journal it. Return False if it may be half written, and must be read again."""
        path = self._folder / name
        applier = self._service.store.applier
        model = applier.model
        request = FileRequest(path, model.grid, applier.inputs.grid, applier.inputs.preparation)
        try:
            found = await self._reader.call(read_file, request)
        except Exception as error:
            # Whatever a file does to its reader, the next file must still be taken.
            cause = str(error) if isinstance(error, GridriskError) else f"cannot be read: {error!r}"
            if str(path) not in cause:
                cause = f"{path}: {cause}"
            if waiting.is_doubted:
                self._service.intake.reject(Refused(_printable(cause), _SOURCE, _printable(name)), _NAME)
                return True
            return await _has_rested(path, waiting) and self._doubt(name, waiting, cause)
        self._library_bytes += found.library_bytes
        if self._library_bytes > _MOST_LIBRARY_BYTES:
            self._library_bytes = 0
            self._reader.renew(prepare_reader)
        if not await _has_rested(path, waiting) or self._service.store.applier.model is not model:
            return False
        # Two files are not cut short at the same place, and one that is overwritten often never rests.
        new = found.network
        if new and new.lacks_elements and not waiting.is_doubted and new.digest != self._doubted_network:
            self._doubted_network = new.digest
            return self._doubt(name, waiting, "it lacks elements of the present model")
        self._doubted_network = None
        await self._journal(name, waiting.version, found)
        return True

    def _doubt(self, name: str, waiting: _Waiting, cause: str) -> bool:
        waiting.is_doubted = True
        self._log.warning("snapshot may be half written", file=name, cause=cause)
        return False

    async def _journal(self, name: str, version: FileVersion, found: FileEvents) -> None:
        """Send a new model if the file has one, and then the state."""
        health = self._service.health
        store = self._service.store
        time_s, max_age_s = self._time_of(found.case_time_s, version)
        if found.network:
            model = store.applier.model
            # A model that seems older than the present one would be ignored.
            model_s = max(time_s, model.time_s + _TIME_ROUNDING_S)
            await self._send(name, version, f"model{FILE_SUFFIX}", model_s, found.network.data)
            if store.applier.model is model:
                reason = f"{_printable(name)} has another network, which could not be taken as the model"
                health.degrade("snapshot", reason, makes_stale=True)
                return
        if found.has_outdated_flows:
            self._log.info("stored flows not used", file=name, cause="they may be from before a switching")
        kind = "state" if found.network else f"state{FILE_SUFFIX}"
        if not await self._send(name, version, kind, time_s, found.state | {"max_age_s": max_age_s}):
            return
        # A clock that runs ahead must not make later files seem old.
        if version.modified_s <= time.time():
            self._newest_taken_s = version.modified_s
        self._log.debug("snapshot taken", file=name, state_version=store.applier.version)
        if found.doubts:
            health.degrade("snapshot", f"the newest snapshot is in doubt: {found.doubts[0]}")
        else:
            health.recover("snapshot")

    def _time_of(self, case_time_s: float | None, version: FileVersion) -> tuple[float, float]:
        """Return the Unix time of a snapshot's state, and how much older than that it may be."""
        written_s = version.modified_s
        case_s = case_time_s if self._uses_case_time else None
        if case_s is not None and case_s <= written_s:
            return max(case_s, 0.0), 0.0
        return written_s, min(max(written_s - self._newest_taken_s, 0.0), _MOST_AGE_S)

    async def _send(
        self, name: str, version: FileVersion, kind: str, time_s: float, data: dict[str, Any]
    ) -> bool:
        """Journal one event, and return whether it was taken. Its id makes a repetition a duplicate."""
        file_id = f"{quote(_printable(name))}@{version.modified_ns}-{version.size}"
        event = feed_event(_SOURCE, f"{file_id}/{kind.removesuffix(FILE_SUFFIX)}", kind, time_s, data)
        file = _printable(str(self._folder / name))
        arrival = Arrival(Message(to_json(event)), _NAME, file=file)
        outcomes = await self._service.intake.take([arrival], manner="paced")
        return bool(outcomes) and not isinstance(outcomes[0].events[0], Refused)

    async def _remember(self, done: dict[str, FileVersion], gone: list[str] | None = None) -> None:
        if not done and not gone:
            return
        self._done |= done
        for name in gone or ():
            del self._done[name]
        # If this fails, a restart reads the files again, and the journal knows their events.
        with suppress(StoreError):
            await self._service.store.in_thread(self._memory.update, done, gone or ())


async def _has_rested(path: Path, waiting: _Waiting) -> bool:
    """Wait until a file was first seen `SETTLE_S` ago, and return whether it is still as it was then."""
    await asyncio.sleep(waiting.seen_s + SETTLE_S - now_s())
    try:
        status = await off_the_loop(Path.stat, path)
    except OSError:
        # It has been moved away since it was read.
        return True
    return FileVersion(status.st_mtime_ns, status.st_size) == waiting.version


def _printable(text: str) -> str:
    """Return a text that holds a file's name as valid Unicode, which a name need not be."""
    return text.encode(errors="backslashreplace").decode()
