"""A worker process, as the event loop sees it. The loop itself never computes."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from gridrisk_adapters.checkpoints import Checkpoint
from gridrisk_daemon.live.job import Job, Progress
from gridrisk_daemon.live.state import Scenario
from gridrisk_daemon.processes import Child, WorkerLost
from gridrisk_engine.settings import Settings

# Far above any slice, so that only a hung worker meets it.
_SLICE_LIMIT_S = 120


class Worker:
    def __init__(self, settings: Settings, checkpoint: Checkpoint) -> None:
        self._child = Child(Job, settings, checkpoint)
        self._thread = ThreadPoolExecutor(1)
        self.pid = self._child.pid

    async def warm(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._child.wait_until_built)

    async def advance(self, scenario: Scenario | None) -> Progress:
        def exchange() -> Progress:
            self._child.ask("advance", scenario)
            progress: Progress = self._child.answer()
            return progress

        try:
            async with asyncio.timeout(_SLICE_LIMIT_S):
                return await asyncio.get_running_loop().run_in_executor(self._thread, exchange)
        except TimeoutError as error:
            raise WorkerLost(f"worker process {self.pid} stopped answering") from error

    def stop(self) -> None:
        self._child.stop()
        self._thread.shutdown()
