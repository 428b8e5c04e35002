"""The table of common-mode outages: a contingency list with a name and a rate for each entry."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from gridrisk_adapters.formats.tables.cells import (
    MAX_NAME_LENGTH,
    check_columns,
    check_length,
    listed_names,
    number_between,
)
from gridrisk_adapters.formats.tables.sheet import Sheet, as_it_reads, is_blank, key
from gridrisk_engine.errors import quoted, raise_faults
from gridrisk_engine.network.elements import CommonModeOutage, Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import RANGES

_COLUMNS = "name", "elements", "rate_per_year"
_SYNONYMS = {"contingency": "name", "element": "elements", "outages_per_year": "rate_per_year"}
_NUMBERED_ELEMENT = re.compile(r"element_?\d+")
_RATE_RANGE = RANGES["rate_per_year"]


@dataclass
class _OutageRows:
    """One outage, as far as its rows have been read."""

    first_line: int
    elements: list[Element]
    rate_per_year: float | None
    has_one_name_a_row: bool


def with_common_mode_outages(grid: Grid, path: Path) -> Grid:
    """Return the grid with a table's common-mode outages added. All faulty rows are reported together.

    An outage is one row that lists its elements, or several rows of the same name with one element each.
    """
    sheet = Sheet(path, lambda heading: _column_of(heading) == "elements", "name, elements and rate_per_year")
    headings = [_column_of(key(heading)) for heading in sheet.header]
    element_columns = [column for column, heading in enumerate(headings) if heading == "elements"]
    other_headings = [heading for heading in headings if heading != "elements"]
    warnings = check_columns(sheet, [*other_headings, "elements"], _COLUMNS, required=_COLUMNS)
    check_length(sheet)

    names = Names(grid)
    entries: dict[str, _OutageRows] = {}
    for line, cells in sheet.rows:
        row = dict(zip(headings, cells, strict=True))
        listed = [
            name for column in element_columns for name in listed_names(cells[column]) if not is_blank(name)
        ]
        with sheet.checking(line):
            rate_per_year = number_between(
                sheet, "rate_per_year", row["rate_per_year"], _RATE_RANGE.least, _RATE_RANGE.most
            )
            entry = _OutageRows(line, _elements(names, listed), rate_per_year, len(listed) == 1)
            _add(entries, as_it_reads(row["name"]), entry)
    raise_faults(sheet.faults)

    outages = []
    for name, entry in entries.items():
        if entry.rate_per_year is None:
            sheet.faults.append(f"{sheet.place(entry.first_line)}: {quoted(name)} has no rate_per_year")
        else:
            outages.append(CommonModeOutage(name, tuple(dict.fromkeys(entry.elements)), entry.rate_per_year))
    raise_faults(sheet.faults)
    warnings += _remarks(path, outages)
    return replace(
        grid,
        common_mode_outages=(*grid.common_mode_outages, *outages),
        warnings=(*grid.warnings, *warnings),
    )


def _column_of(heading: str) -> str:
    return "elements" if _NUMBERED_ELEMENT.fullmatch(heading) else _SYNONYMS.get(heading, heading)


def _elements(names: Names, listed: list[str]) -> list[Element]:
    if not listed:
        raise ValueError("there is no element: write them like branch:27 branch:28")
    return [element for name in listed for element in names.members(name)]


def _add(entries: dict[str, _OutageRows], name: str, entry: _OutageRows) -> None:
    """Add a row's outage, or join the row to the earlier ones of its name."""
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"an outage needs a name, of up to {MAX_NAME_LENGTH} characters")
    earlier = entries.setdefault(name, entry)
    if earlier is entry:
        return
    is_repeat = set(entry.elements) == set(earlier.elements)
    if not is_repeat and not (earlier.has_one_name_a_row and entry.has_one_name_a_row):
        raise ValueError(f"{quoted(name)} names another outage on line {earlier.first_line}")
    if earlier.rate_per_year is None:
        earlier.rate_per_year = entry.rate_per_year
    elif entry.rate_per_year not in (None, earlier.rate_per_year):
        raise ValueError(f"{quoted(name)} has a different rate_per_year on an earlier line")
    earlier.elements += entry.elements


def _remarks(path: Path, outages: list[CommonModeOutage]) -> list[str]:
    if not outages:
        return [f"{path.name}: lists no common-mode outage"]
    singles = [each.name for each in outages if len(each.elements) == 1 and each.elements[0].kind != "bus"]
    if not singles:
        return []
    listed = quoted(", ".join(singles), 200)
    return [f"{path.name}: these take out only one element, so their rates add to its own: {listed}"]
