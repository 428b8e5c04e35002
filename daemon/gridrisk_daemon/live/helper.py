"""A process of low priority for work that must not delay the live risk. It starts when first needed."""

import asyncio
from typing import Any

from gridrisk_daemon.config.schema import Config
from gridrisk_daemon.live.worker import Worker
from gridrisk_daemon.processes import WorkerLost
from gridrisk_engine.errors import GridriskError


class TooBusy(GridriskError):
    pass


class Helper:
    def __init__(self, config: Config, most_waiting: int) -> None:
        self._config, self._most_waiting = config, most_waiting
        self._worker: Worker | None = None
        self._turn, self._waiting = asyncio.Lock(), 0

    async def call(self, method: str, *arguments: object, work_s: float = 0.0) -> Any:
        """A method of `Answers`."""
        if self._waiting >= self._most_waiting:
            raise TooBusy(f"{self._most_waiting} questions are already waiting: ask again shortly")
        self._waiting += 1
        try:
            async with self._turn:
                return await self._ask(method, arguments, work_s)
        finally:
            self._waiting -= 1

    def close(self) -> None:
        if self._worker:
            self._worker.stop()
            self._worker = None

    async def _ask(self, method: str, arguments: tuple[object, ...], work_s: float) -> Any:
        config = self._config
        try:
            if self._worker is None:
                builder = "gridrisk_daemon.live.answers:Answers"
                self._worker = Worker(config.workers.patience_s, builder, config.settings)
                await self._worker.warm()
            return await self._worker.call(method, *arguments, work_s=work_s)
        except (WorkerLost, asyncio.CancelledError):
            self.close()
            raise
