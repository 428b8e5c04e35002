"""Running a study's chunks. Saved ones are read, and the others are computed here or by workers."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import Any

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


class ChunkRunner:
    """The `RunChunks` of the commands and the library. It saves each chunk, and yields them in order.

    Nothing here changes what a chunk holds.
    """

    def __init__(
        self,
        saved: ProgressFile,
        workers: int | None,
        scheduler: str | None,
        budget_s: float,
        progress: Callable[[float], None],
    ) -> None:
        """`workers` local processes run the chunks, by default one a core, or else a Dask `scheduler`.

        A job with no fixed number of chunks runs for `budget_s`. `progress` is told a job's finished share.
        """
        self._saved = saved
        self._workers = workers or min(core_count(), MAX_WORKERS)
        self._scheduler = scheduler
        self._budget_s = budget_s
        self._progress = progress
        self._serial_work_s = 0.0

    def run(self, study: Study) -> StudyResult:
        """Return a study's result, with the time that it took and the warnings of its setup."""
        started_s = time.monotonic()
        with ExitStack() as self._stack:
            self._pool = self._stack.enter_context(dask_pool(self._scheduler)) if self._scheduler else None
            result = study.run(self)
        warnings = (*result.warnings, *study.warnings)
        return replace(result, warnings=warnings, elapsed_s=time.monotonic() - started_s)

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
