"""Long computations are generators that yield often, so that a caller can run them in slices of time."""

import time
from collections.abc import Callable, Generator
from typing import TypeVar, cast

_Result = TypeVar("_Result")

Work = Generator[None, None, None]
Steps = Generator[None, None, _Result]
"""Work that returns a result."""


def finish(steps: Steps[_Result]) -> _Result:
    """Do all the steps without a pause, and return their result."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return cast(_Result, end.value)


class Stopwatch:
    """Counts only the time spent in `run` or `with`, so that a budget is not used up by waiting."""

    def __init__(self) -> None:
        self._spent_s = 0.0
        self._since: float | None = None

    @property
    def elapsed_s(self) -> float:
        """The seconds counted so far."""
        return self._spent_s + (0.0 if self._since is None else time.perf_counter() - self._since)

    def run(self, work: Work, seconds: float, enough: Callable[[], bool] = lambda: False) -> bool:
        """Run `work` until the time is up or there is `enough`, and say whether it came to its end."""
        deadline = time.perf_counter() + seconds
        with self:
            return all(time.perf_counter() < deadline and not enough() for _ in work)

    def __enter__(self) -> None:
        self._since = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._spent_s = self.elapsed_s
        self._since = None


class Deadline:
    """A moment so many seconds from now."""

    def __init__(self, seconds: float) -> None:
        self._moment = time.perf_counter() + seconds

    def has_passed(self) -> bool:
        """Say whether the moment has come."""
        return time.perf_counter() >= self._moment


class Budget:
    """So many seconds of a stopwatch's time, from the moment at which the budget is made."""

    def __init__(self, stopwatch: Stopwatch, seconds: float) -> None:
        self.seconds = seconds
        self._stopwatch = stopwatch
        self._start_s = stopwatch.elapsed_s
        self._for_step: Callable[[Budget], Budget] = lambda whole: whole.slice(1.0)

    @property
    def elapsed_s(self) -> float:
        """The seconds used so far."""
        return self._stopwatch.elapsed_s - self._start_s

    def has_used(self) -> bool:
        """Say whether the budget is gone."""
        return self.elapsed_s >= self.seconds

    def has_room_for(self, seconds: float) -> bool:
        """Say whether so many seconds are left."""
        return self.elapsed_s + seconds <= self.seconds

    def slice(self, share: float) -> "Budget":
        """Return a budget, from now on, of this share of the whole."""
        return Budget(self._stopwatch, share * self.seconds)

    def part(self, share: float) -> "Budget":
        """Return a budget, from now on, of this share of what is left."""
        return Budget(self._stopwatch, share * max(self.seconds - self.elapsed_s, 0.0))

    def in_steps(self, for_step: Callable[["Budget"], "Budget"]) -> "Budget":
        """Say how `step` divides this budget, and return it."""
        self._for_step = for_step
        return self

    def step(self) -> "Budget":
        """Return the budget of one step of the work, from now on. Its own steps are divided likewise."""
        return self._for_step(self).in_steps(self._for_step)
