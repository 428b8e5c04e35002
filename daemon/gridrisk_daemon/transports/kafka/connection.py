"""One connection to a Kafka cluster. The group's task and the grids' delivery tasks share its producer."""

from typing import NamedTuple

import structlog

from gridrisk_adapters.brokers.kafka.cluster import Cluster, Producer
from gridrisk_adapters.brokers.kafka.reading import Member
from gridrisk_adapters.brokers.kafka.tokens import Tokens
from gridrisk_adapters.common.messages import Undeliverable
from gridrisk_shared.config.transports import Kafka


def cluster_of(config: Kafka, servers: tuple[str, ...]) -> Cluster:
    """Return the cluster at these servers, with the configured credentials."""
    credentials = config.credentials()
    tokens = Tokens(config.token_url, credentials, config.token_scope) if config.token_url else None
    return Cluster(servers, credentials, config.sasl_mechanism, config.idempotent, tokens)


class KafkaConnection(NamedTuple):
    """The clients that last from joining the group until leaving it, and their settings."""

    config: Kafka
    cluster: Cluster
    member: Member
    producer: Producer


def log_refusal(grid: str, error: Undeliverable) -> None:
    """Log that the cluster will never take a record."""
    structlog.get_logger().error("publication refused", grid=grid, cause=str(error))
