"""The buses of a PSS/E case, and where each piece of equipment is connected.

The IDs and the order of the buses are those that pypowsybl gives the same file. Journals refer to them.
"""

import cmath
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Bus, Unit
from gridrisk_adapters.formats.psse.substations import SubstationReader, terminal_key
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_engine.errors import raise_faults
from gridrisk_engine.network.components import components
from gridrisk_engine.network.elements import Element

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS = range(1, 5)


class EquipmentEnd(NamedTuple):
    """Where one end of a piece of equipment is."""

    row: int
    """The row of the bus, or of the substation's node, in the grid."""
    number: int
    bus_type: int
    base_kv: float
    voltage_pu: float
    name: str
    is_switched_off: bool
    """Whether open switches of a substation cut it off, so that they, and not its status, keep it out."""


class BusTable:
    """Adds a case's buses to a builder, with the nodes of its substations."""

    def __init__(self, case: Case, builder: Builder) -> None:
        self._records: dict[int, Record] = {}
        faults = []
        for record in case.tables["bus"]:
            number = record.integer("ibus", None)
            if self._records.setdefault(number, record) is not record:
                faults.append(f"{record.place}: bus {number} is given twice")
        raise_faults(faults)
        self.substations = SubstationReader(case, builder, self._records)
        self._rows: dict[int, int] = {}
        levels = self._voltage_levels(case)
        with_nodes = []
        for numbers in levels:
            if self.substations.has_nodes(numbers):
                with_nodes.append(numbers)
                continue
            for number in numbers:
                self._rows[number] = builder.add_bus(self._bus(number))
        for numbers in with_nodes:
            self._rows |= self.substations.add_level({number: self._bus(number) for number in numbers})
        for number, row in self._rows.items():
            builder.aliases[str(number)] = Element("bus", row)
        builder.slack_buses += [row for number, row in self._rows.items() if self._type(number) == SWING_BUS]
        builder.is_geographic = any(math.isfinite(bus.position[0]) for bus in builder.buses)
        builder.inventory.read["bus"] = len(self._rows)

    def connect(
        self, record: Record, field: str, kind: str = "", name: str = "", others: tuple[str, ...] = ()
    ) -> EquipmentEnd:
        """Return where the bus in a record's `field` is. A minus sign on it only marks the metered end.

        `kind`, `name` and `others`, the fields of its other buses, find the equipment's node in a substation.
        """
        number = abs(record.integer(field, None))
        bus = self._records.get(number)
        if bus is None:
            raise record.fault(f"bus {number} is not in the bus data")
        node = None
        if self.substations.is_used:
            other_numbers = [abs(record.integer(other)) for other in others]
            node = self.substations.terminal(terminal_key(number, kind, name, other_numbers))
        row, is_switched_off = node or (self._rows[number], False)
        voltage_pu = bus.number("vm", 1.0) or 1.0
        return EquipmentEnd(
            row,
            number,
            self._type(number),
            bus.number("baskv"),
            voltage_pu,
            bus.text("name").strip(),
            is_switched_off,
        )

    def regulated_row(self, record: Record, field: str, node_field: str = "") -> int:
        """Return the row of the distant bus or node whose voltage a record holds, or -1 for its own.

        As in PSS/E, a bus that is missing, isolated or a swing bus cannot be held from afar.
        """
        number = abs(record.integer(field))
        if number not in self._records or self._type(number) in (SWING_BUS, ISOLATED_BUS):
            return -1
        own_bus = number == abs(record.integer("ibus"))
        return self.substations.node(
            number, record.integer(node_field), -1 if own_bus else self._rows[number]
        )

    def regulate(self, unit: Unit, record: Record, field: str, mark: object = "") -> None:
        """Give a unit the bus that it holds, from `field`, and its share of the Mvar that this takes."""
        unit.regulated_bus = self.regulated_row(record, field, f"nreg{mark}")
        unit.reactive_share = record.number(f"rmpct{mark}", 100.0) or math.nan

    def _type(self, number: int) -> int:
        # The old versions mark a generator bus that is at its reactive limit with a minus sign.
        return (
            abs(self._records[number].code("ide", LOAD_BUS, range(-GENERATOR_BUS, ISOLATED_BUS + 1)))
            or LOAD_BUS
        )

    def _bus(self, number: int) -> Bus:
        record = self._records[number]
        voltage_pu = cmath.rect(record.number("vm", 1.0), math.radians(record.number("va")))
        place = record.pair("long", "lati") or self.substations.position(number)
        nominal_kv = record.number("baskv")
        substation = record.text("substation").strip() or self.substations.name(number)
        return Bus(
            f"B{number}",
            record.text("name"),
            in_service=self._type(number) != ISOLATED_BUS,
            area=f"A{record.integer('area', 1)}",
            position=(place.real, place.imag) if place else (math.nan, math.nan),
            min_pu=record.number("nvlo", math.nan),
            max_pu=record.number("nvhi", math.nan),
            start_pu=voltage_pu,
            solved_pu=voltage_pu,
            nominal_kv=nominal_kv if nominal_kv > 0 else math.nan,
            substation=substation,
            voltage_level=substation and f"{substation} {nominal_kv:g} kV",
        )

    def _voltage_levels(self, case: Case) -> list[list[int]]:
        """Group the buses of one base voltage and area that transformers or a substation join."""
        index = {number: row for row, number in enumerate(self._records)}
        joined = self.substations.bus_sets()
        for record in case.tables["transformer"]:
            joined.append([abs(record.integer(field)) for field in ("ibus", "jbus", "kbus")])
        pairs = [
            (index[buses[0]], index[bus])
            for buses in joined
            for bus in buses
            if bus in index and buses[0] in index
        ]
        site = components(len(index), *np.reshape(pairs, (-1, 2)).T).tolist()
        levels = defaultdict(list)
        for number, record in self._records.items():
            levels[site[index[number]], record.number("baskv"), record.integer("area", 1)].append(number)
        return list(levels.values())
