"""Powers and ratings over the coming hours, and planned outages. Both name their elements, so that they
outlast a change of the grid's model. All times are Unix times.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import reduce
from typing import Literal, NamedTuple, Self, cast
from zoneinfo import ZoneInfo

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, FloatTable
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind

Quantity = Literal["system", "area", "bus", "load", "gen", "pmax", "dc", "rating"]
COLUMN_FORMS = "system, area:ID, bus:ID, load:ID, gen:ID, pmax:ID, dc:ID or rating:ID"
HOUR_S = 3600.0

_KINDS: dict[str, Kind] = {"load": "load", "gen": "gen", "pmax": "gen", "dc": "dc", "rating": "branch"}
# So many equal spacings in a row are a coarser part of a schedule, and no gaps.
_LEAST_RUN = 3


class ScheduleColumn(NamedTuple):
    """What a column of a schedule sets: the total of some loads, or a value of one element."""

    name: str
    """It is the same however the element was written."""
    quantity: Quantity
    rows: tuple[int, ...]


@dataclass(frozen=True)
class PlannedOutage:
    """Elements that are to be out of service together, from one time until just before another."""

    name: str
    elements: tuple[str, ...]
    from_s: float
    to_s: float

    def covers(self, time_s: float, length_s: float, shift_s: float = 0.0) -> bool:
        """Say whether it touches a step, or could if it were moved by up to `shift_s`."""
        return time_s < self.to_s + shift_s and time_s + length_s > self.from_s - shift_s


@dataclass(frozen=True)
class Schedule:
    """MW, and ratings in MVA, that each hold from a step's time for that step's length."""

    times_s: Floats
    """They ascend."""
    lengths_s: Floats
    columns: tuple[str, ...]
    values: FloatTable
    """Of shape (steps, columns)."""
    with_fixed_mvar: tuple[str, ...] = ()
    """The columns whose loads keep their Mvar. The others keep their power factors."""

    @classmethod
    def of(cls, times_s: Sequence[float] | Floats, values: Mapping[str, Sequence[float] | Floats]) -> Self:
        """Return the schedule of some distinct times, in any order. A step with a NaN becomes a gap."""
        order = np.argsort(times_s)
        times = np.array(times_s, float)[order]
        table = np.array(list(values.values()), float).reshape(len(values), times.size).T[order]
        return cls(times, _step_lengths_s(times), tuple(values), table).at(~np.isnan(table).any(axis=1))

    def at(self, steps: Bools) -> Self:
        """Return the schedule of the steps in a mask."""
        times_s, lengths_s = self.times_s[steps], self.lengths_s[steps]
        return replace(self, times_s=times_s, lengths_s=lengths_s, values=self.values[steps])

    def between(self, from_s: float, to_s: float) -> Self:
        """Return the schedule of the steps that touch this time."""
        return self.at((self.times_s < to_s) & (self.times_s + self.lengths_s > from_s))

    def gaps(self) -> list[tuple[float, float]]:
        """Return the start and the end of each time between two steps that has none."""
        ends_s, next_s = (self.times_s + self.lengths_s)[:-1], self.times_s[1:]
        return list(zip(ends_s[ends_s < next_s].tolist(), next_s[ends_s < next_s].tolist(), strict=True))


def joined(schedules: Sequence[Schedule]) -> Schedule:
    """Return one schedule of all their columns, with each of their times at which every column has a value.

    Several may have a column for different times. Where they overlap, the later one holds.
    """
    times_s = reduce(np.union1d, (each.times_s for each in schedules))
    columns = list(dict.fromkeys(name for each in schedules for name in each.columns))
    values, ends_s = np.full((2, times_s.size, len(columns)), np.nan)
    for each in (each for each in schedules if each.times_s.size):
        step = np.searchsorted(each.times_s, times_s, "right") - 1
        own_ends_s = (each.times_s + each.lengths_s)[step]
        is_covered = (step >= 0) & (times_s < own_ends_s)
        cells = np.flatnonzero(is_covered)[:, None], [columns.index(name) for name in each.columns]
        values[cells] = each.values[step[is_covered]]
        ends_s[cells] = own_ends_s[is_covered, None]
    lengths_s = np.minimum(ends_s.min(axis=1), np.append(times_s[1:], np.inf)) - times_s
    with_fixed_mvar = tuple(name for each in schedules for name in each.with_fixed_mvar)
    return Schedule(times_s, lengths_s, tuple(columns), values, with_fixed_mvar).at(~np.isnan(lengths_s))


def _step_lengths_s(times_s: Floats) -> Floats:
    """A step lasts until the next, unless that is further off than usual. A single one lasts an hour."""
    spacing_s = np.diff(times_s)
    if not spacing_s.size:
        return np.full(times_s.size, HOUR_S)
    spacings_s, counts = np.unique(spacing_s, return_counts=True)
    usual_s = spacings_s[counts.argmax()]
    run = np.cumsum(np.append(True, spacing_s[1:] != spacing_s[:-1]))
    lengths_s = np.where(np.bincount(run)[run] >= _LEAST_RUN, spacing_s, np.minimum(spacing_s, usual_s))
    return np.append(lengths_s, lengths_s[-1])


def column_of(grid: Grid, names: Names, name: str) -> ScheduleColumn:
    """Return what the column of this name sets, or raise `InputError`."""
    prefix, colon, own_id = (part.strip() for part in name.partition(":"))
    quantity = cast(Quantity, prefix.lower())
    # A region's load leaves out its DC and boundary lines.
    is_load = ~grid.marked("load", grid.loads.exchanges) & grid.buses.in_service[grid.loads.bus]
    if region := names.region(name):
        rows = np.flatnonzero(region[1][grid.loads.bus] & is_load).tolist()
        return ScheduleColumn(f"area:{own_id}" if colon else "system", quantity, tuple(rows))
    if colon and quantity == "bus":
        rows = [each.row for each in names.loads(name) if is_load[each.row]]
        return ScheduleColumn(grid.name(names.find(name)), quantity, tuple(rows))
    if not colon or quantity not in _KINDS:
        raise InputError(f"{quoted(name)} is not a column of a schedule: write {COLUMN_FORMS}")
    element = names.find(own_id, _KINDS[quantity])
    return ScheduleColumn(f"{quantity}:{grid.table(element.kind).ids[element.row]}", quantity, (element.row,))


def zone_of(name: str) -> tzinfo:
    """Return the time zone of a name such as Europe/Paris, or of an offset such as +01:00."""
    try:
        if re.fullmatch(r"[+-]\d\d:?\d\d", name):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{quoted(name)} is no time zone: write it like Europe/Paris or +01:00") from None


def time_text(time_s: float, zone: str) -> str:
    """Return a time in RFC 3339, as the clocks of a zone show it."""
    return datetime.fromtimestamp(time_s, zone_of(zone)).isoformat(timespec="seconds")
