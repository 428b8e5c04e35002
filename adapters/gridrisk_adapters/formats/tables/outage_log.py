"""A utility's log of line outages, with one row for each outage."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.formats.tables.cells import number_between
from gridrisk_adapters.formats.tables.dates import DateOrder, date_order, time_of
from gridrisk_adapters.formats.tables.log_columns import LogSheet, plain
from gridrisk_adapters.formats.tables.sheet import Row, is_blank
from gridrisk_engine.arrays import Floats
from gridrisk_engine.calibration.history import OutageHistory
from gridrisk_engine.calibration.line_names import plain_name
from gridrisk_engine.errors import InputError, quoted, raise_faults

_DAY_S = 86_400
_MINUTES_PER_UNIT = {
    "(s|secs?|seconds?)": 1 / 60,
    "(m|mins?|minutes?)": 1.0,
    "(h|hrs?|hours?)": 60.0,
    "(d|days?)": 1440.0,
}
_UNIT_AFTER_NUMBER = re.compile(r"(?<=\d)\s?(kv|km|mi|miles)$", re.IGNORECASE)
# An outage that began this many usual gaps before any outage ended is from before the period of the log.
_CARRIED_IN_GAPS = 50
_LINES_NAMED = 5


@dataclass(frozen=True)
class LogReading:
    """How a log is to be read, where it does not show that itself."""

    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By heading, the values of which a row must have one."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """By role, the heading of its column."""
    date_order: DateOrder | None = None
    start_s: float | None = None
    end_s: float | None = None
    sustained_only: bool = False


class _Outage(NamedTuple):
    time_s: float
    name: str
    duration_min: float
    file_line: int


def read_outage_log(path: Path, reading: LogReading) -> OutageHistory:
    """Return the outages that `reading` selects, and every line that the log shows was observed."""
    sheet = LogSheet(path, reading.columns, required=("line", "start"))
    moments = (
        sheet.moment(row, *roles) for row in sheet.rows for roles in [("start", "date"), ("end", "end_date")]
    )
    order = reading.date_order or date_order(moments)
    rows_by_name = defaultdict(list)
    for row in sheet.rows:
        rows_by_name[plain_name(sheet.cell(row, "line"))].append(row)
    observed_rows, selected_lines = _selection(sheet, reading.where, rows_by_name)

    # Rows that are not selected still show the period, but a fault in one of them does no harm.
    every_outage = []
    faults = []
    for row in sheet.rows:
        try:
            every_outage.append(_outage(sheet, row, order))
        except ValueError as error:
            faults += [f"{sheet.place(row.line)}: {error}"] if row.line in selected_lines else []
    raise_faults(faults)
    if not selected_lines:
        raise InputError(
            f"{path}: has no row {'that fits the selection' if sheet.rows else 'below its header'}"
        )
    if not any(outage.time_s % _DAY_S for outage in every_outage):
        raise InputError(f"{path}: has dates but no times of day, so its outages cannot be grouped")

    start_s, end_s = _period(every_outage, reading)
    selected = sorted(outage for outage in every_outage if outage.file_line in selected_lines)
    outages, warnings = _counted(path, selected, start_s, end_s, reading.sustained_only)
    names = sorted(observed_rows)
    line_of_name = {name: line for line, name in enumerate(names)}
    rows = [observed_rows[name] for name in names]
    absent = " or ".join(role for role in ("voltage", "length") if role not in sheet.columns)
    if absent:
        warnings.append(f"{path.name}: no column of {absent} was found, so lines are not classed by it")
    return OutageHistory(
        line_names=tuple(" ".join(sheet.cell(own[0], "line").split()) for own in rows),
        voltage_kv=_by_line(sheet, "voltage", rows),
        length=_by_line(sheet, "length", rows),
        line=np.array([line_of_name[outage.name] for outage in outages]),
        time_s=np.array([outage.time_s for outage in outages], float),
        duration_min=np.array([outage.duration_min for outage in outages]),
        start_s=start_s,
        end_s=end_s,
        warnings=tuple(warnings),
    )


def _selection(
    sheet: LogSheet, where: Mapping[str, Sequence[str]], rows_by_name: dict[str, list[Row]]
) -> tuple[dict[str, list[Row]], set[int]]:
    """Return the rows of each observed line, and the numbers in the file of the selected rows.

    A column whose value never differs within a line, such as a line's type, selects lines. Any other, such as
    an outage's type, selects outages, and a line that had none of those was observed all the same.
    """
    observed = {name: rows for name, rows in rows_by_name.items() if not is_blank(name)}
    selected = sheet.rows
    for heading, values in where.items():
        column = sheet.column(heading)
        value_by_line = {row.line: _comparable(sheet, row.cells[column]) for row in sheet.rows}
        for value in values:
            if _comparable(sheet, value) not in value_by_line.values():
                known = quoted(", ".join(sorted({row.cells[column] for row in sheet.rows})), 200)
                raise InputError(f"{sheet.path}: no {heading} is {quoted(value)} (its values: {known})")
        wanted = {_comparable(sheet, value) for value in values}
        selected = [row for row in selected if value_by_line[row.line] in wanted]
        if all(len({value_by_line[row.line] for row in rows}) == 1 for rows in rows_by_name.values()):
            observed = {
                name: rows for name, rows in observed.items() if value_by_line[rows[0].line] in wanted
            }
    return observed, {row.line for row in selected}


def _comparable(sheet: LogSheet, cell: str) -> str | float | None:
    """Return a cell so that 500 equals 500.0, and Auto equals AUTO, with or without a full stop."""
    with suppress(ValueError):
        return sheet.number(cell)
    return plain_name(cell).removesuffix(".")


def _outage(sheet: LogSheet, row: Row, order: DateOrder | None) -> _Outage:
    if is_blank(sheet.cell(row, "line")):
        raise ValueError("the line has no name")
    time_s = time_of(sheet.moment(row, "start", "date"), order)
    return _Outage(
        time_s, plain_name(sheet.cell(row, "line")), _duration_min(sheet, row, time_s, order), row.line
    )


def _duration_min(sheet: LogSheet, row: Row, time_s: float, order: DateOrder | None) -> float:
    """Return how long an outage lasted, or NaN. Words such as "still out" stand for an unknown duration."""
    duration = sheet.cell(row, "duration")
    if clock := re.fullmatch(r"(\d{1,6}):(\d\d)(?::(\d\d))?", duration):
        return 60 * int(clock[1]) + int(clock[2]) + int(clock[3] or 0) / 60
    if re.search(r"\d", duration):
        heading = plain(sheet.heading_with_unit(sheet.columns["duration"]))
        # A unit beside the number wins over that of the heading.
        if with_unit := re.fullmatch(rf"(.*\d)\s?({'|'.join(_MINUTES_PER_UNIT)})\.?", duration.lower()):
            duration, heading = with_unit.group(1, 2)
        for unit, minutes in _MINUTES_PER_UNIT.items():
            if re.fullmatch(f"(.*duration)?(in)?{unit}", heading):
                return minutes * (number_between(sheet, "duration", duration, 0, 1e10) or 0)
    end = sheet.moment(row, "end", "end_date")
    if re.search(r"\d", end) and not re.match(r"\d{1,2}:", end):
        # Where the clocks were put back, an outage may seem to end before it began.
        return max(time_of(end, order) - time_s, 0) / 60
    return 0.0 if re.fullmatch("0+([.,]0*)?", duration) else math.nan


def _period(outages: list[_Outage], reading: LogReading) -> tuple[float, float]:
    """Return the period that is given, or else the whole days that the log covers.

    A report of one year also lists the outages that were in progress when the year began, some of them very
    old. Where there are such, the period starts on the day on which the first outage ended.
    """
    times_s = np.unique([outage.time_s for outage in outages])
    ends_s = [each.time_s + 60 * each.duration_min for each in outages if not math.isnan(each.duration_min)]
    first_s = times_s[0]
    if 2 * len(ends_s) > len(outages) and times_s.size > _CARRIED_IN_GAPS:
        mean_gap_s = (times_s[-1] - min(ends_s)) / times_s.size
        if mean_gap_s > 0 and min(ends_s) - first_s > _CARRIED_IN_GAPS * mean_gap_s:
            first_s = min(ends_s)
    start_s = first_s // _DAY_S * _DAY_S if reading.start_s is None else reading.start_s
    end_s = (times_s[-1] // _DAY_S + 1) * _DAY_S if reading.end_s is None else reading.end_s
    return float(start_s), float(end_s)


def _counted(
    path: Path, selected: list[_Outage], start_s: float, end_s: float, sustained_only: bool
) -> tuple[list[_Outage], list[str]]:
    """Return the outages that count, and a warning for each reason why some do not."""
    if sustained_only and all(math.isnan(outage.duration_min) for outage in selected):
        raise InputError(
            f"{path}: has neither end times nor durations with a unit, to tell sustained outages by"
        )
    counted: dict[tuple[float, str], _Outage] = {}
    left_out = defaultdict(list)
    for outage in selected:
        if not start_s <= outage.time_s < end_s:
            left_out["began outside the period"].append(outage.file_line)
        elif sustained_only and outage.duration_min < 1:
            left_out["lasted under a minute"].append(outage.file_line)
        elif (outage.time_s, outage.name) in counted:
            left_out["repeat the line and the time of another row"].append(outage.file_line)
        else:
            counted[outage.time_s, outage.name] = outage
    warnings = []
    for reason, lines in left_out.items():
        listed = ", ".join(map(str, sorted(lines)[:_LINES_NAMED])) + (", ..." if lines[_LINES_NAMED:] else "")
        warnings.append(f"{path.name}: outages that {reason} are not counted: {len(lines)} (line {listed})")
    if not counted:
        raise InputError(f"{path}: no outage is left, since they {' or '.join(left_out)}")
    return list(counted.values()), warnings


def _by_line(sheet: LogSheet, role: str, rows_by_line: list[list[Row]]) -> Floats:
    """Return the median of each line's values in a column, or NaN."""
    medians = []
    for rows in rows_by_line:
        values = []
        for row in rows:
            with sheet.checking(row.line):
                values.append(
                    number_between(sheet, role, _UNIT_AFTER_NUMBER.sub("", sheet.cell(row, role)), 0, 1e7)
                )
        known = [value for value in values if value]
        medians.append(np.median(known) if known else math.nan)
    raise_faults(sheet.faults)
    return np.array(medians, float)
