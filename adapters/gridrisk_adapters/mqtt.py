"""MQTT at QoS 1: a connection that acknowledges a message only once it has been dealt with."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import quote, unquote, urlsplit

import aiomqtt

from gridrisk_engine.errors import GridriskError

_TIMEOUT_S = 5
_KEEPALIVE_S = 15


class BrokerError(GridriskError):
    """The broker cannot be reached just now, or turned us away."""


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None
    password: str | None = field(repr=False)

    @classmethod
    def at(cls, url: str) -> Self:
        """Raises a `ValueError` that does not repeat the URL, since that may hold a password."""
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port or 1883
        except ValueError:
            host = None
        if not host or parts.scheme != "mqtt" or parts.path.strip("/") or parts.query or parts.fragment:
            raise ValueError("should be like mqtt://host:1883 or mqtt://user:password@host, percent-encoded")
        return cls(host, port, *(part and unquote(part) for part in (parts.username, parts.password)))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def topic(pattern: str, grid: str) -> str:
    """Percent-encoding keeps a `/`, `+` or `#` in a grid's name from being read as syntax."""
    return pattern.replace("{grid}", quote(grid, safe=""))


class Connection:
    def __init__(self, client: aiomqtt.Client) -> None:
        self._client = client

    async def subscribe(self, name: str) -> None:
        (granted,) = await self._client.subscribe(name, qos=1)
        if granted != 1:
            raise BrokerError(f"the broker did not grant a subscription to {name} at QoS 1")

    async def publish(self, name: str, text: str, *, retain: bool = False) -> None:
        await self._client.publish(name, text, qos=1, retain=retain)

    async def consume(self, handle: Callable[[bytes], Awaitable[None]]) -> None:
        """For ever. If `handle` raises, the broker keeps the message and sends it again next time."""
        async for message in self._client.messages:
            await handle(message.payload)
            self._client._client.ack(message.mid, message.qos)


@asynccontextmanager
async def connect(
    broker: Broker, session: str | None = None, will: tuple[str, str] | None = None
) -> AsyncIterator[Connection]:
    """With a `session` name the broker queues messages while we are away. `will` is a topic and a text."""
    client = aiomqtt.Client(
        broker.host,
        broker.port,
        username=broker.username,
        password=broker.password,
        identifier=session,
        clean_session=session is None,
        will=aiomqtt.Will(*will, qos=1, retain=True) if will else None,
        timeout=_TIMEOUT_S,
        keepalive=_KEEPALIVE_S,
    )
    # aiomqtt has no public way to hold an acknowledgement back.
    client._client.manual_ack_set(True)
    try:
        async with client:
            yield Connection(client)
    except aiomqtt.MqttError as error:
        raise BrokerError(f"the MQTT broker at {broker}: {error}") from error
