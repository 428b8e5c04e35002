"""The `feed` section."""

from pydantic import Field

from gridrisk_engine.settings import Section


class Feed(Section):
    """How far measurements may drift before a result is worked out again, and when a feed is doubted."""

    dead_band_mw: float = Field(default=0.5, ge=0)
    dead_band_share: float = Field(default=0.002, ge=0, le=0.5)
    max_drift: float = Field(default=0.02, ge=0, le=1)
    flow_lifetime_s: float = Field(default=15.0, gt=0)
    weather_lifetime_min: float | None = Field(default=None, gt=0)
    refresh_s: float = Field(default=30.0, gt=0)
    silence_s: float = Field(default=60.0, gt=0)
    relay_wait_s: float = Field(default=10.0, ge=0)
    required: bool | None = None
    """None means that a feed is required if one is configured."""
    max_imbalance_share: float = Field(default=0.05, ge=0)
    max_events_per_s: float = Field(default=5000.0, ge=1)
