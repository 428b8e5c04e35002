"""The settings of the model and of the search. docs/reference/settings.md describes each."""

import math
from typing import Annotated, Any, Final, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from gridrisk_engine.kernels.threads import MOST_THREADS

MAX_LEVELS = 200
MAX_RATE = 1e6

DEFAULT_PROFILE: Final = "control-room"
PROFILE_DEFAULTS: dict[str, dict[str, dict[str, Any]]] = {
    "papers": {},
    "control-room": {
        "time": {"interval_min": 5.0, "continuous": True},
        "redispatch": {"replan": True, "by_kind": True},
        "costs": {"call_cost": 1000.0},
        "network": {"anchor": True},
        "security": {"enabled": True},
        "limits": {"raise_rates": True, "file_interfaces": True},
        "ac": {"cascades": True, "regional_collapse": True},
        "outages": {"common_mode_share": 0.1, "generator_rate_per_year": 4.0, "dc_link_rate_per_year": 6.0},
        "protection": {
            "reserve_fraction": 0.3,
            "dead_islands": True,
            "external_support": True,
            "excitation_limiters": True,
        },
    },
}
"""By profile, the defaults that differ from those of the sections below."""


class Section(BaseModel):
    """One section of the settings. It is immutable, and refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _no_flag_for_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        # pydantic would read `true` as 1.
        is_a_flag = cls.model_fields[info.field_name or ""].annotation in (bool, bool | None)
        if isinstance(value, bool) and not is_a_flag:
            raise ValueError("true or false is not a value of this key")
        return value


def listed(value: Any) -> Any:
    """Return a list as it is, or split one that is written as a text with commas, as in the environment."""
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def intervals_in(minutes: float, interval_min: float) -> int:
    """Return ceil(minutes / interval), safe from rounding: 2.1 / 0.3 is 7 intervals, not 8."""
    return math.ceil(minutes / interval_min * (1 - 1e-12))


class Time(Section):
    """The length of one level of the tree, the horizon, and the simplest load curve."""

    interval_min: float = Field(default=15.0, ge=0.01, le=1e6)
    horizon_min: float = Field(default=150.0, ge=0.01, le=1e6)
    load_growth_per_hour: float = Field(default=0.0, ge=-10, le=10)
    continuous: bool = False

    @property
    def levels(self) -> int:
        """How many intervals follow the root."""
        return intervals_in(self.horizon_min, self.interval_min)

    def load_factor(self, level: int) -> float:
        """Return the load at a level over that at the root."""
        return 1 + self.load_growth_per_hour * level * self.interval_min / 60

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        if self.levels > MAX_LEVELS:
            raise ValueError(f"horizon_min / interval_min is {self.levels} levels; the limit is {MAX_LEVELS}")
        if self.load_factor(self.levels) <= 0:
            raise ValueError("load_growth_per_hour takes the load to zero within the horizon")
        return self


class Outages(Section):
    """The failure rates: see `cascade.failure_rates`."""

    branch_rate_per_year: float = Field(default=0.4, ge=0, le=1e9)
    generator_rate_per_year: float = Field(default=0.0, ge=0, le=1e9)
    dc_link_rate_per_year: float = Field(default=0.0, ge=0, le=1e9)
    onset_loading: float = Field(default=0.8, ge=0, lt=1)
    rate_at_limit_per_hour: float = Field(default=0.05, ge=0, le=1e6)
    common_mode_share: float = Field(default=0.0, ge=0, le=1)


class Calibrated(Section):
    """The values that `calibrate` fitted. A rate is called calibrated only while `outages` has that value."""

    branch_rate_per_year: float | None = Field(default=None, ge=0, le=1e9)
    rate_at_limit_per_hour: float | None = Field(default=None, ge=0, le=1e6)


def _two_ends(value: Any) -> Any:
    ends = listed(value)
    if not isinstance(ends, list | tuple) or len(ends) != 2 or any(isinstance(end, bool) for end in ends):
        raise ValueError("must be two numbers, the low end and the high end, such as [0.01, 0.25]")
    return ends


_Rate = Annotated[float, Field(ge=0, le=MAX_RATE)]
_Share = Annotated[float, Field(ge=0, le=1)]


class Uncertainty(Section):
    """The ranges within which the keys of `outages` are known, and whether results are worked out on them."""

    enabled: bool = False
    branch_rate_per_year: Annotated[tuple[_Rate, _Rate], BeforeValidator(_two_ends)] | None = None
    rate_at_limit_per_hour: Annotated[tuple[_Rate, _Rate], BeforeValidator(_two_ends)] | None = None
    common_mode_share: Annotated[tuple[_Share, _Share], BeforeValidator(_two_ends)] | None = None

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The ranges that are given, by their key in `outages`."""
        return {key: ends for key, ends in self if key != "enabled" and ends}


