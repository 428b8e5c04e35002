"""The table of planned outages: which elements, from when, and until when."""

import re
from datetime import time, timedelta
from pathlib import Path

from gridrisk_adapters.formats.list_entries import unique_name
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_adapters.formats.tables.cells import MAX_NAME_LENGTH, listed_names, read_rows
from gridrisk_adapters.formats.tables.dates import DateOrder, date_order, moment_of
from gridrisk_adapters.formats.tables.sheet import as_it_reads, is_blank
from gridrisk_engine.errors import quoted, raise_faults
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.schedule import PlannedOutage

_REQUIRED = "element", "from", "to"
_SYNONYMS = {"elements": "element", "start": "from", "end": "to", "until": "to"}
# The ways to write midnight, which otherwise reads like a date alone.
_SHOWS_HOUR = re.compile(r":|\d\s?(a\.?m|h)|\dT\d|^\d{5}[.,]\d|( 00|0000)$", re.IGNORECASE)


def read_planned(path: Path, grid: Grid, clock: Clock) -> tuple[tuple[PlannedOutage, ...], list[str]]:
    """Return the outages, and warnings. Rows with the same name and times are one outage."""
    sheet, rows, warnings = read_rows(path, "element", "element, from and to", _REQUIRED, ["name"], _SYNONYMS)
    order = clock.date_order or date_order(row[end] for _, row in rows for end in ("from", "to"))
    names = Names(grid)
    found: dict[tuple[str, float, float], dict[str, None]] = {}
    for line, row in rows:
        with sheet.checking(line):
            elements = [
                grid.name(each) for name in listed_names(row["element"]) for each in names.members(name)
            ]
            if not elements:
                raise ValueError("there is no element: write it like branch:22")
            from_s, to_s = (_time_s(end, row[end], order, clock) for end in ("from", "to"))
            if to_s <= from_s:
                raise ValueError(f"it ends at {clock.text(to_s)}, which is not after its start")
            name = "" if is_blank(row["name"]) else as_it_reads(row["name"])
            if len(name) > MAX_NAME_LENGTH:
                raise ValueError(f"the name {quoted(name)} has over {MAX_NAME_LENGTH} characters")
            found.setdefault((name or ", ".join(elements), from_s, to_s), {}).update(dict.fromkeys(elements))
    raise_faults(sheet.faults)
    taken: set[str] = set()
    outages = (
        PlannedOutage(unique_name(name, taken), tuple(elements), from_s, to_s)
        for (name, from_s, to_s), elements in found.items()
    )
    return tuple(outages), warnings


def _time_s(column: str, cell: str, order: DateOrder | None, clock: Clock) -> float:
    """An outage until a date lasts to the end of that day, and one until a repeated hour to the second."""
    try:
        moment = moment_of(cell, order)
        is_whole_day = column == "to" and moment.time() == time() and not _SHOWS_HOUR.search(cell)
        return clock.unix_s(moment + timedelta(int(is_whole_day)), is_repeat=column == "to")
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{column}: {error}") from error
