"""What the transports have in common."""

import ssl
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self
from urllib.parse import quote, unquote, urlsplit

from gridrisk_engine.errors import GridriskError

Send = Callable[[str, str], Awaitable[None]]
"""Sends one event, given the grid's name and the event's JSON text."""

MOST_IN_HAND = 5000
MOST_BYTES_IN_HAND = 8 * 2**20
"""A broker's messages are handed on before earlier ones are stored, so that a switching can overtake
measurements. Beyond this many, and this many bytes, they wait their turn."""

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


class BrokerError(GridriskError):
    """The broker cannot be reached just now, or has refused the connection."""


class Undeliverable(GridriskError):
    """The broker will not take this message, however often it is sent."""


class Message(NamedTuple):
    """The bytes of one message, as any transport received them."""

    payload: bytes
    attributes: Mapping[str, str] = {}
    """The event's attributes, where they came beside the payload: CloudEvents' binary mode."""


@dataclass(frozen=True)
class Credentials:
    """How a client proves its identity to a broker, and checks the broker's."""

    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class MqttAddress:
    """The parts of an MQTT URL. Its text shows only the host and the port."""

    host: str
    port: int
    is_tls: bool
    username: str | None
    password: str | None = field(repr=False)

    @classmethod
    def at(cls, url: str) -> Self:
        """Parse a URL. The `ValueError` for a bad one does not repeat it, since it may hold a password."""
        try:
            parts = urlsplit(url)
            host = parts.hostname
            port = parts.port or _DEFAULT_PORTS.get(parts.scheme, 0)
        except ValueError:
            host = None
        if (
            not host
            or parts.scheme not in _DEFAULT_PORTS
            or parts.path.strip("/")
            or parts.query
            or parts.fragment
        ):
            raise ValueError("should be like mqtt://host:1883 or mqtts://user:password@host, percent-encoded")
        username = parts.username and unquote(parts.username)
        password = parts.password and unquote(parts.password)
        return cls(host, port, parts.scheme == "mqtts", username, password)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def header_text(value: bytes) -> str:
    """Return a header's value, which is UTF-8 or else, as older HTTP clients write it, Latin-1."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def mqtt_topic(pattern: str, grid: str) -> str:
    """Return the pattern with the grid's name in place of `{grid}`.

    The name is percent-encoded, so that a `/`, `+` or `#` in it is not read as topic syntax.
    """
    return pattern.replace("{grid}", quote(grid, safe=""))
