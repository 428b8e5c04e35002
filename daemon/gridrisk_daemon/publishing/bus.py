"""A grid's latest publications, and the queues of those who listen for new ones.

Publishing never waits. Each listener reads its own queue in its own task, so a slow one delays nobody.
This is where a result is serialised, once for all listeners.
"""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from gridrisk_adapters.events.outbound import (
    EventData,
    Kind,
    ResultData,
    RiskData,
    StatusData,
    event_text,
)
from gridrisk_daemon.publishing.history import History

_BACKLOG = 256


class Publication(NamedTuple):
    """An event that has been published."""

    number: int
    """It rises with each publication, across restarts too."""
    data: EventData
    text: str
    """The whole CloudEvent, on one line."""

    @property
    def is_last(self) -> bool:
        """Whether this is the status that says that the daemon has stopped."""
        return isinstance(self.data, StatusData) and self.data.status == "offline"


class ResultBus:
    """The channel from one grid's publisher to its transports. Numbers go on from `last_number`."""

    def __init__(self, grid: str, last_number: int = 0) -> None:
        self._grid = grid
        self._number = last_number
        self._listeners: set[asyncio.Queue[Publication]] = set()
        self.latest: dict[Kind, Publication] = {}
        self.history = History()

    def publish(self, data: EventData) -> Publication:
        """Serialise an event and hand it to every listener."""
        self._number = max(self._number + 1, time.time_ns())
        publication = Publication(self._number, data, event_text(self._grid, data))
        for queue in self._listeners:
            if queue.full():
                self._skip_to_latest(queue)
            queue.put_nowait(publication)
        if data.kind != "rejected":
            self.latest[data.kind] = publication
        if isinstance(data, RiskData):
            self.history.add_risk(data)
        return publication

    def publish_revision(self, data: ResultData) -> Publication:
        """Publish a result, numbered among those of its kind for the same state."""
        # A result from before a restart goes on from its own revision.
        last = self.latest[data.kind].data if data.kind in self.latest else data
        assert isinstance(last, ResultData)
        revision = last.revision + 1 if last.state_version == data.state_version else 1
        return self.publish(replace(data, revision=revision))

    @contextmanager
    def listen(self) -> Iterator[asyncio.Queue[Publication]]:
        """Yield a queue of the latest of each kind and all that follows. One that fills up skips ahead."""
        queue: asyncio.Queue[Publication] = asyncio.Queue(_BACKLOG)
        self._skip_to_latest(queue)
        self._listeners.add(queue)
        try:
            yield queue
        finally:
            self._listeners.discard(queue)

    def _skip_to_latest(self, queue: asyncio.Queue[Publication]) -> None:
        while not queue.empty():
            queue.get_nowait()
        for publication in sorted(self.latest.values(), key=lambda each: each.number):
            queue.put_nowait(publication)
