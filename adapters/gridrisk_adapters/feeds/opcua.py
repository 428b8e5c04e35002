"""Readings from an OPC UA server. This client subscribes and reads, and never writes or calls a method."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.subscription import DataChangeEvent, OverflowPolicy, Subscription
from asyncua.crypto import security_policies
from asyncua.ua.uaerrors import UaError
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from gridrisk_adapters.common.messages import BrokerError
from gridrisk_adapters.common.text import read_bytes
from gridrisk_adapters.feeds.readings import TagReading
from gridrisk_engine.errors import InputError

_TIMEOUT_S = 10
_PROBE_S = 5.0
_SESSION_TIMEOUT_MS = 30_000
_PUBLISHING_MS = 250
_VALUES_QUEUED_PER_NODE = 16
_NODES_PER_REQUEST = 500
_MOST_WAITING = 200_000
_MOST_IN_BATCH = 10_000
_PEM_MARK = b"-----BEGIN"
# From the strongest. The policies that the standard has withdrawn are left out.
_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)


class Certificates(NamedTuple):
    """Our certificate and key, and the one certificate that the server must hold, all as DER."""

    own: bytes
    key: bytes
    server: bytes
    application_uri: str
    """The URI in our certificate. A server refuses a client that calls itself anything else."""


@dataclass(frozen=True)
class Server:
    """The address of an OPC UA server, and how to log in."""

    url: str
    username: str | None
    password: str | None = field(repr=False)
    certificates: Certificates | None = field(repr=False)


def read_certificates(cert_file: Path, key_file: Path, server_cert_file: Path) -> Certificates:
    """Read the files of the `opcua` section, each of which is PEM or DER."""
    own = _certificate(cert_file, "opcua.cert_file")
    server = _certificate(server_cert_file, "opcua.server_cert_file")
    content = read_bytes(key_file, 1)
    load = serialization.load_pem_private_key if _PEM_MARK in content else serialization.load_der_private_key
    try:
        key = load(content, None)
    except (TypeError, ValueError, UnsupportedAlgorithm) as error:
        raise InputError(f"opcua.key_file: {key_file}: holds no unencrypted private key") from error
    if key.public_key() != own.public_key():
        raise InputError(f"opcua.key_file: {key_file}: is not the key of {cert_file}")
    uris = [
        uri
        for extension in own.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier)
    ]
    if not uris:
        raise InputError(f"opcua.cert_file: {cert_file}: OPC UA needs a URI as its subjectAltName")
    der = serialization.Encoding.DER
    key_der = key.private_bytes(der, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Certificates(own.public_bytes(der), key_der, server.public_bytes(der), uris[0])


def _certificate(path: Path, place: str) -> x509.Certificate:
    content = read_bytes(path, 1)
    load = x509.load_pem_x509_certificate if _PEM_MARK in content else x509.load_der_x509_certificate
    try:
        return load(content)
    except ValueError as error:
        raise InputError(f"{place}: {path}: holds no certificate") from error


def is_node_id(tag: str) -> bool:
    """Return whether a tag is meant as a node's ID, such as `ns=2;s=North.P` or `nsu=urn:ems;i=7`."""
    return tag.startswith(("ns=", "nsu="))


class Session:
    """A session with one subscription, as `connect` yields it."""

    def __init__(self, client: Client, subscription: Subscription, lost: asyncio.Event) -> None:
        self._client = client
        self._subscription = subscription
        self._lost = lost
        self._tags: dict[ua.NodeId, list[str]] = {}

    async def subscribe(self, tags: Iterable[str]) -> dict[str, str]:
        """Subscribe to the nodes that these tags name. Return the cause for each tag that was refused."""
        namespaces = await self._client.get_namespace_array()
        refused = {}
        new = []
        for tag in tags:
            try:
                node_id = _node_id(tag, namespaces)
            except ValueError as error:
                refused[tag] = str(error)
                continue
            if node_id not in self._tags:
                new.append(node_id)
            self._tags.setdefault(node_id, []).append(tag)
        for start in range(0, len(new), _NODES_PER_REQUEST):
            node_ids = new[start : start + _NODES_PER_REQUEST]
            nodes = [self._client.get_node(node_id) for node_id in node_ids]
            answers = await self._subscription.subscribe_data_change(nodes, queuesize=_VALUES_QUEUED_PER_NODE)
            for node_id, answer in zip(node_ids, answers, strict=True):
                if isinstance(answer, ua.StatusCode):
                    refused |= dict.fromkeys(self._tags.pop(node_id), answer.name)
        return refused

    async def next_readings(self) -> list[TagReading]:
        """Wait for values, and return all that have come. The first are every node's present value."""
        events = [await anext(self._subscription)]
        # asyncua has no public way to take what is waiting without a timer for each value.
        waiting: Any = self._subscription._event_queue
        while not waiting.empty() and len(events) < _MOST_IN_BATCH:
            events.append(waiting.get_nowait())
        readings = []
        for event in events:
            if isinstance(event, DataChangeEvent):
                readings += [_reading(tag, event) for tag in self._tags.get(event.node.nodeid, ())]
            else:
                self._lost.set()
        return readings

    async def until_lost(self) -> None:
        """Raise `BrokerError` once the connection or the subscription has ended."""
        await self._lost.wait()
        raise BrokerError("the OPC UA connection was lost")


