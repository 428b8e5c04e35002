"""Keeping a worker on a grid's newest state, and publishing what it finds."""

import asyncio
import time
from collections.abc import Callable
from typing import Literal

import structlog

from gridrisk_adapters.events.outbound import now
from gridrisk_daemon.live.board import Board
from gridrisk_daemon.live.job import Progress, Update
from gridrisk_daemon.live.state import LiveState, Snapshot
from gridrisk_daemon.live.worker import Worker
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_daemon.processes import JobFailed, WorkerLost
from gridrisk_daemon.wording import last_line
from gridrisk_engine.errors import InputError

_RESTART_PAUSE_S = 1.0

Status = Literal["starting", "ready", "degraded", "offline"]


class Follower:
    def __init__(
        self,
        name: str,
        state: LiveState,
        new_worker: Callable[[], Worker],
        board: Board,
        metrics: GridMetrics,
    ) -> None:
        self._state, self._new_worker, self._board, self._metrics = state, new_worker, board, metrics
        self._log = structlog.get_logger().bind(grid=name)
        self._changed = asyncio.Event()
        self._waiting_since: float | None = None
        self._status: tuple[Status, str | None] | None = None
        self._announce("starting")

    @property
    def is_ready(self) -> bool:
        return self._status == ("ready", None)

    def notice_change(self) -> None:
        self._waiting_since = self._waiting_since or time.monotonic()
        self._outdate()
        self._changed.set()

    def sign_off(self) -> None:
        self._outdate()
        self._announce("offline")

    async def run(self) -> None:
        while True:
            worker = self._new_worker()
            try:
                await worker.warm()
                self._log.info("worker ready", pid=worker.pid)
                await self._follow(worker)
            except WorkerLost as error:
                self._metrics.worker_restarts.inc()
                self._announce("degraded", str(error))
            finally:
                worker.stop()
            await asyncio.sleep(_RESTART_PAUSE_S)

    async def _follow(self, worker: Worker) -> None:
        """A slice at a time, looking at the state between slices: the newest one wins."""
        snapshot: Snapshot | None = None
        updates: dict[str, Update] = {}
        busy = False
        self._changed.set()
        while True:
            if not busy:
                await self._changed.wait()
            fresh = since = None
            if self._changed.is_set():
                self._changed.clear()
                previous, snapshot = snapshot, self._state.snapshot()
                since, self._waiting_since = self._waiting_since, None
                if previous is None or not updates or not previous.scenario.same_as(snapshot.scenario):
                    fresh, updates, busy = snapshot.scenario, {}, True
                # An event that repeats what we knew leaves the work as it is, under a new version.
                for update in updates.values():
                    self._publish(update, snapshot)
            if busy and snapshot:
                try:
                    progress: Progress = await worker.call("advance", fresh)
                except (JobFailed, InputError) as error:
                    self._announce("degraded", str(error))
                    updates, busy = {}, False
                    continue
                self._metrics.transitions.inc(progress.transitions)
                self._metrics.prepared.inc(progress.prepared)
                for note in progress.notes:
                    self._log.warning("store failed", cause=note)
                busy = not progress.finished
                if progress.update:
                    updates[progress.update.kind] = progress.update
                    self._publish(progress.update, snapshot)
            if since is not None:
                self._metrics.first_risk_seconds.observe(time.monotonic() - since)

    def _publish(self, update: Update, snapshot: Snapshot) -> None:
        if update.kind == "advice" and snapshot.version < self._state.topology_version:
            return
        heading = {
            "state_version": snapshot.version,
            "outages": snapshot.outages,
            "final": update.final,
            "stale": snapshot.version != self._state.version,
            "computed_at": now(),
        } | ({"withdrawn": False} if update.kind == "advice" else {})
        data = heading | update.data
        self._board.revise(update.kind, data)
        self._metrics.record(update.kind, data)
        (self._log.info if update.final else self._log.debug)(f"{update.kind} published", **heading)
        self._announce("ready")

    def _outdate(self) -> None:
        self._board.outdate(self._state.topology_version)
        self._metrics.mark_stale()

    def _announce(self, status: Status, cause: str | None = None) -> None:
        if (status, cause) != self._status:
            self._status = status, cause
            self._board.publish("status", {"status": status, "cause": cause and last_line(cause)})
            self._metrics.ready.set(self.is_ready)
            (self._log.error if cause else self._log.info)("status", status=status, cause=cause)
