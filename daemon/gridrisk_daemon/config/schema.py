"""The daemon's sections, after the engine's. docs/settings.md describes each key."""

import ipaddress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from gridrisk_adapters.mqtt import Broker
from gridrisk_engine.settings import Section, Settings


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _loopback_only(host: str) -> str:
    if not is_loopback(host):
        raise ValueError("must be a loopback address: HTTP has no authentication, so put a proxy in front")
    return host


def _topic_pattern(pattern: str) -> str:
    if not pattern or not pattern.isprintable() or set(pattern) & set("+#"):
        raise ValueError("must be a topic name without wildcards")
    return pattern


def _broker(url: Any) -> Broker | None:
    # An empty value lets an environment variable turn the transport off.
    return Broker.at(str(url)) if url else None


_Topic = Annotated[str, AfterValidator(_topic_pattern)]


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] if value else []


class GridData(Section):
    """What is added to a grid's file."""

    rating: Annotated[Literal["A", "B", "C"], BeforeValidator(lambda v: str(v).strip().upper())] = "A"
    tables: Annotated[tuple[Path, ...], BeforeValidator(_listed)] = ()
    load_curves: Path | None = None
    load_curves_start_min: float = 0.0


class GridSource(GridData):
    file: Path


class Http(Section):
    host: Annotated[str, AfterValidator(_loopback_only)] = "127.0.0.1"
    port: int = Field(default=8750, ge=0, le=65535)


class Store(Section):
    data_dir: Path = Path("gridrisk-data")


class Foresight(Section):
    ahead: int = Field(default=5, ge=0, le=1000)


class Mqtt(Section):
    url: Annotated[Broker | None, PlainValidator(_broker)] = None
    events_topic: _Topic = "gridrisk/{grid}/events"
    risk_topic: _Topic = "gridrisk/{grid}/risk"
    advice_topic: _Topic = "gridrisk/{grid}/advice"
    status_topic: _Topic = "gridrisk/{grid}/status"
    rejected_topic: _Topic = "gridrisk/{grid}/rejected"

    @property
    def topics(self) -> dict[str, str]:
        return {name.removesuffix("_topic"): value for name, value in self if name.endswith("_topic")}


class Log(Section):
    level: Annotated[
        Literal["debug", "info", "warning", "error"], BeforeValidator(lambda v: str(v).lower())
    ] = "info"


class Config(Settings):
    network: GridData = GridData()
    grids: dict[Annotated[str, Field(min_length=1, max_length=200)], GridSource] = Field(default_factory=dict)
    http: Http = Http()
    store: Store = Store()
    strategies: Foresight = Foresight()
    mqtt: Mqtt = Mqtt()
    log: Log = Log()

    @property
    def settings(self) -> Settings:
        """The engine's part alone, so that no secret goes to a worker."""
        return Settings(**{name: getattr(self, name) for name in Settings.model_fields})

    def data_of(self, grid: str) -> GridData:
        """A served grid's own keys override those of `network`."""
        source = self.grids[grid]
        return self.network.model_copy(
            update={key: getattr(source, key) for key in source.model_fields_set - {"file"}}
        )

    @model_validator(mode="after")
    def _topics_stay_apart(self) -> Self:
        # A daemon that heard its own rejections would reject them for ever.
        topics = [
            pattern.replace("{grid}", grid)
            for pattern in self.mqtt.topics.values()
            for grid in self.grids or "_"
        ]
        if len(set(topics)) < len(topics):
            raise ValueError(
                "mqtt: every topic of every grid must have a name of its own; use {grid} in each"
            )
        return self
