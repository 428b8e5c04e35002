"""MQTT at QoS 1: a connection that acknowledges a message only once it has been dealt with."""

import asyncio
import math
import socket
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, NamedTuple, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gridrisk_adapters.common.messages import (
    MOST_BYTES_IN_HAND,
    MOST_IN_HAND,
    BrokerError,
    Credentials,
    Message,
    MqttAddress,
    Undeliverable,
)

MOST_WAITING = 20_000
MOST_WAITING_BYTES = 64 * 2**20
_TIMEOUT_S = 5
_LONGEST_WAIT_S = 120
_KEEPALIVE_S = 15
_MAX_IN_FLIGHT = 500
_REVIEW_S = 0.5
_SESSION_NEVER_EXPIRES = 0xFFFFFFFF
_CONTENT_TYPE = "application/cloudevents+json; charset=utf-8"
# The fixed header, the lengths and the identifier of a PUBLISH packet take at most this many bytes.
_FRAMING_BYTES = 13
_FAILURES_TO_GIVE_UP = 3
_GIVE_UP_S = 60.0

_Answer = TypeVar("_Answer")


class MessageBatch(NamedTuple):
    """The messages that were waiting, in order."""

    messages: list[Message]
    retained: list[Message]
    """Those that the broker had stored, and repeats for each subscription. They are not in `messages`."""
    dropped: int
    """How many at QoS 0 found no room since the last batch. The broker does not send those again."""


class _Received(NamedTuple):
    """A message that waits to be dealt with, and what its acknowledgement needs."""

    message: Message
    packet_id: int
    qos: int
    is_retained: bool
    arrived_s: float


class SizeLimit:
    """The size of packet that a broker does not take, learnt over several connections.

    An MQTT 3.1.1 broker cannot state its limit. It just closes the connection.
    """

    def __init__(self) -> None:
        self._failures: list[int] = []
        """The sizes of the packets that were never answered, since one as large last was."""
        self._tried_s = -math.inf

    def is_exceeded_by(self, size: int) -> bool:
        """Return whether packets of this size have lately ended several connections in a row."""
        failures = sum(failed <= size for failed in self._failures)
        is_recent = asyncio.get_running_loop().time() < self._tried_s + _GIVE_UP_S
        return failures >= _FAILURES_TO_GIVE_UP and is_recent

    def record_failure(self, size: int) -> None:
        """Record that a packet was sent and never answered."""
        self._failures = sorted([*self._failures, size])[:_FAILURES_TO_GIVE_UP]
        self._tried_s = asyncio.get_running_loop().time()

    def record_success(self, size: int) -> None:
        """Record that the broker took a packet."""
        self._failures = [failed for failed in self._failures if failed > size]


