"""The list of transports. Each loads its client library only when it is used, which speeds up a restart."""

from gridrisk_daemon.transports.feeds.folder import FolderFeed
from gridrisk_daemon.transports.feeds.opcua import OpcUaFeed
from gridrisk_daemon.transports.feeds.points import PointMapFeed
from gridrisk_daemon.transports.http.transport import HttpTransport
from gridrisk_daemon.transports.kafka.transport import KafkaTransport
from gridrisk_daemon.transports.mqtt import MqttTransport
from gridrisk_daemon.transports.protocol import Transport
from gridrisk_shared.config.schema import Config

TRANSPORTS: list[type[Transport]] = [
    # It is opened first, so that no transport takes a reading before the map is in place.
    PointMapFeed,
    HttpTransport,
    MqttTransport,
    KafkaTransport,
    FolderFeed,
    OpcUaFeed,
]


def configured_transports(config: Config) -> list[Transport]:
    """Return the transports that the settings turn on."""
    candidates = [kind.from_config(config) for kind in TRANSPORTS]
    return [transport for transport in candidates if transport is not None]
