"""The result of a calibration. docs/planner/calibration.md describes the method."""

from dataclasses import dataclass
from typing import Literal

from gridrisk_engine.results.common import Interval, Profile, Result

CurveVerdict = Literal["fitted", "upper_bound", "prior_kept", "no_exposure"]
Comparison = Literal["agrees", "model_lower", "model_higher"]


@dataclass(frozen=True, kw_only=True)
class LineRate:
    """How often one line of the log goes out."""

    name: str
    element: str | None
    """The branch of the grid, or None if there is no grid or no match."""
    outages: int
    rate_per_year: Interval
    """The rate of all its outages, shrunk towards `class_rate_per_year`."""
    class_rate_per_year: float
    """The rate of a typical line of its voltage and length."""
    background_rate_per_year: float
    """The part of the rate that starts cascades. This is what the model takes."""


@dataclass(frozen=True, kw_only=True)
class Generation:
    """The outages of one generation, over all cascades."""

    generation: int
    outages: int
    propagation: Interval | None
    """The outages for each outage of the generation before. Generation 0 has none."""
    simulated: Interval | None = None
    """The same in the calibrated model. It is None without a grid, or if no simulated cascade got so far."""
    comparison: Comparison | None = None
    """The two agree if their intervals overlap."""


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """How the cascades were simulated whose propagation is set beside the log's."""

    profile: Profile
    cascades: int
    interval_min: float
    horizon_min: float


@dataclass(frozen=True, kw_only=True)
class LoadingCurve:
    """What a history of loadings says of the failure rate at the limit."""

    verdict: CurveVerdict
    """Whether the rate is the fitted one, the most that the data allow, or the one that was given before."""
    rate_at_limit_per_hour: float
    ci95: tuple[float, float] | None
    """The rates that the data allow, or None if no line was ever loaded above the onset."""
    onset_loading: float
    hours_above_onset: float
    outages_above_onset: int
    outages_without_loading: int


@dataclass(frozen=True, kw_only=True)
class Calibration(Result):
    """The failure rates and the propagation that an outage log shows, from `start` to `end`.

    Without a log, the period and the outages are those of the daemon's history, and only the curve is fitted.
    """

    start: str
    end: str
    years: float
    outages: int
    cascades: int | None
    lines: int
    lines_with_outage: int
    momentary_share: float | None
    """The share of the outages that lasted under a minute, or None if the log has no durations."""
    background_rate_per_year: float | None
    """The mean over the lines."""
    background_rate_per_year_ci95: tuple[float, float] | None = None
    common_mode_share: Interval | None
    """The share of the cascades that begin with more than one line."""
    generations: tuple[Generation, ...]
    simulation: Simulation | None = None
    rates: tuple[LineRate, ...]
    """The highest rate comes first."""
    unmatched: tuple[str, ...]
    """The names that fit no single branch of the grid."""
    loading_curve: LoadingCurve | None
    warnings: tuple[str, ...]
