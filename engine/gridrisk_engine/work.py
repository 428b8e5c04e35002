"""Long computations are generators that yield often, so that a caller can run them in slices of time."""

import time
from collections.abc import Callable, Generator

Work = Generator[None, None, None]


class Stopwatch:
    """Counts only the time spent in `run` or `with`, so that a budget is not used up by waiting."""

    def __init__(self) -> None:
        self._spent_s = 0.0
        self._since: float | None = None

    @property
    def elapsed_s(self) -> float:
        return self._spent_s + (0.0 if self._since is None else time.perf_counter() - self._since)

    def run(self, work: Work, seconds: float, enough: Callable[[], bool] = lambda: False) -> bool:
        """Go on until the time is up or there is enough. Says whether the work came to its end."""
        deadline = time.perf_counter() + seconds
        with self:
            return all(time.perf_counter() < deadline and not enough() for _ in work)

    def __enter__(self) -> None:
        self._since = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._spent_s, self._since = self.elapsed_s, None
