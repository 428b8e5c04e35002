"""A worker process, as the event loop sees it. The loop itself never computes."""

import asyncio
import gc
import multiprocessing
import signal
import traceback
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

from gridrisk_daemon.live.job import Job, Progress
from gridrisk_daemon.live.state import Scenario
from gridrisk_engine.errors import GridriskError
from gridrisk_engine.settings import Settings
from gridrisk_engine.warmup import warm_up

# Far above any slice, so that only a hung worker meets it.
_SLICE_LIMIT_S = 120


class WorkerLost(GridriskError):
    """The process died or hung. A new one may well succeed."""


class JobFailed(GridriskError):
    """The engine failed on this scenario, and would again."""


class Worker:
    def __init__(self, settings: Settings) -> None:
        # Forking would copy the daemon's threads, sockets and secrets.
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, settings), daemon=True)
        self._process.start()
        far_end.close()
        self._thread = ThreadPoolExecutor(1)
        self.pid = self._process.pid

    async def warm(self) -> None:
        await self._ask(None, None)

    async def advance(self, scenario: Scenario | None) -> Progress:
        answer = await self._ask(scenario, _SLICE_LIMIT_S)
        if not isinstance(answer, Progress):
            raise JobFailed(answer)
        return answer

    def stop(self) -> None:
        """A worker holds nothing that needs saving."""
        self._process.kill()
        self._process.join()
        self._thread.shutdown()
        self._pipe.close()

    async def _ask(self, scenario: Scenario | None, limit_s: float | None) -> Any:
        def exchange() -> Any:
            self._pipe.send(scenario)
            return self._pipe.recv()

        try:
            async with asyncio.timeout(limit_s):
                return await asyncio.get_running_loop().run_in_executor(self._thread, exchange)
        except (EOFError, OSError) as error:
            what = "stopped answering" if isinstance(error, TimeoutError) else "ended"
            raise WorkerLost(f"worker process {self.pid} {what}") from error


def _serve(pipe: Connection, settings: Settings) -> None:
    # Ctrl-C reaches the whole process group, and the daemon ends its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warm_up()
    # numba leaves so many objects that a full collection would pause a search for 100 ms.
    gc.freeze()
    job = Job(settings)
    try:
        pipe.send(pipe.recv())
        while True:
            pipe.send(_attempt(job, pipe.recv()))
    except (EOFError, OSError):
        return


def _attempt(job: Job, scenario: Scenario | None) -> Progress | str:
    try:
        return job.advance(scenario)
    except GridriskError as error:
        return str(error)
    except Exception:
        return traceback.format_exc()
