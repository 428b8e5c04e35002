"""The way in for one grid's events: decode and validate, journal, and only then change the state."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import structlog

from gridrisk_adapters.events.inbound import Event, decode_event, parse_event
from gridrisk_adapters.store import Entry, Journal, StoreError
from gridrisk_daemon.live.board import Board
from gridrisk_daemon.live.changes import Change, resolve
from gridrisk_daemon.live.conditions import NewConditions
from gridrisk_daemon.live.state import LiveState, network_digest
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.grid.names import Names
from gridrisk_engine.grid.network import Grid


class Receipt(NamedTuple):
    state_version: int
    duplicate: bool


class Intake:
    def __init__(
        self, name: str, grid: Grid, journal: Journal, thread: Executor, board: Board, metrics: GridMetrics
    ) -> None:
        """`thread` is the one that uses the journal."""
        self._name, self._journal, self._thread, self._board, self._metrics = (
            name,
            journal,
            thread,
            board,
            metrics,
        )
        self._names = Names(grid)
        self._log = structlog.get_logger().bind(grid=name)
        self._turn = asyncio.Lock()
        self.on_change: Callable[[], None] = lambda: None
        self.state = LiveState(grid)
        for entry in journal.history(name, network_digest(grid)):
            try:
                self.state.apply(resolve(parse_event(entry.event), self._names, entry.received_s))
            except InputError as error:
                raise InputError(
                    f"{journal.path}: event {entry.state_version} of {name!r}: {error}"
                ) from error
        metrics.state_version.set(self.state.version)

    async def take(self, payload: bytes, transport: str) -> Receipt:
        """Raises `InputError` for a bad event and `StoreError` for a full disk. Neither changes anything."""
        # Shielded: an event that reached the journal must reach the state, even if its sender has gone.
        return await asyncio.shield(self._take(payload, transport))

    def reject(self, cause: str, transport: str, event: Event | None = None) -> None:
        known = {"source": event.source, "id": event.id} if event else {"source": None, "id": None}
        self._metrics.count_event(transport, "rejected")
        self._log.warning("event rejected", transport=transport, cause=cause, **known)
        self._board.publish("rejected", {"error": cause, "transport": transport, **known})

    async def _take(self, payload: bytes, transport: str) -> Receipt:
        run, event = asyncio.get_running_loop().run_in_executor, None
        async with self._turn:
            try:
                event = await run(self._thread, decode_event, payload)
                change = await run(self._thread, self._admit, event)
            except InputError as error:
                self.reject(str(error), transport, event)
                raise
            except StoreError as error:
                self._metrics.count_event(transport, "failed")
                self._log.error("event not stored", cause=str(error))
                raise
            self._metrics.count_event(transport, "accepted" if change else "duplicate")
            if change:
                self.state.apply(change)
                self._metrics.state_version.set(self.state.version)
                log = self._log.debug if event.type == "gridrisk.state" else self._log.info
                log("event accepted", type=event.type, id=event.id, state_version=self.state.version)
                self.on_change()
            return Receipt(self.state.version, duplicate=change is None)

    def _admit(self, event: Event) -> Change | NewConditions | None:
        if event.subject not in (None, self._name):
            raise InputError(f"subject: {quoted(event.subject)} is not this grid, {self._name!r}")
        received_s = time.time()
        change = resolve(event, self._names, received_s)
        entry = Entry(self.state.version + 1, event.source, event.id, received_s, event.text)
        return change if self._journal.append(self._name, entry) else None
