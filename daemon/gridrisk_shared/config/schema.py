"""The daemon's sections, after the engine's. docs/reference/settings.md describes each key."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gridrisk_engine.errors import InputError
from gridrisk_engine.network.schedule import zone_of
from gridrisk_engine.settings import Alarm, NetworkSettings, RatingName, Section, Settings
from gridrisk_shared.config.feed import Feed
from gridrisk_shared.config.transports import Http, Kafka, Mqtt, OpcUa

_Section = TypeVar("_Section", bound=Section)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] if value else []


def _zone(name: str) -> str:
    try:
        zone_of(name)
    except InputError as error:
        raise ValueError(str(error)) from error
    return name


class Preparation(Section):
    """What is done to a grid's file, or to a new model, without any other file."""

    rating: RatingName = "A"
    dispatch: Annotated[Literal["file", "opf", "scopf"], BeforeValidator(lambda v: str(v).lower())] = "file"
    derive_ratings: bool = False
    rating_margin: float = Field(default=1.25, ge=1, le=100)


class GridData(Preparation):
    """What is done to a grid, and the tables that add to it."""

    tables: Annotated[tuple[Path, ...], BeforeValidator(_listed)] = ()
    actions: Path | None = None
    common_mode: Path | None = None
    contingencies: Path | None = None
    timed_limits: Path | None = None
    interfaces: Path | None = None
    schemes: Path | None = None
    accepted_violations: Path | None = None
    load_curves: Path | None = None
    load_curves_start_min: float = 0.0


class Network(GridData, NetworkSettings):
    """The `network` section: the engine's key, and the keys that a served grid can override."""


class GridSource(GridData, Alarm):
    """One served grid: its file, its feeds, and its own values of the `network` and `alarm` keys."""

    file: Path
    snapshot_folder: Path | None = None
    snapshot_time: Literal["case", "file"] = "case"
    point_map: Path | None = None
    schedule: Annotated[tuple[Path, ...], BeforeValidator(_listed)] = ()
    planned: Path | None = None
    schedule_names: Path | None = None
    schedule_zone: Annotated[str, AfterValidator(_zone)] = "UTC"
    ahead_h: float = Field(default=24.0, gt=0, le=168)


class Workers(Section):
    """How long a worker process may take to answer before it is restarted."""

    patience_s: float = Field(default=60.0, ge=1)


class Store(Section):
    """The data folder, and how much of the journal and of the record of incidents is kept."""

    data_dir: Path = Path("gridrisk-data")
    retention_days: float = Field(default=7.0, gt=0)
    max_mb: float = Field(default=500.0, ge=1)
    incident_days: float = Field(default=400.0, gt=0)
    incident_mb: float = Field(default=200.0, ge=1)
    allow_network_share: bool = False


class Strategies(Section):
    """For how many likely next outages advice is worked out ahead."""

    ahead: int = Field(default=5, ge=0, le=1000)


class Log(Section):
    """The least level that is logged."""

    level: Annotated[
        Literal["debug", "info", "warning", "error"], BeforeValidator(lambda v: str(v).lower())
    ] = "info"


class Config(Settings):
    """The whole configuration: the engine's sections, and then the daemon's."""

    network: Network = Network()
    grids: dict[Annotated[str, Field(min_length=1, max_length=200)], GridSource] = Field(default_factory=dict)
    feed: Feed = Feed()
    workers: Workers = Workers()
    http: Http = Http()
    store: Store = Store()
    strategies: Strategies = Strategies()
    mqtt: Mqtt = Mqtt()
    kafka: Kafka = Kafka()
    opcua: OpcUa = OpcUa()
    log: Log = Log()

    @property
    def settings(self) -> Settings:
        """The engine's sections alone, so that no secret goes to a worker."""
        sections = {name: getattr(self, name) for name in Settings.model_fields}
        sections["network"] = NetworkSettings(anchor=self.network.anchor)
        return Settings(**sections)

    def settings_of(self, grid: str) -> Settings:
        """Return the engine's sections for a served grid, with its own keys of `alarm`."""
        return self.settings.model_copy(update={"alarm": self.for_grid(grid, self.alarm)})

    def feed_of(self, grid: str) -> Feed:
        """Return the `feed` section for a served grid. A feed that is configured is required by default."""
        source = self.grids[grid]
        feeds = source.snapshot_folder, source.point_map, self.mqtt.url, self.kafka.bootstrap_servers
        if self.feed.required is None and any(feeds):
            return self.feed.model_copy(update={"required": True})
        return self.feed

    def for_grid(self, grid: str, section: _Section) -> _Section:
        """Return the `network` or `alarm` section, with a served grid's own keys overriding it."""
        source = self.grids[grid]
        own = source.model_fields_set & set(type(section).model_fields)
        return section.model_copy(update={key: getattr(source, key) for key in own})

    def secrets(self) -> list[str]:
        """Return every token and password, so that they can be struck from the log."""
        found = [self.http.token("read"), self.http.token("write"), self.mqtt.url and self.mqtt.url.password]
        found += [self.mqtt.secret("password"), self.kafka.secret("password"), self.opcua.secret("password")]
        return [secret for secret in found if secret]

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
