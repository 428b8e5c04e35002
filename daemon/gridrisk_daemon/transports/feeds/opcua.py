"""The OPC UA feed. Each grid whose point map names nodes has a task of its own.

While a session lasts, one task takes its breakers, one its measurements, one asks again for nodes that the
server refused, and one waits for it to fail. If any ends, all do. Nodes for which a session has no room go to
a further one. Only the daemon that serves a grid connects.
"""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import islice
from typing import TYPE_CHECKING

import structlog
from pydantic_core import to_json

from gridrisk_adapters.common.extras import extra
from gridrisk_adapters.common.messages import BrokerError, Message
from gridrisk_adapters.feeds.point_map import read_point_map
from gridrisk_adapters.feeds.readings import TagReading
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.service import GridService, TransportTraits
from gridrisk_daemon.transports.feeds import OPC_UA
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids, Transport
from gridrisk_daemon.transports.tasks import BackOff, run_until_one_ends, while_serving
from gridrisk_engine.errors import InputError
from gridrisk_shared.config.schema import Config

if TYPE_CHECKING:
    from gridrisk_adapters.feeds.opcua import Server
    from gridrisk_adapters.feeds.opcua_session import Kind, Session

# A server that has just started may not have all its nodes yet.
_ASK_AGAIN_S = 10.0
_MOST_NODES_NAMED = 1000


def opcua_feed(config: Config) -> Transport | None:
    """Return the subscriptions to the nodes that the grids' point maps name, if `opcua.url` is set."""
    section = config.opcua
    if not section.url:
        return None
    extra("asyncua", "opcua", "opcua.url")
    from gridrisk_adapters.feeds.opcua import Server, is_node_id, read_certificates

    tags: dict[str, dict[str, Kind]] = {}
    for name, source in config.grids.items():
        points = read_point_map(source.point_map).points if source.point_map else ()
        tags[name] = {
            point.tag: "breakers" if point.is_position else "measurements"
            for point in points
            if is_node_id(point.tag)
        }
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
    def __init__(self, service: GridService, server: "Server", tags: "dict[str, Kind]") -> None:
        self._service = service
        self._server = server
        self._tags = tags
        self._last_taken: dict[str, TagReading] = {}
        self._back_off = BackOff()
        self._connected_s = -math.inf
        self._log = structlog.get_logger().bind(grid=service.name, server=server.url)

    async def run(self) -> None:
        await while_serving(self._service, OPC_UA, self._stay_connected)

    async def _stay_connected(self) -> None:
        while True:
            self._service.set_connected(OPC_UA, False)
            try:
                await self._run_session(list(self._tags), {})
            except BrokerError as error:
                self._log.warning("opcua disconnected", cause=str(error))
            await self._back_off.pause()

    async def _run_session(self, tags: list[str], refused: dict[str, str]) -> None:
        """Take these tags' values until a session fails. `refused` holds those that earlier ones refused."""
        from gridrisk_adapters.feeds.opcua import connect

        async with connect(self._server) as session:
            try:
                await run_until_one_ends(
                    self._subscribe(session, tags, refused),
                    self._take(session, "breakers"),
                    self._take(session, "measurements"),
                    session.until_lost(),
                )
            finally:
                # Closing a dead session takes a while, and the results must not wait for that.
                self._service.set_connected(OPC_UA, False)

    async def _subscribe(self, session: "Session", tags: list[str], refused: dict[str, str]) -> None:
        from gridrisk_adapters.feeds.opcua_session import NO_ROOM

        own = await self._ask_for(session, tags)
        without_room = [tag for tag, cause in own.items() if cause == NO_ROOM]
        refused = refused | own
        if without_room and len(own) < len(tags):
            started_s = now_s()
            try:
                await self._run_session(
                    without_room, {tag: why for tag, why in refused.items() if why != NO_ROOM}
                )
            except BrokerError as error:
                # A server may refuse a further session. The nodes that it has taken are still worth having.
                if self._connected_s >= started_s:
                    raise
                self._log.warning("opcua session refused", cause=str(error))
        if refused:
            self._log.warning("nodes refused", nodes=dict(islice(refused.items(), _MOST_NODES_NAMED)))
        if len(refused) == len(self._tags):
            raise BrokerError("the server has none of the point map's nodes")
        self._connected_s = now_s()
        self._service.set_connected(OPC_UA, True)
        self._log.info("opcua connected", nodes=len(self._tags) - len(refused))
        while refused:
            verb = "has no room for, or lacks," if NO_ROOM in refused.values() else "lacks"
            self._service.health.degrade(
                OPC_UA, f"the OPC UA server {verb} {len(refused)} of the map's nodes"
            )
            await asyncio.sleep(_ASK_AGAIN_S)
            refused = await self._ask_for(session, list(refused))
        self._service.health.recover(OPC_UA)
        await asyncio.Event().wait()

    async def _ask_for(self, session: "Session", tags: list[str]) -> dict[str, str]:
        """Subscribe, to the breakers first, and return the cause for each tag that was refused."""
        refused = await session.subscribe([tag for tag in tags if self._tags[tag] == "breakers"], "breakers")
        others = [tag for tag in tags if self._tags[tag] == "measurements"]
        return refused | await session.subscribe(others, "measurements")

    async def _take(self, session: "Session", kind: "Kind") -> None:
        while True:
            readings = await session.next_readings(kind)
            self._back_off.reset()
            # Each new session repeats the present values.
            new = []
            latest: dict[str, TagReading] = {}
            for reading in readings:
                if reading != latest.get(reading.tag, self._last_taken.get(reading.tag)):
                    new.append(reading._asdict())
                latest[reading.tag] = reading
            arrivals = [Arrival(Message(to_json(new)), OPC_UA)] if new else []
            if await self._service.intake.take(arrivals, manner="paced"):
                self._last_taken |= latest