class MqttConnection:
    """A connection to an MQTT broker, as `connect` yields it."""

    def __init__(self, client: aiomqtt.Client, properties: Properties | None, size_limit: SizeLimit) -> None:
        self._client = client
        self._properties = properties
        self._size_limit = size_limit
        self._stated_limit_bytes = math.inf
        self._refusal: str | None = None
        self._timeouts: dict[asyncio.Timeout, float] = {}
        """For each request that has no answer yet, the latest time to which its timeout may be put off."""
        self._waiting: deque[_Received] = deque()
        self._in_hand: deque[tuple[asyncio.Task[None], list[_Received]]] = deque()
        """The batches that have been handed on and are not acknowledged yet."""
        self._in_hand_count = 0
        self._in_hand_bytes = 0
        self._arrival: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting_bytes = 0
        """It counts those in hand too."""
        self._dropped = 0
        self._has_overflowed = False
        # aiomqtt hides the broker's limits and reason codes, acknowledges early, and queues without a bound.
        self._paho = client._client
        self._paho.manual_ack_set(True)
        self._paho.on_connect = self._on_connect
        self._paho.on_publish = self._on_publish
        self._paho.on_message = self._on_message

    @property
    def backlog_s(self) -> float | None:
        """How long the oldest message has waited, or None if none does. It is infinite after an overflow."""
        if self._has_overflowed:
            return math.inf
        oldest = next((taken for _, taken in self._in_hand if taken), self._waiting)
        return asyncio.get_running_loop().time() - oldest[0].arrived_s if oldest else None

    async def subscribe(self, name: str) -> None:
        """Subscribe to a topic, and raise `BrokerError` unless QoS 1 is granted."""
        (granted,) = await self._answer_to(self._client.subscribe(name, qos=1, timeout=math.inf))
        if granted != 1:
            raise BrokerError(f"the broker did not grant a subscription to {name} at QoS 1")

    async def publish(self, name: str, text: str, *, retain: bool = False) -> None:
        """Publish to a topic and wait for the broker's answer. Raise `Undeliverable` if that is a refusal."""
        payload = text.encode()
        size = len(payload) + len(name.encode()) + len(_CONTENT_TYPE) + _FRAMING_BYTES
        if size > self._stated_limit_bytes or self._size_limit.is_exceeded_by(size):
            raise Undeliverable(f"a message to {name} is over the broker's packet limit, at {size:,} bytes")
        try:
            await self._answer_to(
                self._client.publish(
                    name, payload, qos=1, retain=retain, properties=self._properties, timeout=math.inf
                )
            )
        except (aiomqtt.MqttError, asyncio.CancelledError):
            if not self._paho.is_connected():
                self._size_limit.record_failure(size)
            raise
        self._size_limit.record_success(size)
        if refusal := self._refusal:
            self._refusal = None
            raise Undeliverable(f"the broker refused a message to {name}: {refusal}")

    async def consume(
        self, handle: Callable[[MessageBatch], Coroutine[object, object, None]], review: Callable[[], None]
    ) -> None:
        """Pass the messages to `handle` in batches and in order, for as long as the connection lasts.

        It is called without waiting for the batches before. They are acknowledged in order, once it returns.
        If it raises, the broker sends those messages again. So it does with those that found no room, for
        which this raises `BrokerError`. `review` is called whenever `backlog_s` may have changed.
        """
        try:
            while True:
                self._acknowledge_finished()
                while (self._waiting or self._dropped) and self._has_room_in_hand():
                    self._hand_on(handle)
                review()
                if self._has_overflowed and not self._in_hand:
                    raise BrokerError(
                        "more messages came than can wait here; the broker will repeat the rest"
                    )
                await self._until_any_news()
        finally:
            for task, _ in self._in_hand:
                task.cancel()

    def discard_waiting(self) -> None:
        """Free the messages of a connection that has ended. The broker will send those at QoS 1 again."""
        self._waiting.clear()
        self._in_hand.clear()

    def _has_room_in_hand(self) -> bool:
        return self._in_hand_count < MOST_IN_HAND and self._in_hand_bytes < MOST_BYTES_IN_HAND

    def _hand_on(self, handle: Callable[[MessageBatch], Coroutine[object, object, None]]) -> None:
        taken: list[_Received] = []
        while self._waiting and len(taken) < _MAX_IN_FLIGHT and self._has_room_in_hand():
            taken.append(self._waiting.popleft())
            self._in_hand_count += 1
            self._in_hand_bytes += len(taken[-1].message.payload)
        dropped, self._dropped = self._dropped, 0
        fresh = [each.message for each in taken if not each.is_retained]
        batch = MessageBatch(fresh, [each.message for each in taken if each.is_retained], dropped)
        self._in_hand.append((asyncio.create_task(handle(batch)), taken))

    def _acknowledge_finished(self) -> None:
        while self._in_hand and self._in_hand[0][0].done():
            task, taken = self._in_hand.popleft()
            task.result()
            for each in taken:
                self._in_hand_count -= 1
                self._in_hand_bytes -= len(each.message.payload)
                self._waiting_bytes -= len(each.message.payload)
                self._paho.ack(each.packet_id, each.qos)

    async def _until_any_news(self) -> None:
        disconnected = self._client._disconnected
        self._arrival = asyncio.get_running_loop().create_future()
        oldest = [self._in_hand[0][0]] if self._in_hand else []
        await asyncio.wait(
            [self._arrival, disconnected, *oldest], timeout=_REVIEW_S, return_when=asyncio.FIRST_COMPLETED
        )
        if disconnected.done():
            raise aiomqtt.MqttError("the connection was lost")

    async def _answer_to(self, request: Awaitable[_Answer]) -> _Answer:
        """Return the broker's answer. Each message that comes meanwhile gives the broker more time.

        Mosquitto sends its whole backlog at once, whatever limit it was given, and answers behind that.
        """
        latest_s = asyncio.get_running_loop().time() + _LONGEST_WAIT_S
        try:
            async with asyncio.timeout(_TIMEOUT_S) as timeout:
                self._timeouts[timeout] = latest_s
                try:
                    return await request
                finally:
                    del self._timeouts[timeout]
        except TimeoutError:
            raise aiomqtt.MqttError("it did not answer in time") from None

    def _on_connect(self, *arguments: Any) -> None:
        properties = arguments[4]
        self._stated_limit_bytes = getattr(properties, "MaximumPacketSize", math.inf)
        self._client._on_connect(*arguments)

    def _on_publish(self, *arguments: Any) -> None:
        reason_code = arguments[3]
        if reason_code.is_failure:
            self._refusal = str(reason_code)
        self._client._on_publish(*arguments)

    def _on_message(self, *arguments: Any) -> None:
        packet = arguments[2]
        now_s = asyncio.get_running_loop().time()
        for timeout, latest_s in self._timeouts.items():
            if not timeout.expired():
                timeout.reschedule(min(now_s + _TIMEOUT_S, latest_s))

        count = len(self._waiting) + self._in_hand_count
        is_full = count >= MOST_WAITING or self._waiting_bytes >= MOST_WAITING_BYTES
        # Once one is left for the next connection, all after it are, so that they stay in order.
        if not is_full and not self._has_overflowed:
            # The packet itself is not kept, because its properties take several kilobytes.
            message = Message(packet.payload, dict(getattr(packet.properties, "UserProperty", ())))
            self._waiting.append(_Received(message, packet.mid, packet.qos, bool(packet.retain), now_s))
            self._waiting_bytes += len(message.payload)
        elif packet.qos:
            self._has_overflowed = True
        else:
            self._dropped += 1
        if not self._arrival.done():
            self._arrival.set_result(None)


