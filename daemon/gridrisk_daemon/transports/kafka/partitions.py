"""One assignment of partitions: rebuild their grids, serve them, and leave a snapshot for the next owner.

The group's task calls all of this, under its lock. Each grid that has caught up with its partition also
gets a task that delivers its publications, so that a slow send does not hold up the reading of events.
"""

import asyncio
from collections.abc import Mapping

import structlog

from gridrisk_adapters.brokers.kafka.cluster import home_partition
from gridrisk_adapters.brokers.kafka.reading import Extent, KafkaRecord
from gridrisk_adapters.common.messages import Undeliverable
from gridrisk_adapters.events.framing import Refused, events_in
from gridrisk_adapters.events.outbound import Kind, RejectedData, event_text
from gridrisk_adapters.storage.journal import PartitionPosition
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.service import GridService
from gridrisk_daemon.transports.delivery import deliver
from gridrisk_daemon.transports.kafka import NAME
from gridrisk_daemon.transports.kafka.connection import KafkaConnection, log_refusal
from gridrisk_daemon.transports.kafka.progress import Partition
from gridrisk_daemon.transports.kafka.snapshots import SnapshotExchange
from gridrisk_daemon.transports.protocol import ServedGrids
from gridrisk_daemon.transports.tasks import cancel
from gridrisk_engine.errors import quoted

_COMMIT_S = 1.0
_REST_S = 0.05
_LAST_STORING_S = 1.0
_LONGEST_GRID_NAME = 200


