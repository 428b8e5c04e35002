"""From what a SCADA system sends, in kV, amperes and steps, to the grid's own equipment and units."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TypeVar

from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.ac_equipment import SwitchedShunt, TapChanger
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names, bare_mrid
from gridrisk_engine.network.parameters import Kind

SET_POINT_RANGE_PU = 0.5, 1.5

_Stepped = TypeVar("_Stepped", TapChanger, SwitchedShunt)


def possible_steps(equipment: TapChanger | SwitchedShunt) -> range:
    """Return the steps of a tap changer or a switched shunt, as its source numbers them."""
    if isinstance(equipment, SwitchedShunt):
        return range(len(equipment.steps_mvar))
    return range(equipment.lowest_position, equipment.lowest_position + len(equipment.shifts_rad))


def checked_step(equipment: TapChanger | SwitchedShunt, step: float) -> int:
    """Return a step as a whole number, or raise `InputError` if the equipment has no such step."""
    steps = possible_steps(equipment)
    if not steps[0] <= step <= steps[-1] or step != round(step):
        raise InputError(f"{quoted(equipment.id)} has the steps {steps[0]} to {steps[-1]}, not {step:g}")
    return round(step)


class Telemetry:
    """Finds one grid's tap changers and switched shunts, and converts units. A fault raises `InputError`."""

    def __init__(self, grid: Grid, names: Names) -> None:
        self.grid = grid
        self.names = names
        self.tap_changers = {bare_mrid(each.id): each for each in grid.tap_changers}
        self.shunts = {bare_mrid(each.id): each for each in (grid.ac.switched_shunts if grid.ac else ())}
        """Both are by ID, without CIM's prefix."""
        self._changers_at: dict[int, list[TapChanger]] = defaultdict(list)
        for changer in grid.tap_changers:
            self._changers_at[changer.branch].append(changer)
        self._shunts_at: dict[int, list[SwitchedShunt]] = defaultdict(list)
        for shunt in self.shunts.values():
            self._shunts_at[shunt.bus].append(shunt)

    def tap_changer(self, name: str) -> TapChanger:
        """Return the tap changer `tap:ID`, or the only one of the transformer of that name."""
        return self._find(name, "tap", "tap changer", self.tap_changers, "branch", self._changers_at)

    def shunt(self, name: str) -> SwitchedShunt:
        """Return the switched shunt `shunt:ID`, or the only one at the bus of that name."""
        return self._find(name, "shunt", "switched shunt", self.shunts, "bus", self._shunts_at)

    def nominal_kv(self, bus: int) -> float:
        """Return the nominal voltage of a bus."""
        known_kv = self.grid.buses.nominal_kv
        if known_kv is None or not known_kv[bus] > 0:
            name = self.grid.name(Element("bus", bus))
            raise InputError(f"the grid's file gives {name} no nominal voltage, so kV and A cannot be used")
        return float(known_kv[bus])

    def regulated_kv(self, unit: int) -> float:
        """Return the nominal voltage of the bus whose voltage a unit holds."""
        ac = self.grid.ac
        remote = -1 if ac is None or ac.regulated_bus is None else int(ac.regulated_bus[unit])
        return self.nominal_kv(remote if remote >= 0 else int(self.grid.units.bus[unit]))

    def set_point_pu(self, unit: int, voltage_kv: float) -> float:
        """Return a unit's voltage set-point in per unit."""
        nominal_kv = self.regulated_kv(unit)
        least_pu, most_pu = SET_POINT_RANGE_PU
        if not least_pu <= voltage_kv / nominal_kv <= most_pu:
            raise InputError(f"{voltage_kv:g} kV is no set-point for a bus of {nominal_kv:g} kV")
        return voltage_kv / nominal_kv

    def mva_per_ampere(self, branch: int, end: int) -> float:
        """Return the MVA of one ampere at the nominal voltage of the from end, 0, or of the to end, 1."""
        branches = self.grid.branches
        return math.sqrt(3) * self.nominal_kv(int((branches.from_bus, branches.to_bus)[end][branch])) / 1000

    def _find(
        self,
        name: str,
        prefix: str,
        what: str,
        by_id: Mapping[str, _Stepped],
        place: Kind,
        by_place: Mapping[int, Sequence[_Stepped]],
    ) -> _Stepped:
        given, colon, rest = name.partition(":")
        has_prefix = bool(colon) and given.strip().lower() == prefix
        if found := by_id.get(bare_mrid((rest if has_prefix else name).strip())):
            return found
        if has_prefix:
            raise InputError(f"{quoted(name)} is not a {what} of this grid")
        windings = self.names.windings(rest.strip() if colon else name.strip()) if place == "branch" else ()
        own = [
            each for _, row in windings or [self.names.find(name, place)] for each in by_place.get(row, ())
        ]
        if not own:
            raise InputError(f"{quoted(name)} has no {what} whose steps the grid's file gives")
        if len(own) > 1:
            choice = ", ".join(f"{prefix}:{each.id}" for each in own)
            raise InputError(f"{quoted(name)} is ambiguous: name one of {choice}")
        return own[0]
