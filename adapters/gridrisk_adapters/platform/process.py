"""Calling a function in a child process, so that neither its time nor its crash is the event loop's."""

import asyncio
import multiprocessing
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TypeVar

from gridrisk_adapters.platform.cluster import exit_with_parent
from gridrisk_engine.errors import GridriskError

_Argument = TypeVar("_Argument")
_Result = TypeVar("_Result")


class ProcessLost(GridriskError):
    """The child process died or hung."""


class IsolatedCaller:
    """One child process, which starts at the first call and is replaced if it dies or hangs."""

    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._executor: ProcessPoolExecutor | None = None

    async def call(self, function: Callable[[_Argument], _Result], argument: _Argument) -> _Result:
        """Return `function(argument)`, or raise what it raised, or `ProcessLost`."""
        executor = self._started()
        try:
            async with asyncio.timeout(self._patience_s):
                return await asyncio.get_running_loop().run_in_executor(executor, function, argument)
        except (BrokenExecutor, TimeoutError) as error:
            self.close()
            cause = f"took over {self._patience_s:g} s" if isinstance(error, TimeoutError) else "died"
            raise ProcessLost(f"its process {cause}") from error

    def renew(self, prepare: Callable[[], None]) -> None:
        """Replace the process, to free its memory. The new one calls `prepare` while it waits."""
        self.close()
        self._started().submit(prepare)

    def close(self) -> None:
        """End the process, whatever it is doing."""
        executor, self._executor = self._executor, None
        if executor:
            # Before Python 3.14 an executor has no public way to end a call that is running.
            for process in list(executor._processes.values()):
                process.kill()
            executor.shutdown()

    def _started(self) -> ProcessPoolExecutor:
        if self._executor is None:
            self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exit_with_parent)
        return self._executor