def _with_content_type(packet_type: int) -> Properties:
    """Return the properties that CloudEvents' binding requires of a structured event."""
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    properties.ContentType = _CONTENT_TYPE
    return properties


@asynccontextmanager
async def connect(
    address: MqttAddress,
    credentials: Credentials,
    version: str,
    session: str | None = None,
    will: tuple[str, str] | None = None,
    size_limit: SizeLimit | None = None,
) -> AsyncIterator[MqttConnection]:
    """Yield a connection. A failure of it, now or within the block, is raised as `BrokerError`.

    With a `session` name the broker queues messages while the client is away. `will` is the topic and
    the text that the broker publishes if the client vanishes. `size_limit` is that of earlier connections.
    """
    options: dict[str, Any] = {"clean_session": session is None}
    publish_properties = None
    will_properties = None
    if version == "5":
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = _SESSION_NEVER_EXPIRES if session else 0
        properties.ReceiveMaximum = _MAX_IN_FLIGHT
        options = {
            "protocol": aiomqtt.ProtocolVersion.V5,
            "clean_start": not session,
            "properties": properties,
        }
        publish_properties = _with_content_type(PacketTypes.PUBLISH)
        will_properties = _with_content_type(PacketTypes.WILLMESSAGE)
    client = aiomqtt.Client(
        address.host,
        address.port,
        username=credentials.username,
        password=credentials.password,
        tls_context=credentials.tls,
        identifier=session,
        will=aiomqtt.Will(*will, qos=1, retain=True, properties=will_properties) if will else None,
        timeout=_TIMEOUT_S,
        keepalive=_KEEPALIVE_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **options,
    )
    # The broker may send what it has queued at once, so the callbacks must be in place before connecting.
    connection = MqttConnection(client, publish_properties, size_limit or SizeLimit())
    try:
        async with client:
            yield connection
    except (aiomqtt.MqttError, OSError) as error:
        # A failure to disconnect must not replace the cancellation, or the caller would connect again.
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError from error
        raise BrokerError(f"the MQTT broker at {address}: {error}") from error
    finally:
        connection.discard_waiting()
        # asyncio would log the cause of a disconnection, with a traceback, if nobody had asked for it.
        if client._disconnected.done() and not client._disconnected.cancelled():
            client._disconnected.exception()
