"""CSV tables of single elements' rates, ramps, prices, thresholds and places, and of load curves."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from gridrisk_adapters.formats.tables.cells import check_columns, number_between, unread_warnings
from gridrisk_adapters.formats.tables.sheet import Sheet, as_it_reads, is_blank, key
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError, quoted, raise_faults, refused_as
from gridrisk_engine.network.demand import CurveUnit, capacity_mw, following, seems_another_load
from gridrisk_engine.network.elements import Buses, Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import LOAD_RANGE, RANGES, Kind, LoadCurves, Range
from gridrisk_engine.network.unit_kinds import KINDS, kind_of_fuel
from gridrisk_engine.settings import Time

# In order of preference: a table of units often has a `bus` column too.
_NAME_COLUMNS: dict[str, Kind | None] = {
    "element": None,
    "branch": "branch",
    "gen": "gen",
    "load": "load",
    "bus": "bus",
}
_SYNONYMS = dict.fromkeys(("outages_per_year", "permanent_outages_per_year"), "rate_per_year")
_SYNONYMS |= {"pmin": "min_mw", "pmin_mw": "min_mw", "pmax": "max_mw", "pmax_mw": "max_mw", "genfuel": "fuel"}
_SYNONYMS |= {"lat": "latitude", "lon": "longitude", "lng": "longitude", "long": "longitude"}
_COORDINATE_RANGES = {
    name: Range(("bus",), -most, most) for name, most in (("longitude", 360), ("latitude", 90))
}
_COORDINATE_RANGES |= dict.fromkeys("xy", Range(("bus",), -1e12, 1e12))
_MINUTES_PER_UNIT = {"minute": 1.0, "minutes": 1.0, "hour": 60.0, "hours": 60.0}
_CLOCK_COLUMN = "time"
_CLOCK_TIME = re.compile(r"([0-9]{1,3}):([0-5][0-9])(?::([0-5][0-9]))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_CURVE_UNIT = re.compile(r"(.+?)\s*[(\[]\s*(mw|%|ratio|p\.?u\.?)\s*[)\]]", re.IGNORECASE)
_DAY_MIN = 24 * 60
_TIME_RANGE = Range(("load",), -1e9, 1e9)


def with_table(grid: Grid, path: Path, ranges: Mapping[str, Range] = RANGES | _COORDINATE_RANGES) -> Grid:
    """Return the grid with a table's values, which override those of an earlier table.

    Each row names an element. `ranges` holds the columns of numbers that are read, and their limits. A table
    may also put elements in a `group`, and give buses a `name`. All faulty rows are reported together.
    """
    sheet = Sheet(
        path, _NAME_COLUMNS.__contains__, "an element, branch, gen or load column, and one of values"
    )
    headings = [_SYNONYMS.get(key(heading), key(heading)) for heading in sheet.header]
    name_column = next(name for name in _NAME_COLUMNS if name in headings)
    known_columns = [*ranges, "group", *(["fuel"] if "min_mw" in ranges else [])]
    if name_column == "bus":
        known_columns.append("name")
    warnings = check_columns(sheet, headings, (*known_columns, name_column))
    if not set(known_columns) & set(headings):
        cause = f"there is none of the columns {', '.join(known_columns)}"
        raise InputError(f"{sheet.place()}: {cause}")

    names = Names(grid)
    bus_names = list(grid.buses.names or [""] * len(grid.buses.ids))
    groups = {group: list(members) for group, members in grid.groups.items()}
    first_spelling = {as_it_reads(group): group for group in groups}
    values: dict[tuple[Element, str], float] = {}
    # A load or a unit may be called Total.
    kind = _NAME_COLUMNS[name_column]
    named = [
        row for row in sheet.totals if kind and names.by_id(kind, row.cells[headings.index(name_column)])
    ]
    for line, cells in sheet.rows + named:
        row = dict(zip(headings, cells, strict=True))
        with sheet.checking(line):
            element = _find_element(names, row[name_column], kind)
            for column in filter(ranges.__contains__, headings):
                # A value that only loads can have applies to all the loads of a bus that is named.
                is_for_its_loads = element.kind == "bus" and ranges[column].kinds == ("load",)
                targets = names.loads(grid.name(element)) if is_for_its_loads else [element]
                for target in targets:
                    value = _checked_value(sheet, column, row[column], ranges[column], target.kind)
                    if value is not None and values.setdefault((target, column), value) != value:
                        raise ValueError(f"{grid.name(target)} has a different {column} on an earlier line")
            if "fuel" in known_columns and not is_blank(row.get("fuel", "")):
                code = _kind_code(row["fuel"], element)
                if values.setdefault((element, "fuel"), code) != code:
                    raise ValueError(f"{grid.name(element)} has a different fuel on an earlier line")
            if values.get((element, "min_mw"), -math.inf) > values.get((element, "max_mw"), math.inf):
                raise ValueError("min_mw is above max_mw")
            if name_column == "bus" and row.get("name"):
                bus_names[element.row] = row["name"]
            if group := row.get("group"):
                group = first_spelling.setdefault(as_it_reads(group), group)
                groups.setdefault(group, []).append(names.switchable(grid.name(element)))
    raise_faults(sheet.faults)

    parameters = _merged_parameters(grid, values)
    buses = replace(grid.buses, names=tuple(bus_names) if any(bus_names) else ())
    buses = _move_coordinates_to_buses(sheet, parameters, buses)
    return replace(
        grid,
        buses=buses,
        parameters=parameters,
        groups={group: tuple(dict.fromkeys(members)) for group, members in groups.items()},
        warnings=(*grid.warnings, *warnings),
    )


def _kind_code(fuel: str, element: Element) -> float:
    if element.kind != "gen":
        raise ValueError(f"a {element.kind} has no fuel")
    if not (kind := kind_of_fuel(fuel)):
        raise ValueError(f"fuel: {quoted(fuel)} is not known: write one of {', '.join(KINDS)}")
    return KINDS.index(kind)


def _merged_parameters(
    grid: Grid, values: Mapping[tuple[Element, str], float]
) -> dict[tuple[Kind, str], Floats]:
    """Return a copy of the grid's parameters with the values set. NaN marks an element that has none."""
    parameters = {kind_and_name: array.copy() for kind_and_name, array in grid.parameters.items()}
    for (element, name), value in values.items():
        if (element.kind, name) not in parameters:
            parameters[element.kind, name] = grid.parameter(element.kind, name, np.nan)
        parameters[element.kind, name][element.row] = value
    return parameters


