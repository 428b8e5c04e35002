"""MATPOWER's scenarios: a change table in which label n is the n-th hour."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from gridrisk_adapters.common.text import read_text
from gridrisk_adapters.formats.matpower.change_table import (
    ChangeRow,
    change_rows,
    element_in_row,
    refuse_other_formats,
)
from gridrisk_adapters.formats.schedules.headings import Headings
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.schedule import HOUR_S, Schedule

MAX_FILE_MB = 64
_MOST_HOURS = 10**6
_WITH_MVAR = "CT_LOAD_ALL_PQ", "CT_LOAD_FIX_PQ"
_WITHOUT_MVAR = "CT_LOAD_ALL_P", "CT_LOAD_FIX_P"


def read_scenarios(path: Path, grid: Grid, clock: Clock) -> Schedule:
    """Return the schedule. What a scenario does not change is as in the case."""
    place = str(path)
    refuse_other_formats(grid, place)
    start_s = clock.required_start_s(place)
    changes = change_rows(read_text(path, MAX_FILE_MB), place)
    labels = np.unique([change.label for change in changes])
    if (labels != labels.round()).any() or np.abs(labels).max() > _MOST_HOURS:
        raise InputError(f"{place}: its labels should count the hours")
    headings = Headings(grid, None)

    @cache
    def target(change: ChangeRow) -> tuple[str, float, bool]:
        """Return the column, its value in the case, and whether its loads keep their Mvar."""
        column = headings.column(_column_name(grid, change), set())
        is_output = column.quantity == "gen"
        given_mw = float(grid.units.output_mw[column.rows[0]]) if is_output else headings.base_mw(column)
        keeps_mvar = any(change.changes(table, *_WITHOUT_MVAR) for table in ("CT_TLOAD", "CT_TAREALOAD"))
        return column.name, given_mw, keeps_mvar or change.changes("CT_TBUS", "PD")

    values = {}
    with_fixed_mvar = set()
    steps = np.searchsorted(labels, [change.label for change in changes]).tolist()
    for number, (step, change) in enumerate(zip(steps, changes, strict=True), 1):
        try:
            name, given_mw, keeps_mvar = target(change._replace(label=0, value=0))
        except InputError as error:
            raise InputError(f"{place}: row {number}: {error}") from error
        if name not in values:
            values[name] = np.full(labels.size, given_mw)
        factor, added = change.factor_and_added
        values[name][step] = (factor * values[name][step] if factor else 0.0) + added
        with_fixed_mvar.update([name] * keeps_mvar)
    for name in values:
        if name.startswith("rating:"):
            # MATPOWER writes 0 for no limit.
            values[name][values[name] <= 0] = np.inf
    schedule = Schedule.of(start_s + HOUR_S * (labels - labels[0]), values)
    lengths_s = np.full(schedule.times_s.size, HOUR_S)
    return replace(schedule, lengths_s=lengths_s, with_fixed_mvar=tuple(sorted(with_fixed_mvar)))


def _column_name(grid: Grid, change: ChangeRow) -> str:
    if change.changes("CT_TAREALOAD", *_WITH_MVAR, *_WITHOUT_MVAR):
        return f"area:{change.row}"
    if change.changes("CT_TLOAD", *_WITH_MVAR, *_WITHOUT_MVAR) or change.changes("CT_TBUS", "PD"):
        return grid.name(element_in_row(grid, "bus", change)) if change.row else "system"
    if change.changes("CT_TGEN", "PG", "PMAX"):
        unit = grid.name(element_in_row(grid, "gen", change))
        return unit if change.changes("CT_TGEN", "PG") else f"pmax:{unit}"
    if change.changes("CT_TBRCH", "RATE_A"):
        return f"rating:{grid.name(element_in_row(grid, 'branch', change))}"
    raise InputError("this change is not supported. Those that are: loads, PD, PG, PMAX and RATE_A")