class Protection(Section):
    """When relays open a branch, and how an island is balanced: see `model.balance`."""

    trip_loading: float = Field(default=2.0, gt=0)
    relay_delay_s: float = Field(default=1.0, ge=0, le=1e6)
    reserve_fraction: float = Field(default=0.05, ge=0, le=1)
    dead_islands: bool = False
    external_support: bool = False
    excitation_limiters: bool = False


class LimitSettings(Section):
    """The limits that last some minutes, where the grid states none: see `model.timed_limits`."""

    short_term_loading: float = Field(default=1.2, ge=1, le=10)
    short_term_min: float = Field(default=15.0, gt=0, le=1e6)
    rating_b_min: float = Field(default=30.0, ge=0, le=1e6)
    rating_c_min: float = Field(default=5.0, ge=0, le=1e6)
    raise_rates: bool = False
    file_interfaces: bool = False


class SecuritySettings(Section):
    """Whether the level and the advice count the contingencies, and the time for their risks and plans."""

    enabled: bool = False
    budget_s: float = Field(default=10.0, ge=0)


class AheadSettings(Section):
    """The work for each state of the hours ahead, and how far a planned outage may be moved."""

    max_transitions: int | None = Field(default=None, ge=1)
    budget_s: float = Field(default=10.0, ge=0)
    shift_h: float = Field(default=24.0, ge=0, le=8784)


class Alarm(Section):
    """The unsupplied load plus risk, in MW, from which the level is a warning and an alarm."""

    warning_mw: float | None = Field(default=None, gt=0)
    alarm_mw: float | None = Field(default=None, gt=0)
    hysteresis: float = Field(default=0.2, ge=0, lt=1)

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.warning_mw and self.alarm_mw and self.warning_mw > self.alarm_mw:
            raise ValueError("warning_mw must not be above alarm_mw")
        return self


class RedispatchSettings(Section):
    """How the model's operator relieves overloads."""

    delay_min: float = Field(default=30.0, ge=0, le=1e9)
    target_loading: float = Field(default=0.95, gt=0, le=10)
    ramp_fraction_per_min: float = Field(default=0.02, ge=0, le=1e6)
    replan: bool = False
    by_kind: bool = False


class Costs(Section):
    """Prices in money: for each MW moved, each MW of load lost, each switching action and each call."""

    # A price of zero would leave the optimum of a re-dispatch to the solver's path.
    generation_cost: float = Field(default=100.0, gt=0, le=1e12)
    shedding_cost: float = Field(default=10000.0, gt=0, le=1e12)
    switching_cost: float = Field(default=1000.0, ge=0, le=1e12)
    call_cost: float = Field(default=0.0, ge=0, le=1e12)


class NetworkSettings(Section):
    """Whether flows are anchored to the real ones: see `model.anchored_flows`."""

    anchor: bool = False


class SearchSettings(Section):
    """When a search stops, and what it may use."""

    budget_s: float = Field(default=10.0, gt=0)
    tolerance: float = Field(default=0.01, gt=0, lt=1)
    tolerance_mw: float = Field(default=1e-6, ge=0)
    seed: int = Field(default=0, ge=0)
    memory_mb: float = Field(default=500.0, ge=1)
    paper_lambda: float = Field(default=5.0, ge=0, le=100)
    threads: int | None = Field(default=None, ge=1, le=MOST_THREADS)


class AdviceSettings(Section):
    """The time for advice, and the limits on the re-dispatch that it suggests."""

    budget_s: float = Field(default=10.0, gt=0)
    max_risk_mw: float | None = Field(default=None, ge=0)
    max_control_cost: float | None = Field(default=None, ge=0)
    min_move_mw: float = Field(default=1.0, ge=0)
    max_units: int = Field(default=20, ge=2)
    fixed_units: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    allow_shedding: bool = True


ActionKind = Literal[
    "open", "close", "split", "shift", "dc", "voltage", "tap", "shunt", "trip", "redispatch", "shed"
]


def lower_case(value: Any) -> Any:
    """Return a typed word in lower case and without spaces around it. Other values pass."""
    return value.strip().lower() if isinstance(value, str) else value


class PlanSettings(Section):
    """When a plan takes over, and what it may use."""

    lead_min: float = Field(default=5.0, ge=0, le=1e9)
    max_ramp_min: float | None = Field(default=None, gt=0, le=1e9)
    min_move_mw: float | None = Field(default=None, ge=0, le=1e7)
    max_switching_actions: int = Field(default=3, ge=0, le=6)
    forbidden_kinds: Annotated[
        tuple[Annotated[ActionKind, BeforeValidator(lower_case)], ...], BeforeValidator(listed)
    ] = ()
    forbidden_elements: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()


