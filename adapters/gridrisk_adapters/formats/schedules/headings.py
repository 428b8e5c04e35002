"""From the headings of a schedule's file to its columns, and the factors that take their values to MW."""

import re
from collections import Counter, defaultdict
from functools import cached_property
from pathlib import Path

from gridrisk_adapters.formats.tables.sheet import Sheet, as_it_reads, key
from gridrisk_engine.errors import InputError, quoted, raise_faults
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.schedule import COLUMN_FORMS, ScheduleColumn, column_of

_UNIT = re.compile(r"(.*?)\s*[(\[]\s*([kmg]wh?|mva|%|p\.?u\.?)\s*[)\]]", re.IGNORECASE | re.DOTALL)
_MW_PER_UNIT = {"kw": 1e-3, "mw": 1.0, "mva": 1.0, "gw": 1e3}
_SHARE_PER_UNIT = {"%": 0.01, "pu": 1.0}


class Headings:
    """Finds the columns of one grid. A bare heading is sought in the user's table, and then in the grid."""

    def __init__(self, grid: Grid, table: Path | None) -> None:
        self._grid = grid
        self._names = Names(grid)
        self.warnings: list[str] = []
        self._given = self._read_names(table) if table else {}

    def split(self, heading: str) -> tuple[str, str]:
        """Return a heading's name, and its unit in lower case. That is MW if it gives none."""
        match = _UNIT.fullmatch(heading)
        name, unit = (match[1], match[2].lower().replace(".", "")) if match else (heading, "mw")
        return as_it_reads(name), unit

    def column(self, name: str, all_names: set[str]) -> ScheduleColumn:
        """Return the column of a name. Names that are just the grid's areas stand for those."""
        grid = self._grid
        if name in self._given:
            name = self._given[name]
        elif name in grid.buses.areas and all_names >= set(grid.buses.areas) and self._only_areas(all_names):
            name = f"area:{name}"
        elif not re.match(r"(system$|[a-z]+\s?:)", name, re.IGNORECASE) or name in self._by_own_name:
            found = self._by_own_name.get(name, [])
            if len(found) != 1:
                cause = f"could be {' or '.join(found[:3])}" if found else "is nothing that this grid has"
                raise InputError(
                    f"the column {quoted(name)} {cause}: write {COLUMN_FORMS}, or give a table of names"
                )
            name = found[0]
        return column_of(grid, self._names, name)

    def mw_per_unit(self, column: ScheduleColumn, unit: str) -> float:
        """Return what 1 is worth. A share is one of `base_mw`."""
        if unit in _SHARE_PER_UNIT:
            return _SHARE_PER_UNIT[unit] * self.base_mw(column)
        if unit not in _MW_PER_UNIT:
            raise InputError(f"{column.name} is an energy: give its mean power, in MW")
        return _MW_PER_UNIT[unit]

    def base_mw(self, column: ScheduleColumn) -> float:
        """Return the file's load, Pmax or rating for a column."""
        grid, rows = self._grid, list(column.rows)
        if column.quantity == "dc":
            return grid.controls.dc_links[rows[0]].max_mw
        by_quantity = {"gen": grid.units.max_mw, "pmax": grid.units.max_mw, "rating": grid.branches.rating_mw}
        return float(by_quantity.get(column.quantity, grid.loads.demand_mw)[rows].sum())

    def _only_areas(self, all_names: set[str]) -> bool:
        """Numbers beside those of the areas show that all are of buses or of units."""
        return not any(name.isdigit() for name in all_names - set(self._grid.buses.areas))

    @cached_property
    def _by_own_name(self) -> dict[str, list[str]]:
        grid = self._grid
        found = defaultdict(list, {area: [f"area:{area}"] for area in grid.buses.areas if area})
        for kind, table in ("gen", grid.units), ("load", grid.loads):
            for row, own_id in enumerate(table.ids):
                for name in {own_id, (table.names and table.names[row]) or own_id}:
                    found[as_it_reads(name)].append(f"{kind}:{own_id}")
        return dict(found)

    def _read_names(self, path: Path) -> dict[str, str]:
        """The table has `name` and `element`, or it lists the case's units in their order at each bus."""
        wanted = "name and element, or GEN UID and Bus ID"
        sheet = Sheet(path, {"name", "gen_uid"}.__contains__, wanted)
        self.warnings += sheet.warnings
        headings = [key(each).replace("gen_uid", "name").replace("bus_id", "bus") for each in sheet.header]
        if "element" not in headings and "bus" not in headings:
            raise InputError(f"{sheet.place()}: it needs {wanted}")
        given: dict[str, str] = {}
        count_at_bus = Counter[str]()
        for line, cells in sheet.rows:
            row = dict(zip(headings, cells, strict=True))
            with sheet.checking(line):
                if "element" in row:
                    element = column_of(self._grid, self._names, row["element"]).name
                else:
                    count_at_bus[row["bus"]] += 1
                    element = self._grid.name(self._names.machine(row["bus"], str(count_at_bus[row["bus"]])))
                if given.setdefault(as_it_reads(row["name"]), element) != element:
                    raise ValueError(f"{quoted(row['name'])} stands for something else on an earlier line")
        raise_faults(sheet.faults)
        for bus, count in count_at_bus.items():
            at_bus = self._grid.units.bus == self._names.find(bus, "bus").row
            if count < (at_bus & ~self._grid.marked("gen", self._grid.units.compensators)).sum():
                raise InputError(
                    f"{path}: lists only some of the units at bus {bus}, so give each an element"
                )
        return given
