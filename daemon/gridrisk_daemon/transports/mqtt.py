"""The MQTT transport.

Each grid has its own connection and task, because a connection has only one last will. While it is
connected, one task takes the grid's events and another delivers its publications. If either fails, both
end and the grid connects again.

Only the daemon that serves a grid may write to its topics. So one that does not connects without a will and
delivers nothing, and it connects anew when that changes.
"""

import hashlib
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

import structlog

from gridrisk_adapters.common.messages import BrokerError, MqttAddress, mqtt_topic
from gridrisk_adapters.events.outbound import Kind, StatusData, event_text
from gridrisk_adapters.storage.database import StoreError
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.service import GridService, TransportTraits
from gridrisk_daemon.transports.delivery import deliver
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids, Transport
from gridrisk_daemon.transports.tasks import BackOff, run_until_one_ends, until_role
from gridrisk_shared.config.schema import Config
from gridrisk_shared.config.transports import Mqtt

if TYPE_CHECKING:
    from gridrisk_adapters.brokers.mqtt import MessageBatch, MqttConnection

_NAME = "mqtt"
# A broker need not accept a longer client identifier.
_LONGEST_CLIENT_ID = 23
# Recording a loss writes a snapshot, so a flood must not do that for each batch.
_BETWEEN_LOSSES_S = 1.0


def mqtt_transport(config: Config) -> Transport | None:
    """Return the transport of events and publications through a broker, at QoS 1, if `mqtt.url` is set."""
    if not (address := config.mqtt.url):
        return None

    @asynccontextmanager
    async def opened(grids: ServedGrids) -> AsyncIterator[OpenTransport]:
        """Yield one task for each grid."""
        connections = [_GridConnection(each, address, config.mqtt, grids) for each in grids.services.values()]
        yield OpenTransport(tasks=[connection.run for connection in connections])

    return Transport(TransportTraits(_NAME, has_outbox=True), opened)


class _GridConnection:
    def __init__(self, service: GridService, address: MqttAddress, config: Mqtt, grids: ServedGrids) -> None:
        from gridrisk_adapters.brokers.mqtt import SizeLimit

        self._service = service
        self._address = address
        self._credentials = config.credentials(address)
        self._version = config.version
        self._topics = {kind: mqtt_topic(pattern, service.name) for kind, pattern in config.topics.items()}
        # The session belongs to the data folder, so a restart finds the events that the broker has queued.
        digest = hashlib.sha256(f"{grids.journal_id}/{service.name}".encode()).hexdigest()
        self._session = f"gridrisk{digest}"[:_LONGEST_CLIENT_ID]
        self._log = structlog.get_logger().bind(grid=service.name, broker=str(address))
        self._back_off = BackOff()
        self._size_limit = SizeLimit()
        self._holds_lease = partial(grids.holds_lease, service.name)
        self._owns_topics = False
        self._takes_retained = False
        self._is_subscribed = False
        self._loss_recorded_s = -math.inf
        service.set_connected(_NAME, False)

    async def run(self) -> None:
        """Connect again and again, until the grid's last status has gone out."""
        while True:
            try:
                await self._run_connection()
            except BrokerError as error:
                self._log.warning("mqtt disconnected", cause=str(error))
                self._service.set_connected(_NAME, False)
                if self._service.health.role != "stopped":
                    await self._back_off.pause()
                    continue
            if self._service.health.role == "stopped":
                return

    async def _run_connection(self) -> None:
        from gridrisk_adapters.brokers.mqtt import connect

        service = self._service
        if service.health.role in ("serving", "standby"):
            self._owns_topics = service.health.role == "serving"
        # A retained event is history, and only a grid without any has use for it.
        self._takes_retained = service.store.applier.version == 0
        self._is_subscribed = False
        lost = StatusData(status="offline", cause="the connection was lost")
        will = (self._topics["status"], event_text(service.name, lost)) if self._owns_topics else None
        async with connect(
            self._address, self._credentials, self._version, self._session, will, self._size_limit
        ) as connection:
            # The session's backlog comes before the answer to the subscription, so it is taken at once.
            taking = connection.consume(self._take_batch, partial(self._review_backlog, connection))
            await run_until_one_ends(taking, self._serve(connection))

    async def _serve(self, connection: "MqttConnection") -> None:
        """Subscribe, and deliver publications if the topics are ours, until the daemon's role changes."""
        service = self._service

        async def send(kind: Kind, text: str) -> None:
            await connection.publish(self._topics[kind], text, retain=kind != "rejected")
            self._back_off.reset()

        await connection.subscribe(self._topics["events"])
        self._is_subscribed = True
        self._review_backlog(connection)
        service.set_connected(_NAME, True)
        self._log.info("mqtt connected")
        if self._owns_topics:
            delivery = deliver(service, _NAME, send, repeats_stale=True, holds_lease=self._holds_lease)
            await run_until_one_ends(delivery, until_role(service, "standby"))
        else:
            await until_role(service, "serving", "stopped")

    def _review_backlog(self, connection: "MqttConnection") -> None:
        """Mark the results stale while events wait, until the daemon has caught up with the broker."""
        backlog_s = connection.backlog_s
        # Until the subscription is answered, more of the backlog may be on its way.
        if backlog_s is not None or self._is_subscribed:
            self._service.intake.note_backlog("MQTT", backlog_s)

    async def _take_batch(self, batch: "MessageBatch") -> None:
        if batch.retained and not self._takes_retained:
            self._log.info("retained event skipped", cause="the grid has a history already")
        messages = [*batch.retained, *batch.messages] if self._takes_retained else batch.messages
        await self._service.intake.take([Arrival(each, _NAME) for each in messages], manner="paced")
        if batch.dropped and self._service.health.role != "standby":
            await self._record_loss(batch.dropped)

    async def _record_loss(self, dropped: int) -> None:
        """Count messages at QoS 0 that found no room, and degrade the results until a complete snapshot."""
        for _ in range(dropped):
            self._service.metrics.count_event(_NAME, "throttled")
        if now_s() > self._loss_recorded_s + _BETWEEN_LOSSES_S:
            self._loss_recorded_s = now_s()
            cause = "MQTT messages at QoS 0 came faster than they could be taken"
            self._log.warning("events dropped", cause=cause)
            with suppress(StoreError):
                await self._service.store.record_lost_events(cause)
