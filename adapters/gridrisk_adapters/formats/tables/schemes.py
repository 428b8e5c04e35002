"""The table of protection schemes: what sets each off, after how long it acts, and what it does."""

import math
from dataclasses import replace
from pathlib import Path

from gridrisk_adapters.formats.tables.cells import (
    listed_names,
    name_in,
    number_between,
    only_filled,
    read_rows,
    share_between,
)
from gridrisk_adapters.formats.tables.sheet import Sheet, is_blank, key
from gridrisk_engine.errors import InputError, quoted, raise_faults
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.limits import ProtectionScheme, SchemeAction, SchemeActionKind
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.validation import MAX_MW

MOST_SCHEMES = 2000
MOST_DELAY_S = 300.0
"""The model lets nothing fail at random while a scheme waits, which would not do for a longer delay."""

_CONDITION_COLUMNS = "when_out", "when_flow", "above_mw", "above_loading", "delay_s"
_AMOUNT_COLUMNS = "by_mw", "by_share", "to_mw"
_REQUIRED = "name", "action", "elements"
_SYNONYMS = {"scheme": "name", "element": "elements", "out": "when_out", "flow": "when_flow"}
_SYNONYMS |= {"after_s": "delay_s"}
_ACTIONS: dict[str, SchemeActionKind] = {"open": "open", "trip": "trip", "shed": "shed"}
_ACTIONS |= {"run_back": "run back", "runback": "run back"}
_MOST_LOADING = 10.0


def with_schemes(grid: Grid, path: Path) -> Grid:
    """Return the grid with a table's protection schemes. All faulty rows are reported together.

    Each row is an action. The rows of one name are one scheme, whose first row gives its condition.
    """
    wanted = "name, when_out, action and elements"
    sheet, rows, warnings = read_rows(
        path, "action", wanted, _REQUIRED, (*_CONDITION_COLUMNS, *_AMOUNT_COLUMNS), _SYNONYMS
    )
    reader = _RowReader(sheet, grid)
    schemes: dict[str, ProtectionScheme] = {}
    named = set[str]()
    for line, row in rows:
        with sheet.checking(line):
            name = name_in(row["name"], "scheme")
            is_first = name not in named
            named.add(name)
            action = reader.action(row)
            if is_first or not all(is_blank(row[column]) for column in _CONDITION_COLUMNS):
                condition = reader.condition(name, row)
                if replace(schemes.setdefault(name, condition), actions=()) != condition:
                    raise ValueError(f"{quoted(name)} has another condition or delay on an earlier line")
            if (scheme := schemes.get(name)) and action not in scheme.actions:
                schemes[name] = replace(scheme, actions=(*scheme.actions, action))
        if len(named) > MOST_SCHEMES:
            raise InputError(f"{path}: has more than the limit of {MOST_SCHEMES:,} schemes")
    raise_faults(sheet.faults)
    return replace(grid, schemes=tuple(schemes.values()), warnings=(*grid.warnings, *warnings))


class _RowReader:
    """Reads the condition and the action of a row. A fault raises `ValueError` or `InputError`."""

    def __init__(self, sheet: Sheet, grid: Grid) -> None:
        self._sheet = sheet
        self._grid = grid
        self._names = Names(grid)

    def condition(self, name: str, row: dict[str, str]) -> ProtectionScheme:
        """Return a scheme with no action yet."""
        outages = () if is_blank(row["when_out"]) else self._equipment("when_out", row["when_out"])
        delay_s = number_between(self._sheet, "delay_s", row["delay_s"], 0, MOST_DELAY_S) or 0.0
        scheme = ProtectionScheme(name, (), tuple(sorted(outages)), delay_s=delay_s)
        column = only_filled(row, ("above_mw", "above_loading"))
        if is_blank(row["when_flow"]) != (column is None):
            raise ValueError("when_flow and either above_mw or above_loading go together")
        if column is None:
            if not outages:
                raise ValueError("nothing sets it off: give when_out, or when_flow, or both")
            return scheme
        watched = self._names.with_flow(row["when_flow"])
        if column == "above_mw":
            least_mw = 0 if watched.kind == "branch" else -MAX_MW
            above = number_between(self._sheet, column, row[column], least_mw, MAX_MW)
        elif self._has_limit(watched):
            above = share_between(self._sheet, column, row[column], 0.01, _MOST_LOADING)
        else:
            raise ValueError(f"{quoted(row['when_flow'])} has no limit, and so no loading: use above_mw")
        return replace(scheme, watched=watched, above=above or 0.0, is_loading=column == "above_loading")

    def action(self, row: dict[str, str]) -> SchemeAction:
        """Return what a row does."""
        kind = _ACTIONS.get(key(row["action"]))
        if kind is None:
            raise ValueError(f"action: {quoted(row['action'])} is not open, trip, run back or shed")
        elements = (
            self._loads(row["elements"]) if kind == "shed" else self._equipment("elements", row["elements"])
        )
        if not elements:
            raise ValueError(f"elements: there is nothing to {kind}")
        action = SchemeAction(kind, elements)
        column = only_filled(row, _AMOUNT_COLUMNS)
        if kind in ("open", "trip"):
            if column:
                raise ValueError(f"{column}: only a run-back or a shedding has an amount")
            return action
        if kind == "run back" and any(each.kind == "branch" for each in elements):
            raise ValueError("elements: only units and DC links can be run back")
        if column is None and kind == "run back":
            raise ValueError("a run-back needs by_mw, by_share or to_mw")
        if column == "by_share":
            return replace(
                action, kept_share=1 - (share_between(self._sheet, column, row[column], 0, 1) or 0)
            )
        amount_mw = (column and number_between(self._sheet, column, row[column], 0, MAX_MW)) or 0.0
        return replace(action, by_mw=amount_mw) if column == "by_mw" else replace(action, to_mw=amount_mw)

    def _equipment(self, column: str, cell: str) -> tuple[Element, ...]:
        elements = self._names.outages(listed_names(cell))
        if any(each.kind == "bus" for each in elements):
            raise ValueError(f"{column}: name the branches, units or DC links of a bus, and not the bus")
        return elements

    def _loads(self, cell: str) -> tuple[Element, ...]:
        loads = tuple(dict.fromkeys(load for name in listed_names(cell) for load in self._names.loads(name)))
        if any(each.kind != "load" for each in loads):
            raise ValueError("elements: only loads, or the loads of a bus, can be shed")
        return tuple(each for each in loads if each.row not in self._grid.loads.exchanges)

    def _has_limit(self, watched: Element) -> bool:
        if watched.kind == "branch":
            return math.isfinite(self._grid.branches.rating_mw[watched.row])
        interface = self._grid.interfaces[watched.row]
        return math.isfinite(interface.min_mw) or math.isfinite(interface.max_mw)
