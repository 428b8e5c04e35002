"""A process for what operators seldom ask. It ends when it has been idle, so it costs nothing otherwise."""

import asyncio
from typing import Any

from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_shared.child_process import Reply, Request


class BriefWorker:
    """A queue whose process ends after `idle_s` to twice as many seconds without a request."""

    def __init__(self, queue: QueryQueue, idle_s: float) -> None:
        self._queue = queue
        self._idle_s = idle_s
        self._unanswered = 0
        self._was_used = False
        self._closer: asyncio.Task[None] | None = None

    async def ask(self, request: Request[Any, Reply], work_s: float = 0.0) -> Reply:
        """Return the reply to a request that may take `work_s` seconds."""
        self._unanswered += 1
        if self._closer is None or self._closer.done():
            self._closer = asyncio.create_task(self._close_when_idle())
        try:
            return await self._queue.ask(request, work_s)
        finally:
            self._unanswered -= 1
            self._was_used = True

    async def _close_when_idle(self) -> None:
        """End the process after a spell with no request, or when the daemon's loop cancels its last tasks."""
        try:
            while self._was_used or self._unanswered:
                self._was_used = False
                await asyncio.sleep(self._idle_s)
        finally:
            self._queue.close()
