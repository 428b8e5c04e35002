"""A pypowsybl network's buses and switches. In a node-breaker level, every node is a bus."""

import cmath
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Branch, Bus
from gridrisk_engine.network.components import components
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import bare_mrid

Row = dict[str, Any]
Side = int | str
"""The number of a terminal, or the empty string for equipment that has only one."""
SIDE_NUMBERS = {"ONE": 1, "TWO": 2, "THREE": 3}
_SIDES_OF_TABLES: dict[str, tuple[Side, ...]] = {
    **dict.fromkeys(("busbar_sections", "loads", "generators", "batteries", "boundary_lines"), ("",)),
    **dict.fromkeys(("shunt_compensators", "static_var_compensators"), ("",)),
    **dict.fromkeys(("vsc_converter_stations", "lcc_converter_stations"), ("",)),
    "lines": (1, 2),
    "2_windings_transformers": (1, 2),
    "3_windings_transformers": (1, 2, 3),
}


def rows(frame: Any) -> list[Row]:
    """Return a data frame's rows as dictionaries, with the index under `id`."""
    columns = [frame.index.tolist(), *(frame[name].tolist() for name in frame.columns)]
    names = "id", *frame.columns
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def or_zero(value: float) -> float:
    """Return the value, or 0 for one that is missing."""
    return value if math.isfinite(value) else 0.0