def _node_id(tag: str, namespaces: list[str]) -> ua.NodeId:
    """Return a tag's node. A namespace's URI holds across a server's restarts, and its index may not."""
    if tag.startswith("nsu="):
        uri, _, identifier = tag.removeprefix("nsu=").partition(";")
        if uri not in namespaces:
            raise ValueError("the server has no such namespace")
        tag = f"ns={namespaces.index(uri)};{identifier}"
    try:
        return ua.NodeId.from_string(tag)
    except UaError as error:
        raise ValueError("it is not a node's ID") from error


def _reading(tag: str, event: DataChangeEvent) -> TagReading:
    report = event.data.monitored_item.Value
    moment = report.SourceTimestamp or report.ServerTimestamp
    status = report.StatusCode or ua.StatusCode()
    quality = "bad" if status.is_bad() else "uncertain" if status.is_uncertain() else "good"
    # The name of a code that the library does not know might not begin with its severity.
    if status.is_uncertain():
        quality += f" ({status.name})"
    value = event.value
    if not isinstance(value, bool | int | float | None):
        value = str(value)
    # A server that has no time for a value sends the year 1601.
    time_s = moment.timestamp() if moment and moment.timestamp() > 0 else None
    return TagReading(tag, value, time_s, quality)


@asynccontextmanager
async def connect(server: Server) -> AsyncIterator[Session]:
    """Yield a session. A failure of it, now or within the block, is raised as `BrokerError`."""
    lost = asyncio.Event()

    async def notice_loss(_cause: Exception) -> None:
        lost.set()

    client = Client(server.url, _TIMEOUT_S, _PROBE_S)
    client.name = "gridrisk"
    client.description = "gridrisk"
    client.application_uri = server.certificates.application_uri if server.certificates else "urn:gridrisk"
    client.session_timeout = _SESSION_TIMEOUT_MS
    client.connection_lost_callback = notice_loss
    if server.username and server.password:
        client.set_user(server.username)
        client.set_password(server.password)
    try:
        if server.certificates:
            await _secure(client, server.certificates)
        async with client:
            # If values overflow, a new session begins with the present ones, and so none stays wrong.
            subscription = await client.create_subscription(
                _PUBLISHING_MS, queue_maxsize=_MOST_WAITING, overflow=OverflowPolicy.DISCONNECT
            )
            yield Session(client, subscription, lost)
    except (UaError, OSError, InvalidSignature, ValueError) as error:
        cause = "it does not answer" if isinstance(error, TimeoutError) else str(error) or repr(error)
        raise BrokerError(f"the OPC UA server at {server.url}: {cause}") from error
    finally:
        client.disconnect_socket()


async def _secure(client: Client, certificates: Certificates) -> None:
    """Choose the strongest policy with which the server signs and encrypts under the expected certificate."""
    mode = ua.MessageSecurityMode.SignAndEncrypt
    endpoints = [
        each for each in await client.connect_and_get_server_endpoints() if each.SecurityMode == mode
    ]
    # A certificate may be followed by its chain.
    trusted = [each for each in endpoints if (each.ServerCertificate or b"").startswith(certificates.server)]
    if endpoints and not trusted:
        raise UaError("its certificate is not the one in opcua.server_cert_file")
    for policy in _POLICIES:
        if any(each.SecurityPolicyUri == policy.URI for each in trusted):
            await client.set_security(
                policy, certificates.own, certificates.key, None, certificates.server, mode
            )
            return
    raise UaError("it offers no endpoint that signs and encrypts with SHA-256")
