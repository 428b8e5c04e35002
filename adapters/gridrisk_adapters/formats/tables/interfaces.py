"""The table of interfaces: named sums of branch flows, with their limits."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from gridrisk_adapters.formats.tables.cells import name_in, number_between, read_rows
from gridrisk_adapters.formats.tables.sheet import Sheet, is_blank
from gridrisk_engine.errors import quoted, raise_faults
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.limits import Interface
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.validation import MAX_MW, remark

_REQUIRED = "name", "branches"
_OPTIONAL = "weight", "min_mw", "max_mw"
_SYNONYMS = {"interface": "name", "branch": "branches", "element": "branches", "elements": "branches"}
_SYNONYMS |= {"sign": "weight"}
_MINUS_SIGNS = "-−–"
_SIGN_AND_PREFIX = re.compile(rf"([{_MINUS_SIGNS}+]?)\s*\b(?:branch|switch)\s?:", re.IGNORECASE)
_PUNCTUATION = " \t\n\xa0,;|&"
_MOST_WEIGHT = 100.0


@dataclass
class _InterfaceRows:
    """One interface, as far as its rows have been read."""

    weights: dict[int, float] = field(default_factory=dict)
    limits_mw: dict[str, float] = field(default_factory=dict)


def with_interfaces(grid: Grid, path: Path) -> Grid:
    """Return the grid with a table's interfaces. One replaces the file's of the same name.

    An interface may have several rows. All faulty rows are reported together.
    """
    sheet, rows, warnings = read_rows(path, "branches", "name and branches", _REQUIRED, _OPTIONAL, _SYNONYMS)
    names = Names(grid)
    entries: dict[str, _InterfaceRows] = {}
    first_spelling: dict[str, str] = {}
    for line, row in rows:
        with sheet.checking(line):
            name = name_in(row["name"], "interface")
            name = first_spelling.setdefault(name.casefold(), name)
            _add_row(sheet, names, row, entries.setdefault(name, _InterfaceRows()))
    raise_faults(sheet.faults)

    interfaces = {each.name: each for each in grid.interfaces}
    for name, entry in entries.items():
        members = tuple(entry.weights), tuple(entry.weights.values())
        min_mw, max_mw = entry.limits_mw.get("min_mw", -math.inf), entry.limits_mw.get("max_mw", math.inf)
        interfaces[name] = Interface(name, *members, min_mw, max_mw, is_from_table=True)
    if unlimited := [f"interface:{name}" for name, entry in entries.items() if not entry.limits_mw]:
        warnings.append(remark(unlimited, f"no limit in {path.name}, so only a scheme can watch it"))
    return replace(grid, interfaces=tuple(interfaces.values()), warnings=(*grid.warnings, *warnings))


def _add_row(sheet: Sheet, names: Names, row: dict[str, str], entry: _InterfaceRows) -> None:
    cell = row["weight"]
    # A lone dash is a blank in any other column.
    weight = -1.0 if cell and cell in _MINUS_SIGNS else 1.0 if cell == "+" or is_blank(cell) else None
    weight = weight or number_between(sheet, "weight", cell, -_MOST_WEIGHT, _MOST_WEIGHT)
    if not weight:
        raise ValueError("weight: must not be 0")
    for sign, name in _signed_names(row["branches"]):
        branch, direction = names.directed_branch(name)
        if entry.weights.setdefault(branch, sign * direction * weight) != sign * direction * weight:
            raise ValueError(f"{quoted(name)} is in this interface already, with another sign or weight")
    for column in "min_mw", "max_mw":
        limit_mw = number_between(sheet, column, row[column], -MAX_MW, MAX_MW)
        if limit_mw is not None and entry.limits_mw.setdefault(column, limit_mw) != limit_mw:
            raise ValueError(f"{quoted(row['name'])} has another {column} on an earlier line")
    if entry.limits_mw.get("min_mw", -math.inf) >= entry.limits_mw.get("max_mw", math.inf):
        raise ValueError("min_mw must be below max_mw. A limit in the other direction is negative")


def _signed_names(cell: str) -> Iterator[tuple[float, str]]:
    """Yield the sign and the name of each branch in a cell such as "branch:1 + branch:2 - branch:5"."""
    if is_blank(cell):
        raise ValueError("there is no branch: write them like branch:27 + branch:28 - branch:31")
    first, *parts = _SIGN_AND_PREFIX.split(cell)
    if first := first.strip(_PUNCTUATION):
        if parts:
            raise ValueError(f"{quoted(first)} is not a branch's name. A factor goes in the column weight")
        parts = [first[0], first[1:]] if first[0] in f"{_MINUS_SIGNS}+" else ["", first]
    for sign, name in zip(parts[::2], parts[1::2], strict=True):
        yield -1.0 if sign and sign in _MINUS_SIGNS else 1.0, name.strip(_PUNCTUATION)