class TopologyReader:
    """Adds a network's buses to a builder, and tells where each terminal is."""

    def __init__(
        self, network: Any, builder: Builder, positions: dict[str, tuple[float, float]] | None
    ) -> None:
        self._network = network
        self._builder = builder
        self._tables: dict[str, list[Row]] = {}
        self._levels = {row["id"]: row for row in self.table("voltage_levels")}
        self._substations = {row["id"]: row for row in self.table("substations")}
        own_positions = rows(network.get_extensions("substationPosition"))
        self._positions = positions or {
            bare_mrid(row["id"]): (row["longitude"], row["latitude"]) for row in own_positions
        }
        self._areas = {row["voltage_level_id"]: row["id"] for row in rows(network.get_areas_voltage_levels())}
        builder.is_geographic = bool(self._positions)
        self._buses: dict[str | tuple[str, int], int] = {}
        self._joints: list[Branch] = []
        for row in self.table("bus_breaker_view_buses"):
            if not self._has_nodes(level := row["voltage_level_id"]):
                self._add(row["id"], row["id"], row["name"], level, row)
                # PSS/E's users know a bus by its number.
                if re.fullmatch(r"B\d+", row["id"]):
                    builder.aliases[row["id"][1:]] = Element("bus", self._buses[row["id"]])
        self._add_nodes()
        self._terminals: dict[str, list[tuple[str, int]]] = defaultdict(list)
        """By bus of the library's two views, the element and the row of each terminal, busbars first."""
        for row, side in self._all_terminals():
            for view in "bus_breaker_bus", "bus":
                self._terminals[f"{view} {row[f'{view}{side}_id']}"].append((row["id"], self.bus(row, side)))
        self._spread_voltages()

    def table(self, name: str) -> list[Row]:
        """Return the rows of one of the network's tables, such as `lines`."""
        if name not in self._tables:
            self._tables[name] = rows(getattr(self._network, f"get_{name}")(all_attributes=True))
        return self._tables[name]

    def extension(self, name: str) -> dict[str, Row]:
        """Return the rows of one of the network's extensions, by ID."""
        from pypowsybl import PyPowsyblError
        from pypowsybl.network import load_from_string  # type: ignore[attr-defined]

        try:
            table = self._network.get_extensions(name)
        except PyPowsyblError:
            # pypowsybl fails on a slack terminal that only another variant has. A copy has no other variant.
            copy = load_from_string("copy.xiidm", self._network.save_to_string("XIIDM"))
            table = copy.get_extensions(name)
        return {row["id"]: row for row in rows(table)}

    def bus(self, row: Row, side: Side = "") -> int:
        """Return the bus of a terminal, even if the terminal is disconnected."""
        level = row.get(f"voltage_level{side}_id") or row["voltage_level_id"]
        key = (level, row[f"node{side}"]) if self._has_nodes(level) else row[f"bus_breaker_bus{side}_id"]
        return self._buses[key]

    def is_connected(self, row: Row, side: Side = "") -> bool:
        """Return whether a terminal is connected.

        Where there are switches they alone decide, so that closing them brings the element back.
        """
        return self._has_nodes(row[f"voltage_level{side}_id"]) or bool(row[f"connected{side}"])

    def kv(self, row: Row, side: Side = "") -> float:
        """Return the nominal voltage at a terminal."""
        return float(self._levels[row[f"voltage_level{side}_id"]]["nominal_v"])

    def regulated_bus(self, row: Row) -> int:
        """Return the bus whose voltage a unit or a shunt holds."""
        own = self.bus(row)
        if "regulating_bus_id" in row:
            view_bus = row["regulating_bus_id"]
            is_distant = view_bus and view_bus != row["bus_id"]
            return self._terminals[f"bus {view_bus}"][0][1] if is_distant else own
        element = row["regulated_element_id"]
        if element in ("", row["id"]):
            return own
        terminals = self._terminals[f"bus_breaker_bus {row.get('regulated_bus_breaker_bus_id')}"]
        if not terminals:
            # The library gives no bus for a battery's control, or for a terminal that is disconnected.
            terminals = [(each["id"], self.bus(each, side)) for each, side in self._all_terminals()]
        buses = [bus for name, bus in terminals if name == element]
        kv = [self._builder.buses[bus].nominal_kv for bus in buses]
        return buses[int(np.abs(np.array(kv) - row["target_v"]).argmin())] if buses else own

    def add_switches(self) -> None:
        """Add the switches, and the internal connections of node-breaker levels, as branches."""
        for row in self.table("switches"):
            switch = Branch(
                row["id"], row["name"] or row["id"], self.bus(row, 1), self.bus(row, 2), not row["open"]
            )
            switch.is_fixed = row["fictitious"]
            switch.is_breaker = row["kind"] != "DISCONNECTOR" and not switch.is_fixed
            self._builder.add_branch(switch)
        self._builder.branches += self._joints

    def fictitious_powers(self) -> list[tuple[int, complex]]:
        """Return each bus at which the network has a fictitious load, and the MVA of that load."""
        found = []
        for row in self.table("bus_breaker_view_buses"):
            drawn_mva = complex(row.get("fictitious_p0", 0), row.get("fictitious_q0", 0))
            if not drawn_mva:
                continue
            if self._has_nodes(row["voltage_level_id"]):
                found += [(bus, drawn_mva) for _, bus in self._terminals[f"bus_breaker_bus {row['id']}"][:1]]
            else:
                found.append((self._buses[row["id"]], drawn_mva))
        return found

    def _has_nodes(self, level: str) -> bool:
        return bool(self._levels[level]["topology_kind"] == "NODE_BREAKER")

    def _all_terminals(self) -> Iterator[tuple[Row, Side]]:
        for table, sides in _SIDES_OF_TABLES.items():
            yield from ((row, side) for row in self.table(table) for side in sides)

    def _spread_voltages(self) -> None:
        """Give each node the solved voltage of the terminals that closed switches join it to."""
        buses = self._builder.buses
        ends = [(joint.from_bus, joint.to_bus) for joint in self._joints]
        ends += [(self.bus(row, 1), self.bus(row, 2)) for row in self.table("switches") if not row["open"]]
        group = components(len(buses), *np.reshape(ends, (-1, 2)).T).tolist()
        solved_pu = {}
        for row in self.table("bus_breaker_view_buses"):
            if row["v_mag"] > 0 and self._has_nodes(row["voltage_level_id"]):
                for _, bus in self._terminals[f"bus_breaker_bus {row['id']}"][:1]:
                    magnitude_pu = row["v_mag"] / buses[bus].nominal_kv
                    solved_pu[group[bus]] = cmath.rect(magnitude_pu, math.radians(row["v_angle"]))
        for node, own in zip(buses, group, strict=True):
            if own in solved_pu:
                node.start_pu = node.solved_pu = solved_pu[own]

    def _add_nodes(self) -> None:
        solved = {
            row["voltage_level_id"]: row for row in self.table("bus_breaker_view_buses") if row["v_mag"] > 0
        }
        sections = {(row["voltage_level_id"], row["node"]): row for row in self.table("busbar_sections")}
        for level in filter(self._has_nodes, self._levels):
            topology = self._network.get_node_breaker_topology(level)
            first = len(self._builder.buses)
            for node in topology.nodes.index:
                section = sections.get((level, node), {"id": f"{level}_node{node}", "name": ""})
                bus = self._add((level, node), section["id"], "", level, solved.get(level, {}))
                bus.name = f"{bus.substation} {bus.nominal_kv:g} kV"
                bus.is_auxiliary = (level, node) not in sections
                if not bus.is_auxiliary:
                    bus.name += f" busbar {section['name'] or section['id']}"
            if (own := self._builder.buses[first:]) and all(bus.is_auxiliary for bus in own):
                own[0].is_auxiliary = False
            for number, row in enumerate(rows(topology.internal_connections), 1):
                one, other = (self._buses[level, row[end]] for end in ("node1", "node2"))
                self._joints.append(Branch(f"{level}_joint{number}", "", one, other, True, is_fixed=True))

    def _add(self, key: str | tuple[str, int], bus_id: str, name: str, level_id: str, solved: Row) -> Bus:
        level = self._levels[level_id]
        substation = level["substation_id"]
        kv = level["nominal_v"]
        bus = Bus(
            bus_id,
            name,
            area=self._areas.get(level_id) or self._substations.get(substation, {}).get("country", ""),
            position=self._positions.get(bare_mrid(substation), (math.nan, math.nan)),
            min_pu=level["low_voltage_limit"] / kv,
            max_pu=level["high_voltage_limit"] / kv,
            start_pu=cmath.rect(solved.get("v_mag", kv) / kv, math.radians(solved.get("v_angle", 0))),
            nominal_kv=kv,
            substation=self._substations.get(substation, {}).get("name") or substation or level_id,
            voltage_level=level["name"] or level_id,
        )
        # A node without a voltage of its own starts from that of any bus of its level.
        if not self._has_nodes(level_id):
            bus.solved_pu = bus.start_pu
        self._buses[key] = self._builder.add_bus(bus)
        return bus
