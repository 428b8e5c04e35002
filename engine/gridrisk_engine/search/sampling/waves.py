"""Sharing a batch of rollouts among threads.

A *wave* holds some rollouts in progress. One step of it solves the flows that they wait for, and takes them
on until they wait again. A rollout goes on as soon as all its own intervals have ended, so that one whose
voltage collapses in many rounds does not leave the solver's lanes idle.

Each thread has a wave. It keeps to that wave, because freeing memory that another thread has allocated would
make the two wait for each other. The first thread to find that the time is up has the others pause in the
middle of their steps, so that it need not wait for them.

A rollout has its own stream of random numbers. So it is the same whichever wave and thread it is in.
"""

import math
import threading
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from gridrisk_engine.cascade.flow_solver import FlowCases, no_cases
from gridrisk_engine.cascade.intervals import Intervals
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.kernels.threads import run_on_threads
from gridrisk_engine.search.sampling.steps import Rollouts
from gridrisk_engine.work import Deadline

_Wave = TypeVar("_Wave")

# A rollout is taken to have this many intervals in each step, as it splits.
_INTERVALS_PER_ROLLOUT = 3


class Sampler(Protocol[_Wave]):
    """A way to draw the rollouts of a batch."""

    rollouts: Rollouts

    def new_wave(self) -> _Wave:
        """Return a wave without any rollout."""

    def begin_step(self, wave: _Wave, starting: range) -> Intervals:
        """Start the rollouts of these numbers in a wave, and return the next intervals of all that it has."""

    def end_step(self, wave: _Wave) -> tuple[int, int, bool]:
        """Add its intervals to each rollout that has had them all simulated.

        Return how many states and intervals go on, the lowest number of a rollout that one of them is in, and
        whether any rollout has gone on.
        """


@dataclass
class _Progress(Generic[_Wave]):
    wave: _Wave
    cases: FlowCases
    state_count: int = 0
    lowest_number: int = 0
    thread: int = 0
    """The thread that has taken its last step."""


class Waves(Generic[_Wave]):
    """The waves of one batch. Each is filled up to about `wave_size` intervals."""

    def __init__(
        self, sampler: Sampler[_Wave], simulator: CascadeSimulator, wave_size: int, thread_count: int
    ) -> None:
        self._sampler = sampler
        self._simulator = simulator
        self._is_paused = np.zeros(1, np.bool_)
        self._wave_size = wave_size
        self._thread_count = thread_count
        self._waves = [_Progress(sampler.new_wave(), no_cases()) for _ in range(thread_count)]
        self._free = self._waves.copy()
        self.started = 0
        """How many rollouts have been started."""
        self._lock = threading.Lock()

    @property
    def finished(self) -> int:
        """How many rollouts, from the first on, have been simulated to their ends."""
        return min((each.lowest_number for each in self._waves if each.state_count), default=self.started)

    def run(self, seconds: float) -> None:
        """Take steps on all threads, for about so long or until every rollout has ended."""
        deadline = Deadline(seconds)
        self._is_paused[0] = False
        run_on_threads(lambda: self._take_steps(deadline), self._thread_count)

    def _take_steps(self, deadline: Deadline) -> None:
        while not self._is_paused[0] and (turn := self._next_turn()):
            progress, starting = turn
            self._take_step(progress, starting)
            with self._lock:
                self._free.append(progress)
            if deadline.has_passed():
                self._is_paused[0] = True

    def _take_step(self, progress: _Progress[_Wave], starting: range) -> None:
        simulator, is_paused = self._simulator, self._is_paused
        if not progress.state_count:
            progress.lowest_number = starting.start
        progress.state_count += len(starting)
        intervals = self._sampler.begin_step(progress.wave, starting)
        is_waiting = simulator.advance(intervals, progress.cases, is_paused)
        # DC flows cost less than handing the rollouts on one by one would.
        while is_waiting and not simulator.model.has_ac_cascades and not is_paused[0]:
            simulator.solve_flows(progress.cases, is_paused)
            is_waiting = simulator.advance(intervals, progress.cases, is_paused)
        progress.state_count, progress.lowest_number, has_gone_on = self._sampler.end_step(progress.wave)
        if not has_gone_on:
            simulator.solve_flows(progress.cases, is_paused)

    def _next_turn(self) -> tuple[_Progress[_Wave], range] | None:
        """Return a free wave that has work to do, with the rollouts that are to start in it."""
        thread = threading.get_ident()
        with self._lock:
            left = self._sampler.rollouts.size - self.started
            self._free.sort(key=lambda progress: progress.thread == thread)
            while self._free:
                progress = self._free.pop()
                room = math.ceil(max(self._wave_size - progress.state_count, 0) / _INTERVALS_PER_ROLLOUT)
                count = min(room, math.ceil(left / len(self._waves)))
                if count or progress.state_count:
                    progress.thread = thread
                    self.started += count
                    return progress, range(self.started - count, self.started)
            return None
