"""A grid's latest publications, and those who listen for new ones."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gridrisk_adapters.events.outbound import Kind, Publication, publication

_BACKLOG = 256
_WITHDRAWN: dict[str, Any] = {
    "withdrawn": True,
    "summary": "Withdrawn: the topology has changed.",
    "front": [],
}


class Board:
    def __init__(self, grid: str) -> None:
        self._grid = grid
        self.latest: dict[Kind, Publication] = {}
        self._listeners: set[asyncio.Queue[Publication]] = set()

    def publish(self, kind: Kind, data: dict[str, Any]) -> None:
        news = publication(kind, self._grid, data)
        if kind != "rejected":
            self.latest[kind] = news
        for queue in self._listeners:
            if queue.full():
                self._skip_ahead(queue)
            queue.put_nowait(news)

    def revise(self, kind: Kind, data: dict[str, Any]) -> None:
        """Publish a result, numbered among those of its kind for the same state."""
        last = self.latest[kind].data if kind in self.latest else {}
        revision = last["revision"] + 1 if last.get("state_version") == data["state_version"] else 1
        self.publish(kind, data | {"revision": revision})

    def outdate(self, topology_version: int) -> None:
        """Mark the results stale, so that no retained or cached copy passes for current.

        Advice for another topology could do harm, so its actions are taken back too.
        """
        for kind in "risk", "advice":
            if kind in self.latest:
                old = self.latest[kind].data
                new = old | {"stale": True}
                if kind == "advice" and old["state_version"] < topology_version:
                    new |= _WITHDRAWN | {"suggested": old["suggested"] | {"actions": []}}
                if new != old:
                    self.revise(kind, new)

    @contextmanager
    def listen(self) -> Iterator[asyncio.Queue[Publication]]:
        """The latest of each kind, then all that follows. A listener that falls behind skips ahead."""
        queue: asyncio.Queue[Publication] = asyncio.Queue(_BACKLOG)
        self._skip_ahead(queue)
        self._listeners.add(queue)
        try:
            yield queue
        finally:
            self._listeners.discard(queue)

    def _skip_ahead(self, queue: asyncio.Queue[Publication]) -> None:
        while not queue.empty():
            queue.get_nowait()
        for news in self.latest.values():
            queue.put_nowait(news)
