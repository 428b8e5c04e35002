"""A queue in front of one worker of low priority, for work that must not delay the live risk.

Any number of tasks may ask at once, and the worker answers them one at a time.
"""

import asyncio
from collections.abc import Callable
from typing import Generic

from gridrisk_daemon.worker.client import Worker
from gridrisk_engine.errors import GridriskError
from gridrisk_shared.child_process import Handler, Reply, WorkerLost


class TooBusy(GridriskError):
    """The queue is full. The same request may succeed shortly."""


class QueryQueue(Generic[Handler]):
    """A queue of at most `most_waiting` requests. Its process starts when it is first needed."""

    def __init__(
        self, setup: Callable[[], Handler], patience_s: float, most_waiting: int, idle_s: float | None = None
    ) -> None:
        """With `idle_s`, the process ends after that long to twice as long without a request."""
        self._setup = setup
        self._patience_s = patience_s
        self._most_waiting = most_waiting
        self._worker: Worker[Handler] | None = None
        self._lock = asyncio.Lock()
        self._waiting = 0
        self._idle_s = idle_s
        self._was_used = False
        self._closer: asyncio.Task[None] | None = None

    async def ask(self, request: Callable[[Handler], Reply], work_s: float = 0.0) -> Reply:
        """Return the reply to a request that may take `work_s` seconds, or raise `TooBusy`."""
        if self._waiting >= self._most_waiting:
            raise TooBusy(f"{self._most_waiting} questions are already waiting: ask again shortly")
        return await self.ask_however_busy(request, work_s)

    async def ask_however_busy(self, request: Callable[[Handler], Reply], work_s: float = 0.0) -> Reply:
        """Do the same for one of the daemon's own tasks, which waits its turn even if the queue is full."""
        self._waiting += 1
        if self._idle_s and (self._closer is None or self._closer.done()):
            self._closer = asyncio.create_task(self._close_when_idle(self._idle_s))
        try:
            async with self._lock:
                return await self._ask_worker(request, work_s)
        finally:
            self._waiting -= 1
            self._was_used = True

    def close(self) -> None:
        """End the process. A later request starts a new one."""
        if self._worker:
            self._worker.stop()
            self._worker = None

    async def _ask_worker(self, request: Callable[[Handler], Reply], work_s: float) -> Reply:
        try:
            if self._worker is None:
                self._worker = Worker(self._setup, self._patience_s)
                await self._worker.wait_until_ready()
            return await self._worker.ask(request, work_s)
        except (WorkerLost, asyncio.CancelledError):
            # Its late reply would be taken for the answer to the next request.
            self.close()
            raise

    async def _close_when_idle(self, idle_s: float) -> None:
        """End the process after a spell with no request, or when the daemon's loop cancels its last tasks."""
        try:
            while self._was_used or self._waiting:
                self._was_used = False
                await asyncio.sleep(idle_s)
        finally:
            self.close()
