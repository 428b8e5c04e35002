"""The point map. It has no task: it decodes the messages of all transports, on each grid's own thread."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog
from prometheus_client import Counter

from gridrisk_adapters.events.framing import Refused, events_in
from gridrisk_adapters.events.inbound import Event
from gridrisk_adapters.feeds.breakers import BreakerPositions
from gridrisk_adapters.feeds.point_map import PointMap, read_point_map
from gridrisk_adapters.feeds.readings import readings_in
from gridrisk_adapters.feeds.translation import Translator
from gridrisk_adapters.storage.feed_memory import FeedMemory
from gridrisk_daemon.ingest.intake import Arrival
from gridrisk_daemon.service import GridService, TransportTraits
from gridrisk_daemon.state.silence import SilenceGauge
from gridrisk_daemon.transports.feeds import OPC_UA
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids, Transport
from gridrisk_shared.config.schema import Config

_MOST_TAGS_NAMED = 10_000
_LONGEST_TAG_NAMED = 200


def point_map_feed(config: Config) -> Transport | None:
    """Return the feed of plain readings, if any grid has a `point_map`."""
    point_maps = {
        name: read_point_map(each.point_map) for name, each in config.grids.items() if each.point_map
    }
    if not point_maps:
        return None

    @asynccontextmanager
    async def opened(grids: ServedGrids) -> AsyncIterator[OpenTransport]:
        """Check each map against its grid, and have the grid's intake decode readings through it."""
        meaning = "Readings whose tag is not in the point map"
        unknown = Counter("unknown_tags", meaning, ("grid",), "gridrisk", registry=grids.metrics.registry)
        for name, service in grids.services.items():
            if point_map := point_maps.get(name):
                applier = service.store.applier
                # A new model that has lost an element must not keep the daemon from starting again.
                point_map.check(applier.model.grid, applier.inputs.grid)
                positions = BreakerPositions(FeedMemory(service.store.journal.database, name, "breakers"))
                grids.breakers[name] = positions
                translator = Translator(point_map, applier.model.grid, applier.model.names, positions)
                applier.silence_gauge = SilenceGauge(translator.powers)
                service.intake.decode = _Decoder(service, point_map, positions, unknown.labels(name)).decode
        yield OpenTransport()

    return Transport(TransportTraits("points"), opened)


class _Decoder:
    def __init__(
        self, service: GridService, point_map: PointMap, positions: BreakerPositions, unknown: Counter
    ) -> None:
        self._store = service.store
        self._point_map = point_map
        self._positions = positions
        self._unknown = unknown
        self._named: set[str] = set()
        self._translator: Translator | None = None
        self._log = structlog.get_logger().bind(grid=service.name)

    def decode(self, arrival: Arrival) -> tuple[list[Event | Refused], bool]:
        """Return the events of a message, whether it holds events or readings, and whether it is a batch."""
        readings = readings_in(arrival.message)
        if readings is None:
            return events_in(arrival.message)
        model = self._store.applier.model
        if self._translator is None or self._translator.grid is not model.grid:
            self._translator = Translator(self._point_map, model.grid, model.names, self._positions)
        events, unknown_tags = self._translator.translate(
            readings, arrival.sent_s or time.time(), is_in_order=arrival.transport == OPC_UA
        )
        if unknown_tags and not arrival.is_history:
            self._report(unknown_tags, arrival.transport)
        return events, True

    def _report(self, tags: list[str], transport: str) -> None:
        """Count each reading of an unknown tag, and name the tag the first time."""
        self._unknown.inc(len(tags))
        shortened = dict.fromkeys(tag[:_LONGEST_TAG_NAMED] for tag in tags)
        new = [tag for tag in shortened if tag not in self._named][: _MOST_TAGS_NAMED - len(self._named)]
        if new:
            self._named.update(new)
            self._log.warning("unknown tags", tags=new, transport=transport)
