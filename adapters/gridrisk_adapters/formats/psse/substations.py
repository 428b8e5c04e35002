"""The node-breaker data of a PSS/E case.

A substation is used if its switches never join nodes of two buses, and if it gives a terminal to all the
equipment at its buses. Otherwise its buses stay whole, which gives the same flows but no switches.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Branch, Bus
from gridrisk_adapters.formats.psse.ratings import Ratings
from gridrisk_adapters.formats.records import Case, Record

TerminalKey = tuple[int, str, str, tuple[int, ...]]
BREAKER = 2
_OPEN = 0
_STUCK_CLOSED = 2
# pypowsybl takes the buses of a level in the order of a Java hash set, and numbers new nodes as it goes.
_HASH_BUCKETS = 16
# For each table: the terminal's type, the field of its ID, and the fields of its buses.
_EQUIPMENT = {
    "load": ("L", "loadid", ("ibus",)),
    "fixshunt": ("F", "shntid", ("ibus",)),
    "generator": ("M", "machid", ("ibus",)),
    "swshunt": ("S", "shntid", ("ibus",)),
    "acline": ("B", "ckt", ("ibus", "jbus")),
    "transformer": ("2", "ckt", ("ibus", "jbus", "kbus")),
    "twotermdc": ("D", "name", ("ipr", "ipi")),
}


def terminal_key(bus: int, kind: str, name: str, other_buses: list[int]) -> TerminalKey:
    """Return what identifies one end of a piece of equipment among the terminals of a substation."""
    others = tuple(sorted(number for number in other_buses if number)) if kind in ("B", "2", "3") else ()
    return bus, "3" if len(others) == 2 else kind, name.strip() or "1", others


def is_closed(switch: Record) -> bool:
    """Return whether a switching device is closed. Status 2 means that it is stuck so."""
    return switch.code("stat", 1, range(3)) != _OPEN


def can_break(switch: Record, type_field: str) -> bool:
    """Return whether a switching device is a breaker that is not stuck."""
    return switch.integer(type_field, 1) == BREAKER and switch.integer("stat", 1) != _STUCK_CLOSED


@dataclass
class _Substation:
    record: Record
    nodes: dict[int, Record] = field(default_factory=dict)
    switches: list[Record] = field(default_factory=list)
    terminals: list[Record] = field(default_factory=list)

    def bus_of(self, record: Record, name: str) -> int:
        node = self.nodes.get(record.integer(name, None))
        if node is None:
            raise record.fault(f"node {record.integer(name)} is not among its substation's nodes")
        return node.integer("ibus", None)

    def buses(self) -> list[int]:
        return list(dict.fromkeys(node.integer("ibus", None) for node in self.nodes.values()))


class SubstationReader:
    """The substations of a case. `add_level` puts the nodes of one voltage level into the builder."""

    def __init__(self, case: Case, builder: Builder, buses: dict[int, Record]) -> None:
        self._builder = builder
        self._ratings = Ratings(case)
        self._switches: list[Branch] = []
        self._joints: list[Branch] = []
        self._terminals: dict[TerminalKey, tuple[int, bool]] = {}
        self._node_rows: dict[tuple[int, int], int] = {}
        self._all = _substations(case)
        self._name_counts = Counter(each.record.text("name").strip() for each in self._all)
        self._at_bus = {bus: each for each in self._all for bus in each.buses()}
        for each in self._all:
            for node in each.nodes.values():
                if node.integer("ibus") not in buses:
                    raise node.fault(f"bus {node.integer('ibus')} is not in the bus data")
        self._unusable = self._find_unusable(case) if self._all else set()

    @property
    def is_used(self) -> bool:
        """Whether any equipment is connected to a node."""
        return bool(self._terminals)

    def bus_sets(self) -> list[list[int]]:
        """Return the buses of each substation that can be used."""
        return [each.buses() for each in self._all if self._unusable.isdisjoint(each.buses())]

    def has_nodes(self, buses: list[int]) -> bool:
        """Return whether these buses are all in one substation that can be used."""
        owners = {id(self._at_bus.get(bus)) for bus in buses}
        return buses[0] in self._at_bus and len(owners) == 1 and self._unusable.isdisjoint(buses)

    def position(self, bus: int) -> complex:
        """Return the longitude and latitude of a bus's substation as one complex number, or 0."""
        substation = self._at_bus.get(bus)
        return substation.record.pair("long", "lati") if substation else 0j

    def name(self, bus: int) -> str:
        """Return the name of a bus's substation, with its number if the name alone is not its own."""
        if bus not in self._at_bus:
            return ""
        record = self._at_bus[bus].record
        name = record.text("name").strip()
        return name if name and self._name_counts[name] == 1 else f"{name} {record.integer('isub')}".strip()

    def node(self, bus: int, node: int, default: int) -> int:
        """Return the row of a bus's node, or `default` if the grid has no such node."""
        return self._node_rows.get((bus, node), default)

    def terminal(self, key: TerminalKey) -> tuple[int, bool] | None:
        """Return the row of a terminal's node, and whether open switches cut it off."""
        return self._terminals.get(key)

    def add_level(self, buses: dict[int, Bus]) -> dict[int, int]:
        """Add the nodes of these buses in place of the buses, and return the row that each number names."""
        builder = self._builder
        level = "VL" + "-".join(map(str, sorted(buses)))
        substation = self._at_bus[min(buses)]
        nodes = {n: node for n, node in sorted(substation.nodes.items()) if node.integer("ibus") in buses}
        switches = []
        terminals = []
        for bus_number in sorted(buses, key=lambda number: number % _HASH_BUCKETS):
            own_switches = [
                each for each in substation.switches if substation.bus_of(each, "inode") == bus_number
            ]
            switches += sorted(own_switches, key=_switch_name)
            terminals += sorted(
                (each for each in substation.terminals if each.integer("ibus") == bus_number),
                key=_terminal_order,
            )
        with_equipment = {each.integer("inode") for each in terminals}

        rows = {}
        for number, node in nodes.items():
            bus = buses[node.integer("ibus")]
            is_busbar = number not in with_equipment
            own = replace(bus, id=f"{level}-Busbar-{number}" if is_busbar else f"{level}_node{number}")
            own.name = node.text("name") or bus.name
            own.in_service &= node.is_on()
            own.is_auxiliary = not is_busbar
            rows[number] = self._node_rows[node.integer("ibus"), number] = builder.add_bus(own)
        numbered: dict[int, int] = {}
        for number in sorted(nodes, key=lambda each: each in with_equipment):
            own = builder.buses[rows[number]]
            own.part_of = numbered.setdefault(nodes[number].integer("ibus"), rows[number])
            builder.buses[own.part_of].is_auxiliary = False

        self._add_terminals(
            level, terminals, rows, _cut_off_nodes(switches, terminals), max(substation.nodes)
        )
        self._switches += [self._switch(level, each, rows) for each in switches]
        builder.inventory.read.update(subnode=len(nodes), subswd=len(switches), subterm=len(terminals))
        return numbered

    def add_switches(self) -> None:
        """Add the switches of the levels that were added, and account for the records of all the others."""
        self._builder.branches += self._switches + self._joints
        inventory = self._builder.inventory
        inventory.read["sub"] = len(self._all)
        for table in "subnode", "subswd", "subterm":
            unused = inventory.in_file[table] - inventory.read[table]
            inventory.ignore(table, unused, "their buses are read whole")
        bus_ids = {bus.id for bus in self._builder.buses}
        inventory.approximate(
            "its substation's nodes do not match its buses and equipment, so it is read without switches",
            (f"bus:B{number}" for number in self._at_bus if f"B{number}" in bus_ids),
        )

    def _add_terminals(
        self, level: str, terminals: list[Record], rows: dict[int, int], cut_off: set[int], last_node: int
    ) -> None:
        """Give each terminal a node of its own, joined to the file's node if that one is taken."""
        builder = self._builder
        taken = set()
        joint_count = 0
        for terminal in terminals:
            node = terminal.integer("inode")
            row = rows[node]
            if node in taken:
                joint_count += 1
                own = replace(
                    builder.buses[row], id=f"{level}_node{last_node + joint_count}", is_auxiliary=True
                )
                row = builder.add_bus(own)
                self._joints.append(
                    Branch(f"{level}_joint{joint_count}", "", rows[node], row, True, is_fixed=True)
                )
            taken.add(node)
            self._terminals[_key_of(terminal)] = row, node in cut_off

    def _switch(self, level: str, record: Record, rows: dict[int, int]) -> Branch:
        one, other = record.integer("inode"), record.integer("jnode")
        name = f"{level}-Sw-{_switch_name(record)}"
        switch = Branch(name, record.text("name") or name, rows[one], rows[other], is_closed(record))
        switch.is_breaker = can_break(record, "type")
        self._ratings.apply(switch, record)
        return switch

    def _find_unusable(self, case: Case) -> set[int]:
        """Return the buses of the substations whose nodes cannot stand in for them."""
        keys = {_key_of(terminal) for each in self._all for terminal in each.terminals}
        faulty = {
            bus for bus, count in Counter(b for each in self._all for b in each.buses()).items() if count > 1
        }
        for table, (kind, id_field, bus_fields) in _EQUIPMENT.items():
            for record in case.tables[table]:
                numbers = [abs(record.integer(name)) for name in bus_fields]
                for end, bus in enumerate(numbers):
                    if (
                        terminal_key(bus, kind, record.text(id_field), numbers[:end] + numbers[end + 1 :])
                        not in keys
                    ):
                        faulty.add(bus)
        for record in case.tables["sysswd"]:
            faulty.update(abs(record.integer(name)) for name in ("ibus", "jbus"))
        unusable = set()
        for each in self._all:
            joins_buses = any(each.bus_of(s, "inode") != each.bus_of(s, "jnode") for s in each.switches)
            misplaced = any(each.bus_of(t, "inode") != t.integer("ibus") for t in each.terminals)
            if joins_buses or misplaced or not faulty.isdisjoint(each.buses()):
                unusable.update(each.buses())
        return unusable


