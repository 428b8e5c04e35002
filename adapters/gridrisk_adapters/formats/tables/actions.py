"""The table of actions: what plans may operate, merged over what the grid's file gave."""

import math
from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from gridrisk_adapters.formats.tables.cells import listed_names, number_between, read_rows
from gridrisk_adapters.formats.tables.sheet import Sheet, is_blank
from gridrisk_engine.arrays import Bools
from gridrisk_engine.errors import quoted, raise_faults
from gridrisk_engine.network.controls import BusSplit, Controls, DcLink, PhaseShifter
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.validation import MAX_MW

_MAX_SHIFT_DEG = 90
# A range that is typed to two decimals still holds the tap that it was copied from.
_TAP_TOLERANCE_RAD = math.radians(0.005)
_SYNONYMS = {"kind": "action", "moved_elements": "moved"}
# By action, the columns that it needs. It must leave the others blank.
_COLUMNS_OF_ACTION: dict[str, tuple[str, ...]] = {
    "allow": (),
    "forbid": (),
    "close": (),
    "split": ("moved",),
    "shift": ("min_deg", "max_deg"),
    "dc": ("min_mw", "max_mw"),
}
_DETAIL_COLUMNS = tuple(column for columns in _COLUMNS_OF_ACTION.values() for column in columns)
_KINDS: tuple[Kind, ...] = "branch", "gen", "load", "bus"
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class _Narrowness(IntEnum):
    """How narrowly a row names an element. A narrower row overrides a wider one."""

    SYSTEM = 0
    KIND = 1
    AREA = 2
    GROUP = 3
    ELEMENT = 4


class _Permission(NamedTuple):
    """Whether an element is forbidden. Of two, the greater wins, so that forbidding wins within a scope."""

    scope: _Narrowness
    is_forbidden: bool


def with_actions(grid: Grid, path: Path) -> Grid:
    """Return the grid with a table of actions merged into `controls`. All faults are reported together."""
    wanted = "an element column and an action column"
    sheet, rows, warnings = read_rows(
        path, "element", wanted, ("element", "action"), _DETAIL_COLUMNS, _SYNONYMS
    )
    if not sheet.rows:
        warnings.append(f"{path.name}: lists no action")
    table = _ActionTable(grid, sheet)
    for line, row in rows:
        with sheet.checking(line):
            table.read(row)
    raise_faults(sheet.faults)
    return replace(grid, controls=table.merged_over(grid.controls), warnings=(*grid.warnings, *warnings))


