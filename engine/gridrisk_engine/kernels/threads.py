"""Sharing work among threads. Kernels release the GIL, so the threads run side by side while in them.

The calling thread takes part, and each function here returns only once all the threads have stopped. So
nothing runs while a search is paused. The helping threads are started once, and serve the whole process.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from typing import TypeVar

from gridrisk_engine.work import Deadline, Work

_Result = TypeVar("_Result")

MOST_THREADS = 64
_MOST_BY_DEFAULT = 8
"""A part of every round runs on one thread, so more than this many gain little."""


def core_count() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_thread_count(processes: int = 1) -> int:
    """Return how many threads each of so many processes uses, unless the settings say otherwise."""
    return max(min(core_count() // processes, _MOST_BY_DEFAULT), 1)


def run_on_threads(work: Callable[[], None], thread_count: int) -> None:
    """Call `work` on up to so many threads. It must go on until nothing is left for any thread to start."""
    helping = [_helpers(thread_count - 1).submit(work) for _ in range(thread_count - 1)]
    try:
        work()
    finally:
        started = [each for each in helping if not each.cancel()]
        wait(started)
    for each in started:
        each.result()


def map_slices(
    function: Callable[[slice], _Result], count: int, size: int, thread_count: int
) -> list[_Result]:
    """Return the results, in order, of a function of each slice of this size of `range(count)`."""
    if count <= size:
        return [function(slice(0, count))]
    starts = deque(range(0, count, size))
    results: dict[int, _Result] = {}

    def work() -> None:
        while True:
            try:
                start = starts.popleft()
            except IndexError:
                return
            results[start] = function(slice(start, min(start + size, count)))

    run_on_threads(work, thread_count)
    return [results[start] for start in range(0, count, size)]


def share_steps(works: Iterable[Work], thread_count: int, seconds: float) -> Work:
    """Run some generators to their ends on threads. Yield whenever they have run for about so long."""
    waiting = deque(works)

    def take_steps(deadline: Deadline) -> None:
        while True:
            try:
                work = waiting.popleft()
            except IndexError:
                return
            if any(deadline.has_passed() for _ in work):
                waiting.appendleft(work)
                return

    while True:
        run_on_threads(partial(take_steps, Deadline(seconds)), min(thread_count, len(waiting)))
        if not waiting:
            return
        yield


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    """Return a pool of just so many. A larger one would grow, and each thread holds on to memory."""
    return ThreadPoolExecutor(count, "gridrisk-search")


if hasattr(os, "register_at_fork"):
    # A forked process has none of its parent's threads.
    os.register_at_fork(after_in_child=_helpers.cache_clear)
