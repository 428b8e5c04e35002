"""Connecting to a Kafka cluster, and writing to its topics."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from aiokafka import AIOKafkaClient, AIOKafkaProducer
from aiokafka.errors import (
    InvalidTimestampError,
    KafkaConnectionError,
    KafkaError,
    MessageSizeTooLargeError,
    OutOfOrderSequenceNumber,
    RecordListTooLargeError,
    TopicAuthorizationFailedError,
)
from aiokafka.partitioner import murmur2

from gridrisk_adapters.brokers.kafka.tokens import Tokens
from gridrisk_adapters.common.messages import BrokerError, Credentials, Undeliverable

PATIENCE_S = 10.0
MOST_BYTES = 9 * 2**20
STRUCTURED = (("content-type", b"application/cloudevents+json"),)
_CLOSE_TIMEOUT_S = 2.0
_REFUSALS = (
    MessageSizeTooLargeError,
    RecordListTooLargeError,
    InvalidTimestampError,
    TopicAuthorizationFailedError,
)
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Cluster:
    """The address of a Kafka cluster and how to log in. `mechanism` is that of SASL."""

    servers: tuple[str, ...]
    credentials: Credentials
    mechanism: str
    idempotent: bool
    tokens: Tokens | None = None
    """The source of access tokens, for OAUTHBEARER."""

    async def options(self) -> dict[str, Any]:
        """Return the keyword arguments that every aiokafka client takes, with a server that answers.

        aiokafka tries the servers in turn, and would wait 40 s for each that is silent.
        """
        if self.tokens:
            # aiokafka would hide why there is none.
            await self.ask(self.tokens.token())
        if len(self.servers) == 1:
            return self._options_for(self.servers[0])
        return self._options_for(await self.ask(self._first_to_answer()))

    async def _first_to_answer(self) -> str:
        attempts = [asyncio.create_task(self._bootstrap(server)) for server in self.servers]
        try:
            for attempt in asyncio.as_completed(attempts):
                with suppress(KafkaError, OSError):
                    return await attempt
            raise KafkaConnectionError("none of these servers lets us in")
        finally:
            for task in attempts:
                task.cancel()
            await asyncio.gather(*attempts, return_exceptions=True)

    async def _bootstrap(self, server: str) -> str:
        client = AIOKafkaClient(**self._options_for(server))
        try:
            await client.bootstrap()
        finally:
            await client.close()
        return server

    def _options_for(self, server: str) -> dict[str, Any]:
        tls = self.credentials.tls
        username = self.credentials.username
        return {
            "bootstrap_servers": server,
            "client_id": "gridrisk",
            "security_protocol": ("SASL_" if username else "") + ("SSL" if tls else "PLAINTEXT"),
            "ssl_context": tls,
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": username,
            "sasl_plain_password": self.credentials.password,
            "sasl_oauth_token_provider": self.tokens,
        }

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Raise an error of Kafka or of the network as a `BrokerError` that names the cluster."""
        try:
            yield
        except (KafkaError, OSError) as error:
            cause = "it does not answer" if isinstance(error, TimeoutError) else str(error)
            raise BrokerError(f"Kafka at {', '.join(self.servers)}: {cause}") from error

    async def ask(self, request: Awaitable[_Result]) -> _Result:
        """Await a request for at most `PATIENCE_S`, since aiokafka would wait on a dead broker for ever."""
        with self.explained():
            async with asyncio.timeout(PATIENCE_S):
                return await request

    @asynccontextmanager
    async def started(self, client: Any, stop: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
        """Start an aiokafka client for the block, and afterwards call `stop` and close its connections."""
        try:
            await self.ask(client.start())
            yield
        finally:
            with suppress(KafkaError, OSError):
                async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                    await stop()
            # A stop that timed out has left its connections open.
            await (getattr(client, "client", None) or client._client).close()


def home_partition(grid: str, partitions: int) -> int:
    """Return the partition in which Kafka's own producer puts records whose key is the grid's name."""
    return int((murmur2(grid.encode()) & 0x7FFFFFFF) % partitions)


class Producer:
    """A Kafka producer, as `producing` yields it.

    A record that the broker refuses has used up a sequence number, after which an idempotent client's next
    would be refused too. So the client is then replaced.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._client: Any = None
        self._connection = AsyncExitStack()
        self._replacing = asyncio.Lock()

    async def send(
        self, topic: str, key: str, value: bytes, headers: Any = STRUCTURED, time_s: float | None = None
    ) -> None:
        """Write a record, and return once every in-sync replica has it. `time_s` is its Unix time."""
        timestamp_ms = None if time_s is None else round(1000 * time_s)
        for is_last_attempt in False, True:
            client = await self._connected()
            try:
                await self._cluster.ask(
                    client.send_and_wait(topic, value, key.encode(), None, timestamp_ms, list(headers))
                )
                return
            except BrokerError as error:
                cause = error.__cause__
                if client is self._client and isinstance(cause, (*_REFUSALS, OutOfOrderSequenceNumber)):
                    self._client = None
                if isinstance(cause, _REFUSALS):
                    raise Undeliverable(f"{topic} refused {len(value):,} bytes: {cause}") from error
                if is_last_attempt or client is self._client:
                    raise

    async def partitions(self, topic: str) -> int:
        """Return the number of partitions of a topic."""
        return len(await self._cluster.ask((await self._connected()).partitions_for(topic)))

    async def aclose(self) -> None:
        """Close the connections."""
        await self._connection.aclose()

    async def _connected(self) -> Any:
        async with self._replacing:
            if self._client is None:
                await self.aclose()
                cluster = self._cluster
                client = AIOKafkaProducer(
                    **await cluster.options(),
                    acks="all",
                    enable_idempotence=cluster.idempotent,
                    max_request_size=MOST_BYTES,
                )
                await self._connection.enter_async_context(cluster.started(client, client.stop))
                self._client = client
            return self._client


@asynccontextmanager
async def producing(cluster: Cluster) -> AsyncIterator[Producer]:
    """Yield a producer, which connects when it is first used."""
    async with aclosing(Producer(cluster)) as producer:
        yield producer
