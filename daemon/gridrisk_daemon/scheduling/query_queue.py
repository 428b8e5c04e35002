"""A queue in front of one worker of low priority, for work that must not delay the live risk.

Any number of tasks may ask at once, and the worker answers them one at a time.
"""

from __future__ import annotations

import asyncio
from typing import TYPE_CHECKING, Any

from gridrisk_daemon.worker.client import Worker
from gridrisk_daemon.worker.requests import QuerySetup
from gridrisk_engine.errors import GridriskError
from gridrisk_shared.child_process import Reply, Request, Setup, WorkerLost
from gridrisk_shared.config.schema import Config

if TYPE_CHECKING:
    from gridrisk_daemon.worker.queries import QueryHandler


class TooBusy(GridriskError):
    """The queue is full. The same request may succeed shortly."""


class QueryQueue:
    """A queue of at most `most_waiting` requests. Its process starts when it is first needed."""

    def __init__(self, config: Config, most_waiting: int, setup: Setup[Any] | None = None) -> None:
        self._setup = setup or QuerySetup(config.settings)
        self._config = config
        self._most_waiting = most_waiting
        self._worker: Worker[QueryHandler] | None = None
        self._lock = asyncio.Lock()
        self._waiting = 0

    async def ask(self, request: Request[QueryHandler, Reply], work_s: float = 0.0) -> Reply:
        """Return the reply to a request that may take `work_s` seconds, or raise `TooBusy`."""
        if self._waiting >= self._most_waiting:
            raise TooBusy(f"{self._most_waiting} questions are already waiting: ask again shortly")
        self._waiting += 1
        try:
            async with self._lock:
                return await self._ask_worker(request, work_s)
        finally:
            self._waiting -= 1

    def close(self) -> None:
        """End the process. A later request starts a new one."""
        if self._worker:
            self._worker.stop()
            self._worker = None

    async def _ask_worker(self, request: Request[QueryHandler, Reply], work_s: float) -> Reply:
        try:
            if self._worker is None:
                self._worker = Worker(self._setup, self._config.workers.patience_s)
                await self._worker.wait_until_ready()
            return await self._worker.ask(request, work_s)
        except (WorkerLost, asyncio.CancelledError):
            # Its late reply would be taken for the answer to the next request.
            self.close()
            raise
