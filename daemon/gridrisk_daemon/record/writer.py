"""Taking a grid's new entries to disk, on the grid's thread. If that fails they wait, and are tried again."""

import asyncio
import json
import math
import time
from collections import deque
from contextlib import suppress
from typing import Any

import structlog

from gridrisk_adapters.events.outbound import to_json
from gridrisk_adapters.storage.incidents import IncidentFile, IncidentPart, RecordEntry, Retention
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.publishing.health import GridHealth
from gridrisk_daemon.state.store import GridStore
from gridrisk_engine.errors import InputError

_MOST_WAITING = 5000
_BETWEEN_WRITES_S = 0.5
_RETRY_S = 10.0
_BETWEEN_TRIMS_S = 60.0
_IDLE_S = 3600.0
_NOT_RECORDED = "incidents are not being recorded: see the log"


class RecordWriter:
    """The entries of one grid that are not on disk yet."""

    def __init__(
        self, file: IncidentFile, retention: Retention, store: GridStore, health: GridHealth
    ) -> None:
        self.file = file
        self._retention = retention
        self._store = store
        self._health = health
        self._waiting: deque[tuple[IncidentPart, RecordEntry]] = deque(maxlen=_MOST_WAITING)
        self._has_work = asyncio.Event()
        self._trimmed_s = -math.inf

    def put(self, part: IncidentPart, number: int, content: dict[str, Any]) -> None:
        """Take an entry, whose content may hold dataclasses, and its part as it stands with that entry."""
        self._waiting.append((part, RecordEntry(number, part.number, json.loads(to_json(content)))))
        self._has_work.set()

    async def run(self) -> None:
        """Write new entries, and apply the retention, until cancelled."""
        while True:
            is_written = await self.flush()
            await asyncio.sleep(_BETWEEN_WRITES_S if is_written else _RETRY_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_S if is_written else 0):
                    await self._has_work.wait()

    async def flush(self) -> bool:
        """Write what waits, and return whether that could be done."""
        self._has_work.clear()
        batch = list(self._waiting)
        is_trim_due = now_s() > self._trimmed_s + _BETWEEN_TRIMS_S
        try:
            await self._store.in_thread(self._write, batch, is_trim_due)
        except InputError as error:
            self.report(error)
            return False
        self._trimmed_s = now_s() if is_trim_due else self._trimmed_s
        while batch and self._waiting and self._waiting[0][1].number <= batch[-1][1].number:
            self._waiting.popleft()
        self._health.recover("record")
        return True

    def close(self) -> None:
        """Write what is left."""
        try:
            self._write(list(self._waiting), False)
        except InputError as error:
            structlog.get_logger().warning("store failed", cause=str(error))

    def report(self, error: InputError) -> None:
        """Log a failure of the file, and say with the results that there is one."""
        structlog.get_logger().warning("store failed", cause=str(error))
        self._health.degrade("record", _NOT_RECORDED)
        self._has_work.set()

    def _write(self, batch: list[tuple[IncidentPart, RecordEntry]], is_trim_due: bool) -> None:
        if batch:
            self.file.add({part.number: part for part, _ in batch}.values(), [entry for _, entry in batch])
        if is_trim_due:
            self.file.trim(self._retention, time.time())
