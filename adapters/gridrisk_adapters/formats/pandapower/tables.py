"""The tables of a pandapower network as rows, and the faults that its converter would not name."""

import math
from typing import Any

from gridrisk_adapters.formats.builder import Builder
from gridrisk_engine.errors import raise_faults
from gridrisk_engine.network.elements import BASE_MVA

Row = dict[str, Any]
SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_WINDING_VALUES = " ".join(
    f"{side}_bus sn_{side}_mva vn_{side}_kv vk_{side}_percent vkr_{side}_percent"
    for side in ("hv", "mv", "lv")
)
_REQUIRED = {
    "bus": "vn_kv",
    "line": "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km",
    "trafo": "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent",
    "trafo3w": _WINDING_VALUES,
    "impedance": "from_bus to_bus rft_pu xft_pu sn_mva",
    "switch": "bus element et closed",
    "load": "bus p_mw q_mvar",
    "shunt": "bus p_mw q_mvar step",
    "ward": "bus ps_mw qs_mvar pz_mw qz_mvar",
    "xward": "bus ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
    "dcline": "from_bus to_bus p_mw loss_percent loss_mw",
    **dict.fromkeys(("ext_grid", "gen", "sgen", "storage", "motor", "svc", "ssc", "vsc"), "bus"),
}
_POSITIVE = "vn_", "sn_", "df", "parallel"


class NetTables:
    """Gives the rows of a `pandapowerNet` to the parts of its reader, and counts those that are read."""

    def __init__(self, net: Any) -> None:
        self.net = net
        self.builder = Builder()
        self.bus: dict[int, int] = {}
        """The builder's row of each bus, by its index."""
        self._rows: dict[str, list[Row]] = {}

    def rows(self, table: str) -> list[Row]:
        """Return a table's rows without their missing values, and with `index`, `id` and `name`."""
        if table not in self._rows:
            self._rows[table] = _rows_of(self.net[table], table) if table in self.net else []
        return self._rows[table]

    def take(self, table: str) -> list[Row]:
        """Return the rows of a table whose every row goes into the grid, and count them as read."""
        self.builder.inventory.read[table] += len(self.rows(table))
        return self.rows(table)

    def results(self, table: str) -> dict[int, Row]:
        """Return the results of the last power flow by index."""
        return {row["index"]: row for row in self.rows(f"res_{table}")}

    def kv(self, bus_index: int) -> float:
        """Return the nominal voltage of the bus with this index."""
        return self.builder.buses[self.bus[bus_index]].nominal_kv

    def per_unit(self, ohm: complex, bus_index: int) -> complex:
        """Return an impedance at a bus in per unit."""
        return ohm * BASE_MVA / self.kv(bus_index) ** 2

    def check(self, place: str) -> None:
        """Refuse the rows that lack a value, have an impossible one, or name what is not there."""
        faults = [
            f"{table} {row['index']}: {fault}"
            for table, columns in _REQUIRED.items()
            for row in self.rows(table)
            for fault in self._faults(table, row, columns.split())
        ]
        raise_faults(faults, place)

    def _faults(self, table: str, row: Row, columns: list[str]) -> list[str]:
        if missing := [f"{column} has no value" for column in columns if column not in row]:
            return missing
        named = {column: "bus" for column in columns if column.endswith("bus")}
        if table == "switch":
            named["element"] = SWITCHED_TABLES.get(row["et"], "bus")
        faults = [
            f"{column} is {row[column]}, and there is no such {other}"
            for column, other in named.items()
            if row[column] not in self.net[other].index
        ]
        for column in (*columns, "df", "parallel") if table.startswith("trafo") else columns:
            if column.startswith(_POSITIVE) and not row.get(column, 1) > 0:
                faults.append(f"{column} must be positive")
            if column.startswith("vkr") and abs(row[column]) > abs(
                row.get(column.replace("r", "", 1), math.inf)
            ):
                faults.append(f"{column} is more than {column.replace('r', '', 1)}")
        return faults


def _rows_of(frame: Any, table: str) -> list[Row]:
    if not len(frame):
        return []
    rows = []
    records = frame.astype(object).where(frame.notna(), None).to_dict("records")
    for index, cells in zip(frame.index, records, strict=True):
        row = {key: value for key, value in cells.items() if value is not None}
        rows.append(row | {"index": index, "id": f"{table}{index}", "name": str(row.get("name", ""))})
    return rows