RatingName = Annotated[Literal["A", "B", "C"], BeforeValidator(lambda value: str(value).strip().upper())]


class RelaySettings(Section):
    """The relays of the deterministic cascade in `cascade.relay`."""

    rating: RatingName = "B"
    trip_after_s: float = Field(default=15.0, gt=0)
    time_limit_s: float = Field(default=1800.0, gt=0)
    stop_fraction: float = Field(default=0.0, ge=0, le=1)


class NkSettings(Section):
    """The N-k study, and its Random Chemistry."""

    blackout_fraction: float = Field(default=0.05, gt=0, le=1)
    outage_hours: float = Field(default=1.0, gt=0, le=8760)
    schedule: Annotated[tuple[int, ...], BeforeValidator(listed)] = (80, 40, 20, 14, 7, 5)
    tries: int = Field(default=20, ge=1, le=10_000)

    @field_validator("schedule")
    @classmethod
    def _falls(cls, sizes: tuple[int, ...]) -> tuple[int, ...]:
        if not sizes or list(sizes) != sorted(set(sizes), reverse=True) or not 2 <= sizes[-1] <= 8:
            raise ValueError("must fall, and end at 2 to 8")
        return sizes


class AcSettings(Section):
    """Whether cascades have AC flows, what a failing voltage does, and the multi-timescale simulator."""

    cascades: bool = False
    check: bool = True
    reactive_limit_factor: float = Field(default=1.0, ge=0, le=1e6)
    unit_trip_below_pu: float = Field(default=0.8, ge=0, lt=1)
    unit_trip_above_pu: float = Field(default=1.2, gt=1)
    shedding_rounds: int = Field(default=5, ge=0, le=100)
    shedding_fraction: float = Field(default=0.1, gt=0, le=1)
    shedding_below_pu: float = Field(default=0.9, gt=0)
    regional_collapse: bool = False
    split_angle_degrees: float = Field(default=30.0, gt=0)
    split_voltage_pu: float = Field(default=0.2, gt=0)
    unit_outages: bool = True
    excitation_onset: float = Field(default=0.8, ge=0, lt=1)
    excitation_life_min: float = Field(default=45.0, gt=0)
    voltage_onset: float = Field(default=0.5, ge=0, lt=1)
    voltage_life_min: float = Field(default=30.0, gt=0)
    redispatch_rounds: int = Field(default=5, ge=0, le=100)
    round_min: float = Field(default=6.0, gt=0)


class Settings(Section):
    """All that an assessment depends on, beside the grid and its outages."""

    profile: Annotated[Literal["papers", "control-room"], BeforeValidator(lower_case)] = DEFAULT_PROFILE
    time: Time = Time()
    outages: Outages = Outages()
    calibrated: Calibrated = Calibrated()
    uncertainty: Uncertainty = Uncertainty()
    protection: Protection = Protection()
    limits: LimitSettings = LimitSettings()
    security: SecuritySettings = SecuritySettings()
    ahead: AheadSettings = AheadSettings()
    alarm: Alarm = Alarm()
    redispatch: RedispatchSettings = RedispatchSettings()
    costs: Costs = Costs()
    network: NetworkSettings = NetworkSettings()
    search: SearchSettings = SearchSettings()
    advice: AdviceSettings = AdviceSettings()
    plans: PlanSettings = PlanSettings()
    relay: RelaySettings = RelaySettings()
    nk: NkSettings = NkSettings()
    ac: AcSettings = AcSettings()

    @model_validator(mode="before")
    @classmethod
    def _with_profile_defaults(cls, given: Any) -> Any:
        """A key that the user gives wins over the profile. Faults are left for the fields to report."""
        profile = lower_case(given.get("profile", DEFAULT_PROFILE)) if isinstance(given, dict) else None
        if not isinstance(profile, str):
            return given
        completed = dict(given)
        for name, defaults in PROFILE_DEFAULTS.get(profile, {}).items():
            section = given.get(name, {})
            if isinstance(section, Section):
                section = {key: getattr(section, key) for key in section.model_fields_set}
            if isinstance(section, dict):
                completed[name] = defaults | section
        return completed

    @model_validator(mode="after")
    def _ranges_hold_the_rates(self) -> Self:
        if not self.uncertainty.enabled:
            return self
        if not self.uncertainty.ranges:
            raise ValueError(
                "uncertainty: no rate has a range: use the settings that calibrate writes, or give one such "
                "as uncertainty.rate_at_limit_per_hour = [0.01, 0.25]"
            )
        for key, (low, high) in self.uncertainty.ranges.items():
            value = getattr(self.outages, key)
            if not low <= value <= high:
                raise ValueError(
                    f"uncertainty.{key}: the range from {low:g} to {high:g} must hold outages.{key}, "
                    f"which is {value:g}"
                )
        return self