def _move_coordinates_to_buses(
    sheet: Sheet, parameters: dict[tuple[Kind, str], Floats], buses: Buses
) -> Buses:
    """Remove any coordinates from `parameters`, and return the buses with them as their positions."""
    for axes in ("x", "y"), ("longitude", "latitude"):
        columns = [parameters.pop(("bus", axis)) for axis in axes if ("bus", axis) in parameters]
        if len(columns) == 1:
            raise InputError(f"{sheet.place()}: a place needs both {' and '.join(axes)}")
        if columns:
            buses = replace(buses, position=np.column_stack(columns), is_geographic=axes[0] != "x")
    return buses


def with_load_curves(grid: Grid, path: Path, start_min: float) -> Grid:
    """Return the grid with a table's load curves, whose time `start_min` becomes the grid's time 0.

    The table has a column of minutes, hours or clock times, and one curve in each other column of numbers.
    A curve whose heading gives its unit as MW or % also sets the load at time 0.
    """
    sheet = Sheet(
        path,
        {*_MINUTES_PER_UNIT, _CLOCK_COLUMN}.__contains__,
        "a minute, hour or time column, and system, area:ID or load:ID",
    )
    headings = [key(heading) for heading in sheet.header]
    with_unit = [column for column, heading in enumerate(headings) if heading in _MINUTES_PER_UNIT]
    time_column = with_unit[0] if with_unit else headings.index(_CLOCK_COLUMN)
    others = [column for column, heading in enumerate(sheet.header) if heading and column != time_column]
    remarks = [column for column in others if _holds_remarks(sheet, column)]
    columns = [column for column in others if column not in remarks]
    if not columns:
        raise InputError(f"{sheet.place()}: there is no curve: add system, area:ID or load:ID")
    curve_names, units = zip(
        *(_name_and_unit(sheet.heading_with_unit(column)) for column in columns), strict=True
    )
    with refused_as(sheet.place(), InputError):
        curve_of_load = Names(grid).curve_of_load(curve_names)

    points: dict[float, list[float | None]] = {}
    if not sheet.rows:
        raise InputError(f"{path}: has no row below its header")
    time_min = None
    for line, cells in sheet.rows:
        with sheet.checking(line):
            time_min = _time_min(sheet, sheet.header[time_column], cells[time_column], time_min)
            loads = [
                _checked_value(sheet, sheet.header[column], cells[column], LOAD_RANGE, "load")
                for column in columns
            ]
            if time_min is None or None in loads:
                raise ValueError("a value is missing")
            if points.setdefault(time_min - start_min, loads) != loads:
                raise ValueError("this time has other loads on an earlier line")
    raise_faults(sheet.faults)
    minutes = sorted(points)
    table = np.array([points[minute] for minute in minutes], float).T
    curves = LoadCurves(np.array(minutes), table, curve_of_load)
    with refused_as(sheet.place(), InputError):
        followed = following(grid, curves, curve_names, [unit or "ratio" for unit in units])
        without_unit = {name: table[row] for row, name in enumerate(curve_names) if not units[row]}
        _check_ratios(grid, followed, curves.minutes, without_unit)
    warnings = list(unread_warnings(sheet, [sheet.header[column] for column in remarks]))
    before_mw, after_mw = (f"{each.live_demand_mw.sum():,.0f}" for each in (grid, followed))
    if before_mw != after_mw:
        warnings.append(
            f"{path.name}: the load starts at {after_mw} MW, and not at the grid's own {before_mw} MW. "
            "The units follow in proportion"
        )
    return replace(followed, warnings=(*grid.warnings, *warnings))


