"""What the server needs of a transport, and what it gives one.

A transport's tasks run on the event loop, beside those of the grids. They hand messages to
`service.intake.take`, and acknowledge them only when its answer has come. They read publications from
`service.bus`, usually through `delivery.deliver`.
"""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

from gridrisk_adapters.feeds.breakers import BreakerPositions
from gridrisk_daemon.metrics import Metrics
from gridrisk_daemon.service import GridService, TransportTraits


class ServedGrids(NamedTuple):
    """The daemon, as a transport sees it."""

    services: Mapping[str, GridService]
    failed: Mapping[str, str]
    """For each configured grid that is not served, the reason."""
    metrics: Metrics
    journal_id: str
    """It identifies the data folder across restarts, and so can name a session at a broker."""
    leases: dict[str, Callable[[], bool]]
    """For each grid that a group has assigned to this daemon, a test of whether that is sure to stand."""
    breakers: dict[str, BreakerPositions]
    """For each grid that has a point map, the positions that must go with it to another daemon."""

    def holds_lease(self, grid: str) -> bool:
        """Return False while another daemon may have taken a grid over without this one knowing."""
        return grid not in self.leases or self.leases[grid]()

    def is_stopping(self) -> bool:
        """Return whether the daemon is stopping."""
        return any(service.health.role == "stopped" for service in self.services.values())


class OpenTransport(NamedTuple):
    """What an open transport asks of the server."""

    tasks: Sequence[Callable[[], Coroutine[object, object, None]]] = ()
    """The server runs these, and stops the daemon if one of them ends. When the daemon stops, every grid's
    role becomes `stopped`, and these have a few seconds to return before they are cancelled."""
    url: str | None = None
    """The address on which it listens, if it does."""


class Transport(NamedTuple):
    """A way for events to come in, for publications to go out, or both."""

    traits: TransportTraits
    open: Callable[[ServedGrids], AbstractAsyncContextManager[OpenTransport]]
    """It holds what the transport needs while the daemon runs. It must not wait for a broker."""
