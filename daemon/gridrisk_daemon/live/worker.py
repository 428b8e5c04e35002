"""A worker process, as the event loop sees it. The loop itself never computes."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gridrisk_daemon.processes import Child, WorkerLost

# The first start compiles.
_WARMING_S = 600


class Worker:
    def __init__(self, patience_s: float, builder: str, *arguments: object) -> None:
        self._child, self._patience_s = Child(builder, *arguments), patience_s
        self._thread = ThreadPoolExecutor(1)
        self.pid, self.interrupt = self._child.pid, self._child.interrupt

    async def warm(self) -> None:
        await self._within(_WARMING_S, self._child.wait_until_built)

    async def call(self, method: str, *arguments: object, work_s: float = 0.0) -> Any:
        def exchange() -> Any:
            self._child.ask(method, *arguments)
            return self._child.answer()

        self._child.interrupt(False)
        return await self._within(work_s + self._patience_s, exchange)

    def stop(self) -> None:
        self._child.stop()
        self._thread.shutdown()
        self._child.close()

    async def _within(self, seconds: float, function: Callable[[], Any]) -> Any:
        try:
            async with asyncio.timeout(seconds):
                return await asyncio.get_running_loop().run_in_executor(self._thread, function)
        except TimeoutError as error:
            raise WorkerLost(f"worker process {self.pid} stopped answering") from error
