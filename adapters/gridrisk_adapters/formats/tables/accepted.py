"""The table of accepted violations: which element, up to what value, and until when."""

import re
from dataclasses import replace
from pathlib import Path

from gridrisk_adapters.formats.tables.cells import number_between, read_rows
from gridrisk_adapters.formats.tables.dates import DateOrder, date_order, time_of
from gridrisk_adapters.formats.tables.sheet import Sheet, is_blank
from gridrisk_engine.errors import quoted, raise_faults, refused_as
from gridrisk_engine.network.elements import AcceptedViolation, Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.validation import MAX_MW, remark

_WITH_UNIT = re.compile(r"(.*?)\s*(%|p\.?u\.?|mw)?", re.IGNORECASE | re.DOTALL)
# By kind of element: the unit that may follow the number, the number's range, and an example.
_VALUES = {
    "branch": ("%", (1.0, 10.0), "a loading, such as 135% or 1.35"),
    "interface": ("%", (1.0, 10.0), "a loading, such as 135% or 1.35"),
    "bus": ("pu", (0.5, 1.5), "a voltage in p.u., such as 0.88"),
    "load": ("mw", (0.0, MAX_MW), "the unsupplied MW, such as 12.5"),
}


def with_accepted_violations(grid: Grid, path: Path, now_s: float) -> Grid:
    """Return the grid with the table's acceptances that last past the Unix time `now_s`.

    All faulty rows are reported together.
    """
    sheet, rows, warnings = read_rows(
        path, "element", "element, up_to and until", ("element", "up_to"), ["until"]
    )
    order = date_order(row["until"] for _, row in rows)
    names = Names(grid)
    accepted: dict[Element, AcceptedViolation] = {}
    for line, row in rows:
        with sheet.checking(line):
            element = names.with_flow(row["element"], None)
            up_to = _up_to(sheet, element, row["up_to"])
            new = AcceptedViolation(element, up_to, _until_s(row["until"], order))
            if accepted.setdefault(element, new) != new:
                raise ValueError(f"{quoted(row['element'])} has other values on an earlier line")
    raise_faults(sheet.faults)

    grid = replace(grid, accepted_violations=tuple(accepted.values())).as_accepted_at(now_s)
    if ended := accepted.keys() - {each.element for each in grid.accepted_violations}:
        warnings.append(
            remark(tuple(map(grid.name, sorted(ended))), f"its acceptance in {path.name} has ended")
        )
    return replace(grid, warnings=(*grid.warnings, *warnings))


def _up_to(sheet: Sheet, element: Element, cell: str) -> float:
    if element.kind not in _VALUES:
        raise ValueError(
            "a unit or a DC link has no violation to accept: name a branch, an interface, a bus or a load"
        )
    own_unit, (least, most), example = _VALUES[element.kind]
    match = _WITH_UNIT.fullmatch(cell)
    assert match is not None
    unit = (match[2] or own_unit).lower().replace(".", "")
    scale = 100 if match[2] == "%" else 1
    try:
        value = number_between(sheet, "up_to", match[1], scale * least, scale * most)
    except ValueError as error:
        raise ValueError(f"{error}; for a {element.kind} it is {example}") from error
    if value is None or unit != own_unit:
        raise ValueError(f"up_to: for a {element.kind} it is {example}, and not {quoted(cell)}")
    return value / scale


def _until_s(cell: str, order: DateOrder | None) -> float | None:
    with refused_as("until", ValueError):
        return None if is_blank(cell) else time_of(cell, order)
