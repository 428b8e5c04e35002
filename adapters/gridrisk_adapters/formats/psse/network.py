"""From the records of a PSS/E case to a grid.

IDs are such as `B101`, `B101-L1`, `B101-G1`, `L-101-102-1` and `T-103-124-1`. The units are the machines, the
VSC converters, the FACTS devices and the SVCs, in that order. The branches are the lines, the transformers
and the switches. Journals depend on these IDs and on this order.
"""

import math
from itertools import pairwise

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Branch, Load, Unit
from gridrisk_adapters.formats.psse.buses import LOAD_BUS, BusTable
from gridrisk_adapters.formats.psse.dc_lines import DcLineReader
from gridrisk_adapters.formats.psse.ratings import Ratings
from gridrisk_adapters.formats.psse.shunts import add_shunts
from gridrisk_adapters.formats.psse.substations import can_break, is_closed
from gridrisk_adapters.formats.psse.transformers import TransformerReader
from gridrisk_adapters.formats.reading import Reading
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_engine.network.elements import BASE_MVA, Element
from gridrisk_engine.network.validation import remark

_WITHOUT_EFFECT = "area", "zone", "owner", "iatrans", "loadtype", "interface", "voltagedroop"
_NO_LIMIT = 9999.0
# Before version 34, these first characters of a circuit ID mark a breaker and a switch.
_BREAKER_MARK = "@"
_SWITCH_MARK = "*"
_FACTS_OUT = 0
_FACTS_BYPASSED = 2
_FACTS_HOLDS_IMPEDANCE = 3
_FACTS_HOLDS_SERIES_VOLTAGE = 4
_FACTS_MODES = range(9)
_MOST_DUMMY_BUSES = 9


def read_case(case: Case) -> Reading:
    """Return the grid of a case's records."""
    return _CaseReader(case).reading()


