"""One grid's state and its journal, kept in step.

The intake, the periodic snapshot and a handover between daemons run in different tasks, and each holds
`lock` while it changes or saves the state. Disk work runs on the grid's own thread, so that neither the
event loop nor another grid waits for it. Code on the loop may read the state without the lock.
"""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, TypeVarTuple

from gridrisk_adapters.events.inbound import parse_event
from gridrisk_adapters.storage.journal import Journal, PartitionPosition
from gridrisk_adapters.storage.packing import pack
from gridrisk_daemon.state.applier import RECENT_KEPT, EventApplier, ResolvedEvent
from gridrisk_daemon.state.models import Inputs, network_digest
from gridrisk_engine.errors import InputError

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")
_SNAPSHOT_AFTER_S = 3600
_UNVERIFIED = "the journal was restored or its manifest was lost, and it may lack the newest events"
# Snapshots take at most about a tenth of the journal.
_EVENT_BYTES_PER_SNAPSHOT_BYTE = 10


class SharedLog(NamedTuple):
    """A log of events outside the daemon, from which any daemon can rebuild a grid's state."""

    transport: str
    """The name of the transport that reads it, as the journal records it."""
    title: str
    """Its name in messages to the operator."""


class GridStore:
    """A grid's present state, rebuilt from its journal when the store is opened.

    A snapshot follows every `snapshot_every_bytes` of events. That bounds the time of a restart, and lets
    retention drop the events before it.
    """

    def __init__(
        self, inputs: Inputs, journal: Journal, snapshot_every_bytes: float, shared_log: SharedLog | None
    ) -> None:
        self.journal = journal
        self.shared_log = shared_log
        self._network = network_digest(inputs.grid)
        journal.claim(self._network)
        self.applier = EventApplier.replayed(inputs, journal)
        self.position = journal.position()
        """How far the shared log has been read."""
        unverified_s = journal.unverified_since_s()
        # A shared log supplies the events that the journal may lack.
        if (
            unverified_s
            and unverified_s > self.applier.gaps.complete_s
            and not (shared_log and self.position)
        ):
            self.applier.gaps.others[_UNVERIFIED] = unverified_s
        self.inputs_digest = journal.save_inputs(inputs.packed())
        self.lock = asyncio.Lock()
        self.on_change: Callable[[], None] = lambda: None
        """It is called after the state, or the daemon's role for this grid, has changed."""
        self.unshared_since: int | None = None
        """The first version that may be neither in the shared log nor in a snapshot handed over."""
        self._unsaved_bytes = 0
        if self.applier.version:
            # After a restart neither is known, so the worst is assumed.
            self.unshared_since = max(self.applier.version - RECENT_KEPT, 1)
            self._unsaved_bytes = int(snapshot_every_bytes)
        self._loop = asyncio.get_running_loop()
        self._snapshot_every_bytes = snapshot_every_bytes
        self._snapshot_bytes = 0
        self._snapshot_s = self._loop.time()
        self._thread = ThreadPoolExecutor(1)

    async def in_thread(self, function: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
        """Call a function on this grid's own thread, and return its result."""
        return await self._loop.run_in_executor(self._thread, function, *arguments)

    def close(self) -> None:
        """Wait for the thread's last work, and end it."""
        self._thread.shutdown()

    def apply(self, resolved: ResolvedEvent, transport: str) -> None:
        """Apply an event that is in the journal already. The caller holds `lock`."""
        self.applier.apply(resolved)
        self._unsaved_bytes += len(resolved.event.text)
        if self.unshared_since is None and not self._is_in_shared_log(transport):
            self.unshared_since = self.applier.version

    async def snapshot_if_due(self) -> None:
        """Save a snapshot if many events have come since the last one, or any and an hour has passed."""
        enough_bytes = max(self._snapshot_every_bytes, _EVENT_BYTES_PER_SNAPSHOT_BYTE * self._snapshot_bytes)
        is_old = self._loop.time() > self._snapshot_s + _SNAPSHOT_AFTER_S
        if self._unsaved_bytes >= enough_bytes or (self._unsaved_bytes and is_old):
            async with self.lock:
                await self.in_thread(self._save_snapshot, self.applier, None)

    async def record_lost_events(self, cause: str) -> None:
        """Record that events were lost, which degrades the results until a complete snapshot comes."""
        async with self.lock:
            self.applier.gaps.others[cause] = time.time()
            await self.in_thread(self._save_snapshot, self.applier, None)
        self.on_change()

    async def export_snapshot(self) -> tuple[bytes, int]:
        """Return a snapshot for another daemon, and its state version."""
        async with self.lock:
            header = {"author": self.journal.database.id, "network": self._network, "position": self.position}
            content = await self.in_thread(lambda: pack(header | self.applier.dump()))
            return content, self.applier.version

    def mark_shared(self, version: int) -> None:
        """Record that other daemons can now get the snapshot of this version."""
        if self.unshared_since:
            self.unshared_since = version + 1 if self.applier.version > version else None

    async def adopt_snapshot(self, snapshot: Mapping[str, Any]) -> bool:
        """Adopt another daemon's snapshot if it has got further than we have, and return whether it had."""
        if snapshot["network"] != self._network:
            raise ValueError("it is of another network")
        position = PartitionPosition(*snapshot["position"]) if snapshot["position"] else None
        async with self.lock:
            theirs = _progress(position, snapshot["version"])
            ours = _progress(self.position, self.applier.version)
            if snapshot["author"] == self.journal.database.id or theirs <= ours:
                return False
            self.applier = await self.in_thread(self._merged_with, snapshot, position)
            self.position = position
        self.on_change()
        return True

    def _merged_with(self, snapshot: Mapping[str, Any], position: PartitionPosition | None) -> EventApplier:
        """Return the snapshot's state plus the events that only we have acknowledged, and save it."""
        applier = EventApplier(self.applier.inputs)
        applier.silence_gauge = self.applier.silence_gauge
        applier.load(snapshot)
        unshared = self.journal.events(self.unshared_since - 1) if self.unshared_since else ()
        for entry in unshared:
            if self._is_in_shared_log(entry.transport):
                continue
            event = parse_event(entry.event)
            if not applier.knows(event):
                with suppress(InputError):
                    applier.apply(applier.resolve(event, entry.received_s, applier.model))
        # A version names one state in this journal, so it cannot go back.
        applier.version = max(applier.version, self.applier.version + 1)
        applier.topology_version = applier.version
        applier.structure_version = applier.version
        self._save_snapshot(applier, position)
        return applier

    def _is_in_shared_log(self, transport: str) -> bool:
        return self.shared_log is not None and transport == self.shared_log.transport

    def _save_snapshot(self, applier: EventApplier, position: PartitionPosition | None) -> None:
        content = pack(applier.dump())
        self.journal.save_snapshot(applier.version, content, position)
        self._unsaved_bytes = 0
        self._snapshot_bytes = len(content)
        self._snapshot_s = self._loop.time()


def _progress(position: PartitionPosition | None, version: int) -> tuple[float, int, int]:
    """Return a key that is greater for the daemon that has got further."""
    return (position.time_s, position.offset, version) if position else (0.0, 0, version)
