"""Running a study's chunks. Saved ones are read, and the others are computed here or by workers."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gridrisk._processes import without_rerunning_main
from gridrisk._studies.resuming import record_to_use
from gridrisk._studies.setups import Study
from gridrisk_adapters.platform.cluster import WorkerPool, dask_pool, local_pool
from gridrisk_adapters.storage.progress import ProgressFile
from gridrisk_engine.kernels.threads import core_count
from gridrisk_engine.studies.jobs import UNTIL_BUDGET_ENDS, Chunk, StudyJob
from gridrisk_engine.studies.results import StudyResult

MAX_WORKERS = 256
# Processes start only after this much work, so that a short study does not wait for them.
_SERIAL_WORK_BEFORE_POOL_S = 0.5
_QUEUED_CHUNKS_PER_WORKER = 3
_Result = TypeVar("_Result", bound=StudyResult)


class ExecutionOptions(NamedTuple):
    """Where a study's chunks run and are saved. None of this changes what a chunk holds."""

    workers: int | None
    """The number of local processes, or None for one on each core."""
    scheduler: str | None
    """The address of a Dask scheduler to use in their place."""
    resume: Path | None
    """The progress file."""
    budget_s: float = 1.0
    """How long a study runs if it has no fixed number of chunks."""


def run_study(
    study: Study[_Result], execution: ExecutionOptions, saved: ProgressFile, progress: Callable[[float], None]
) -> _Result:
    """Return a study's result, with the time that it took and the warnings of its setup."""
    started_s = time.monotonic()
    workers = execution.workers or min(core_count(), MAX_WORKERS)
    with ExitStack() as stack:
        runner = ChunkRunner(stack, saved, workers, execution.scheduler, execution.budget_s, progress)
        result = study.run(runner)
    warnings = (*result.warnings, *study.warnings)
    return replace(result, warnings=warnings, elapsed_s=time.monotonic() - started_s)


class ChunkRunner:
    """The `RunChunks` of the commands and the library. It saves each chunk, and yields them in order.

    A pool of workers lives until `stack` is closed. `progress` is called with a job's finished share.
    """

    def __init__(
        self,
        stack: ExitStack,
        saved: ProgressFile,
        workers: int,
        scheduler: str | None,
        budget_s: float,
        progress: Callable[[float], None],
    ) -> None:
        self._stack = stack
        self._saved = saved
        self._workers = workers
        self._budget_s = budget_s
        self._progress = progress
        self._serial_work_s = 0.0
        self._pool: WorkerPool | None = stack.enter_context(dask_pool(scheduler)) if scheduler else None

    def __call__(self, job: StudyJob, numbers: range) -> Iterator[Chunk]:
        record = record_to_use(job, self._saved)
        saved_numbers = self._saved.numbers(record.key)
        unstarted = (number for number in numbers if number not in saved_numbers)
        # The copy has none of the job's cached properties, which each worker builds for itself.
        pickled_job = pickle.dumps(replace(job))
        futures = deque[Any]()
        started_s = None
        for done, number in enumerate(numbers, 1):
            if number in saved_numbers:
                chunk = self._saved.load(record.key, number)
            else:
                pool = self._pool_for(job, remaining=len(numbers) - done)
                if pool:
                    room = max(_QUEUED_CHUNKS_PER_WORKER * pool.size() - len(futures), 0)
                    # A local pool starts its processes when work is submitted.
                    with without_rerunning_main():
                        futures.extend(pool.submit(pickled_job, ahead) for ahead in islice(unstarted, room))
                chunk = futures.popleft().result() if futures else self._run_here(job, next(unstarted))
                self._saved.save(record, number, chunk)
                # A budget counts from the first chunk, which has compiled and loaded what the others need.
                started_s = started_s or time.monotonic()
            yield chunk
            if numbers == UNTIL_BUDGET_ENDS:
                share_spent = (time.monotonic() - started_s) / self._budget_s if started_s else 0.0
                self._progress(share_spent)
                if share_spent >= 1:
                    return
            else:
                self._progress(done / len(numbers))

    def _pool_for(self, job: StudyJob, remaining: int) -> WorkerPool | None:
        is_worth_starting = job.is_slow or self._serial_work_s > _SERIAL_WORK_BEFORE_POOL_S
        if not self._pool and self._workers > 1 and remaining and is_worth_starting:
            self._pool = self._stack.enter_context(local_pool(self._workers))
        return self._pool

    def _run_here(self, job: StudyJob, number: int) -> Chunk:
        started_s = time.monotonic()
        chunk = job.run_chunk(number)
        self._serial_work_s += time.monotonic() - started_s
        return chunk
