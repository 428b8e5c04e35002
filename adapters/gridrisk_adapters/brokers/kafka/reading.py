"""Reading as a member of a group, and reading a compacted topic from its end."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError

from gridrisk_adapters.brokers.kafka.cluster import PATIENCE_S, Cluster, home_partition
from gridrisk_adapters.common.messages import BrokerError, Message, header_text

_POLL_MS = 200
_MAX_RECORDS = 500
_HEARTBEAT_S = 1.0


class KafkaRecord(NamedTuple):
    """One Kafka record. `time_s` is its Unix time, or that of its arrival if it has none."""

    offset: int
    time_s: float
    key: str | None
    message: Message
    headers: Any


class Extent(NamedTuple):
    """A partition's first offset, the group's committed one, and the one after its last record."""

    first: int
    committed: int | None
    end: int


class Lease:
    """The time for which a group cannot have given a member's partitions to another.

    The group waits a whole session after the last heartbeat. A process that was paused for longer must
    not act on its assignment until it has heard from the group again.
    """

    def __init__(self, session_s: float) -> None:
        self._length_s = session_s - _HEARTBEAT_S
        self._renewed_at: tuple[float, float] | None = None

    @staticmethod
    def clocks() -> tuple[float, float]:
        """Return two times, since the first stands still in a suspended machine and the second can be set."""
        return time.monotonic(), time.time()

    def renew(self, asked_at: tuple[float, float]) -> None:
        """Record that the group has confirmed the membership, to a request sent at these `clocks`."""
        self._renewed_at = asked_at

    def is_held(self) -> bool:
        """Return whether the assignment is sure to stand."""
        if self._renewed_at is None:
            return False
        ages_s = [now - then for now, then in zip(self.clocks(), self._renewed_at, strict=True)]
        return max(ages_s) < self._length_s


class Member:
    """A member of a consumer group. It reads nothing of a new assignment until `start_at` is called."""

    def __init__(self, cluster: Cluster, client: Any, topic: str, lease: Lease) -> None:
        self._cluster = cluster
        self._client = client
        self._topic = topic
        self.lease = lease
        self.assigned: list[int] | None = None
        """The partitions to read, or None during a rebalance. Each assignment is a new list."""

    async def extents(self, partitions: Collection[int]) -> dict[int, Extent]:
        """Return the offsets of each of these partitions."""
        topic_partitions = list(map(self._topic_partition, partitions))
        first = await self._cluster.ask(self._client.beginning_offsets(topic_partitions))
        end = await self._cluster.ask(self._client.end_offsets(topic_partitions))
        extents = {}
        for topic_partition in topic_partitions:
            committed = await self._cluster.ask(self._client.committed(topic_partition))
            extents[topic_partition.partition] = Extent(
                first[topic_partition], committed, end[topic_partition]
            )
        return extents

    def start_at(self, offsets: Mapping[int, int]) -> None:
        """Start to read each partition at its offset."""
        for partition, offset in offsets.items():
            self._client.seek(self._topic_partition(partition), offset)
            self._client.resume(self._topic_partition(partition))

    def rest(self, partition: int, seconds: float) -> None:
        """Pause a partition for that long. After a rebalance, only `start_at` resumes it."""
        assigned = self.assigned
        if assigned is None:
            return
        topic_partition = self._topic_partition(partition)

        def resume() -> None:
            if self.assigned is assigned:
                self._client.resume(topic_partition)

        self._client.pause(topic_partition)
        asyncio.get_running_loop().call_later(seconds, resume)

    async def poll(self) -> dict[int, list[KafkaRecord]]:
        """Return the records that arrive within a short wait, by partition."""
        batches = {}
        # aiokafka waits out a rebalance, which takes a whole session if a member has died.
        with self._cluster.explained(), suppress(TimeoutError):
            async with asyncio.timeout(_HEARTBEAT_S):
                batches = await self._client.getmany(timeout_ms=_POLL_MS, max_records=_MAX_RECORDS)
        return {
            topic_partition.partition: list(map(_record, records))
            for topic_partition, records in batches.items()
        }

    async def position(self, partition: int) -> int:
        """Return the next offset to read. Transaction markers can put it well past the last record."""
        return int(await self._cluster.ask(self._client.position(self._topic_partition(partition))))

    async def commit(self, offsets: Mapping[int, int]) -> None:
        """Commit offsets by partition.

        A commit that a rebalance spoils is passed over: the records come again, and are known as
        duplicates.
        """
        by_topic_partition = {
            self._topic_partition(partition): offset for partition, offset in offsets.items()
        }
        try:
            await self._cluster.ask(self._client.commit(by_topic_partition))
        except BrokerError as error:
            if not isinstance(error.__cause__, CommitFailedError | IllegalStateError):
                raise

    async def check(self) -> None:
        """Raise `BrokerError` if no broker answers. aiokafka itself does not report a lost one."""
        if not await self._cluster.ask(self._client._client.force_metadata_update()):
            raise BrokerError(f"Kafka at {', '.join(self._cluster.servers)}: the connection was lost")

    def _topic_partition(self, partition: int) -> Any:
        return TopicPartition(self._topic, partition)


@asynccontextmanager
async def joining(
    cluster: Cluster,
    topic: str,
    group: str,
    instance: str,
    session_s: float,
    before_rebalance: Callable[[], Awaitable[None]],
) -> AsyncIterator[Member]:
    """Join a consumer group and yield the member.

    A member that comes back under the same `instance` within `session_s` gets its partitions at once.
    """
    client = await _consumer(
        cluster,
        group_id=group,
        group_instance_id=instance,
        session_timeout_ms=round(1000 * session_s),
        heartbeat_interval_ms=round(1000 * _HEARTBEAT_S),
        rebalance_timeout_ms=round(3000 * PATIENCE_S),
    )
    lease = Lease(session_s)
    member = Member(cluster, client, topic, lease)

    class Listener(ConsumerRebalanceListener):  # type: ignore[misc]
        async def on_partitions_revoked(self, revoked: Any) -> None:
            member.assigned = None
            await before_rebalance()

        def on_partitions_assigned(self, assigned: Any) -> None:
            for topic_partition in assigned:
                client.pause(topic_partition)
                client.seek(topic_partition, 0)
            lease.renew(lease.clocks())
            member.assigned = sorted(topic_partition.partition for topic_partition in assigned)

    async def leave() -> None:
        member.assigned = None
        # A static member does not leave its group, so the others would wait out its session.
        if client._coordinator:
            client._coordinator._group_instance_id = None
        await client.stop()

    async with cluster.started(client, leave):
        _renew_with_heartbeats(client._coordinator, lease)
        client.subscribe([topic], listener=Listener())
        yield member


def _renew_with_heartbeats(coordinator: Any, lease: Lease) -> None:
    """Have each heartbeat that is answered renew the lease. aiokafka has no public word of them."""
    send_heartbeat = coordinator._do_heartbeat

    async def heartbeat() -> bool:
        asked_at = lease.clocks()
        is_member = bool(await send_heartbeat())
        if is_member:
            lease.renew(asked_at)
        return is_member

    coordinator._do_heartbeat = heartbeat


async def newest_values(
    cluster: Cluster, topic: str, keys: Collection[str], partitions: int
) -> dict[str, bytes]:
    """Return the newest value of each of `keys` that a compacted topic holds.

    Each key's own partition is read backwards, in stretches that double, until that value is found.
    """
    client = await _consumer(cluster)
    found: dict[str, bytes] = {}
    async with cluster.started(client, client.stop):
        for number in sorted({home_partition(key, partitions) for key in keys}):
            missing = {key for key in keys if home_partition(key, partitions) == number}
            partition = TopicPartition(topic, number)
            client.assign([partition])
            first = (await cluster.ask(client.beginning_offsets([partition])))[partition]
            end = (await cluster.ask(client.end_offsets([partition])))[partition]
            length = 1
            while missing and end > first:
                start = max(end - length, first)
                newest = await _newest_between(cluster, client, partition, start, end, missing)
                found |= newest
                missing -= newest.keys()
                end, length = start, 2 * length
    return found


async def _newest_between(
    cluster: Cluster, client: Any, partition: Any, start: int, end: int, keys: Collection[str]
) -> dict[str, bytes]:
    """Return the newest values of these keys from `start` up to, and not including, `end`."""
    client.seek(partition, start)
    found = {}
    while await cluster.ask(client.position(partition)) < end:
        record = _record(await cluster.ask(client.getone(partition)))
        if record.key in keys and record.offset < end:
            found[str(record.key)] = record.message.payload
    return found


async def _consumer(cluster: Cluster, **options: Any) -> Any:
    # With its default offset reset, a consumer would skip lost records without a word.
    return AIOKafkaConsumer(
        **await cluster.options(),
        enable_auto_commit=False,
        auto_offset_reset="none",
        isolation_level="read_committed",
        fetch_max_wait_ms=_POLL_MS,
        **options,
    )


def _record(record: Any) -> KafkaRecord:
    attributes = {
        name[3:].lower(): header_text(value or b"")
        for name, value in record.headers
        if name.lower().startswith("ce_")
    }
    time_s = record.timestamp / 1000 if (record.timestamp or 0) > 0 else time.time()
    key = record.key.decode(errors="replace") if record.key else None
    return KafkaRecord(record.offset, time_s, key, Message(record.value or b"", attributes), record.headers)
