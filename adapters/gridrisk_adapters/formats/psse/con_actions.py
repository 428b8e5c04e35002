"""The actions of a PSS/E contingency, as outages and changes of a grid. They name buses by number."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridrisk_adapters.formats.list_entries import Effects
from gridrisk_engine.errors import InputError, NotInGridError, quoted
from gridrisk_engine.network.contingency import generators_at, load_removal, loads_at, shunt_removal
from gridrisk_engine.network.contingency_list import Change
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names

_OUT = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_BUS = r"(?:BUS )?(\d+)"
_ENDS = (
    rf"(?:(BRANCH|LINE|THREEWINDING) )?(?:FROM|AT) {_BUS} TO {_BUS}(?: TO {_BUS})?(?: (?:CKT|CIRCUIT) (\S+))?"
)
_AMOUNT = r"([-+]?(?:\d+\.?\d*|\.\d+)) ?(MW|MVAR|PERCENT|%)"
_QUANTITY = "(LOAD|GENERATION|SHUNT)"
_SIGNS = {"INCREASE": 1, "RAISE": 1, "DECREASE": -1, "REDUCE": -1, "SET": 1, "CHANGE": 1, "ALTER": 1}
_LINK_PREFIXES = {"TWOTERMDC": "TwoTerminalDc-", "VSCDC": "VscDcTransmissionLine-"}
_LINK_PREFIXES |= {"MULTITERMDC": "MultiTerminalDc-"}


class Actions:
    """Tells what the actions of a list do to one grid."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._names = Names(grid)
        readers: dict[str, Callable[..., Effects]] = {
            f"{_OUT} {_ENDS}": self._open,
            f"CLOSE {_ENDS}": self._close,
            rf"{_OUT} BUS (\d+)": self._disconnect_bus,
            rf"{_OUT} (?:MACHINE|UNIT) (\S+) (?:FROM|AT) {_BUS}": self._remove_machine,
            rf"{_OUT} LOAD(?: (\S+))? (?:FROM|AT) {_BUS}": self._remove_load,
            rf"{_OUT} (SHUNT|SWSHUNT|SWITCHED SHUNT)(?: (\S+))? (?:FROM|AT) {_BUS}": self._remove_shunt,
            rf"({'|'.join(_SIGNS)}) {_BUS} {_QUANTITY} (TO|BY) {_AMOUNT}": self._set,
            f"MOVE {_AMOUNT} {_QUANTITY} FROM {_BUS} TO {_BUS}": self._move,
            f"BLOCK ({'|'.join(_LINK_PREFIXES)}) (.+)": self._block,
        }
        self._readers = {re.compile(pattern): reader for pattern, reader in readers.items()}

    def effects(self, action: str) -> Effects:
        """Return what an action does. It is in capitals, with one blank between its words."""
        for pattern, reader in self._readers.items():
            if match := pattern.fullmatch(action):
                return tuple(
                    replace(each, text=each.text or action) if isinstance(each, Change) else each
                    for each in reader(*match.groups())
                )
        raise InputError(f"{quoted(action)} is not supported")

    def bus_number(self, extended_name: str) -> str:
        """Return the number of a bus that is given by its name and its kV, as in `NORTH   230.00`."""
        buses = self._grid.buses
        name, kv = extended_name[:12].strip(), extended_name[12:].strip()
        if not re.fullmatch(r"\d+\.?\d*", kv):
            name, _, kv = extended_name.strip().rpartition(" ")
        if not re.fullmatch(r"\d+\.?\d*", kv):
            raise InputError(f"{quoted(extended_name)} is not a bus's name and its kV")
        is_at_kv = () if buses.nominal_kv is None else np.abs(buses.nominal_kv - float(kv)) < 0.05
        found = {
            buses.ids[buses.numbered_bus[row] if buses.numbered_bus else row]
            for row in np.flatnonzero(is_at_kv)
            if buses.names and buses.names[row].upper() == name.strip().upper()
        }
        if not found:
            raise NotInGridError(f"this grid has no bus {quoted(extended_name)}")
        if len(found) > 1:
            raise InputError(f"{len(found)} buses are named {quoted(extended_name)}: use their numbers")
        return found.pop().removeprefix("B")

    def _nodes(self, bus: str) -> tuple[int, ...]:
        if not self._names.by_id("bus", bus):
            raise NotInGridError(f"this grid has no bus {bus}")
        return tuple(each.row for each in self._names.members(f"bus:{bus}"))

    def _open(self, device: str | None, *ends_and_circuit: str | None) -> tuple[Element, ...]:
        names = self._names
        buses = [bus for bus in ends_and_circuit[:-1] if bus]
        circuit = ends_and_circuit[-1] or "1"
        between = f"between buses {' and '.join(buses)}"
        found = tuple(names.between(buses, circuit))
        if len(buses) == 2 and len(found) > 1:
            raise InputError(f"{len(found)} branches {between} have the circuit ID {circuit}")
        # A multi-section line is a group of its sections.
        for ends in buses, buses[::-1]:
            found = found or names.windings(f"L-{'-'.join(ends)}-{circuit}")
        if not found:
            raise NotInGridError(f"this grid has no circuit {circuit} {between}")
        if device == "THREEWINDING":
            # This opens only the winding at the first bus.
            return tuple(set(found) & set(names.branches_of(buses[0])))
        return found

    def _close(self, *fields: str | None) -> Effects:
        return (Change("", "close", rows=tuple(each.row for each in self._open(*fields))),)

    def _disconnect_bus(self, bus: str) -> Effects:
        return tuple(Element("bus", row) for row in self._nodes(bus))

    def _remove_machine(self, machine_id: str, bus: str) -> Effects:
        self._nodes(bus)
        return (self._names.machine(bus, machine_id),)

    def _remove_load(self, load_id: str | None, bus: str) -> Effects:
        loads = {self._grid.loads.ids[row]: row for row in loads_at(self._grid, self._nodes(bus)).tolist()}
        rows = _chosen(loads, "-L", load_id)
        if not rows:
            raise _missing("load", load_id, bus)
        return (load_removal(self._grid, rows),)

    def _remove_shunt(self, device: str, shunt_id: str | None, bus: str) -> Effects:
        grid = self._grid
        nodes = self._nodes(bus)
        mark = "-SH" if device == "SHUNT" else "-SwSH"
        banks = grid.ac.switched_shunts if grid.ac else ()
        shunts = {bank.id: row for row, bank in enumerate(banks) if bank.bus in nodes}
        # A switched shunt without steps is a unit.
        svcs = {grid.units.ids[row]: row for row in grid.units.compensators if grid.units.bus[row] in nodes}
        svcs = {name: row for name, row in svcs.items() if mark in name}
        effects: Effects = tuple(Element("gen", row) for row in _chosen(svcs, mark, shunt_id))
        if rows := _chosen(shunts, mark, shunt_id):
            effects += (shunt_removal(grid, rows),)
        elif not shunts and not svcs and grid.ac and grid.ac.shunt_mva[list(nodes)].any():
            # MATPOWER has only the sum of a bus's shunts.
            effects = (Change("", "shunt", nodes),)
        if not effects:
            raise _missing("shunt" if device == "SHUNT" else "switched shunt", shunt_id, bus)
        return effects

    def _set(self, verb: str, bus: str, quantity: str, how: str, amount: str, unit: str) -> Effects:
        if (quantity == "SHUNT" and unit == "MW") or (quantity != "SHUNT" and unit == "MVAR"):
            raise InputError("loads and generation change by MW or PERCENT, and shunts by MVAR or PERCENT")
        value = float(amount) * (_SIGNS[verb] if how == "BY" else 1)
        kept = float(how == "BY")
        factor, added = (kept, value) if unit in ("MW", "MVAR") else (kept + value / 100, 0.0)
        nodes = self._nodes(bus)
        if quantity == "SHUNT":
            return (Change("", "shunt", nodes, factor=factor, added=added),)
        if quantity == "LOAD" and loads_at(self._grid, nodes).size:
            return (Change("", "load", nodes, factor=factor, added=added),)
        if quantity == "GENERATION" and generators_at(self._grid, nodes).any():
            return (Change("", "gen", nodes, factor=factor, added=added),)
        raise _missing("load" if quantity == "LOAD" else "machine in service", None, bus)

    def _move(self, amount: str, unit: str, quantity: str, start: str, end: str) -> Effects:
        grid = self._grid
        (cut,) = self._set("REDUCE", start, quantity, "BY", amount, unit)
        assert isinstance(cut, Change)
        if quantity == "LOAD":
            return (replace(cut, moved_to=self._nodes(end)[0]),)
        if quantity == "GENERATION":
            total = grid.units.output_mw[generators_at(grid, cut.buses)].sum()
        else:
            total = grid.ac.shunt_mva.imag[list(cut.buses)].sum() if grid.ac else 0.0
        moved = f"{(1 - cut.factor) * total - cut.added:f}"
        return cut, *self._set("RAISE", end, quantity, "BY", moved, "MVAR" if quantity == "SHUNT" else "MW")

    def _block(self, kind: str, name: str) -> Effects:
        wanted = name, f"{_LINK_PREFIXES[kind]}{name}".upper()
        for row, link in enumerate(self._grid.controls.dc_links):
            if link.id.upper() in wanted:
                return (Element("dc", row),)
        raise NotInGridError(f"this grid has no DC line {quoted(name)}")


def _chosen(rows_by_name: dict[str, int], mark: str, own_id: str | None) -> tuple[int, ...]:
    """Return the row of the equipment with this ID at a bus, or all rows without one.

    In PSS/E's formats a name such as `B101-L1` has the ID after `mark`. In others, equipment counts from 1.
    """
    if any(re.match(r"B\d+-", name) for name in rows_by_name):
        by_id = [(name.partition(mark)[2], row) for name, row in rows_by_name.items() if mark in name]
    else:
        by_id = [(str(number), row) for number, row in enumerate(rows_by_name.values(), 1)]
    return tuple(row for each, row in by_id if own_id in (None, each.strip().upper() or "1"))


def _missing(what: str, own_id: str | None, bus: str) -> NotInGridError:
    return NotInGridError(f"this grid has no {what}{f' {quoted(own_id)}' if own_id else ''} at bus {bus}")
