"""The times of a schedule's rows: one column of them, or a date with a period, an hour or a clock time."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Self, cast, get_args

from gridrisk_adapters.formats.tables.dates import DateOrder, date_order, moment_of
from gridrisk_adapters.formats.tables.sheet import Sheet, key
from gridrisk_engine.errors import InputError, quoted, raise_faults, refused_as
from gridrisk_engine.network.schedule import time_text, zone_of

_PARTS = {name: name for name in ("time", "date", "year", "month", "day", "period", "hour")}
_PARTS |= dict.fromkeys(("datetime", "date_time", "timestamp", "time_stamp", "snapshot"), "time")
_PARTS |= {"settlement_period": "period", "hour_ending": "period", "settlement_date": "date"}
_IN_UTC = re.compile(r"_?[(\[]?utc[)\]]?$")
_MINUTES_OF_A_PERIOD = 60, 30, 15, 10, 5, 1
_DAY_MIN, _LONGEST_DAY_MIN = 1440, 1500
_YEARS = range(1900, 2200)


@dataclass(frozen=True)
class Clock:
    """How to read the times of a file, and which of them are wanted. Each number is a Unix time."""

    zone: str = "UTC"
    """That of the times which give none."""
    date_order: DateOrder | None = None
    from_s: float = -math.inf
    to_s: float = math.inf
    start_s: float | None = None
    """The time of the first step of a file that has no dates."""

    @classmethod
    def of(
        cls,
        zone: str,
        order: str | None,
        first: object = None,
        end: object = None,
        start: object = None,
    ) -> Self:
        """Return the clock of a user's arguments, whose times are texts, datetimes or None."""
        with refused_as("zone", InputError):
            zone_of(zone)
        if order not in (None, *get_args(DateOrder)):
            raise InputError(f"the date order is day-first or month-first, not {quoted(order)}")
        clock = cls(zone, cast(DateOrder | None, order))
        times_s = {}
        for name, value in ("from", first), ("to", end), ("start", start):
            if value is not None:
                with refused_as(name, ValueError):
                    order_shown = clock.date_order or date_order([str(value)])
                    times_s[f"{name}_s"] = clock.unix_s(moment_of(str(value).strip(), order_shown))
        return replace(clock, **times_s)  # type: ignore[arg-type]

    def unix_s(self, moment: datetime, *, is_repeat: bool = False) -> float:
        """Return the Unix time. Of an hour that the clocks show twice, `is_repeat` takes the second."""
        if moment.year not in _YEARS:
            raise ValueError(f"the year {moment.year} is not from {_YEARS[0]} to {_YEARS[-1]}")
        if moment.tzinfo:
            return moment.timestamp()
        zone = zone_of(self.zone)
        time_s = moment.replace(tzinfo=zone, fold=int(is_repeat)).timestamp()
        if datetime.fromtimestamp(time_s, zone).replace(tzinfo=None) != moment:
            raise ValueError(
                f"the clocks of {self.zone} skip {moment:%Y-%m-%d %H:%M}. If the file keeps standard time "
                "all year, give its offset as the zone"
            )
        return time_s

    def text(self, time_s: float) -> str:
        """Return a time for a message."""
        return time_text(time_s, self.zone)[:16].replace("T", " ")

    def required_start_s(self, place: str) -> float:
        """Return `start_s`, or refuse a file without dates if there is none."""
        if self.start_s is None:
            raise InputError(f"{place}: has no dates: give the time of its first step as the start")
        return self.start_s


def part_of_time(heading: str) -> str | None:
    """Return which part of a time a column holds, if any."""
    return _PARTS.get(_IN_UTC.sub("", key(heading)))


class RowTimes:
    """Reads the time of each row of a sheet, in their order."""

    def __init__(self, sheet: Sheet, clock: Clock) -> None:
        self._sheet = sheet
        parts = [(part, column) for column, name in enumerate(sheet.header) if (part := part_of_time(name))]
        self.columns = dict(parts)
        """By part of the time, its column."""
        in_utc = any(_IN_UTC.search(key(sheet.heading_with_unit(column))) for _, column in parts)
        self._clock = replace(clock, zone="UTC") if in_utc else clock
        of_day = self.columns.keys() & {"time", "period", "hour"}
        of_date = self.columns.keys() - of_day
        is_whole = of_date in ({"date"}, {"year", "month", "day"}) or (not of_date and of_day == {"time"})
        if not is_whole or len(of_day) > 1 or len(parts) > len(self.columns):
            raise InputError(
                f"{sheet.place()}: the time needs one column time; or else date, or year, month and day, "
                f"with one of period, hour and time. It has {', '.join(self.columns)}"
            )
        dated = self.columns.get("date", self.columns.get("time", 0))
        self._order = clock.date_order or date_order(row.cells[dated] for row in sheet.rows)
        self._seen: set[datetime] = set()
        self.warnings: list[str] = []
        self.period_s: float | None = None
        if counted := next(iter(of_day - {"time"}), None):
            self._count_periods(counted)

    def time_s(self, cells: Sequence[str]) -> float:
        """Return a row's Unix time, or raise `ValueError` with the cause."""
        own = {part: cells[column] for part, column in self.columns.items()}
        if "year" in own:
            year, month, day = (self._whole(part, own[part]) for part in ("year", "month", "day"))
            own["date"] = f"{datetime(year, month, day):%Y-%m-%d}"
        moment = moment_of(" ".join(own[part] for part in ("date", "time") if part in own), self._order)
        if self.period_s is None:
            is_repeat = moment in self._seen
            self._seen.add(moment)
            return self._clock.unix_s(moment, is_repeat=is_repeat)
        # Periods count the time since midnight, so the days on which the clocks change have fewer or more.
        midnight = moment.replace(hour=0, minute=0, tzinfo=moment.tzinfo or zone_of(self._clock.zone))
        number = self._whole(self._counted, own[self._counted])
        time_s = self._clock.unix_s(midnight) + (number - self._first_period) * self.period_s
        if number < self._first_period or time_s >= (midnight + timedelta(1)).astimezone(UTC).timestamp():
            raise ValueError(
                f"{midnight:%Y-%m-%d} has no {self._counted} {number} in the zone {self._clock.zone}: give "
                "the zone whose clocks the file follows"
            )
        return time_s

    def _whole(self, part: str, cell: str) -> int:
        number = int(cell) if cell.isdecimal() and len(cell) < 5 else self._sheet.number(cell)
        if number is None or not 0 <= number < 10_000 or number != int(number):
            raise ValueError(f"{part}: {quoted(cell)} is not a whole number from 0 to 9999")
        return int(number)

    def _count_periods(self, part: str) -> None:
        sheet = self._sheet
        numbers = set()
        for line, cells in sheet.rows:
            with sheet.checking(line):
                numbers.add(self._whole(part, cells[self.columns[part]]))
        raise_faults(sheet.faults)
        self._counted = part
        self._first_period = int(0 not in numbers)
        count = max(numbers) + 1 - self._first_period
        if part == "hour" and self._first_period and count < _DAY_MIN // 60:
            raise InputError(
                f"{sheet.place()}: the hours show neither 0 nor 24, so they may be the hours that begin or "
                "that end: write clock times under time, or head the column hour ending"
            )
        fitting = (each for each in _MINUTES_OF_A_PERIOD if count * each <= _LONGEST_DAY_MIN)
        minutes = 60 if part == "hour" else next(fitting, 1)
        self.period_s = 60.0 * minutes
        if count * minutes < _DAY_MIN - 60 and part != "hour":
            self.warnings.append(f"{sheet.path.name}: no day is whole, so a period is taken as {minutes} min")