def _name_and_unit(heading: str) -> tuple[str, CurveUnit | None]:
    found = _CURVE_UNIT.fullmatch(heading.strip())
    if not found:
        return heading, None
    return found[1], cast(CurveUnit, found[2].lower() if found[2].lower() in ("mw", "%") else "ratio")


def _check_ratios(given: Grid, followed: Grid, minutes: Floats, without_unit: Mapping[str, Floats]) -> None:
    """Refuse curves with no unit whose ratios cannot be meant, since the grid's load is of another time."""
    names = Names(given)
    for name, values in without_unit.items():
        if doubt := seems_another_load(given, names, name, minutes, values):
            raise InputError(
                f"{doubt}. Head it {quoted(f'{name} (MW)')} to set the load to these values, or "
                f"{quoted(f'{name} (ratio)')} to keep the grid's load at the start"
            )
    # A curve that starts at 1 or 100 was written for this start, so a shortage on it is meant.
    if all(np.interp(0, minutes, values) in (1, 100) for values in without_unit.values()):
        return
    assert followed.load_curves
    horizon_min = Time().horizon_min
    soon_min = np.array([0, *minutes[(minutes > 0) & (minutes < horizon_min)], horizon_min])
    now_mw, *later_mw = followed.load_curves.factors(soon_min) @ followed.live_demand_mw
    if max(later_mw) > capacity_mw(followed) >= now_mw:
        raise InputError(
            f"as ratios, these curves soon take the load from {now_mw:,.0f} to {max(later_mw):,.0f} MW, and "
            f"the units have {capacity_mw(followed):,.0f} MW. End each heading with (MW), with (%) for per "
            "cent of the grid's load, or with (ratio) if that is meant"
        )


def _time_min(sheet: Sheet, heading: str, cell: str, previous_min: float | None) -> float | None:
    """Return a cell's time in minutes, or None for a blank.

    A clock time counts from midnight. If it is over 12 hours before `previous_min`, it is on a later day.
    """
    minutes_per_unit = _MINUTES_PER_UNIT.get(key(heading))
    if minutes_per_unit and ":" not in cell:
        time = _checked_value(sheet, heading, cell, _TIME_RANGE, "load")
        return None if time is None else time * minutes_per_unit
    if minutes_per_unit == 1:
        raise ValueError(f"{heading}: {quoted(cell)} is not a number. For clock times, name the column time")
    clock = _CLOCK_TIME.fullmatch(cell)
    if not clock or (clock[4] and int(clock[1]) > 12):
        raise ValueError(f"{heading}: {quoted(cell)} is not a clock time such as 17:00")
    hour = int(clock[1])
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    time_min = 60 * hour + int(clock[2]) + int(clock[3] or 0) / 60
    if previous_min is None:
        return time_min
    return time_min + _DAY_MIN * max(0, math.ceil((previous_min - time_min) / _DAY_MIN - 0.5))


def _holds_remarks(sheet: Sheet, column: int) -> bool:
    """Return whether a column can be skipped. One with numbers cannot, since it may be a misnamed curve."""
    named = re.match(r"system$|(area|load|bus)_?:", key(_name_and_unit(sheet.header[column])[0]))
    return not named and not any(re.fullmatch(r"[-+.,\s\d]*\d", row.cells[column]) for row in sheet.rows)


def _find_element(names: Names, cell: str, kind: Kind | None) -> Element:
    # A spreadsheet may have turned the ID 22 into 22.0.
    return names.find(re.sub(r"^((?:\w+:)?\d+)[.,]0$", r"\1", cell), kind)


def _checked_value(sheet: Sheet, name: str, cell: str, allowed: Range, kind: Kind) -> float | None:
    if kind not in allowed.kinds and not is_blank(cell):
        raise ValueError(f"a {kind} has no {name}")
    return number_between(sheet, name, cell, allowed.least, allowed.most)
