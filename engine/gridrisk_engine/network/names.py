"""From names such as `branch:22`, `branch:114-116` or `branch:114-116-2` to elements."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from gridrisk_engine.arrays import Bools, Ints
from gridrisk_engine.errors import InputError, NotInGridError, quoted, raise_faults
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.parameters import Kind

_PREFIX = re.compile(r"#?(urn:uuid:)?_?", re.IGNORECASE)
_UUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)
_KINDS: dict[str, Kind] = {"branch": "branch", "gen": "gen", "load": "load", "bus": "bus"}
_KINDS |= {"switch": "branch", "dc": "dc"}
_WINDINGS = 3
_LINKS_SHOWN = 5


class Names:
    """Finds the elements of one grid from the names that users write. A wrong name raises `InputError`."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._rows = {
            kind: {name: row for row, name in enumerate(grid.table(kind).ids)} for kind in {*_KINDS.values()}
        }
        for alias, (kind, row) in grid.aliases.items():
            self._rows[kind].setdefault(alias, row)

    def find(self, name: str, kind: Kind | None = None) -> Element:
        """Return the element of that name. Where the context implies a `kind`, a bare ID is enough."""
        prefix, colon, rest = name.partition(":")
        named = _KINDS.get(prefix.strip().lower()) if colon else None
        if named is not None and kind in (None, named):
            kind, element_id = named, rest.strip()
        elif kind is not None:
            element_id = name.strip()
        elif _is_interface(name):
            raise InputError(
                f"{quoted(name)} is an interface, which cannot fail or be operated: name a branch"
            )
        else:
            raise InputError(f"{quoted(name)} is not an element: write branch:ID, gen:ID, bus:ID or dc:ID")
        if element := self.by_id(kind, element_id):
            return element
        if kind == "branch" and "-" in element_id:
            return self._by_buses(name, element_id)
        ids = self._grid.table(kind).ids
        if kind == "dc":
            links = ", ".join(f"dc:{link_id}" for link_id in ids[:_LINKS_SHOWN]) or "none"
            raise NotInGridError(f"{quoted(name)} is not a DC link of this grid (it has {links})")
        known = f"its {kind} IDs run from {ids[0]} to {ids[-1]}" if ids else "it has none of that kind"
        raise NotInGridError(f"{quoted(name)} is not in this grid ({known})")

    def with_flow(self, name: str, kind: Kind | None = "branch") -> Element:
        """Return the interface of that name, or else what `find` does."""
        if not _is_interface(name):
            return self.find(name, kind)
        ids = self._grid.table("interface").ids
        if (own := " ".join(unicodedata.normalize("NFC", name.partition(":")[2]).split())) not in ids:
            known = ", ".join(ids[:_LINKS_SHOWN]) or "none"
            raise NotInGridError(f"{quoted(name)} is not an interface of this grid (it has {known})")
        return Element("interface", ids.index(own))

    def directed_branch(self, name: str) -> tuple[int, float]:
        """Return a branch's row, with −1 if the name gives its two buses the other way round, and else 1."""
        row = self.find(name, "branch").row
        prefix, colon, rest = name.partition(":")
        own_id = (rest if colon and prefix.strip().lower() in _KINDS else name).strip()
        first = None if self.by_id("branch", own_id) else self.by_id("bus", own_id.partition("-")[0].strip())
        from_bus = self._terminal_bus[self._grid.branches.from_bus[row]]
        return row, -1.0 if first and self._terminal_bus[first.row] != from_bus else 1.0

    def by_id(self, kind: Kind, element_id: str) -> Element | None:
        """Return the element with this ID or alias, or None. An mRID may be spelt in any of CIM's ways."""
        row = self._rows[kind].get(element_id)
        if row is None:
            row = self._by_bare_id[kind].get(bare_mrid(element_id))
        return None if row is None else Element(kind, row)

    def loads(self, name: str) -> list[Element]:
        """Return the load of that name, or all the loads at the bus of that name."""
        element = self.find(name, None if ":" in name else "load")
        if element.kind != "bus":
            return [element]
        buses = [bus.row for bus in self._with_nodes(element, name.partition(":")[2].strip())]
        return [Element("load", row) for row in np.flatnonzero(np.isin(self._grid.loads.bus, buses)).tolist()]

    def machine(self, bus_id: str, machine_id: str) -> Element:
        """Return a bus's unit by its machine ID. Without such IDs, the units of a bus count from 1."""
        units = self._grid.units
        rows = np.flatnonzero(self._nodes_of(bus_id)[units.bus]).tolist()
        by_id = {units.ids[row].partition("-G")[2].strip().upper(): row for row in rows}
        if not any(by_id):
            by_id = {str(number): row for number, row in enumerate(rows, 1)}
        if machine_id.upper() not in by_id:
            raise NotInGridError(f"this grid has no machine {quoted(machine_id)} at bus {bus_id}")
        return Element("gen", by_id[machine_id.upper()])

    def branches_of(self, bus_id: str) -> list[Element]:
        """Return the branches that have an end at the bus with this ID or number."""
        return self.branches_at(self._nodes_of(bus_id))

    def _nodes_of(self, bus_id: str) -> Bools:
        return self._grid.marked("bus", tuple(bus.row for bus in self.members(f"bus:{bus_id}")))

    def _with_nodes(self, element: Element, given_id: str) -> tuple[Element, ...]:
        """Return the element or, for the number of a bus that is divided into nodes, all of its nodes."""
        buses = self._grid.buses
        if element.kind != "bus" or not buses.numbered_bus or buses.ids[element.row] == given_id:
            return (element,)
        return tuple(
            Element("bus", row) for row, owner in enumerate(buses.numbered_bus) if owner == element.row
        )

    @cached_property
    def _by_bare_id(self) -> dict[Kind, dict[str, int | None]]:
        """The rows by ID without its CIM prefix. It holds None where two IDs differ in spelling alone."""
        found: dict[Kind, dict[str, int | None]] = {kind: {} for kind in self._rows}
        for kind, rows in self._rows.items():
            for name, row in rows.items():
                found[kind][bare_mrid(name)] = row if found[kind].get(bare_mrid(name), row) == row else None
        return found

    def switchable(self, name: str) -> Element:
        """Return the bus, branch, unit or DC link of that name. A load cannot be switched, and is refused."""
        element = self.find(name)
        if element.kind == "load":
            raise InputError(f"{quoted(name)} cannot be switched: set its demand to 0, or take out its bus")
        return element

    def members(self, name: str) -> tuple[Element, ...]:
        """Return the elements of a group or a three-winding transformer, or the one element of that name."""
        prefix, _, group = name.partition(":")
        prefix = prefix.strip().lower()
        group = group.strip()
        if prefix == "branch" and not self.by_id("branch", group) and self.windings(group):
            return self.windings(group)
        if prefix != "group":
            return self._with_nodes(self.switchable(name), group)
        if group not in self._grid.groups:
            raise InputError(f"{quoted(name)} is not in the group column of any table")
        return self._grid.groups[group]

    def windings(self, transformer_id: str) -> tuple[Element, ...]:
        """Return the branches of a three-winding transformer, or nothing if there is no such transformer."""
        groups = self._grid.groups
        found = groups.get(transformer_id) or groups.get(bare_mrid(transformer_id), ())
        *bus_ids, circuit = transformer_id.split("-")
        if not found and len(bus_ids) == _WINDINGS:
            return tuple(self.between(bus_ids, circuit))
        return found

    def region(self, name: str) -> tuple[int, Bools] | None:
        """Return the rank and the mask of buses of `system` or `area:ID`, or None for any other name.

        A value for a region of higher rank overrides one for a region of lower rank.
        """
        prefix, colon, area = name.partition(":")
        prefix = prefix.strip().lower()
        area = area.strip()
        areas = self._grid.buses.areas
        if prefix == "system" and not colon:
            return 0, np.ones(len(self._grid.buses.ids), bool)
        if prefix != "area":
            return None
        if area not in areas:
            raise NotInGridError(
                f"{quoted(name)} is not in this grid (its areas: {quoted(sorted(set(areas)))})"
            )
        return 1, np.array(areas) == area

    def branches_at(self, buses: Bools) -> list[Element]:
        """Return the branches that have an end at one of the buses in this mask."""
        at_either_end = buses[self._grid.branches.from_bus] | buses[self._grid.branches.to_bus]
        return [Element("branch", row) for row in np.flatnonzero(at_either_end).tolist()]

    def curve_of_load(self, names: Sequence[str]) -> Ints:
        """Return, for each load, the index in `names` of the curve that it follows, or -1.

        A load's own curve overrides its area's, which overrides the system's.
        """
        loads = self._grid.loads
        scopes: list[tuple[int, Bools | list[int]]] = []
        for name in names:
            region = self.region(name)
            scopes.append((region[0], region[1][loads.bus]) if region else (2, self._curve_rows(name)))
        curves = np.full(len(loads.ids), -1)
        for curve in sorted(range(len(names)), key=lambda curve: scopes[curve][0]):
            curves[scopes[curve][1]] = curve
        return curves

    def outages(self, names: Iterable[str]) -> tuple[Element, ...]:
        """Return the elements that these names take out, each once. All wrong names are reported together."""
        elements: list[Element] = []
        faults = []
        for name in names:
            try:
                elements.extend(self.members(name))
            except InputError as fault:
                faults.append(str(fault))
        raise_faults(faults)
        return tuple(dict.fromkeys(elements))

    def _curve_rows(self, name: str) -> list[int]:
        if name.partition(":")[0].strip().lower() not in ("load", "bus"):
            raise InputError(f"{quoted(name)} is not a load curve's name: write system, area:ID or load:ID")
        return [load.row for load in self.loads(name)]

    def between(self, bus_ids: Sequence[str], circuit: str | None = None) -> list[Element]:
        """Return the branches that join two buses, or the windings of the transformers that join three.

        With a `circuit`, it returns only those with that circuit ID.
        """
        buses = [self.by_id("bus", bus_id.strip()) for bus_id in bus_ids]
        terminals = frozenset(self._terminal_bus[bus.row] for bus in buses if bus)
        if len(terminals) != len(buses):
            return []
        found = self._by_terminals.get(terminals, [])
        if circuit is None:
            return list(found)
        return [each for each in found if self._circuit(each, found) == circuit.strip(" '\"").upper()]

    def _circuit(self, branch: Element, parallel: list[Element]) -> str:
        """Return a branch's circuit ID. Where the source has none, parallel branches count from 1."""
        circuits = self._grid.branches.circuits
        return circuits[branch.row].upper() if circuits else str(parallel.index(branch) + 1)

    @cached_property
    def _terminal_bus(self) -> Sequence[int]:
        return self._grid.buses.numbered_bus or range(len(self._grid.buses.ids))

    @cached_property
    def _by_terminals(self) -> dict[frozenset[int], list[Element]]:
        """The branches by their two buses, and the windings of three-winding transformers by their three."""
        branches = self._grid.branches
        found: dict[frozenset[int], list[Element]] = defaultdict(list)
        windings_at: dict[int, list[tuple[int, Element]]] = defaultdict(list)
        stars = set(self._grid.buses.auxiliary)
        transformers = set(branches.transformers)
        for row, ends in enumerate(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True)):
            one, other = (self._terminal_bus[bus] for bus in ends)
            found[frozenset((one, other))].append(Element("branch", row))
            for star, terminal in (one, other), (other, one):
                if row in transformers and star in stars:
                    windings_at[star].append((terminal, Element("branch", row)))
        for windings in windings_at.values():
            terminals = frozenset(terminal for terminal, _ in windings)
            if len(terminals) == _WINDINGS:
                found[terminals] += [winding for _, winding in windings]
        return found

    def _by_buses(self, name: str, text: str) -> Element:
        """Return the branch that is written FROM-TO or FROM-TO-CIRCUIT."""
        circuits = self.between(text.split("-", 1))
        parts = text.split("-", 2)
        if not circuits and len(parts) == 3 and (parallel := self.between(parts[:2])):
            circuits = self.between(parts[:2], parts[2])
            if not circuits:
                known = ", ".join(self._circuit(each, parallel) for each in parallel)
                raise NotInGridError(
                    f"{quoted(name)} is not in this grid (the circuits between those buses: {known})"
                )
        if not circuits:
            raise NotInGridError(f"{quoted(name)} is not in this grid (no branch joins those buses)")
        if len(circuits) > 1:
            choice = ", ".join(map(self._grid.name, circuits))
            raise InputError(f"{quoted(name)} is ambiguous: name one of the parallel circuits {choice}")
        return circuits[0]


def _is_interface(name: str) -> bool:
    prefix, colon, _ = name.partition(":")
    return bool(colon) and prefix.strip().lower() == "interface"


def bare_mrid(mrid: str) -> str:
    """Return an mRID without `_` or `urn:uuid:`, and a UUID in lower case: CIM tools differ in these."""
    mrid = _PREFIX.sub("", mrid, count=1)
    return mrid.lower() if _UUID.fullmatch(mrid) else mrid
