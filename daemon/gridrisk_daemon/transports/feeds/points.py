"""The point map. It splits and decodes the readings of all transports, on each grid's own thread.

Its one task for each grid only reports on the quality of the tags.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial

import structlog
from prometheus_client import Counter, Gauge

from gridrisk_adapters.events.framing import Part, Refused, parts_in
from gridrisk_adapters.events.inbound import Event
from gridrisk_adapters.feeds.breakers import BreakerPositions
from gridrisk_adapters.feeds.point_map import POWERS, PointMap, read_point_map
from gridrisk_adapters.feeds.readings import TagReading, readings_in
from gridrisk_adapters.feeds.translation import Translator
from gridrisk_adapters.storage.feed_memory import FeedMemory
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.service import GridService, TransportTraits
from gridrisk_daemon.state.silence import SilenceGauge
from gridrisk_daemon.transports.feeds import OPC_UA
from gridrisk_daemon.transports.feeds.tag_quality import TagQuality
from gridrisk_daemon.transports.protocol import OpenTransport, ServedGrids, Transport
from gridrisk_daemon.transports.tasks import run_until_one_ends, until_role
from gridrisk_engine.errors import InputError
from gridrisk_shared.config.schema import Config

_MOST_TAGS_NAMED = 10_000
_LONGEST_TAG_NAMED = 200
_MOST_READINGS_UNSPLIT = 200
_READINGS_PER_PART = 2000
_REVIEW_S = 1.0

_Readings = Sequence[TagReading | InputError]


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
        registry = grids.metrics.registry
        meaning = "Readings whose tag is not in the point map"
        unknown = Counter("unknown_tags", meaning, ("grid",), "gridrisk", registry=registry)
        meaning = "Share of the point map's tags that are lost or doubtful"
        shares = Gauge("tags_ratio", meaning, ("grid", "quality"), "gridrisk", registry=registry)
        tasks = []
        for name, service in grids.services.items():
            if point_map := point_maps.get(name):
                applier = service.store.applier
                # A new model that has lost an element must not keep the daemon from starting again.
                point_map.check(applier.model.grid, applier.inputs.grid)
                positions = BreakerPositions(FeedMemory(service.store.journal.database, name, "breakers"))
                grids.breakers[name] = positions
                decoder = _Decoder(service, point_map, positions, unknown.labels(name))
                applier.silence_gauge = SilenceGauge(target.name for _, target in decoder.translator.powers)
                service.intake.split = decoder.split
                tasks.append(partial(_report_quality, service, decoder, shares))
        yield OpenTransport(tasks=tasks)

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
        self._log = structlog.get_logger().bind(grid=service.name)
        self._position_tags = {point.tag for point in point_map.points if point.is_position}
        self._power_tags = {point.tag for point in point_map.points if point.quantity in POWERS}
        self.quality = TagQuality(point.tag for point in point_map.points)
        self.translator = self._new_translator()

    def split(self, arrival: Arrival) -> tuple[list[Part], bool]:
        """Return the parts of a message, whether it holds events or readings, and whether it is a batch.

        Of many readings, the breakers go first. The active powers stay together, since they must balance.
        """
        readings = readings_in(arrival.message)
        if readings is None:
            return parts_in(arrival.message)
        breakers: list[TagReading | InputError] = []
        powers: list[TagReading | InputError] = []
        others: list[TagReading | InputError] = []
        for each in readings:
            tag = each.tag if isinstance(each, TagReading) else None
            own = breakers if tag in self._position_tags else powers if tag in self._power_tags else others
            own.append(each)
        if len(readings) <= _MOST_READINGS_UNSPLIT:
            return [Part(partial(self._decode, arrival, readings), 0 if breakers else len(readings))], True
        rest = (others[at : at + _READINGS_PER_PART] for at in range(0, len(others), _READINGS_PER_PART))
        return [
            Part(partial(self._decode, arrival, group), 0 if group is breakers else len(group))
            for group in (breakers, powers, *rest)
            if group
        ], True

    def _decode(self, arrival: Arrival, readings: _Readings, arrived_s: float) -> list[Event | Refused]:
        if self.translator.grid is not self._store.applier.model.grid:
            self.translator = self._new_translator()
        events, unknown_tags, validities = self.translator.translate(
            readings, arrived_s, is_in_order=arrival.transport == OPC_UA
        )
        self.quality.record(validities)
        if unknown_tags and not arrival.is_history:
            self._report(unknown_tags, arrival.transport)
        return events

    def _new_translator(self) -> Translator:
        model = self._store.applier.model
        return Translator(self._point_map, model.grid, model.names, self._positions)

    def _report(self, tags: list[str], transport: str) -> None:
        """Count each reading of an unknown tag, and name the tag the first time."""
        self._unknown.inc(len(tags))
        shortened = dict.fromkeys(tag[:_LONGEST_TAG_NAMED] for tag in tags)
        new = [tag for tag in shortened if tag not in self._named][: _MOST_TAGS_NAMED - len(self._named)]
        if new:
            self._named.update(new)
            self._log.warning("unknown tags", tags=new, transport=transport)


async def _report_quality(service: GridService, decoder: _Decoder, shares: Gauge) -> None:
    """Keep the metric of the tags, and the degradation that they cause, up to date until the daemon stops."""

    async def review() -> None:
        while True:
            for quality, share in decoder.quality.shares().items():
                shares.labels(service.name, quality).set(share)
            applier = service.store.applier
            translator = decoder.translator
            # After a new model, the rows are known again with the next reading.
            if translator.grid is applier.model.grid:
                if reason := decoder.quality.reason(translator.powers, applier.present):
                    service.health.degrade("tags", reason)
                else:
                    service.health.recover("tags")
            await asyncio.sleep(_REVIEW_S)

    await run_until_one_ends(review(), until_role(service, "stopped"))
