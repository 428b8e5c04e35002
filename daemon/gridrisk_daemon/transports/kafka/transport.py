"""The Kafka transport, as the server sees it. The daemon is one member, so one task serves all grids."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

from gridrisk_daemon.service import TransportTraits
from gridrisk_daemon.state.store import SharedLog
from gridrisk_daemon.transports.kafka import NAME
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids
from gridrisk_shared.config.schema import Config
from gridrisk_shared.config.transports import Kafka


class KafkaTransport:
    """Events and publications through Kafka, whose events topic is also the log that daemons share."""

    traits = TransportTraits(NAME, has_outbox=True, shared_log=SharedLog(NAME, title="Kafka"))

    def __init__(self, config: Kafka) -> None:
        self._config = config

    @classmethod
    def from_config(cls, config: Config) -> Self | None:
        """Return the transport if `kafka.bootstrap_servers` is set."""
        return cls(config.kafka) if config.kafka.bootstrap_servers else None

    @asynccontextmanager
    async def open(self, grids: ServedGrids) -> AsyncIterator[OpenTransport]:
        """Yield the task that keeps the daemon in its group."""
        from gridrisk_daemon.transports.kafka.membership import GroupMembership

        yield OpenTransport(tasks=[GroupMembership(grids, self._config).run])
