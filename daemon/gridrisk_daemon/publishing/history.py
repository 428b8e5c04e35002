"""A grid's recent risk and the events between, for the console's chart.

It is kept in memory, and used only on the event loop.
"""

import time
from collections import deque
from dataclasses import dataclass

from gridrisk_adapters.events.inbound import Event, SwitchedElements
from gridrisk_adapters.events.outbound import RiskData

_MOST_POINTS = 7200
_MOST_MARKS = 500
_BETWEEN_POINTS_S = 1.0
_MOST_ELEMENTS_NAMED = 3


@dataclass(frozen=True)
class RiskPoint:
    """The risk and its 95% interval, in MW, at a Unix time."""

    time_s: float
    mw: float
    ci95: tuple[float, float]
    stale: bool


@dataclass(frozen=True)
class EventMark:
    """The chart's label for an event, at a Unix time."""

    time_s: float
    text: str


class History:
    """The newest points and marks of one grid's chart."""

    def __init__(self) -> None:
        self._points: deque[RiskPoint] = deque(maxlen=_MOST_POINTS)
        self._marks: deque[EventMark] = deque(maxlen=_MOST_MARKS)

    def add_risk(self, data: RiskData) -> None:
        """Add a point. Revisions within a second share one, and a risk that is merely outdated gets none."""
        if data.stale and not data.degraded:
            return
        time_s = time.time()
        last_mark_s = self._marks[-1].time_s if self._marks else 0
        if self._points and self._points[-1].time_s > max(time_s - _BETWEEN_POINTS_S, last_mark_s):
            time_s = self._points.pop().time_s
        risk = data.risk.loss_mw
        self._points.append(RiskPoint(time_s, risk.estimate, risk.ci95, data.stale))

    def add_event(self, event: Event, *, has_switched: bool) -> None:
        """Add a mark for an event, unless it holds only measurements."""
        kind = event.type.removeprefix("gridrisk.")
        if kind == "state" and not has_switched:
            return
        words = ["switching" if kind == "state" else kind]
        if isinstance(event.data, SwitchedElements):
            words += event.data.elements[:_MOST_ELEMENTS_NAMED]
        self._marks.append(EventMark(time.time(), " ".join(words)))

    def since(self, time_s: float) -> tuple[list[RiskPoint], list[EventMark]]:
        """Return the points and the marks from a Unix time on."""
        points = [point for point in self._points if point.time_s >= time_s]
        marks = [mark for mark in self._marks if mark.time_s >= time_s]
        return points, marks
