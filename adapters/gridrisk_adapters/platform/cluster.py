"""Running a job's chunks in other processes: on this machine, or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, NamedTuple

from gridrisk_adapters.common.extras import extra
from gridrisk_engine.errors import GridriskError, InputError

_CONNECT_TIMEOUT_S = 10
_RELEASE = version("gridrisk")
# Solvers and buffers must not be shared among a Dask worker's threads.
_local = threading.local()


class WorkerPool(NamedTuple):
    """Processes that compute chunks."""

    submit: Callable[[bytes, int], Any]
    """Takes a pickled job and a chunk's number, and returns a future."""
    size: Callable[[], int]
    """Returns how many chunks can run at once just now."""


def run_chunk(release: str, job: bytes, number: int) -> Any:
    """Compute one chunk in a worker. The job is kept for the next chunk, with the models that it built."""
    if release != _RELEASE:
        raise InputError(f"a worker has gridrisk {_RELEASE}, and this study is run with {release}")
    if getattr(_local, "pickled", None) != job:
        _local.job = pickle.loads(job)
        _local.pickled = job
    return _local.job.run_chunk(number)


@contextmanager
def local_pool(workers: int) -> Iterator[WorkerPool]:
    """Yield a pool of processes on this machine, which are killed when the block ends."""
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), exit_with_parent)
    other_children = set(multiprocessing.active_children())

    def submit(job: bytes, number: int) -> Any:
        # This may start a process. One that is half started cannot be found to be killed, and blocks the end.
        with _ctrl_c_put_off():
            return executor.submit(run_chunk, _RELEASE, job, number)

    try:
        yield WorkerPool(submit, lambda: workers)
    except BrokenExecutor as error:
        raise GridriskError("a worker process died: is there enough memory for --workers?") from error
    finally:
        # What they are working on is no longer wanted.
        for child in set(multiprocessing.active_children()) - other_children:
            child.kill()
        executor.shutdown()


@contextmanager
def _ctrl_c_put_off() -> Iterator[None]:
    """Let a Ctrl-C take effect only when the block has ended. It interrupts no thread but the main one."""
    if threading.current_thread() is not threading.main_thread() or not callable(
        signal.getsignal(signal.SIGINT)
    ):
        yield
        return
    presses = []
    usual = signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if presses:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def dask_pool(address: str) -> Iterator[WorkerPool]:
    """Yield the workers of a Dask scheduler. It gives the chunks of a worker that dies to another."""
    distributed = extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GridriskError(f"--scheduler: no Dask scheduler answers there: {error}") from error
    try:
        with client:
            yield WorkerPool(
                lambda job, number: client.submit(run_chunk, _RELEASE, job, number, pure=False),
                lambda: max(sum(client.nthreads().values()), 1),
            )
    except (distributed.KilledWorker, distributed.CancelledError, ImportError, OSError) as error:
        raise GridriskError(f"the cluster failed: {error!r}. Do all its workers have gridrisk?") from error


def exit_with_parent() -> None:
    """Make a worker leave Ctrl-C to its parent, and end when the parent does, however that ends."""

    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with, args=(multiprocessing.parent_process(),), daemon=True).start()
