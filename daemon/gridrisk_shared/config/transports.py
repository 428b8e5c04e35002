"""The sections of the transports. Keys and secrets are read only by the commands that use them."""

import ipaddress
import re
import ssl
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, SecretStr, model_validator

from gridrisk_adapters.brokers import tls
from gridrisk_adapters.common.messages import Credentials, MqttAddress
from gridrisk_adapters.common.text import read_text
from gridrisk_engine.errors import InputError
from gridrisk_engine.settings import Section, listed

_LEAST_TOKEN = 16
_SERVER = re.compile(r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?")
_OPCUA_URL = re.compile(r"opc\.tcp://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}(/[^\s@]*)?")


def is_loopback(host: str) -> bool:
    """Say whether a host name or address is this machine's own."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _mqtt_topic(pattern: str) -> str:
    if not pattern or not pattern.isprintable() or set(pattern) & set("+#"):
        raise ValueError("must be a topic name without wildcards")
    return pattern


def kafka_servers(given: Any) -> tuple[str, ...]:
    """Return the servers as host:port. An error does not repeat them, as one may hold a password."""
    parts = listed(given) if isinstance(given, str | list | tuple) else [given]
    servers = tuple(str(part).removeprefix("kafka://").rstrip("/") for part in parts)
    if not all(map(_SERVER.fullmatch, servers)):
        raise ValueError("should be like host:9092, or several with commas")
    return servers


def _opcua_url(url: Any) -> str | None:
    """Return the URL, or None for an empty one. An error does not repeat it, as it may hold a password."""
    if url and not _OPCUA_URL.fullmatch(str(url)):
        raise ValueError("should be like opc.tcp://host:4840, with the login in username and password")
    return str(url) if url else None


def _token_url(url: Any) -> str | None:
    """Return the URL, or None for an empty one. An error does not repeat it, as it may hold a password."""
    parts = urlsplit(str(url or ""))
    is_private = parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname or ""))
    if url and (not is_private or not parts.hostname or "@" in parts.netloc):
        raise ValueError(
            "should be like https://host/token, with the client's login in username and password"
        )
    return str(url) if url else None


# Anything is made text first, so that no complaint about its type can repeat it.
_Secret = Annotated[SecretStr | None, BeforeValidator(lambda value: str(value) if value else None)]
_MqttTopic = Annotated[str, AfterValidator(_mqtt_topic)]
_KafkaTopic = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]


class _Secured(Section):
    cert_file: Path | None = None
    key_file: Path | None = None

    @property
    def topics(self) -> dict[str, str]:
        return {name.removesuffix("_topic"): value for name, value in self if name.endswith("_topic")}

    def secret(self, key: str) -> str | None:
        """Return a secret from the key itself, or from the file that `KEY_file` names."""
        if path := getattr(self, f"{key}_file"):
            if text := read_text(path, 1).strip():
                return text
            raise InputError(f"{self._name}.{key}_file: {path}: is empty")
        value: SecretStr | None = getattr(self, key)
        return value.get_secret_value() if value else None

    @property
    def _name(self) -> str:
        return type(self).__name__.lower()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        values = dict(self)
        for key, value in values.items():
            if value and values.get(f"{key}_file"):
                raise ValueError(f"give {key} or {key}_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        return self


class _WithTls(_Secured):
    ca_file: Path | None = None

    def context(self, *, is_server: bool = False) -> ssl.SSLContext:
        return tls.context(self._name, self.ca_file, self.cert_file, self.key_file, is_server=is_server)


class Http(_WithTls):
    """Where the HTTP server listens, its certificates, and the tokens that guard it."""

    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: int = Field(default=8750, ge=0, le=65535)
    read_token: _Secret = None
    read_token_file: Path | None = None
    write_token: _Secret = None
    write_token_file: Path | None = None

    def token(self, right: str) -> str | None:
        """Return the `read` or the `write` token, or None if there is none."""
        token = self.secret(f"{right}_token")
        if token and not re.fullmatch(rf"[!-~]{{{_LEAST_TOKEN},}}", token):
            raise InputError(
                f"http.{right}_token: needs {_LEAST_TOKEN} or more ASCII characters, and no space"
            )
        return token

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        tokens = self.read_token, self.read_token_file, self.write_token, self.write_token_file
        if not is_loopback(self.host) and not any(tokens):
            raise ValueError("host must be a loopback address, unless there is a read_token or a write_token")
        return self


class _WithLogin(_Secured):
    username: str | None = None
    password: _Secret = None
    password_file: Path | None = None


class Mqtt(_WithTls, _WithLogin):
    """The MQTT broker and its topics. A `url` turns the transport on."""

    # An empty value lets an environment variable turn the transport off.
    url: Annotated[
        MqttAddress | None, PlainValidator(lambda url: MqttAddress.at(str(url)) if url else None)
    ] = None
    version: Annotated[Literal["5", "3.1.1"], BeforeValidator(str)] = "5"
    events_topic: _MqttTopic = "gridrisk/{grid}/events"
    risk_topic: _MqttTopic = "gridrisk/{grid}/risk"
    advice_topic: _MqttTopic = "gridrisk/{grid}/advice"
    security_topic: _MqttTopic = "gridrisk/{grid}/security"
    ahead_topic: _MqttTopic = "gridrisk/{grid}/ahead"
    status_topic: _MqttTopic = "gridrisk/{grid}/status"
    rejected_topic: _MqttTopic = "gridrisk/{grid}/rejected"

    def credentials(self, address: MqttAddress) -> Credentials:
        """Return the TLS context and the login. Those in the URL come first."""
        if (self.ca_file or self.cert_file) and not address.is_tls:
            raise InputError("mqtt: there are certificates, so the URL must begin with mqtts://")
        return Credentials(
            self.context() if address.is_tls else None,
            address.username or self.username,
            address.password or self.secret("password"),
        )


class Kafka(_WithTls, _WithLogin):
    """The Kafka cluster and its topics. `bootstrap_servers` turn the transport on."""

    bootstrap_servers: Annotated[tuple[str, ...], BeforeValidator(kafka_servers)] = ()
    group_id: Annotated[str, Field(min_length=1)] = "gridrisk"
    session_timeout_s: float = Field(default=10.0, ge=6, le=1800)
    """Kafka refuses a member with any other, unless its own limits have been changed."""
    partitions: int = Field(default=12, ge=1, le=10_000)
    replication_factor: int | None = Field(default=None, ge=1, le=100)
    idempotent: bool = True
    tls: bool = False
    sasl_mechanism: Annotated[
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"],
        BeforeValidator(lambda v: str(v).upper()),
    ] = "PLAIN"
    token_url: Annotated[str | None, BeforeValidator(_token_url)] = None
    token_scope: str | None = None
    events_topic: _KafkaTopic = "gridrisk.events"
    risk_topic: _KafkaTopic = "gridrisk.risk"
    advice_topic: _KafkaTopic = "gridrisk.advice"
    security_topic: _KafkaTopic = "gridrisk.security"
    ahead_topic: _KafkaTopic = "gridrisk.ahead"
    status_topic: _KafkaTopic = "gridrisk.status"
    rejected_topic: _KafkaTopic = "gridrisk.rejected"
    snapshots_topic: _KafkaTopic = "gridrisk.snapshots"

    def credentials(self) -> Credentials:
        """Return the TLS context and the SASL login."""
        password = self.secret("password")
        if bool(self.username) != bool(password):
            raise InputError("kafka: SASL needs both a username and a password")
        is_tls = self.tls or self.ca_file or self.cert_file
        return Credentials(self.context() if is_tls else None, self.username, password)

    @model_validator(mode="after")
    def _topics_stay_apart(self) -> Self:
        if len(set(self.topics.values())) < len(self.topics):
            raise ValueError("every topic must have a name of its own")
        return self

    @model_validator(mode="after")
    def _can_get_tokens(self) -> Self:
        if (self.sasl_mechanism == "OAUTHBEARER") != bool(self.token_url):
            raise ValueError("give both sasl_mechanism OAUTHBEARER and a token_url, or neither")
        if self.token_url and not self.username:
            raise ValueError("a token_url needs the client's ID and secret as username and password")
        return self


class OpcUa(_WithLogin):
    """The OPC UA server whose nodes the point maps name. A `url` turns the feed on."""

    url: Annotated[str | None, BeforeValidator(_opcua_url)] = None
    server_cert_file: Path | None = None

    @model_validator(mode="after")
    def _is_secure(self) -> Self:
        if bool(self.cert_file) != bool(self.server_cert_file):
            raise ValueError("give both cert_file and server_cert_file, or neither")
        if bool(self.username) != bool(self.password or self.password_file):
            raise ValueError("give both a username and a password, or neither")
        if self.username and not self.cert_file:
            raise ValueError(
                "a password is sent only over an encrypted channel, so give the certificates too"
            )
        return self
