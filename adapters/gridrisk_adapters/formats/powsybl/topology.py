"""A pypowsybl network's buses and switches. In a node-breaker level, every node is a bus."""

import cmath
import math
import re
from itertools import islice
from typing import Any

from gridrisk_adapters.formats.builder import Branch, Builder, Bus
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import bare_mrid

Row = dict[str, Any]
Side = int | str
"""The number of a terminal, or the empty string for equipment that has only one."""
SIDE_NUMBERS = {"ONE": 1, "TWO": 2, "THREE": 3}
_TABLES_WITH_NODES = "busbar_sections", "loads", "generators"


def rows(frame: Any) -> list[Row]:
    """Return a data frame's rows as dictionaries, with the index under `id`."""
    columns = [frame.index.tolist(), *(frame[name].tolist() for name in frame.columns)]
    names = "id", *frame.columns
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


class TopologyReader:
    """Adds a network's buses to a builder, and tells where each terminal is."""

    def __init__(
        self, network: Any, builder: Builder, positions: dict[str, tuple[float, float]] | None
    ) -> None:
        self._network = network
        self._builder = builder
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

    def table(self, name: str) -> list[Row]:
        """Return the rows of one of the network's tables, such as `lines`."""
        return rows(getattr(self._network, f"get_{name}")(all_attributes=True))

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

    def regulated_kv(self, row: Row) -> float:
        """Return the nominal voltage of the bus that a unit regulates."""
        remote = self._level_of_bus.get(row.get("regulated_bus_breaker_bus_id", ""))
        return float(self._levels[remote or row["voltage_level_id"]]["nominal_v"])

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
            level = row["voltage_level_id"]
            if self._has_nodes(level):
                terminals = (each for table in _TABLES_WITH_NODES for each in self.table(table))
                at_bus = (each for each in terminals if each["bus_breaker_bus_id"] == row["id"])
                found += [(self.bus(each), drawn_mva) for each in islice(at_bus, 1)]
            else:
                found.append((self._buses[row["id"]], drawn_mva))
        return found

    def _has_nodes(self, level: str) -> bool:
        return bool(self._levels[level]["topology_kind"] == "NODE_BREAKER")

    def _add_nodes(self) -> None:
        view = self.table("bus_breaker_view_buses")
        self._level_of_bus = {row["id"]: row["voltage_level_id"] for row in view}
        solved = {row["voltage_level_id"]: row for row in view if row["v_mag"] > 0}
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
                if section.get("v", 0) > 0:
                    bus.start_pu = cmath.rect(section["v"] / bus.nominal_kv, math.radians(section["angle"]))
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
        # Only a busbar's own voltage is known. The other nodes of its level start from that of any bus there.
        if not self._has_nodes(level_id):
            bus.solved_pu = bus.start_pu
        self._buses[key] = self._builder.add_bus(bus)
        return bus
