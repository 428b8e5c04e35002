"""The OPC UA feed. Each grid whose point map names nodes has a session and a task of its own.

While it is connected, one task takes its values, one asks again for nodes that the server refused, and one
waits for the connection to fail. If any ends, all do. Only the daemon that serves a grid connects.
"""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import structlog

from gridrisk_adapters.common.extras import extra
from gridrisk_adapters.common.messages import BrokerError, Message
from gridrisk_adapters.feeds.point_map import read_point_map
from gridrisk_adapters.feeds.readings import TagReading
from gridrisk_daemon.service import GridService, TransportTraits
from gridrisk_daemon.transports.feeds import OPC_UA
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids, Transport
from gridrisk_daemon.transports.taking import take_when_stored
from gridrisk_daemon.transports.tasks import BackOff, run_until_one_ends, while_serving
from gridrisk_engine.errors import InputError
from gridrisk_shared.config.schema import Config

if TYPE_CHECKING:
    from gridrisk_adapters.feeds.opcua import Server, Session

# A server that has just started may not have all its nodes yet.
_ASK_AGAIN_S = 10.0


def opcua_feed(config: Config) -> Transport | None:
    """Return the subscriptions to the nodes that the grids' point maps name, if `opcua.url` is set."""
    section = config.opcua
    if not section.url:
        return None
    extra("asyncua", "opcua", "opcua.url")
    from gridrisk_adapters.feeds.opcua import Server, is_node_id, read_certificates

    tags = {}
    for name, source in config.grids.items():
        points = read_point_map(source.point_map).points if source.point_map else ()
        tags[name] = list(dict.fromkeys(point.tag for point in points if is_node_id(point.tag)))
    if not any(tags.values()):
        raise InputError("opcua.url: no grid has a point_map with tags such as ns=2;s=North.P")
    certificates = None
    if section.cert_file and section.server_cert_file:
        key_file = section.key_file or section.cert_file
        certificates = read_certificates(section.cert_file, key_file, section.server_cert_file)
    server = Server(section.url, section.username, section.secret("password"), certificates)

    @asynccontextmanager
    async def opened(grids: ServedGrids) -> AsyncIterator[OpenTransport]:
        """Yield one task for each grid that has nodes."""
        subscribers = [
            _Subscriber(service, server, tags[name]) for name, service in grids.services.items() if tags[name]
        ]
        yield OpenTransport(tasks=[subscriber.run for subscriber in subscribers])

    return Transport(TransportTraits(OPC_UA), opened)


class _Subscriber:
    def __init__(self, service: GridService, server: "Server", tags: list[str]) -> None:
        self._service = service
        self._server = server
        self._tags = tags
        self._last_taken: dict[str, TagReading] = {}
        self._back_off = BackOff()
        self._log = structlog.get_logger().bind(grid=service.name, server=server.url)

    async def run(self) -> None:
        await while_serving(self._service, OPC_UA, self._stay_connected)

    async def _stay_connected(self) -> None:
        from gridrisk_adapters.feeds.opcua import connect

        while True:
            self._service.set_connected(OPC_UA, False)
            try:
                async with connect(self._server) as session:
                    try:
                        await run_until_one_ends(
                            self._subscribe(session), self._take(session), session.until_lost()
                        )
                    finally:
                        # Closing a dead session takes a while, and the results must not wait for that.
                        self._service.set_connected(OPC_UA, False)
            except BrokerError as error:
                self._log.warning("opcua disconnected", cause=str(error))
            await self._back_off.pause()

    async def _subscribe(self, session: "Session") -> None:
        refused = await session.subscribe(self._tags)
        if refused:
            self._log.warning("nodes refused", nodes=refused)
        if len(refused) == len(self._tags):
            raise BrokerError("the server has none of the point map's nodes")
        self._service.set_connected(OPC_UA, True)
        self._log.info("opcua connected", nodes=len(self._tags) - len(refused))
        while refused:
            self._service.health.degrade(OPC_UA, f"the OPC UA server lacks {len(refused)} of the map's nodes")
            await asyncio.sleep(_ASK_AGAIN_S)
            refused = await session.subscribe(refused)
        self._service.health.recover(OPC_UA)
        await asyncio.Event().wait()

    async def _take(self, session: "Session") -> None:
        while True:
            readings = await session.next_readings()
            self._back_off.reset()
            # Each new session repeats the present values.
            new = []
            latest: dict[str, TagReading] = {}
            for reading in readings:
                if reading != latest.get(reading.tag, self._last_taken.get(reading.tag)):
                    new.append(reading._asdict())
                latest[reading.tag] = reading
            if new and await take_when_stored(self._service, OPC_UA, [Message(json.dumps(new).encode())]):
                self._last_taken |= latest
