"""The settings of the model and of the search. docs/settings.md describes each."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

MAX_LEVELS = 200


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _no_flag_for_a_number(cls, value: Any, info: ValidationInfo) -> Any:
        # pydantic would read `true` as 1.
        if isinstance(value, bool) and cls.model_fields[info.field_name or ""].annotation is not bool:
            raise ValueError("true or false is not a value of this key")
        return value


def listed(value: Any) -> Any:
    """A list may also be written as one text with commas, as it must be in the environment."""
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def intervals_in(minutes: float, interval_min: float) -> int:
    """ceil(minutes / interval), safe from rounding: 2.1 / 0.3 is 7 intervals, not 8."""
    return math.ceil(minutes / interval_min * (1 - 1e-12))


class Time(Section):
    interval_min: float = Field(default=15.0, ge=0.01, le=1e6)
    horizon_min: float = Field(default=150.0, ge=0.01, le=1e6)
    load_growth_per_hour: float = Field(default=0.0, ge=-10, le=10)

    @property
    def levels(self) -> int:
        return intervals_in(self.horizon_min, self.interval_min)

    def load_factor(self, level: int) -> float:
        return 1 + self.load_growth_per_hour * level * self.interval_min / 60

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        if self.levels > MAX_LEVELS:
            raise ValueError(f"horizon_min / interval_min is {self.levels} levels; the limit is {MAX_LEVELS}")
        if self.load_factor(self.levels) <= 0:
            raise ValueError("load_growth_per_hour takes the load to zero within the horizon")
        return self


class Outages(Section):
    branch_rate_per_year: float = Field(default=0.4, ge=0, le=1e9)
    generator_rate_per_year: float = Field(default=0.0, ge=0, le=1e9)
    onset_loading: float = Field(default=0.8, ge=0, lt=1)
    rate_at_limit_per_hour: float = Field(default=0.05, ge=0, le=1e6)


class Protection(Section):
    trip_loading: float = Field(default=2.0, gt=0)
    reserve_fraction: float = Field(default=0.05, ge=0, le=1)


class Redispatch(Section):
    delay_min: float = Field(default=30.0, ge=0, le=1e9)
    target_loading: float = Field(default=0.95, gt=0, le=10)
    ramp_fraction_per_min: float = Field(default=0.02, ge=0, le=1e6)


class Costs(Section):
    # A price of zero would leave the optimum of a plan to the solver's path.
    generation_cost: float = Field(default=100.0, gt=0, le=1e12)
    shedding_cost: float = Field(default=10000.0, gt=0, le=1e12)


class SearchSettings(Section):
    budget_s: float = Field(default=10.0, gt=0)
    tolerance: float = Field(default=0.01, gt=0, lt=1)
    tolerance_mw: float = Field(default=1e-6, ge=0)
    seed: int = Field(default=0, ge=0)
    memory_mb: float = Field(default=500.0, ge=1)
    paper_lambda: float = Field(default=5.0, ge=0, le=100)


class AdviceSettings(Section):
    budget_s: float = Field(default=10.0, gt=0)
    max_risk_mw: float | None = Field(default=None, ge=0)
    max_control_cost: float | None = Field(default=None, ge=0)
    min_move_mw: float = Field(default=1.0, ge=0)
    max_units: int = Field(default=20, ge=2)
    fixed_units: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    allow_shedding: bool = True


RatingName = Annotated[Literal["A", "B", "C"], BeforeValidator(lambda value: str(value).strip().upper())]


class RelaySettings(Section):
    rating: RatingName = "B"
    trip_after_s: float = Field(default=15.0, gt=0)
    time_limit_s: float = Field(default=1800.0, gt=0)
    stop_fraction: float = Field(default=0.0, ge=0, le=1)


class NkSettings(Section):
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
    check: bool = True
    reactive_limit_factor: float = Field(default=1.0, ge=0, le=1e6)
    unit_trip_below_pu: float = Field(default=0.8, ge=0, lt=1)
    unit_trip_above_pu: float = Field(default=1.2, gt=1)
    shedding_rounds: int = Field(default=5, ge=0, le=100)
    shedding_fraction: float = Field(default=0.1, gt=0, le=1)
    shedding_below_pu: float = Field(default=0.9, gt=0)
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

    time: Time = Time()
    outages: Outages = Outages()
    protection: Protection = Protection()
    redispatch: Redispatch = Redispatch()
    costs: Costs = Costs()
    search: SearchSettings = SearchSettings()
    advice: AdviceSettings = AdviceSettings()
    relay: RelaySettings = RelaySettings()
    nk: NkSettings = NkSettings()
    ac: AcSettings = AcSettings()
