"""Publishing the hours ahead. Nothing here waits."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from gridrisk_adapters.events.outbound import AheadData, StatusData, timestamp
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_daemon.publishing.bus import ResultBus
from gridrisk_engine.ahead.results import Ahead, Step
from gridrisk_engine.level import LEVELS

_BETWEEN_REVISIONS_S = 5.0


class AheadReporter:
    """The publisher of one grid's ahead events."""

    def __init__(self, bus: ResultBus, metrics: GridMetrics) -> None:
        self._bus = bus
        self._metrics = metrics
        self._result: Ahead | None = None
        self._steps_to_come = 0
        self._has_news = False
        self._published: tuple[list[str], str | None] | None = None
        self._published_s = -math.inf

    def follow(self, result: Ahead, steps_to_come: int) -> None:
        """Take a new result. Of a planned outage's plans, only that of its verdict is published."""
        steps = (
            replace(step, judgements=tuple(replace(each, plan=None) for each in step.judgements))
            for step in result.steps
        )
        self._result = replace(result, steps=tuple(steps))
        self._steps_to_come = steps_to_come
        self._has_news = True

    def report(self, reasons: list[str]) -> None:
        """Publish the result if there is news. `reasons` say why it is stale, if it is."""
        if self._result is None:
            return
        rises_at = self._rises_at(self._result.steps)
        is_due = not self._steps_to_come or now_s() > self._published_s + _BETWEEN_REVISIONS_S
        if (reasons, rises_at) == self._published and not (self._has_news and is_due):
            return
        self._bus.publish(
            AheadData(
                **vars(self._result),
                rises_at=rises_at,
                steps_to_come=self._steps_to_come,
                stale=bool(reasons),
                reasons=reasons,
                computed_at=timestamp(),
            )
        )
        is_known = self._result.steps and not reasons
        self._metrics.set_level_ahead(self._result.level if is_known else None)
        self._has_news = False
        self._published = reasons, rises_at
        self._published_s = now_s()

    def _rises_at(self, steps: Sequence[Step]) -> str | None:
        """While the present level is unknown, that of the first step stands for it."""
        status = self._bus.latest["status"].data
        assert isinstance(status, StatusData)
        present = LEVELS.index(status.level or (steps[0].level if steps else "normal"))
        higher = (step for step in steps if LEVELS.index(step.level) > present)
        return next((step.time for step in higher if _unix_s(step.time) > time.time()), None)


def _unix_s(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
