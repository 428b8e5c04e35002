"""The table of timed limits: which branch or interface may carry how much, for how many minutes."""

import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from gridrisk_adapters.formats.tables.cells import number_between, only_filled, read_rows, share_between
from gridrisk_adapters.formats.tables.sheet import Sheet
from gridrisk_engine.errors import quoted, raise_faults
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.limits import LONGEST_LIMIT_MIN, MOST_LIMITS, TimedLimits
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.validation import MAX_MW

_LIMIT_COLUMNS = "loading", "limit_mva", "limit_a"
_SYNONYMS = {"branch": "element", "duration_min": "minutes", "limit_mw": "limit_mva"}
_MOST_LOADING = 10.0
_LEAST_MINUTES = 0.01


def with_timed_limits(grid: Grid, path: Path) -> Grid:
    """Return the grid with a table's limits in place of the file's, for the elements that it names.

    All faulty rows are reported together.
    """
    wanted = "element, minutes and loading"
    sheet, rows, warnings = read_rows(
        path, "element", wanted, ("element", "minutes"), _LIMIT_COLUMNS, _SYNONYMS
    )
    names = Names(grid)
    limits: dict[Element, dict[float, float]] = defaultdict(dict)
    for line, row in rows:
        with sheet.checking(line):
            element = names.with_flow(row["element"])
            minutes = number_between(sheet, "minutes", row["minutes"], _LEAST_MINUTES, LONGEST_LIMIT_MIN)
            if minutes is None:
                raise ValueError("minutes: say how long the limit lasts. The permanent limit is the rating")
            loading = _loading(sheet, grid, element, row)
            if limits[element].setdefault(minutes, loading) != loading:
                raise ValueError(f"{quoted(row['element'])} has another limit for {minutes:g} min earlier")
            if len(limits[element]) > MOST_LIMITS:
                raise ValueError(f"{quoted(row['element'])} has more than the limit of {MOST_LIMITS} limits")
    raise_faults(sheet.faults)

    pairs = {
        element: tuple((loading, minutes) for minutes, loading in own.items())
        for element, own in limits.items()
    }
    return replace(
        grid,
        table_limits=TimedLimits.of(
            [(row, *limit) for (kind, row), own in pairs.items() if kind == "branch" for limit in own]
        ),
        interfaces=tuple(
            replace(each, timed_limits=pairs.get(Element("interface", row), ()))
            for row, each in enumerate(grid.interfaces)
        ),
        warnings=(*grid.warnings, *warnings),
    )


def _loading(sheet: Sheet, grid: Grid, element: Element, row: dict[str, str]) -> float:
    """Return a row's limit as a share of the permanent one."""
    column = only_filled(row, _LIMIT_COLUMNS)
    if column is None:
        raise ValueError("there is no limit: give a loading such as 130%, or limit_mva, or limit_a")
    is_branch = element.kind == "branch"
    rating_mw = float(grid.branches.rating_mw[element.row]) if is_branch else math.nan
    if math.isinf(rating_mw):
        raise ValueError(f"{quoted(row['element'])} has no rating, so it has no limits above that")
    if column == "loading":
        loading = share_between(sheet, column, row[column], 0, _MOST_LOADING) or 0.0
    elif not is_branch:
        raise ValueError("the limit of an interface holds in both directions, so give it as a loading")
    else:
        limit_mva = number_between(sheet, column, row[column], 0, MAX_MW) or 0.0
        if column == "limit_a":
            limit_mva *= _mva_per_ampere(grid, element.row)
        loading = limit_mva / rating_mw
    if not 1 < loading <= _MOST_LOADING:
        raise ValueError(
            f"{column}: that is {loading:.1%} of the permanent limit, and must be above it, "
            f"by {_MOST_LOADING:g} times at most"
        )
    return loading


def _mva_per_ampere(grid: Grid, branch: int) -> float:
    nominal_kv = grid.buses.nominal_kv
    from_kv = math.nan if nominal_kv is None else float(nominal_kv[grid.branches.from_bus[branch]])
    if not from_kv > 0:
        raise ValueError("limit_a: the grid's file gives no nominal voltage here, so use limit_mva")
    return math.sqrt(3) * from_kv / 1000
