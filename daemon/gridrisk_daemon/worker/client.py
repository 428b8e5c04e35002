"""A worker process, as the event loop sees it.

A thread of its own waits on the child's pipe, so the loop goes on while the child computes.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import methodcaller
from typing import Generic, cast

from gridrisk_shared.child_process import ChildProcess, Handler, Reply, WorkerLost

# The first start compiles the engine's kernels.
_START_TIMEOUT_S = 600


class _CallRecorder:
    """Stands for the handler in the daemon's process. Its methods return their own call, to be sent."""

    def __getattr__(self, method: str) -> Callable[..., object]:
        return partial(methodcaller, method)


class Worker(Generic[Handler]):
    """A child process whose replies are awaited. One that is `patience_s` seconds late counts as lost."""

    def __init__(self, setup: Callable[[], Handler], patience_s: float) -> None:
        self._child = ChildProcess[Handler]()
        self._setup = setup
        self._patience_s = patience_s
        self._thread = ThreadPoolExecutor(1)
        self.pid = self._child.pid

    async def wait_until_ready(self) -> None:
        """Wait until the process can take requests."""
        await self._within(_START_TIMEOUT_S, lambda: self._child.set_up(self._setup)())

    async def ask(self, call: Callable[[Handler], Reply], work_s: float = 0.0) -> Reply:
        """Return what one method of the handler returns, which is expected to take up to `work_s` seconds.

        Write the call as `lambda handler: handler.method(...)`. Its arguments must be picklable.
        """
        request = cast(Callable[[Handler], Reply], call(cast(Handler, _CallRecorder())))
        self._child.set_interrupt(False)
        return await self._within(work_s + self._patience_s, lambda: self._child.submit(request)())

    def interrupt(self) -> None:
        """Ask the process to end its present request soon."""
        self._child.set_interrupt(True)

    def stop(self) -> None:
        """End the process, and the thread that waits for it."""
        self._child.kill()
        self._thread.shutdown()
        self._child.close()

    async def _within(self, seconds: float, function: Callable[[], Reply]) -> Reply:
        try:
            async with asyncio.timeout(seconds):
                return await asyncio.get_running_loop().run_in_executor(self._thread, function)
        except TimeoutError as error:
            raise WorkerLost(f"worker process {self.pid} stopped answering") from error