class _CaseReader:
    def __init__(self, case: Case) -> None:
        self._case = case
        self._builder = Builder(warnings=list(case.warnings))
        self._inventory = self._builder.inventory
        self._inventory.in_file.update({table: len(records) for table, records in case.tables.items()})
        self._ratings = Ratings(case)
        self._to_own_base = BASE_MVA / case.base_mva
        if case.header.integer("ic") == 1:
            self._builder.warnings.append(
                "IC = 1 marks this file as changes to another case, but it is read as a whole grid"
            )
        self._buses = BusTable(case, self._builder)

    def reading(self) -> Reading:
        builder = self._builder
        self._add_loads()
        self._add_machines()
        self._add_lines()
        TransformerReader(self._case, builder, self._buses).add_all()
        self._buses.substations.add_switches()
        self._add_switching_devices()
        DcLineReader(self._case, builder, self._buses).add_all()
        self._add_facts_devices()
        self._add_induction_machines()
        add_shunts(self._case, builder, self._buses)
        self._group_line_sections()
        self._take("swdratset")
        for table in _WITHOUT_EFFECT:
            self._inventory.ignore(table, len(self._case.tables[table]))
        if self._case.tables["interface"]:
            builder.warnings.append(
                "the file's interfaces are not watched: give them in a table, as network.interfaces"
            )
        devices = self._case.tables["gne"]
        self._inventory.ignore("gne", sum(not each.is_on() for each in devices), "out of service")
        self._inventory.missing["gne"] = [each.text("name") for each in devices if each.is_on()]
        builder.warnings = list(dict.fromkeys(builder.warnings))
        return builder.reading()

    def _take(self, table: str) -> list[Record]:
        """Return the records of a table whose every record goes into the grid, and count them as read."""
        self._inventory.read[table] += len(self._case.tables[table])
        return self._case.tables[table]

    def _add_loads(self) -> None:
        """Add each load as P + I V + Y V², less its distributed generation."""
        for record in self._take("load"):
            load_id = record.text("loadid", "1")
            end = self._buses.connect(record, "ibus", "L", load_id)
            name = self._builder.unique_id("load", f"B{end.number}-L{load_id}")
            # YQ is positive for a capacitive load.
            current_mva, impedance_mva = record.pair("ip", "iq"), record.pair("yp", "yq").conjugate()
            generated_mva = record.pair("dgenp", "dgenq") if record.integer("dgenm") else 0
            in_service = record.is_on() or end.is_switched_off
            demand_mva = record.pair("pl", "ql") + current_mva + impedance_mva - generated_mva
            load = Load(name, "", end.row, demand_mva if in_service else 0j, in_service=in_service)
            load.current_mva, load.impedance_mva = current_mva, impedance_mva
            self._builder.add_load(load)
            if in_service and generated_mva:
                self._inventory.approximate(
                    "its distributed generation is netted off its demand", [f"load:{name}"]
                )

    def _add_machines(self) -> None:
        at_load_bus = []
        for record in self._take("generator"):
            machine_id = record.text("machid", "1")
            end = self._buses.connect(record, "ibus", "M", machine_id)
            unit = Unit(
                self._builder.unique_id("gen", f"B{end.number}-G{machine_id}"),
                "",
                end.row,
                record.is_on() or end.is_switched_off,
                output_mw=record.number("pg"),
                min_mw=record.number("pb", -_NO_LIMIT),
                max_mw=record.number("pt", _NO_LIMIT),
                output_mvar=record.number("qg"),
                min_mvar=record.number("qb", -_NO_LIMIT),
                max_mvar=record.number("qt", _NO_LIMIT),
            )
            if end.bus_type != LOAD_BUS:
                unit.voltage_pu = record.number("vs", 1.0)
                unit.capability = self._case.capability.get((end.number, machine_id.strip()), ())
                self._buses.regulate(unit, record, "ireg")
            elif unit.in_service:
                unit.in_service = False
                at_load_bus.append(f"gen:{unit.id}")
            self._builder.units.append(unit)
        if at_load_bus:
            cause = "is at a bus of type 1, where PSS/E ignores a machine, so it is out of service"
            self._builder.warnings.append(remark(at_load_bus, cause))

    def _branch(self, record: Record, prefix: str, kind: str, in_service: bool) -> Branch:
        circuit = record.text("ckt", "1")
        start = self._buses.connect(record, "ibus", "B", circuit, ("jbus",))
        end = self._buses.connect(record, "jbus", "B", circuit, ("ibus",))
        name = self._builder.unique_id("branch", f"{prefix}-{start.number}-{end.number}-{circuit}")
        in_service = in_service or start.is_switched_off or end.is_switched_off
        label = (
            record.text("name").strip() or f"{start.name or start.number}_{end.name or end.number}_{circuit}"
        )
        branch = Branch(name, label, start.row, end.row, in_service, kind, circuit=circuit)
        branch.impedance_pu = complex(record.number("rpu"), record.number("xpu", None)) * self._to_own_base
        self._ratings.apply(branch, record)
        self._builder.add_branch(branch)
        return branch

    def _add_lines(self) -> None:
        bypassed = []
        for record in self._take("acline"):
            mark = record.text("ckt").strip()[:1]
            kind = "switch" if mark in (_BREAKER_MARK, _SWITCH_MARK) else "line"
            branch = self._branch(record, "L", kind, record.is_on())
            branch.is_breaker = mark == _BREAKER_MARK
            charging_pu = 0.5j * record.number("bpu")
            branch.from_shunt_pu = (charging_pu + record.pair("gi", "bi")) / self._to_own_base
            branch.to_shunt_pu = (charging_pu + record.pair("gj", "bj")) / self._to_own_base
            if record.integer("bp") == 1:
                branch.impedance_pu = 0
                bypassed.append(f"branch:{branch.id}")
        if bypassed:
            self._builder.warnings.append(remark(bypassed, "has BP = 1, which is read as bypassed"))

    def _add_switching_devices(self) -> None:
        for record in self._take("sysswd"):
            record.values.setdefault("xpu", 0.0)
            branch = self._branch(record, "Sw", "switch", is_closed(record))
            branch.is_breaker = can_break(record, "stype")

    def _add_facts_devices(self) -> None:
        for record in self._take("facts"):
            name = record.text("name")
            mode = record.code("mode", 1, _FACTS_MODES)
            end = self._buses.connect(record, "ibus", "A", name)
            device_id = self._builder.unique_id("gen", f"FactsDevice-{name}")
            shunt_mvar = record.number("shmx", _NO_LIMIT)
            has_series_part = record.integer("jbus") != 0
            if shunt_mvar or not has_series_part:
                unit = Unit(
                    device_id, name, end.row, mode != _FACTS_OUT, min_mvar=-shunt_mvar, max_mvar=shunt_mvar
                )
                unit.voltage_pu = record.number("vset", 1.0)
                self._buses.regulate(unit, record, "fcreg")
                self._builder.add_compensator(unit)
            if has_series_part:
                self._add_series_device(record, device_id, mode, end.row)

    def _add_series_device(self, record: Record, device_id: str, mode: int, start: int) -> None:
        builder = self._builder
        name = record.text("name")
        end = self._buses.connect(record, "jbus", "A", name).row
        if mode not in (_FACTS_OUT, _FACTS_BYPASSED, _FACTS_HOLDS_IMPEDANCE, _FACTS_HOLDS_SERIES_VOLTAGE):
            held_mva = record.pair("pdes", "qdes")
            ends = (
                Load(f"{device_id}-from", name, start, held_mva.real),
                Load(f"{device_id}-to", name, end, -held_mva),
            )
            builder.add_dc_link(
                device_id, ends, builder.buses[start].in_service and builder.buses[end].in_service
            )
            self._inventory.approximate(
                "a series FACTS device holds its flow, as a DC link does", [f"load:{ends[0].id}"]
            )
            return
        branch = Branch(device_id, name, start, end, mode != _FACTS_OUT, "line")
        if mode == _FACTS_HOLDS_IMPEDANCE:
            branch.impedance_pu = record.pair("set1", "set2") * self._to_own_base
        builder.add_branch(branch)
        if mode == _FACTS_HOLDS_SERIES_VOLTAGE:
            cause = "its series voltage is left out, so the flows lack its effect"
            builder.warnings.append(remark([f"branch:{device_id}"], cause))

    def _add_induction_machines(self) -> None:
        for record in self._take("indmach"):
            machine_id = record.text("imid", "1")
            end = self._buses.connect(record, "ibus", "I", machine_id)
            name = self._builder.unique_id("load", f"B{end.number}-IM{machine_id}")
            drawn_mw = record.number("pset")
            # This is what its magnetising and leakage reactances draw at 1 p.u.
            base_mva = record.number("mbase") or self._case.base_mva
            magnetising_pu = record.number("xm") or math.inf
            drawn_mvar = (
                base_mva / magnetising_pu
                + (record.number("xa") + record.number("x1")) * drawn_mw**2 / base_mva
            )
            drawn_mva = complex(drawn_mw, drawn_mvar) * record.is_on()
            self._builder.add_load(Load(name, "", end.row, drawn_mva, in_service=record.is_on()))
            if record.is_on():
                self._inventory.approximate("an induction machine is a load of its PSET", [f"load:{name}"])

    def _group_line_sections(self) -> None:
        """Make a group of the sections of each multi-section line, so that its own ID takes them all out."""
        records = self._take("msline")
        if not records:
            return
        between: dict[frozenset[int], Element] = {}
        for row, line in enumerate(self._case.tables["acline"]):
            between[frozenset(abs(line.integer(name)) for name in ("ibus", "jbus"))] = Element("branch", row)
        for record in records:
            dummies = [record.integer(f"dum{number}") for number in range(1, _MOST_DUMMY_BUSES + 1)]
            path = [abs(bus) for bus in (record.integer("ibus"), *dummies, record.integer("jbus")) if bus]
            sections = [between.get(frozenset(pair)) for pair in pairwise(path)]
            if sections and None not in sections:
                name = f"L-{path[0]}-{path[-1]}-{record.text('mslid', '&1').strip()}"
                self._builder.groups[name] = tuple(each for each in sections if each)
