"""CSV tables that give single elements their own rates, ramps, prices and thresholds, and load curves."""

import difflib
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridrisk_adapters.formats.sheet import Sheet, key
from gridrisk_engine.errors import InputError, quoted, refuse
from gridrisk_engine.grid.names import Names
from gridrisk_engine.grid.network import Element, Grid
from gridrisk_engine.grid.parameters import LOAD_RANGE, RANGES, Kind, LoadCurves, Range

# In order of preference: a table of units often has a `bus` column too.
_NAME_COLUMNS: dict[str, Kind | None] = {
    "element": None,
    "branch": "branch",
    "gen": "gen",
    "load": "load",
    "bus": "load",
}
_MINUTES = {"minute": 1.0, "minutes": 1.0, "hour": 60.0, "hours": 60.0}


def with_table(grid: Grid, path: Path) -> Grid:
    """The grid with a table's values, which override those of an earlier table."""
    sheet = Sheet(
        path, _NAME_COLUMNS.__contains__, "an element, branch, gen or load column, and one of values"
    )
    headings = [key(heading) for heading in sheet.header]
    naming = next(name for name in _NAME_COLUMNS if name in headings)
    unread = _unread_columns(sheet, headings, naming)
    names, faults = Names(grid), list[str]()
    parameters = {place: values.copy() for place, values in grid.parameters.items()}
    groups = {group: list(members) for group, members in grid.groups.items()}
    seen: dict[tuple[Element, str], float] = {}
    for line, cells in sheet.rows:
        row = dict(zip(headings, cells, strict=True))
        try:
            element = _element(names, row[naming], _NAME_COLUMNS[naming])
            for name in (name for name in headings if name in RANGES):
                if (value := _value(sheet, name, row[name], RANGES[name], element.kind)) is None:
                    continue
                if seen.setdefault((element, name), value) != value:
                    raise ValueError(f"{grid.name(element)} has a different {name} on an earlier line")
                if (element.kind, name) not in parameters:
                    parameters[element.kind, name] = grid.parameter(element.kind, name, np.nan)
                parameters[element.kind, name][element.row] = value
            if group := row.get("group"):
                groups.setdefault(group, []).append(names.switchable(grid.name(element)))
        except (InputError, ValueError) as error:
            faults.append(sheet.fault(line, error))
    refuse(faults)
    members = {group: tuple(dict.fromkeys(elements)) for group, elements in groups.items()}
    return replace(grid, parameters=parameters, groups=members, warnings=(*grid.warnings, *unread))


def with_load_curves(grid: Grid, path: Path, start_min: float) -> Grid:
    sheet = Sheet(path, _MINUTES.__contains__, "a minute or hour column, and system, area:ID or load:ID")
    clock = next(column for column, heading in enumerate(sheet.header) if key(heading) in _MINUTES)
    columns = [column for column, heading in enumerate(sheet.header) if heading and column != clock]
    try:
        curve_of_bus = Names(grid).curve_of_bus([sheet.header[column] for column in columns])
    except InputError as error:
        raise InputError(sheet.fault(sheet.header_line, error)) from error

    points: dict[float, list[float | None]] = {}
    faults = [] if sheet.rows else [f"{path}: has no row below its header"]
    for line, cells in sheet.rows:
        try:
            time = _value(sheet, sheet.header[clock], cells[clock], Range(("load",), -1e9, 1e9), "load")
            loads = [
                _value(sheet, sheet.header[column], cells[column], LOAD_RANGE, "load") for column in columns
            ]
            if time is None or None in loads:
                raise ValueError("a value is missing")
            if points.setdefault(time * _MINUTES[key(sheet.header[clock])] - start_min, loads) != loads:
                raise ValueError("this time has other loads on an earlier line")
        except ValueError as error:
            faults.append(sheet.fault(line, error))
    refuse(faults)
    minutes = sorted(points)
    table = np.array([points[minute] for minute in minutes], float).T
    return replace(grid, load_curves=LoadCurves(np.array(minutes), table, curve_of_bus))


def _element(names: Names, cell: str, kind: Kind | None) -> Element:
    # A spreadsheet may have turned the ID 22 into 22.0.
    element = names.find(cell.removesuffix(".0").removesuffix(",0"), kind)
    return element._replace(kind="load") if element.kind == "bus" else element


def _value(sheet: Sheet, name: str, cell: str, allowed: Range, kind: Kind) -> float | None:
    try:
        value = sheet.number(cell)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    if value is not None and kind not in allowed.kinds:
        raise ValueError(f"a {kind} has no {name}")
    if value is not None and not allowed.least <= value <= allowed.most:
        raise ValueError(f"{name}: {value:g} is not between {allowed.least:g} and {allowed.most:g}")
    return value


def _unread_columns(sheet: Sheet, headings: list[str], naming: str) -> list[str]:
    """A warning for columns of no use here. One that looks like a slip is an error, lest values be lost."""
    known = [*RANGES, "group"]
    unread = [heading for heading in headings if heading and heading not in (*known, naming)]
    faults = [f"the column {name} appears twice" for name in (*known, naming) if headings.count(name) > 1]
    for heading in unread:
        close = difflib.get_close_matches(heading, [name for name in known if name not in headings], 1, 0.85)
        faults += [f"the column {quoted(heading)} is not known; did you mean {name}?" for name in close]
    if not faults and not set(known) & set(headings):
        faults.append(f"there is none of the columns {', '.join(known)}")
    refuse([sheet.fault(sheet.header_line, fault) for fault in faults])
    return (
        [f"{sheet.path.name}: these columns are not read: {quoted(', '.join(unread), 200)}"] if unread else []
    )
