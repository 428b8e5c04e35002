"""One grid's MQTT connection. Each grid has its own, because a connection has only one last will."""

import asyncio
import hashlib
from contextlib import suppress

import structlog

from gridrisk_adapters import mqtt
from gridrisk_adapters.events.outbound import publication
from gridrisk_adapters.store import StoreError
from gridrisk_daemon.live.service import Service
from gridrisk_engine.errors import InputError

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 10.0


class MqttLink:
    def __init__(
        self, service: Service, broker: mqtt.Broker, patterns: dict[str, str], journal_id: str
    ) -> None:
        self._service, self._broker = service, broker
        self._topics = {kind: mqtt.topic(pattern, service.name) for kind, pattern in patterns.items()}
        # The session belongs to the data folder, and 23 characters is all that a broker must accept.
        self._session = "gridrisk" + hashlib.sha256(f"{journal_id}/{service.name}".encode()).hexdigest()[:15]
        self._log = structlog.get_logger().bind(grid=service.name, broker=str(broker))
        self._pause_s = _FIRST_PAUSE_S
        self._set_connected(False)

    async def run(self) -> None:
        """Connect again and again, until the grid's last status has gone out."""
        while True:
            try:
                return await self._converse()
            except (mqtt.BrokerError, StoreError) as error:
                self._log.warning("mqtt disconnected", cause=str(error), retry_in_s=self._pause_s)
            finally:
                self._set_connected(False)
            await asyncio.sleep(self._pause_s)
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    async def _converse(self) -> None:
        lost = publication(
            "status", self._service.name, {"status": "offline", "cause": "the connection was lost"}
        )
        async with mqtt.connect(
            self._broker, self._session, (self._topics["status"], lost.text)
        ) as connection:
            await connection.subscribe(self._topics["events"])
            self._set_connected(True)
            self._log.info("mqtt connected")
            tasks = [
                asyncio.create_task(self._send(connection)),
                asyncio.create_task(connection.consume(self._take)),
            ]
            try:
                for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                    task.result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _take(self, payload: bytes) -> None:
        # A bad event has gone to `rejected`, and must not block those behind it.
        with suppress(InputError):
            await self._service.intake.take(payload, "mqtt")

    async def _send(self, connection: mqtt.Connection) -> None:
        with self._service.board.listen() as queue:
            while True:
                kind, data, text = await queue.get()
                await connection.publish(self._topics[kind], text, retain=kind != "rejected")
                self._pause_s = _FIRST_PAUSE_S
                if data.get("status") == "offline":
                    return

    def _set_connected(self, connected: bool) -> None:
        (self._service.unreachable.discard if connected else self._service.unreachable.add)("mqtt")
        self._service.metrics.set_connected("mqtt", connected)
