"""The Kafka transport, as the server sees it. The daemon is one member, so one task serves all grids."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gridrisk_daemon.service import TransportTraits
from gridrisk_daemon.state.store import SharedLog
from gridrisk_daemon.transports.kafka import NAME
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids, Transport
from gridrisk_shared.config.schema import Config


def kafka_transport(config: Config) -> Transport | None:
    """Return the transport if `kafka.bootstrap_servers` is set. Daemons share its events topic as a log."""
    if not config.kafka.bootstrap_servers:
        return None

    @asynccontextmanager
    async def opened(grids: ServedGrids) -> AsyncIterator[OpenTransport]:
        """Yield the task that keeps the daemon in its group."""
        from gridrisk_daemon.transports.kafka.membership import GroupMembership

        yield OpenTransport(tasks=[GroupMembership(grids, config.kafka).run])

    return Transport(
        TransportTraits(NAME, has_outbox=True, shared_log=SharedLog(NAME, title="Kafka")), opened
    )
