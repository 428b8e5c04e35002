"""MATPOWER's change tables, in which the rows of one label are a contingency or a scenario."""

import re
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.formats.list_entries import Effects, Entries
from gridrisk_adapters.formats.matpower.statements import NAMED_NUMBERS, returned_matrix
from gridrisk_engine.errors import InputError, NotInGridError, refused_as
from gridrisk_engine.network.contingency import load_removal, loads_at
from gridrisk_engine.network.contingency_list import Change
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.parameters import Kind

SIGNATURE = re.compile(r"\bCT_T[A-Z]+\b|^[ \t]*(?:function\b.*=|(?:chgtab|contab)[ \t]*=)", re.MULTILINE)
_ROW = re.compile(r"^[ \t]*\d[\w \t.,+-]*;[ \t]*$", re.MULTILINE)
_CONSTANT = re.compile(r"\b[A-Z][A-Z_]+\b")
_COLUMN_COUNT = 7


class ChangeRow(NamedTuple):
    """One row of a change table. Its probability is not kept."""

    label: float
    table: int
    row: int
    column: int
    how: int
    value: float

    def changes(self, table: str, *columns: str) -> bool:
        """Say whether it is for one of these columns of a table, all by MATPOWER's names."""
        return self.table == NAMED_NUMBERS[table] and any(self.column == NAMED_NUMBERS[n] for n in columns)

    @property
    def factor_and_added(self) -> tuple[float, float]:
        """The new value is the old one times the first, plus the second."""
        if self.how == NAMED_NUMBERS["CT_REL"]:
            return self.value, 0.0
        return float(self.how == NAMED_NUMBERS["CT_ADD"]), self.value


def change_rows(text: str, place: str) -> list[ChangeRow]:
    """Return the rows of the change table that a MATLAB file defines."""

    def in_numbers(row: re.Match[str]) -> str:
        return _CONSTANT.sub(lambda name: str(NAMED_NUMBERS.get(name[0], name[0])), row[0])

    with refused_as(place, InputError):
        # A table of bare numbers is read in bulk, and a year has 70,000 rows.
        table = returned_matrix(_ROW.sub(in_numbers, text))
    if not isinstance(table, np.ndarray) or table.shape[1] != _COLUMN_COUNT:
        raise InputError(f"{place}: defines no change table, which has {_COLUMN_COUNT} columns")
    codes = np.nan_to_num(table[:, 2:6], posinf=0, neginf=0).clip(-1e9, 1e9).astype(np.int64)
    is_right = (codes == table[:, 2:6]).all(axis=1) & np.isfinite(table[:, [0, 6]]).all(axis=1)
    is_right &= np.isin(codes[:, 3], [NAMED_NUMBERS[name] for name in ("CT_REP", "CT_REL", "CT_ADD")])
    if not is_right.all():
        raise InputError(f"{place}: row {is_right.argmin() + 1}: is not a change that MATPOWER knows")
    return list(map(ChangeRow, table[:, 0].tolist(), *codes.T.tolist(), table[:, 6].tolist()))


def refuse_other_formats(grid: Grid, place: str) -> None:
    """Refuse a grid whose rows are not those of a MATPOWER case."""
    if grid.source and grid.source.format != "MATPOWER":
        raise InputError(f"{place}: a change table counts the rows of a MATPOWER case, and the grid is none")


def element_in_row(grid: Grid, kind: Kind, change: ChangeRow) -> Element:
    """Return the element in the row of the case that a change is for."""
    if change.row < 1:
        raise InputError("a change of all rows at once is not supported")
    if change.row > len(grid.table(kind).ids):
        raise NotInGridError(f"this grid has no {kind} in row {change.row}")
    return Element(kind, change.row - 1)


def parse_contab(text: str, grid: Grid, place: str) -> Entries:
    """Return the entries of a contingency table. Each is named by its label."""
    refuse_other_formats(grid, place)
    entries = Entries()
    for number, change in enumerate(change_rows(text, place), 1):
        entry = entries.continued(f"{change.label:.15g}", f"row {number}")
        with entries.reading(entry, f"row {number}"):
            entry.effects += _effects(grid, change)
    return entries


def _effects(grid: Grid, change: ChangeRow) -> Effects:
    factor, added = change.factor_and_added
    if not factor and change.changes("CT_TBRCH", "BR_STATUS"):
        branch = element_in_row(grid, "branch", change)
        return (Change(f"close {grid.name(branch)}", "close", rows=(branch.row,)) if added > 0 else branch,)
    if not factor and added <= 0 and change.changes("CT_TGEN", "GEN_STATUS"):
        return (element_in_row(grid, "gen", change),)
    if not factor and added == NAMED_NUMBERS["NONE"] and change.changes("CT_TBUS", "BUS_TYPE"):
        return (element_in_row(grid, "bus", change),)
    amount = f"{'times' if not added and factor else 'by' if factor else 'to'} {change.value:g}"
    if change.changes("CT_TBUS", "BS"):
        bus = element_in_row(grid, "bus", change)
        return (Change(f"shunt of {grid.name(bus)} {amount}", "shunt", (bus.row,), (), factor, added),)
    if change.changes("CT_TLOAD", "CT_LOAD_ALL_PQ", "CT_LOAD_FIX_PQ"):
        bus = element_in_row(grid, "bus", change)
        if not factor and not added:
            return (load_removal(grid, loads_at(grid, [bus.row]).tolist()),)
        return (Change(f"load of {grid.name(bus)} {amount}", "load", (bus.row,), (), factor, added),)
    raise InputError(
        "this change is not supported. Those that are: a branch's status, a unit's outage, a bus's "
        "isolation, its BS, and its load at a constant power factor"
    )
