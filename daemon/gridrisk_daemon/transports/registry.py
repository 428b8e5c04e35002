"""The list of transports. Each loads its client library only when it is used, which speeds up a restart."""

from gridrisk_daemon.transports.feeds.folder import folder_feed
from gridrisk_daemon.transports.feeds.opcua import opcua_feed
from gridrisk_daemon.transports.feeds.points import point_map_feed
from gridrisk_daemon.transports.http.transport import http_transport
from gridrisk_daemon.transports.kafka.transport import kafka_transport
from gridrisk_daemon.transports.mqtt import mqtt_transport
from gridrisk_daemon.transports.protocol import Transport
from gridrisk_shared.config.schema import Config

# The point map is opened first, so that no transport takes a reading before the map is in place.
TRANSPORTS = point_map_feed, http_transport, mqtt_transport, kafka_transport, folder_feed, opcua_feed


def configured_transports(config: Config) -> list[Transport]:
    """Return the transports that the settings turn on. Bad settings raise `InputError`."""
    return [transport for configured in TRANSPORTS if (transport := configured(config))]
