"""The time that is left to each overload.

Each timed limit has a clock, which runs while the flow is above the limit below it. The clock stands still
while the flow is only just back from there, and is reset beyond that margin.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from gridrisk_engine.level import LOADING_HYSTERESIS
from gridrisk_engine.results.common import Overload
from gridrisk_engine.results.present import PresentState

Clock = tuple[str, float]
"""An element, and the duration of one of its limits in minutes."""


class Countdown:
    """The clocks of one grid."""

    def __init__(self) -> None:
        self._used_s: dict[Clock, float] = {}
        self._running = set[Clock]()
        self._since_s = 0.0
        """The Unix time that `_used_s` is for."""

    def recall(self, state: PresentState, time_s: float) -> None:
        """Go on from a state that was published with its times left, before a restart."""
        self._used_s = {
            (each.element, limit.minutes): 60 * (limit.minutes - limit.left_min)
            for each in state.overloads
            for limit in each.limits
            if limit.left_min is not None
        }
        self._run(state, time_s)

    def follow(self, state: PresentState, time_s: float) -> None:
        """Take the state at this Unix time."""
        used_s = self._time_used_s(time_s)
        kept = set(_clocks(state.overloads, LOADING_HYSTERESIS))
        # An element's first limit lasts longest.
        first = dict(sorted(used_s))
        kept |= {(element, first[element]) for element in state.near_limits if element in first}
        self._used_s = {clock: each_s for clock, each_s in used_s.items() if clock in kept}
        self._run(state, time_s)

    def left_min(self, now_s: float) -> dict[Clock, float]:
        """Return the minutes that each clock has left, rounded up to whole ones."""
        return {
            (element, minutes): min(float(max(math.ceil(minutes - used_s / 60), 0)), minutes)
            for (element, minutes), used_s in self._time_used_s(now_s).items()
        }

    def _run(self, state: PresentState, time_s: float) -> None:
        self._running = set(_clocks(state.overloads))
        self._since_s = time_s

    def _time_used_s(self, now_s: float) -> dict[Clock, float]:
        passed_s = max(now_s - self._since_s, 0.0)
        return self._used_s | {clock: self._used_s.get(clock, 0.0) + passed_s for clock in self._running}


def counted_down(overloads: Iterable[Overload], left_min: dict[Clock, float]) -> tuple[Overload, ...]:
    """Return the overloads with the time left to each limit. Each allows the least of those that run."""

    def counted(overload: Overload) -> Overload:
        if overload.allowed_min is None:
            return overload
        limits = (
            replace(each, left_min=left_min.get((overload.element, each.minutes))) for each in overload.limits
        )
        running_min = (left_min.get(clock, math.inf) for clock in _clocks([overload]))
        return replace(overload, limits=tuple(limits), allowed_min=min([overload.allowed_min, *running_min]))

    return tuple(map(counted, overloads))


def _clocks(overloads: Iterable[Overload], margin: float = 0.0) -> Iterator[Clock]:
    """Yield the limits whose lower end the flow has passed, or is within a margin of."""
    for overload in overloads:
        below = 1.0
        for limit in () if overload.accepted else overload.limits:
            if overload.loading > below - margin:
                yield overload.element, limit.minutes
            below = limit.loading
