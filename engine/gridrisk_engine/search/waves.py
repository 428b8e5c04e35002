"""Sharing a batch of rollouts among threads.

A *wave* holds some rollouts in progress. One step of it simulates the next intervals of all of them together,
and takes a few milliseconds. Each thread has a wave, and can pause after any step. It keeps to that wave,
because freeing memory that another thread has allocated would make the two wait for each other.

A rollout has its own stream of random numbers. So it is the same whichever wave and thread it is in.
"""

import math
import threading
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from gridrisk_engine.search.steps import Rollouts
from gridrisk_engine.threads import run_on_threads
from gridrisk_engine.work import Deadline

_Wave = TypeVar("_Wave")

# A rollout is taken to have this many intervals in each step, as it splits.
_INTERVALS_PER_ROLLOUT = 3


class Sampler(Protocol[_Wave]):
    """A way to draw the rollouts of a batch."""

    rollouts: Rollouts

    def new_wave(self) -> _Wave:
        """Return a wave without any rollout."""

    def step(self, wave: _Wave, starting: range) -> tuple[int, int]:
        """Start the rollouts of these numbers in a wave, and then take one step of it.

        Return how many of its states go on, and the lowest number of a rollout that one of them is in.
        """


@dataclass
class _Progress(Generic[_Wave]):
    wave: _Wave
    state_count: int = 0
    lowest_number: int = 0
    thread: int = 0
    """The thread that has taken its last step."""


class Waves(Generic[_Wave]):
    """The waves of one batch. Each is filled up to about `wave_size` intervals."""

    def __init__(self, sampler: Sampler[_Wave], wave_size: int, thread_count: int) -> None:
        self._sampler = sampler
        self._wave_size = wave_size
        self._thread_count = thread_count
        self._waves = [_Progress(sampler.new_wave()) for _ in range(thread_count)]
        self._free = self._waves.copy()
        self._started = 0
        self._lock = threading.Lock()

    @property
    def finished(self) -> int:
        """How many rollouts, from the first on, have been simulated to their ends."""
        return min((each.lowest_number for each in self._waves if each.state_count), default=self._started)

    def run(self, seconds: float) -> None:
        """Take steps on all threads, for about so long or until every rollout has ended."""
        deadline = Deadline(seconds)
        run_on_threads(lambda: self._take_steps(deadline), self._thread_count)

    def _take_steps(self, deadline: Deadline) -> None:
        while turn := self._next_turn():
            progress, starting = turn
            progress.state_count, progress.lowest_number = self._sampler.step(progress.wave, starting)
            with self._lock:
                self._free.append(progress)
            if deadline.has_passed():
                return

    def _next_turn(self) -> tuple[_Progress[_Wave], range] | None:
        """Return a free wave that has work to do, with the rollouts that are to start in it."""
        thread = threading.get_ident()
        with self._lock:
            left = self._sampler.rollouts.size - self._started
            self._free.sort(key=lambda progress: progress.thread == thread)
            while self._free:
                progress = self._free.pop()
                room = math.ceil(max(self._wave_size - progress.state_count, 0) / _INTERVALS_PER_ROLLOUT)
                count = min(room, math.ceil(left / len(self._waves)))
                if count or progress.state_count:
                    progress.thread = thread
                    self._started += count
                    return progress, range(self._started - count, self._started)
            return None
