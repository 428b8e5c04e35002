"""The daemon's sections, after the engine's. docs/settings.md describes each key."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from gridrisk_daemon.config.transports import Http, Kafka, Mqtt
from gridrisk_engine.settings import RatingName, Section, Settings

_WARNING_SHARE, _ALARM_SHARE = 1e-4, 1e-3
_Section = TypeVar("_Section", bound=Section)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] if value else []


class Preparation(Section):
    """What is done to a grid's file, or to a new model, without any other file."""

    rating: RatingName = "A"
    dispatch: Annotated[Literal["file", "opf", "scopf"], BeforeValidator(lambda v: str(v).lower())] = "file"
    derive_ratings: bool = False
    rating_margin: float = Field(default=1.25, ge=1, le=100)


class GridData(Preparation):
    """And what is added to it."""

    tables: Annotated[tuple[Path, ...], BeforeValidator(_listed)] = ()
    load_curves: Path | None = None
    load_curves_start_min: float = 0.0


class Alarm(Section):
    warning_mw: float | None = Field(default=None, gt=0)
    alarm_mw: float | None = Field(default=None, gt=0)
    hysteresis: float = Field(default=0.2, ge=0, lt=1)

    def thresholds_mw(self, demand_mw: float) -> tuple[float, float]:
        """One that is not given is a share of the demand, and keeps to its side of the other."""
        demand_mw = max(demand_mw, 1.0)
        alarm_mw = self.alarm_mw or max(_ALARM_SHARE * demand_mw, self.warning_mw or 0)
        return self.warning_mw or min(_WARNING_SHARE * demand_mw, alarm_mw), alarm_mw

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.warning_mw and self.alarm_mw and self.warning_mw > self.alarm_mw:
            raise ValueError("warning_mw must not be above alarm_mw")
        return self


class GridSource(GridData, Alarm):
    file: Path


class Feed(Section):
    dead_band_mw: float = Field(default=0.5, ge=0)
    dead_band_share: float = Field(default=0.002, ge=0, le=0.5)
    refresh_s: float = Field(default=30.0, gt=0)
    silence_s: float = Field(default=60.0, gt=0)
    required: bool = False
    max_imbalance_share: float = Field(default=0.05, ge=0)
    max_events_per_s: float = Field(default=5000.0, ge=1)


class Workers(Section):
    patience_s: float = Field(default=60.0, ge=1)


class Store(Section):
    data_dir: Path = Path("gridrisk-data")
    retention_days: float = Field(default=7.0, gt=0)
    max_mb: float = Field(default=500.0, ge=1)


class Foresight(Section):
    ahead: int = Field(default=5, ge=0, le=1000)


class Log(Section):
    level: Annotated[
        Literal["debug", "info", "warning", "error"], BeforeValidator(lambda v: str(v).lower())
    ] = "info"


class Config(Settings):
    network: GridData = GridData()
    grids: dict[Annotated[str, Field(min_length=1, max_length=200)], GridSource] = Field(default_factory=dict)
    feed: Feed = Feed()
    alarm: Alarm = Alarm()
    workers: Workers = Workers()
    http: Http = Http()
    store: Store = Store()
    strategies: Foresight = Foresight()
    mqtt: Mqtt = Mqtt()
    kafka: Kafka = Kafka()
    log: Log = Log()

    @property
    def settings(self) -> Settings:
        """The engine's part alone, so that no secret goes to a worker."""
        return Settings(**{name: getattr(self, name) for name in Settings.model_fields})

    def for_grid(self, grid: str, section: _Section) -> _Section:
        """A served grid's own keys override those of `network` and `alarm`."""
        source = self.grids[grid]
        own = source.model_fields_set & set(type(section).model_fields)
        return section.model_copy(update={key: getattr(source, key) for key in own})

    def secrets(self) -> list[str]:
        found = [self.http.token("read"), self.http.token("write"), self.mqtt.url and self.mqtt.url.password]
        found += [self.mqtt.secret("password"), self.kafka.secret("password")]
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
