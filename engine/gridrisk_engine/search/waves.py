"""Sharing a batch of rollouts among threads.

A *wave* holds some rollouts in progress. One step of it simulates the next intervals of all of them together,
and takes a few milliseconds. The threads take turns at the waves, a step at a time. So they end together,
and can pause after any step.

A rollout has its own stream of random numbers. So it is the same whichever wave and thread it is in.
"""

import math
import threading
from collections import deque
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


class Waves(Generic[_Wave]):
    """The waves of one batch. Each is filled up to about `wave_size` intervals."""

    def __init__(self, sampler: Sampler[_Wave], wave_size: int, thread_count: int) -> None:
        self._sampler = sampler
        self._wave_size = wave_size
        self._thread_count = thread_count
        # With one wave more than there are threads, no thread keeps a wave to itself.
        wave_count = thread_count + 1 if thread_count > 1 else 1
        self._waves = [_Progress(sampler.new_wave()) for _ in range(wave_count)]
        self._free = deque(self._waves)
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
            self._free.append(progress)
            if deadline.has_passed():
                return

    def _next_turn(self) -> tuple[_Progress[_Wave], range] | None:
        """Return a free wave that has work to do, with the rollouts that are to start in it."""
        with self._lock:
            left = self._sampler.rollouts.size - self._started
            while self._free:
                progress = self._free.popleft()
                room = math.ceil(max(self._wave_size - progress.state_count, 0) / _INTERVALS_PER_ROLLOUT)
                count = min(room, math.ceil(left / len(self._waves)))
                if count or progress.state_count:
                    self._started += count
                    return progress, range(self._started - count, self._started)
            return None
