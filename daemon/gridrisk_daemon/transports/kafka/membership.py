"""The daemon's membership of its Kafka group. A grid is served by whoever has its key's partition.

`run` is one task, which polls for records. When the group rebalances, the client calls `_hand_over` from a
task of its own, so a lock keeps that from cutting into a batch of records.
"""

import asyncio
from contextlib import suppress

import structlog

from gridrisk_adapters.brokers.kafka.cluster import producing
from gridrisk_adapters.brokers.kafka.reading import joining
from gridrisk_adapters.brokers.kafka.topics import TopicFault, Use, prepare_topics
from gridrisk_adapters.common.messages import BrokerError
from gridrisk_adapters.storage.database import StoreError
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.transports.kafka import NAME
from gridrisk_daemon.transports.kafka.connection import KafkaConnection, cluster_of
from gridrisk_daemon.transports.kafka.partitions import PartitionOwner
from gridrisk_daemon.transports.protocol import ServedGrids
from gridrisk_daemon.transports.tasks import BackOff
from gridrisk_shared.config.transports import Kafka

_CHECK_S = 2.0
_HANDOVER_S = 5.0
# A group waits a whole session for a member that has died. After this many, we serve what we have.
_SESSIONS_TO_JOIN = 3


class GroupMembership:
    """The task that joins the group, and gives each assignment of partitions to a `PartitionOwner`."""

    def __init__(self, grids: ServedGrids, config: Kafka) -> None:
        self._grids = grids
        self._config = config
        self._cluster = cluster_of(config, config.bootstrap_servers)
        self._log = structlog.get_logger().bind(broker=", ".join(config.bootstrap_servers))
        self._owner: PartitionOwner | None = None
        self._findings: list[TopicFault] = []
        self._was_assigned = False
        """Whether the present connection has worked, as far as reading its partitions."""
        self._lock = asyncio.Lock()
        self._back_off = BackOff()
        for service in grids.services.values():
            service.set_connected(NAME, False)

    async def run(self) -> None:
        """Connect again and again, until the daemon stops."""
        while not self._grids.is_stopping():
            self._was_assigned = False
            try:
                await self._run_connection()
            except (BrokerError, StoreError) as error:
                self._log.warning("kafka disconnected", cause=str(error))
                for service in self._grids.services.values():
                    service.set_connected(NAME, False)
                    # Without Kafka the other transports go on, with results that say what they lack. But a
                    # pause also ends a connection, and the grids may have moved, so the group is asked first.
                    if service.health.role == "rebuilding" and not self._was_assigned:
                        service.health.set_role("serving")
                if not self._grids.is_stopping():
                    await self._back_off.pause()

    async def _run_connection(self) -> None:
        config = self._config
        cluster = self._cluster
        await self._prepare_topics()
        member_name = f"gridrisk-{self._grids.journal_id}"
        membership = joining(
            cluster,
            config.events_topic,
            config.group_id,
            member_name,
            config.session_timeout_s,
            self._hand_over,
        )
        async with producing(cluster) as producer, membership as member:
            try:
                await self._poll(KafkaConnection(config, cluster, member, producer))
                await self._hand_over()
            finally:
                await self._release_partitions()

    async def _prepare_topics(self) -> None:
        """Create what is missing, and log new findings. A topic that loses events degrades the results."""
        config = self._config
        uses: dict[str, Use] = dict.fromkeys(config.topics.values(), "results")
        uses[config.events_topic] = "events"
        uses[config.snapshots_topic] = "snapshots"
        findings = await prepare_topics(self._cluster, uses, config.partitions, config.replication_factor)
        for finding in findings:
            if finding not in self._findings:
                self._log.warning("topic not fit", topic=finding.topic, cause=finding.cause)
        self._findings = findings
        losing = next((each for each in findings if each.loses_events), None)
        for service in self._grids.services.values():
            if losing:
                service.health.degrade("topics", f"the topic {losing.topic} is not fit: {losing.cause}")
            else:
                service.health.recover("topics")

    async def _poll(self, connection: KafkaConnection) -> None:
        member = connection.member
        checked_s = now_s()
        assigned_s = now_s()
        while not self._grids.is_stopping():
            if now_s() > checked_s + _CHECK_S:
                await member.check()
                checked_s = now_s()
            if (assigned := member.assigned) is None:
                if now_s() > assigned_s + _SESSIONS_TO_JOIN * self._config.session_timeout_s:
                    raise BrokerError("the group gave no assignment in time")
                # It is only through a poll that aiokafka reports a failure to join.
                await member.poll()
                continue
            assigned_s = now_s()
            if self._owner is None:
                async with self._lock:
                    self._owner = PartitionOwner(self._grids, connection, assigned)
                    await self._owner.begin()
                self._log.info("kafka connected", partitions=assigned, grids=self._owner.owned_grids)
            batches = await member.poll()
            async with self._lock:
                if self._owner and member.assigned is assigned:
                    await self._owner.advance(batches)
                    self._was_assigned = True
                    self._back_off.reset()

    async def _hand_over(self) -> None:
        """Leave snapshots for the next owner. It can rebuild from the events alone, so this may fail."""
        async with self._lock:
            if self._owner:
                with suppress(BrokerError, StoreError, TimeoutError):
                    async with asyncio.timeout(_HANDOVER_S):
                        await self._owner.hand_over()
            await self._release_partitions()

    async def _release_partitions(self) -> None:
        owner, self._owner = self._owner, None
        if owner:
            await owner.release()
