"""The conditions that a grid runs under: failure rates, ratings, units' limits and the load forecast.

They are kept as they were reported. What has aged or expired by some time is worked out when it is asked for.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.events.inbound import KIND_OF_LIMIT, Conditions, Forecast
from gridrisk_daemon.state.columns import Column, ValueTimes
from gridrisk_daemon.state.limits import IN_AMPERES, with_limits
from gridrisk_daemon.state.models import NetworkModel
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError, quoted, raise_faults
from gridrisk_engine.network.demand import from_present_load
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind, LoadCurves
from gridrisk_engine.network.validation import remark_on

_RATES = "rate_per_year", "rate_multiplier"
_KINDS: dict[str, tuple[Kind, ...]] = {
    **dict.fromkeys(_RATES, ("branch", "gen", "dc")),
    **{field: (kind,) for field, kind in KIND_OF_LIMIT.items()},
}
_WEATHER = "rate_multiplier"
# For so long results warn of conditions that have expired, and from this age on, of old weather.
_NOTICE_S = 3600

# `Names.region` ranks the system and its areas below these.
_GROUP_RANK = 2
_ELEMENT_RANK = 3


class _Scope(NamedTuple):
    """The elements that one name stands for, and their value. A narrower scope has a higher rank."""

    rank: int
    elements: list[Element]
    value: float


@dataclass(frozen=True)
class NewConditions:
    """A conditions event with its names resolved. A forecast of None with `has_forecast` ends the last."""

    time_s: float
    values: Mapping[str, Mapping[Element, float]]
    """By field, each element's new value. NaN goes back to the grid's own value."""
    has_forecast: bool
    forecast: Forecast | None
    until_s: float
    """The Unix time at which all of it expires."""


def resolve_conditions(data: Conditions, model: NetworkModel, time_s: float) -> NewConditions:
    """Return a conditions event by element, or raise an `InputError` that names each fault."""
    names = model.names
    values: dict[str, dict[Element, float]] = {}
    faults = []
    for field, kinds in _KINDS.items():
        scopes = []
        for name, value in getattr(data, field).items():
            try:
                rank, elements = _scope(names, name, kinds, field in _RATES)
                factor = model.telemetry.mva_per_ampere(elements[0].row, 0) if field == IN_AMPERES else 1.0
                scopes.append(_Scope(rank, elements, math.nan if value is None else factor * value))
            except InputError as fault:
                faults.append(f"data.{field}: {fault}")
        # The narrower scope wins. A tie between two areas takes the higher rate, in whatever order they came.
        scopes.sort(key=lambda scope: (scope.rank, -1 if math.isnan(scope.value) else scope.value))
        values[field] = {element: scope.value for scope in scopes for element in scope.elements}
    # A branch has one rating, so either kind ends the other.
    ended = dict.fromkeys([*values["rating_mw"], *values[IN_AMPERES]], math.nan)
    values |= {field: ended | values[field] for field in ("rating_mw", IN_AMPERES)}
    if given := data.load_forecast:
        try:
            _curves(given, names)
        except InputError as fault:
            faults.append(f"data.load_forecast.load: {fault}")
    raise_faults(faults)
    has_forecast = "load_forecast" in data.model_fields_set
    until_s = time_s + 60 * (data.valid_for_min or math.inf)
    return NewConditions(time_s, values, has_forecast, data.load_forecast, until_s)


def _curves(forecast: Forecast, names: Names) -> LoadCurves:
    loads = np.array(list(forecast.load.values())).reshape(-1, len(forecast.minutes))
    return LoadCurves(np.array(forecast.minutes), loads, names.curve_of_load(list(forecast.load)))


def _scope(names: Names, name: str, kinds: tuple[Kind, ...], regional: bool) -> tuple[int, list[Element]]:
    if regional and (region := names.region(name)):
        rank, buses = region
        return rank, names.branches_at(buses)
    if regional and name.strip().lower().startswith("group:"):
        rank = _GROUP_RANK
        elements = list(names.members(name))
    else:
        rank = _ELEMENT_RANK
        elements = [names.find(name, None if regional else kinds[0])]
    if any(element.kind not in kinds for element in elements):
        raise InputError(f"{quoted(name)} is not a {' or a '.join(kinds)}")
    return rank, elements


def _is_news(field: str, before: Floats, after: Floats) -> bool:
    if field in KIND_OF_LIMIT:
        return not np.array_equal(np.isnan(before), np.isnan(after))
    return not np.array_equal(before, after, equal_nan=True)


class LiveConditions:
    """The newest reported conditions of one grid. NaN stands where the grid's own value holds."""

    def __init__(self, grid: Grid, names: Names, weather_lifetime_s: float) -> None:
        self._grid = grid
        self._names = names
        self._weather_lifetime_s = weather_lifetime_s
        places = [(kind, field) for field, kinds in _KINDS.items() for kind in kinds]

        def columns(value: float) -> dict[tuple[Kind, str], Column[np.float64]]:
            return {
                (kind, field): Column(grid, kind, np.full(len(grid.table(kind).ids), value))
                for kind, field in places
            }

        self._values = columns(math.nan)
        self._until_s = columns(math.inf)
        self.forecast: Forecast | None = None
        self.forecast_s = -math.inf
        self.forecast_until_s = math.inf
        self._limited: tuple[Grid, Grid] | None = None
        """The last argument and result of `with_reported_limits`."""
        self._expiries_s: Floats | None = None

    @property
    def columns(self) -> dict[tuple[Kind, str], Column[np.float64]]:
        """Every column, by its kind of element and the name under which it is stored."""
        expiries = {(kind, f"{field}.until_s"): column for (kind, field), column in self._until_s.items()}
        return self._values | expiries

    def apply(self, change: NewConditions) -> bool:
        """Take new conditions, and return whether they call for a new result whatever the drift.

        A report that only prolongs a value is no change, so a weather feed can repeat itself at no cost. A
        limit that moves from one reported value to another is judged by its drift, as a measurement is.
        """
        places = [place for place in self._values if change.values.get(place[1])]
        before = self._reported(change.time_s, places)
        forecast = self._forecast_at(change.time_s), self.forecast_age_min(change.time_s)
        next_expiry_s = self.next_expiry_s(change.time_s)
        for place in places:
            column = self._values[place]
            reports = change.values[place[1]]
            earlier = column.values.copy()
            column.update(reports, ValueTimes(change.time_s))
            if place[1] in KIND_OF_LIMIT and not np.array_equal(earlier, column.values, equal_nan=True):
                self._limited = None
            self._until_s[place].update(dict.fromkeys(reports, change.until_s), ValueTimes(change.time_s))
        if change.has_forecast and change.time_s >= self.forecast_s:
            self.load_forecast(change.forecast, change.time_s, change.until_s)
        self._expiries_s = None
        after = self._reported(change.time_s, places)
        return (
            any(_is_news(field, before[kind, field], after[kind, field]) for kind, field in places)
            or forecast != (self._forecast_at(change.time_s), self.forecast_age_min(change.time_s))
            or self.next_expiry_s(change.time_s) < next_expiry_s
        )

    def load_forecast(self, forecast: Forecast | None, time_s: float, until_s: float) -> None:
        """Take a forecast, unless it is for areas or loads that the network no longer has."""
        with suppress(InputError):
            if forecast:
                _curves(forecast, self._names)
            self.forecast = forecast
            self.forecast_s = time_s
            self.forecast_until_s = until_s
        self._expiries_s = None

    def forecast_age_min(self, at_s: float) -> int:
        """Return by how many whole minutes the forecast has moved on at a Unix time, or 0 without one."""
        return max(math.floor((at_s - self.forecast_s) / 60), 0) if self._forecast_at(at_s) else 0

    def next_expiry_s(self, after_s: float) -> float:
        """Return the first Unix time after this one at which anything expires, or infinity."""
        if self._expiries_s is None:
            reported = (place for place, column in self._values.items() if column.is_reported.any())
            times_s = np.concatenate([*map(self._expiry_s, reported), [self._forecast_expiry_s()]])
            self._expiries_s = times_s[np.isfinite(times_s)]
        return float(self._expiries_s[self._expiries_s > after_s].min(initial=math.inf))

    def with_reported_limits(self, grid: Grid) -> Grid:
        """Return the grid with the limits as they were reported. It is the same object until one changes."""
        if self._limited is None or self._limited[0] is not grid:
            limits = {field: self._values[kind, field].values for field, kind in KIND_OF_LIMIT.items()}
            self._limited = grid, with_limits(grid, limits)
        return self._limited[1]

    def imposed_on(self, grid: Grid, at_s: float | None) -> Grid:
        """Return the grid with the conditions of a Unix time in place of its own. With None, nothing ages."""
        at_s = -math.inf if at_s is None else at_s
        reported = replace(grid, parameters=self._reported(at_s, self._values))
        rates = {
            (kind, field): reported.parameter(kind, field, grid.parameter(kind, field, np.nan))
            for field in _RATES
            for kind in _KINDS[field]
        }
        curves = grid.load_curves
        if forecast := self._forecast_at(at_s):
            curves = _curves(forecast, self._names)
            curves = replace(
                curves, minutes=curves.minutes - self.forecast_age_min(max(at_s, self.forecast_s))
            )
        return replace(
            with_limits(
                grid, {field: reported.parameters[kind, field] for field, kind in KIND_OF_LIMIT.items()}
            ),
            parameters={**grid.parameters, **rates},
            load_curves=curves,
            warnings=(*grid.warnings, *self._warnings(at_s)),
        )

    def forecast_from_present_load(self, given: Grid, at_s: float | None) -> Grid:
        """Return a grid that has these conditions and the measured load, with the forecast fitted to that."""
        forecast = self._forecast_at(-math.inf if at_s is None else at_s)
        if not (forecast and given.load_curves):
            return given
        curves, unused = from_present_load(given, self._names, given.load_curves, list(forecast.load))
        return replace(given, load_curves=curves, warnings=(*given.warnings, *unused))

    def _reported(self, at_s: float, places: Iterable[tuple[Kind, str]]) -> dict[tuple[Kind, str], Floats]:
        return {
            place: np.where(at_s < self._expiry_s(place), self._values[place].values, np.nan)
            for place in places
        }

    def _expiry_s(self, place: tuple[Kind, str]) -> Floats:
        """Return the Unix time at which each value of a column expires. It is infinite without a value."""
        column = self._values[place]
        has_value = ~np.isnan(column.values)
        until_s = np.where(has_value, self._until_s[place].values, math.inf)
        if place[1] == _WEATHER:
            uses_setting = has_value & np.isinf(until_s)
            until_s[uses_setting] = column.time_s[uses_setting] + self._weather_lifetime_s
        return until_s

    def _forecast_at(self, at_s: float) -> Forecast | None:
        return self.forecast if at_s < self._forecast_expiry_s() else None

    def _forecast_expiry_s(self) -> float:
        """Return when the forecast expires or reaches its last point. A single point means a flat load."""
        if self.forecast is None:
            return math.inf
        minutes = self.forecast.minutes
        last_point_s = self.forecast_s + 60 * minutes[-1] if len(minutes) > 1 else math.inf
        return min(self.forecast_until_s, last_point_s)

    def _warnings(self, at_s: float) -> list[str]:
        warnings = []
        if 0 <= at_s - self._forecast_expiry_s() < _NOTICE_S:
            warnings.append("the load forecast has expired, so the grid's own load curves are used")
        for (kind, field), column in self._values.items():
            expiry_s = self._expiry_s((kind, field))
            has_expired = (expiry_s <= at_s) & (at_s < expiry_s + _NOTICE_S)
            cause = f"the reported {field} has expired, so the grid's own value is used"
            warnings += remark_on(self._grid, kind, has_expired, cause)
            if field == _WEATHER:
                is_lasting = ~np.isnan(column.values) & (column.values != 1) & np.isinf(expiry_s)
                is_old = is_lasting & (column.time_s + _NOTICE_S < at_s)
                warnings += remark_on(self._grid, kind, is_old, f"the reported {field} is over an hour old")
        return warnings