def _substations(case: Case) -> list[_Substation]:
    found = {record.integer("isub", None): _Substation(record) for record in case.tables["sub"]}
    for table in "subnode", "subswd", "subterm":
        for record in case.tables[table]:
            substation = found.get(record.integer("isub", None))
            if substation is None:
                raise record.fault(f"substation {record.integer('isub')} is not in the substation data")
            if table == "subnode":
                substation.nodes[record.integer("inode", None)] = record
            else:
                (substation.switches if table == "subswd" else substation.terminals).append(record)
    return list(found.values())


def _key_of(terminal: Record) -> TerminalKey:
    others = [abs(terminal.integer("jbus")), abs(terminal.integer("kbus"))]
    return terminal_key(terminal.integer("ibus", None), terminal.text("type"), terminal.text("eqid"), others)


def _switch_name(switch: Record) -> str:
    return f"{switch.integer('inode')}-{switch.integer('jnode')}-{switch.text('swdid', '1')}"


def _terminal_order(terminal: Record) -> str:
    buses = sorted(number for name in ("ibus", "jbus", "kbus") if (number := terminal.integer(name)))
    return ".".join([terminal.text("type"), *map(str, buses), terminal.text("eqid")])


def _cut_off_nodes(switches: list[Record], terminals: list[Record]) -> set[int]:
    """Return the nodes of the terminals that open switches keep apart from every other terminal."""
    neighbours = defaultdict(list)
    at_open_switch: set[int] = set()
    for switch in switches:
        one, other = switch.integer("inode"), switch.integer("jnode")
        if is_closed(switch):
            neighbours[one].append(other)
            neighbours[other].append(one)
        else:
            at_open_switch.update((one, other))
    terminal_count = Counter(each.integer("inode") for each in terminals)
    cut_off = set()
    for node in terminal_count:
        reached = {node}
        waiting = [node]
        while waiting:
            further = set(neighbours[waiting.pop()]) - reached
            reached |= further
            waiting += further
        if sum(terminal_count[each] for each in reached) == 1 and reached & at_open_switch:
            cut_off.add(node)
    return cut_off
