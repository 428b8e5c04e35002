"""A schedule in a CSV file, with a row for each time."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from gridrisk_adapters.formats.schedules.headings import Headings
from gridrisk_adapters.formats.schedules.times import Clock, RowTimes, part_of_time
from gridrisk_adapters.formats.tables.cells import unread_warnings
from gridrisk_adapters.formats.tables.sheet import Row, Sheet
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_engine.network.schedule import COLUMN_FORMS, Schedule, ScheduleColumn
from gridrisk_engine.network.validation import MAX_MW, some_of

LEAST_MW = {"rating": 1e-6, "pmax": 0.0}
"""By quantity, the least value of the columns that cannot be negative."""
_NUMBER = re.compile(r"[-+.,\s\d]*\d")
# The load of a region, at any hour of the year, is within this factor of that in a case.
_WIDEST_SWING = 20


def read_table(path: Path, headings: Headings, clock: Clock) -> tuple[Schedule, list[str]]:
    """Return the rows that the clock asks for, and warnings. All faults are reported together."""
    wanted = f"a time column, or year, month, day and period, and then {COLUMN_FORMS}"
    sheet = Sheet(path, lambda heading: part_of_time(heading) is not None, wanted)
    if not sheet.rows:
        raise InputError(f"{path}: has no row below its header")
    times = RowTimes(sheet, clock)
    columns, unread = _columns(sheet, headings, set(times.columns.values()))
    by_time = _rows_by_time(sheet, times, clock)

    steps = Schedule.of(list(by_time), {})
    if times.period_s:
        steps = replace(steps, lengths_s=np.full(steps.times_s.size, times.period_s))
    steps = steps.between(clock.from_s, clock.to_s)
    rows = [by_time[time_s] for time_s in steps.times_s.tolist()]
    values = np.full((len(rows), len(columns)), np.nan)
    number = cache(sheet.number)
    for own, (line, cells) in zip(values, rows, strict=True):
        with sheet.checking(line):
            own[:] = [number(cells[place]) for place in columns]
    raise_faults(sheet.faults)
    for own, (column, mw_per_unit) in zip(values.T, columns.values(), strict=True):
        own *= mw_per_unit
        _check_range(sheet, rows, column, own, headings.base_mw(column))
    raise_faults(sheet.faults)

    names = tuple(column.name for column, _ in columns.values())
    is_blank = np.isnan(values)
    if rows and is_blank.all(axis=0).any():
        raise InputError(f"{sheet.place()}: the column {names[is_blank.all(axis=0).argmax()]} has no values")
    blanks = [f"{names[place]} on line {rows[row].line}" for row, place in np.argwhere(is_blank).tolist()]
    warnings = [*times.warnings, *unread_warnings(sheet, unread)]
    warnings += [f"{path.name}: these values are missing: {some_of(blanks)}"] * bool(blanks)
    return replace(steps, columns=names, values=values).at(~is_blank.any(axis=1)), warnings


def _columns(
    sheet: Sheet, headings: Headings, of_time: set[int]
) -> tuple[dict[int, tuple[ScheduleColumn, float]], list[str]]:
    """Return by place each column with the MW of its unit, and the headings of the columns of remarks."""
    places = [place for place, heading in enumerate(sheet.header) if heading and place not in of_time]
    split = {place: headings.split(sheet.heading_with_unit(place)) for place in places}
    all_names = {name for name, _ in split.values()}
    columns: dict[int, tuple[ScheduleColumn, float]] = {}
    unread = []
    for place, (name, unit) in split.items():
        try:
            column = headings.column(name, all_names)
            if any(column.name == other.name for other, _ in columns.values()):
                raise InputError(f"the column {column.name} appears twice")
            columns[place] = column, headings.mw_per_unit(column, unit)
            if not np.isfinite(columns[place][1]):
                raise InputError(f"{column.name} has no limit in the grid for a share to refer to")
        except InputError as error:
            # A column with numbers may be a misnamed one, and the result would be wrong without it.
            if ":" in name or any(_NUMBER.fullmatch(row.cells[place]) for row in sheet.rows):
                sheet.faults.append(f"{sheet.place()}: {error}")
            unread.append(sheet.header[place])
    raise_faults(sheet.faults)
    if not columns:
        raise InputError(f"{sheet.place()}: there is no column of values: add {COLUMN_FORMS}")
    return columns, unread


def _rows_by_time(sheet: Sheet, times: RowTimes, clock: Clock) -> dict[float, Row]:
    by_time: dict[float, Row] = {}
    for row in sheet.rows:
        with sheet.checking(row.line):
            time_s = times.time_s(row.cells)
            if (first := by_time.setdefault(time_s, row)).cells != row.cells:
                raise ValueError(
                    f"{clock.text(time_s)} has other values on line {first.line}. If the clocks go back "
                    "then, give the zone"
                )
    raise_faults(sheet.faults)
    return by_time


def _check_range(
    sheet: Sheet, rows: list[Row], column: ScheduleColumn, values_mw: Floats, base_mw: float
) -> None:
    least_mw = LEAST_MW.get(column.quantity, -MAX_MW)
    is_wrong = (values_mw < least_mw) | (values_mw > MAX_MW)
    cause = f"is not from {least_mw:g} to {MAX_MW:g}"
    if column.quantity in ("system", "area") and base_mw > 0 and not is_wrong.any():
        is_wrong = (values_mw < base_mw / _WIDEST_SWING) | (values_mw > base_mw * _WIDEST_SWING)
        cause = f"is far from the grid's {base_mw:,.0f} MW: end the heading with its unit, (GW), (%) or (pu)"
    if is_wrong.any():
        row = int(is_wrong.argmax())
        sheet.faults.append(f"{sheet.place(rows[row].line)}: {column.name}: {values_mw[row]:g} MW {cause}")
