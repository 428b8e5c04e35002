"""Handing a grid's state from one daemon to the next, through a compacted topic of snapshots.

This runs in the group's task. Events may come in by other transports meanwhile, and the grid's store
keeps track of which of them no snapshot holds yet.
"""

import math
from collections.abc import Mapping

import structlog

from gridrisk_adapters.brokers.kafka.reading import newest_values
from gridrisk_adapters.common.messages import Undeliverable
from gridrisk_adapters.feeds.breakers import BreakerPositions
from gridrisk_adapters.storage.packing import pack, unpack
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.service import GridService
from gridrisk_daemon.transports.kafka.connection import KafkaConnection, log_refusal
from gridrisk_engine.errors import InputError

_SHARE_S = 60.0
# What came by another transport is in no topic, so it is shared sooner.
_SHARE_SOON_S = 2.0
# A grid's breaker positions have a record of their own, whose key is the grid's name and this.
_BREAKERS_SUFFIX = "\0breakers"


class SnapshotExchange:
    """The reader and writer of the snapshots topic, for one assignment of partitions."""

    def __init__(self, connection: KafkaConnection, breakers: Mapping[str, BreakerPositions]) -> None:
        self._connection = connection
        self._breakers = breakers
        self._topic = connection.config.snapshots_topic
        self._shared: dict[str, tuple[int, float]] = {}
        """By grid, how far it had got at its last snapshot, and when that was."""

    async def adopt(self, services: Mapping[str, GridService]) -> None:
        """Give each grid its newest snapshot. One that cannot be used is logged and left."""
        if not services:
            return
        log = structlog.get_logger()
        partitions = await self._connection.producer.partitions(self._topic)
        keys = {*services, *(name + _BREAKERS_SUFFIX for name in services if name in self._breakers)}
        found = await newest_values(self._connection.cluster, self._topic, keys, partitions)
        for key, content in found.items():
            name = key.removesuffix(_BREAKERS_SUFFIX)
            store = services[name].store
            try:
                document = await store.in_thread(unpack, content)
                if key != name:
                    await store.in_thread(self._breakers[name].merge, document["positions"])
                elif await store.adopt_snapshot(document):
                    log.info("snapshot adopted", grid=name, state_version=store.applier.version)
            except (ValueError, KeyError, TypeError, InputError) as error:
                log.warning("snapshot not used", grid=name, cause=str(error))

    async def share(self, service: GridService, *, at_once: bool) -> None:
        """Send a grid's snapshot if it has changed, and if one is due or `at_once` is true."""
        store = service.store
        progress = store.applier.version + (store.position.offset if store.position else 0)
        shared_progress, shared_s = self._shared.get(service.name, (0, -math.inf))
        period_s = _SHARE_SOON_S if store.unshared_since else _SHARE_S
        if progress == shared_progress or not (at_once or now_s() > shared_s + period_s):
            return
        content, version = await store.export_snapshot()
        self._shared[service.name] = progress, now_s()
        records = {}
        if breakers := self._breakers.get(service.name):
            positions = await store.in_thread(lambda: pack({"positions": breakers.by_tag}))
            records[service.name + _BREAKERS_SUFFIX] = positions
        # The snapshot goes last, because its reader skips the readings that led to those positions.
        records[service.name] = content
        try:
            for key, value in records.items():
                # It is not a CloudEvent, so it has no headers.
                await self._connection.producer.send(self._topic, key, value, ())
        except Undeliverable as error:
            log_refusal(service.name, error)
        else:
            store.mark_shared(version)
