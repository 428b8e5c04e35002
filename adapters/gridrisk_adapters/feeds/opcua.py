"""Readings from an OPC UA server. This client subscribes and reads, and never writes or calls a method."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from asyncua.ua.uaerrors import UaError
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from gridrisk_adapters.common.messages import BrokerError
from gridrisk_adapters.common.text import read_bytes
from gridrisk_adapters.feeds.opcua_session import Session
from gridrisk_engine.errors import InputError

_TIMEOUT_S = 10
_PROBE_S = 5.0
_SESSION_TIMEOUT_MS = 30_000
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


@asynccontextmanager
async def connect(server: Server) -> AsyncIterator[Session]:
    """Yield a session. A failure of it, now or within the block, is raised as `BrokerError`."""
    client = Client(server.url, _TIMEOUT_S, _PROBE_S)
    client.name = "gridrisk"
    client.description = "gridrisk"
    client.application_uri = server.certificates.application_uri if server.certificates else "urn:gridrisk"
    client.session_timeout = _SESSION_TIMEOUT_MS
    session = Session(client)
    if server.username and server.password:
        client.set_user(server.username)
        client.set_password(server.password)
    try:
        if server.certificates:
            await _secure(client, server.certificates)
        async with client:
            await session.read_limits()
            yield session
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
