"""A worker process, as the event loop sees it. The loop itself never computes."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gridrisk_daemon.processes import Child, WorkerLost

# Far above any slice, so that only a hung worker meets it.
_PATIENCE_S = 120


class Worker:
    def __init__(self, build: Callable[..., object], *arguments: object) -> None:
        self._child = Child(build, *arguments)
        self._thread = ThreadPoolExecutor(1)
        self.pid = self._child.pid

    async def warm(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._child.wait_until_built)

    async def call(self, method: str, *arguments: object, work_s: float = 0.0) -> Any:
        def exchange() -> Any:
            self._child.ask(method, *arguments)
            return self._child.answer()

        try:
            async with asyncio.timeout(work_s + _PATIENCE_S):
                return await asyncio.get_running_loop().run_in_executor(self._thread, exchange)
        except TimeoutError as error:
            raise WorkerLost(f"worker process {self.pid} stopped answering") from error

    def stop(self) -> None:
        self._child.stop()
        self._thread.shutdown()