class _ActionTable:
    """What the rows that have been read say. A faulty row raises `ValueError` or `InputError`."""

    def __init__(self, grid: Grid, sheet: Sheet) -> None:
        self._grid = grid
        self._sheet = sheet
        self._names = Names(grid)
        self._file_shifters = {shifter.branch: shifter for shifter in grid.controls.phase_shifters}
        self._file_links = {link.id: link for link in grid.controls.dc_links}
        self._permissions: dict[Element, _Permission] = {}
        self._permission_rows: set[tuple[str, str]] = set()
        self._closable: list[int] = []
        self._splits: list[BusSplit] = []
        self._shifters: dict[int, PhaseShifter] = {}
        self._links: dict[str, DcLink] = {}

    def read(self, row: Mapping[str, str]) -> None:
        action = row["action"].lower()
        name = row["element"]
        _check_cells(action, row)
        if action in ("allow", "forbid"):
            # A row that is repeated would walk a whole area again.
            if (action, name) not in self._permission_rows:
                self._set_permission(*self._elements(name), is_forbidden=action == "forbid")
                self._permission_rows.add((action, name))
            return
        if action == "close":
            elements = [self._of_kind(name, "branch", action)]
            self._closable.append(elements[0].row)
        elif action == "split":
            elements = [self._of_kind(name, "bus", action)]
            self._splits.append(self._split(elements[0], row["moved"]))
        elif action == "shift":
            elements = [self._of_kind(name, "branch", action)]
            _set_once(self._shifters, elements[0].row, self._shifter(elements[0], row), name)
        else:
            least_mw, most_mw = self._range(row, "dc", MAX_MW)
            link = replace(self._link(name), min_mw=least_mw, max_mw=most_mw)
            elements = _ends(link)
            _set_once(self._links, link.id, link, name)
        self._set_permission(_Narrowness.ELEMENT, elements, is_forbidden=False)

    def merged_over(self, controls: Controls) -> Controls:
        forbidden = [element for element in controls.forbidden if element not in self._permissions]
        forbidden += [element for element, permission in self._permissions.items() if permission.is_forbidden]
        return replace(
            controls,
            phase_shifters=tuple((self._file_shifters | self._shifters).values()),
            dc_links=tuple((self._file_links | self._links).values()),
            bus_splits=tuple(dict.fromkeys([*controls.bus_splits, *self._splits])),
            closable=tuple(sorted({*controls.closable, *self._closable})),
            forbidden=tuple(sorted(forbidden)),
        )

    def _set_permission(self, scope: _Narrowness, elements: list[Element], is_forbidden: bool) -> None:
        permission = _Permission(scope, is_forbidden)
        for element in elements:
            earlier = self._permissions.get(element, permission)
            if earlier.scope == scope == _Narrowness.ELEMENT and earlier != permission:
                verdict = "forbids" if earlier.is_forbidden else "allows"
                raise ValueError(f"an earlier line {verdict} {self._grid.name(element)}")
            self._permissions[element] = max(earlier, permission)

    def _elements(self, name: str) -> tuple[_Narrowness, list[Element]]:
        """Return all that a row allows or forbids."""
        prefix, _, element_id = (part.strip() for part in name.partition(":"))
        prefix = prefix.lower()
        if region := self._names.region(name):
            return _Narrowness.AREA if prefix == "area" else _Narrowness.SYSTEM, self._at_buses(region[1])
        if element_id == "*":
            return _Narrowness.KIND, self._all_of(prefix)
        if prefix == "load":
            return _Narrowness.ELEMENT, [self._names.find(name)]
        links = self._grid.controls.dc_links
        members = [
            _ends(links[each.row]) if each.kind == "dc" else [each] for each in self._names.members(name)
        ]
        scope = _Narrowness.GROUP if prefix == "group" else _Narrowness.ELEMENT
        return scope, [element for member in members for element in member]

    def _at_buses(self, is_inside: Bools) -> list[Element]:
        grid = self._grid
        masks: dict[Kind, Bools] = {
            "bus": is_inside,
            "gen": is_inside[grid.units.bus],
            "load": is_inside[grid.loads.bus],
        }
        elements = [Element(kind, row) for kind in masks for row in np.flatnonzero(masks[kind]).tolist()]
        return elements + self._names.branches_at(is_inside)

    def _all_of(self, prefix: str) -> list[Element]:
        link_ends = [end for link in self._file_links.values() for end in _ends(link)]
        if prefix == "dc":
            return link_ends
        if prefix not in _KINDS:
            raise ValueError(f"{quoted(prefix)} is no kind of element: write branch, gen, load, bus or dc")
        elements = {Element(prefix, row) for row in range(len(self._grid.table(prefix).ids))}
        return list(elements.difference(link_ends))

    def _of_kind(self, name: str, kind: Kind, action: str) -> Element:
        element = self._names.find(name, None if ":" in name else kind)
        if element.kind != kind:
            raise ValueError(f"{action} is for a {kind}, and {quoted(name)} is none")
        return element

    def _link(self, name: str) -> DcLink:
        return self._grid.controls.dc_links[self._names.find(name, "dc").row]

    def _range(self, row: Mapping[str, str], action: str, limit: float) -> tuple[float, float]:
        columns = _COLUMNS_OF_ACTION[action]
        least, most = (number_between(self._sheet, column, row[column], -limit, limit) for column in columns)
        if least is None or most is None:
            raise ValueError(f"{action} needs {' and '.join(columns)}")
        if least > most:
            raise ValueError(f"{columns[0]} is above {columns[1]}")
        return least, most

    def _shifter(self, branch: Element, row: Mapping[str, str]) -> PhaseShifter:
        """Return a phase shifter with the row's range. One that has taps keeps those within it."""
        least_rad, most_rad = map(math.radians, self._range(row, "shift", _MAX_SHIFT_DEG))
        name = self._grid.name(branch)
        if not self._grid.branches.reactance[branch.row]:
            raise ValueError(f"{name} has no reactance, so it cannot shift the phase")
        known = self._file_shifters.get(branch.row)
        if known is None or not known.tap_shifts_rad:
            return PhaseShifter(branch.row, least_rad, most_rad)
        taps_rad = known.tap_shifts_rad
        within = [
            tap for tap in taps_rad if least_rad - _TAP_TOLERANCE_RAD <= tap <= most_rad + _TAP_TOLERANCE_RAD
        ]
        if not within:
            taps = f"{math.degrees(min(taps_rad)):.2f} to {math.degrees(max(taps_rad)):.2f} degrees"
            raise ValueError(f"no tap of {name} is in that range: its taps run from {taps}")
        return replace(known, min_rad=min(within), max_rad=max(within))

    def _split(self, bus: Element, cell: str) -> BusSplit:
        grid = self._grid
        is_this_bus = grid.marked("bus", (bus.row,))
        connected = set(self._at_buses(is_this_bus)) - {bus}
        moved = sorted({self._names.find(name) for name in listed_names(cell)})
        for element in moved:
            if element.kind == "dc":
                raise ValueError(f"{grid.name(element)} has several ends: name its converter's load")
            if element not in connected:
                raise ValueError(f"{grid.name(element)} is not connected to {grid.name(bus)}")
        for busbar, elements in ("second", moved), ("first", connected.difference(moved)):
            if not any(element.kind == "branch" for element in elements):
                raise ValueError(f"the {busbar} busbar would have no branch, so it would be cut off")
        return BusSplit(bus.row, tuple(moved))


def _check_cells(action: str, row: Mapping[str, str]) -> None:
    """Refuse a row that lacks a cell which its action needs, or fills one that would be ignored."""
    if action not in _COLUMNS_OF_ACTION:
        hint = (
            ". Opening, re-dispatch and shedding need only allow"
            if action in ("open", "redispatch", "shed")
            else ""
        )
        raise ValueError(f"the action {quoted(action)} is not one of {', '.join(_COLUMNS_OF_ACTION)}{hint}")
    needed = ("element", *_COLUMNS_OF_ACTION[action])
    if missing := [column for column in needed if is_blank(row[column])]:
        raise ValueError(f"{action} needs {' and '.join(missing)}")
    if unused := [each for each in _DETAIL_COLUMNS if each not in needed and not is_blank(row[each])]:
        raise ValueError(f"{action} takes no {' or '.join(unused)}")


def _ends(link: DcLink) -> list[Element]:
    """Return the two loads that stand for a DC link. Forbidding either forbids the link."""
    return [Element("load", link.from_load), Element("load", link.to_load)]


def _set_once(values: dict[_Key, _Value], equipment: _Key, value: _Value, name: str) -> None:
    if values.setdefault(equipment, value) != value:
        raise ValueError(f"{quoted(name)} has a different range on an earlier line")