class PartitionOwner:
    """The reader of the `assigned` partitions, from one rebalance of the group to the next."""

    def __init__(self, grids: ServedGrids, connection: KafkaConnection, assigned: list[int]) -> None:
        self._grids = grids
        self._config = connection.config
        self._member = connection.member
        self._producer = connection.producer
        self._snapshots = SnapshotExchange(connection, grids.breakers)
        self._assigned = assigned
        self._partition_count = 0
        self._partitions: dict[int, Partition] = {}
        self._deliveries: dict[str, asyncio.Task[None]] = {}
        """The delivery task of each grid that has caught up."""
        self._committed_s = now_s()
        self.owned_grids: list[str] = []

    async def begin(self) -> None:
        """Set every grid's role, adopt newer snapshots, and choose where the reading starts."""
        services = self._grids.services
        self._partition_count = await self._producer.partitions(self._config.events_topic)
        self.owned_grids = [name for name in services if self._home_of(name) in self._assigned]
        for name, service in services.items():
            if service.health.role != "stopped":
                service.health.set_role("rebuilding" if name in self.owned_grids else "standby")
            service.set_connected(NAME, True)
        self._grids.leases.update(dict.fromkeys(self.owned_grids, self._member.lease.is_held))
        await self._snapshots.adopt({name: services[name] for name in self.owned_grids})
        for number, extent in (await self._member.extents(self._assigned)).items():
            self._partitions[number] = await self._open_partition(number, extent)
        if self._is_still_assigned():
            self._member.start_at({number: each.offset for number, each in self._partitions.items()})

    async def advance(self, batches: Mapping[int, list[KafkaRecord]]) -> None:
        """Take the records of one poll, serve the grids that have caught up, and commit now and then."""
        for number, records in batches.items():
            await self._take(self._partitions[number], records)
        for partition in self._partitions.values():
            partition.settle()
            if partition.is_full:
                self._member.rest(partition.number, _REST_S)
            rebuilding = [each for each in partition.services if each.name not in self._deliveries]
            if rebuilding and self._is_still_assigned() and await self._has_caught_up(partition):
                for service in rebuilding:
                    self._serve(service)
        for delivery in self._deliveries.values():
            if delivery.done():
                delivery.result()
        if now_s() > self._committed_s + _COMMIT_S:
            await self._commit()
            self._move_quiet_grids_on()
            await self._share_snapshots(at_once=False)

    async def hand_over(self) -> None:
        """Stop publishing, commit what has been read, and leave a snapshot of each grid."""
        if self._grids.is_stopping():
            await asyncio.gather(*self._deliveries.values())
        await cancel(self._deliveries.values())
        self._move_quiet_grids_on()
        if answers := [each for partition in self._partitions.values() for each in partition.answers]:
            await asyncio.wait(answers, timeout=_LAST_STORING_S)
        await self._commit()
        await self._share_snapshots(at_once=True)

    async def release(self) -> None:
        """Stop serving the grids, because another daemon may have them from now on."""
        for partition in self._partitions.values():
            partition.abandon()
        await cancel(self._deliveries.values())
        for name in self.owned_grids:
            health = self._grids.services[name].health
            if health.role == "serving":
                health.set_role("rebuilding")
            # A daemon that stops still has its last status to deliver to other brokers.
            if health.role != "stopped":
                self._grids.leases.pop(name, None)

    def _home_of(self, grid: str) -> int:
        return home_partition(grid, self._partition_count)

    def _is_still_assigned(self) -> bool:
        return self._member.assigned is self._assigned

    async def _open_partition(self, number: int, extent: Extent) -> Partition:
        """Start where the grid that is furthest behind needs it, whatever the group has committed."""
        services = [self._grids.services[name] for name in self.owned_grids if self._home_of(name) == number]
        committed = extent.committed or 0
        if committed > extent.end:
            # The topic has been made anew since that commit.
            committed = 0
        partition = Partition(
            number,
            services,
            end=extent.end,
            history_end=committed,
            committed=committed,
            offset=committed,
            stored=committed,
        )
        for service in services:
            position = service.store.position
            if position is None or position.partition != number or position.offset > extent.end:
                position = PartitionPosition(number, 0, 0.0)
            if position.offset < extent.first:
                await service.store.record_lost_events("Kafka dropped events before they were read")
            partition.start_positions[service.name] = position
            partition.offset = min(partition.offset, position.offset)
        partition.offset = partition.stored = max(partition.offset, extent.first)
        return partition

    async def _has_caught_up(self, partition: Partition) -> bool:
        if partition.offset >= partition.end:
            return True
        return await self._member.position(partition.number) >= partition.end

    def _serve(self, service: GridService) -> None:
        async def send(kind: Kind, text: str) -> None:
            await self._producer.send(self._config.topics[kind], service.name, text.encode())

        if service.health.role == "rebuilding":
            service.health.set_role("serving")
        self._deliveries[service.name] = asyncio.create_task(
            deliver(service, NAME, send, repeats_stale=False, holds_lease=self._member.lease.is_held)
        )

    async def _take(self, partition: Partition, records: list[KafkaRecord]) -> None:
        arrivals: dict[str, list[Arrival]] = {service.name: [] for service in partition.services}
        for record in records:
            name = record.key or _subject(record)
            is_history = record.offset < partition.history_end
            if name in arrivals:
                if partition.is_new_to(name, record):
                    arrivals[name].append(Arrival(record.message, NAME, record.time_s, is_history))
            elif not is_history:
                await self._move_or_reject(name, partition.number, record)
        partition.offset = records[-1].offset + 1
        partition.time_s = max(partition.time_s, *(record.time_s for record in records))
        answers = []
        for service in partition.services:
            if own := arrivals[service.name]:
                position = partition.position_of(service.name)
                if service.name in self._deliveries:
                    answers.append(service.intake.take(own, position, "paced"))
                else:
                    # A grid that is being rebuilt reads as fast as it can.
                    await service.intake.take(own, position, "in order")
        partition.hand_on(answers, records)

    async def _move_or_reject(self, name: str | None, number: int, record: KafkaRecord) -> None:
        """Deal with a record that is for none of its partition's grids.

        Not every client hashes keys as Kafka's own does, so a record in the wrong partition is moved.
        """
        if not name:
            await self._reject("unknown", record, "the record has no key or subject to name its grid")
        elif name not in self._grids.services and name not in self._grids.failed:
            await self._reject(name, record, f"there is no grid {quoted(name)}")
        elif self._home_of(name) != number:
            topic = self._config.events_topic
            try:
                await self._producer.send(topic, name, record.message.payload, record.headers, record.time_s)
            except Undeliverable as error:
                await self._reject(name, record, str(error))

    async def _reject(self, name: str, record: KafkaRecord, cause: str) -> None:
        events, _ = events_in(record.message)
        first = events[0] if events else Refused(cause)
        structlog.get_logger().warning(
            "event rejected", cause=cause, transport=NAME, source=first.source, id=first.id
        )
        grid = name[:_LONGEST_GRID_NAME]
        data = RejectedData(error=cause, transport=NAME, source=first.source, id=first.id)
        try:
            await self._producer.send(self._config.rejected_topic, grid, event_text(grid, data).encode())
        except Undeliverable as error:
            log_refusal(grid, error)

    def _move_quiet_grids_on(self) -> None:
        """Store the positions of grids with no new record, or they would seem to miss what Kafka drops."""
        for partition in self._partitions.values():
            if partition.offset != partition.positioned:
                partition.positioned = partition.offset
                answers = [
                    service.intake.take([], partition.position_of(service.name), "paced")
                    for service in partition.services
                    if service.store.position != partition.position_of(service.name)
                ]
                partition.hand_on(answers, [])

    async def _commit(self) -> None:
        """Tell the group how far each partition's records, and their rejections, are in the journal."""
        self._committed_s = now_s()
        for partition in self._partitions.values():
            partition.settle()
        # While a grid is being rebuilt, the group has got further than we have.
        ahead = {
            each.number: each.stored for each in self._partitions.values() if each.stored > each.committed
        }
        for number in ahead:
            for service in self._partitions[number].services:
                await service.outbox.flush()
        if ahead:
            await self._member.commit(ahead)
        for number, offset in ahead.items():
            self._partitions[number].committed = offset

    async def _share_snapshots(self, *, at_once: bool) -> None:
        for name in self._deliveries:
            # After a pause, ours would replace a newer snapshot of the daemon that has taken over.
            if self._member.lease.is_held():
                await self._snapshots.share(self._grids.services[name], at_once=at_once)


def _subject(record: KafkaRecord) -> str | None:
    events, _ = events_in(record.message)
    return next((event.subject for event in events if not isinstance(event, Refused)), None)
