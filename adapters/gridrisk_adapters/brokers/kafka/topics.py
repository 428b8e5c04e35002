"""Creating the topics that are missing, and finding what is unfit about any."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import TopicAlreadyExistsError, for_code

from gridrisk_adapters.brokers.kafka.cluster import MOST_BYTES, Cluster
from gridrisk_adapters.common.messages import BrokerError

Use = Literal["events", "snapshots", "results"]

_USUAL_REPLICAS = 3
# Kafka never compacts the newest segment, and by default begins another only after a week or 1 GiB.
_COMPACTED = {"cleanup.policy": "compact", "segment.ms": "600000"}
_NOT_COMPACTED = {"cleanup.policy": "delete"}
_LONGEST_SEGMENT_MS = 3_600_000
_CHECKED = "cleanup.policy", "segment.ms", "max.message.bytes", "min.insync.replicas"


class TopicFault(NamedTuple):
    """What is unfit about a topic, or could not be checked."""

    topic: str
    cause: str
    loses_events: bool = False


async def prepare_topics(
    cluster: Cluster, topics: Mapping[str, Use], partitions: int, replicas: int | None = None
) -> list[TopicFault]:
    """Create the topics that do not exist, and return what is wrong with any. No topic is changed.

    Without `replicas` a new one has three, or as many as the cluster has brokers, up or down.
    """
    admin = AIOKafkaAdminClient(**await cluster.options())
    async with cluster.started(admin, admin.close):
        description = await cluster.ask(admin.describe_cluster())
        brokers_up = {broker["node_id"] for broker in description["brokers"]}
        # Asking for a topic by name would have some clusters create it with their defaults.
        holders = {
            topic["topic"]: [partition["replicas"] for partition in topic["partitions"]]
            for topic in await cluster.ask(admin.describe_topics())
        }
        brokers = brokers_up.union(*(each for by_partition in holders.values() for each in by_partition))
        replicas = replicas or min(len(brokers), _USUAL_REPLICAS)
        findings = []
        for name, use in sorted(topics.items()):
            if name in holders:
                own_replicas = min(map(len, holders[name]), default=replicas)
                findings += await _check(cluster, admin, name, use, own_replicas, replicas)
                continue
            refusal: str | None = "the cluster names no controller"
            if description["controller_id"] in brokers_up:
                refusal = await _create(cluster, admin, name, use, partitions, replicas)
            if refusal:
                findings.append(TopicFault(name, f"it is missing, and could not be created: {refusal}"))
        return findings


async def _create(
    cluster: Cluster, admin: Any, name: str, use: Use, partitions: int, replicas: int
) -> str | None:
    """Create a topic, and return the cause if that is refused. aiokafka does not raise it."""
    settings = {
        "max.message.bytes": str(MOST_BYTES),
        **(_COMPACTED if use == "snapshots" else _NOT_COMPACTED),
    }
    if replicas >= _USUAL_REPLICAS:
        settings["min.insync.replicas"] = "2"
    try:
        answer = await cluster.ask(
            admin.create_topics([NewTopic(name, partitions, replicas, None, settings)])
        )
    except BrokerError as error:
        return str(error)
    _, code, *message = answer.topic_errors[0]
    return None if code in (0, TopicAlreadyExistsError.errno) else _in_words(code, *message)


async def _check(
    cluster: Cluster, admin: Any, name: str, use: Use, replicas: int, wanted: int
) -> list[TopicFault]:
    findings = []
    if replicas == 1 < wanted:
        findings.append(TopicFault(name, "it has one replica, so the loss of one broker loses its records"))
    try:
        resource = ConfigResource(ConfigResourceType.TOPIC, name, dict.fromkeys(_CHECKED))
        (answer,) = await cluster.ask(admin.describe_configs([resource]))
        code, message, _, _, entries = answer.resources[0]
        if code:
            raise BrokerError(_in_words(code, message))
    except BrokerError as error:
        return [*findings, TopicFault(name, f"its settings could not be checked: {error}")]
    settings = {key: value for key, value, *_ in entries if value is not None}
    return [*findings, *_faults_of(name, use, settings, replicas)]


def _faults_of(name: str, use: Use, settings: Mapping[str, str], replicas: int) -> Iterator[TopicFault]:
    policy = settings.get("cleanup.policy", "")
    if use == "events" and "compact" in policy:
        cause = "it is compacted, which keeps only each grid's last event: set cleanup.policy=delete"
        yield TopicFault(name, cause, loses_events=True)
    if use == "snapshots" and "delete" in policy:
        yield TopicFault(name, "it drops the snapshot of a quiet grid with age: set cleanup.policy=compact")
    if use == "snapshots" and int(settings.get("segment.ms", 0)) > _LONGEST_SEGMENT_MS:
        yield TopicFault(name, f"it is hardly ever compacted: set segment.ms={_COMPACTED['segment.ms']}")
    if int(most_bytes := settings.get("max.message.bytes", MOST_BYTES)) < MOST_BYTES:
        yield TopicFault(
            name, f"it refuses a record over {most_bytes} bytes: set max.message.bytes={MOST_BYTES}"
        )
    if int(in_sync := settings.get("min.insync.replicas", 1)) > replicas:
        yield TopicFault(
            name, f"it has {replicas} replicas, and takes no record with min.insync.replicas={in_sync}"
        )


def _in_words(code: int, message: str | None = None) -> str:
    return message or str(for_code(code).__name__)
