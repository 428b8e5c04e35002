"""Putting a grid together element by element, for the formats whose elements have IDs of their own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridrisk_adapters.formats import costs
from gridrisk_adapters.formats.reading import Inventory, Reading, Solution
from gridrisk_adapters.formats.slack import with_slack_outputs
from gridrisk_adapters.formats.switchgear import Switchgear
from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.controls import Controls, DcLink, PhaseShifter
from gridrisk_engine.network.elements import (
    BASE_MVA,
    AcData,
    Branches,
    Buses,
    Element,
    Grid,
    Loads,
    TapChanger,
    Units,
)
from gridrisk_engine.network.validation import MAX_MW

HELD_SHIFTER = "the phase shifter stays at its tap, and does not hold its flow"
_NO_LIMITS = math.nan, math.nan


@dataclass
class Bus:
    """A bus to be added. Its fields mean what those of `Buses` and `AcData` do."""

    id: str
    name: str = ""
    in_service: bool = True
    area: str = ""
    position: tuple[float, float] = math.nan, math.nan
    is_auxiliary: bool = False
    shunt_mva: complex = 0
    shunt_in_demand_mw: float = 0
    min_pu: float = math.nan
    max_pu: float = math.nan
    start_pu: complex = 1
    solved_pu: complex = math.nan
    """The voltage that the file was saved with."""
    part_of: int | None = None
    """For a node of a numbered bus, the row that the number names."""
    nominal_kv: float = math.nan
    substation: str = ""
    voltage_level: str = ""


@dataclass
class Load:
    """A load to be added. `is_exchange` marks the end of a DC line or of a line across the boundary."""

    id: str
    name: str
    bus: int
    demand_mva: complex
    is_exchange: bool = False
    in_service: bool = True
    is_boundary_line: bool = False


@dataclass
class Unit:
    """A generating unit to be added. Its fields mean what those of `Units` and `AcData` do."""

    id: str
    name: str
    bus: int
    in_service: bool
    output_mw: float = 0
    min_mw: float = 0
    max_mw: float = 0
    output_mvar: float = 0
    min_mvar: float = math.nan
    max_mvar: float = math.nan
    voltage_pu: float = math.nan
    is_slack: bool = False
    """Whether its output is whatever its island lacks."""
    is_external_grid: bool = False
    slack_angle_rad: float = 0
    cost_curve: Floats = field(default_factory=lambda: costs.UNKNOWN)


@dataclass
class Branch:
    """A line, transformer or switch to be added, in per unit on `BASE_MVA`."""

    id: str
    name: str
    from_bus: int
    to_bus: int
    in_service: bool
    kind: str = "switch"
    impedance_pu: complex = 0
    from_shunt_pu: complex = 0
    to_shunt_pu: complex = 0
    tap: float = 1
    shift_rad: float = 0
    ratings_mw: tuple[float, ...] = (math.inf,) * 3
    """Ratings A, B and C."""
    numbered_ratings_mw: dict[str, float] = field(default_factory=dict)
    """Any further ratings, by their number in the file."""
    is_current_limited: bool = False
    circuit: str = ""
    is_breaker: bool = False
    """Whether it is a switch that may be operated under load."""
    is_fixed: bool = False
    """Whether it is a switch that only joins two nodes, and cannot be operated."""
    solved_from_mva: complex = math.nan
    solved_to_mw: float = math.nan
    """The power that enters at each end in the state that the file was saved in."""


@dataclass
class Builder:
    """Collects a file's elements one by one, and makes a `Reading` of them. A `bus` is a row of `buses`."""

    buses: list[Bus] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    groups: dict[str, tuple[Element, ...]] = field(default_factory=dict)
    aliases: dict[str, Element] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    is_geographic: bool = False
    phase_shifters: list[PhaseShifter] = field(default_factory=list)
    dc_links: list[DcLink] = field(default_factory=list)
    tap_changers: list[TapChanger] = field(default_factory=list)
    slack_buses: list[int] = field(default_factory=list)
    inventory: Inventory = field(default_factory=Inventory)

    def add_bus(self, bus: Bus) -> int:
        """Add a bus and return its row."""
        self.buses.append(bus)
        return len(self.buses) - 1

    def add_beside(self, bus: int, new_id: str, name: str = "") -> int:
        """Add an auxiliary bus next to `bus`, such as a star point, and return its row."""
        near = self.buses[bus]
        beside = Bus(new_id, name, True, near.area, near.position, True, start_pu=near.start_pu)
        return self.add_bus(replace(beside, substation=near.substation))

    def add_branch(self, branch: Branch) -> Element:
        """Add a branch and return it as an element."""
        self.branches.append(branch)
        return Element("branch", len(self.branches) - 1)

    def add_load(self, load: Load) -> int:
        """Add a load and return its row."""
        self.loads.append(load)
        return len(self.loads) - 1

    def add_shunt(self, shunt_id: str, bus: int, shunt_mva: complex, name: str = "") -> None:
        """Add a shunt of so many MW drawn and Mvar supplied at 1 p.u. Its MW are also a load."""
        self.buses[bus].shunt_mva += shunt_mva
        self.buses[bus].shunt_in_demand_mw += shunt_mva.real
        if shunt_mva.real:
            self.add_load(Load(shunt_id, name, bus, shunt_mva.real))

    def add_dc_link(
        self,
        link_id: str,
        ends: tuple[Load, Load],
        is_running: bool,
        limits_mw: tuple[float, float] = _NO_LIMITS,
    ) -> None:
        """Add the two ends of a DC link. `limits_mw` is the range of the power drawn at the first."""
        rows = []
        for end in ends:
            rows.append(self.add_load(replace(end, demand_mva=end.demand_mva * is_running, is_exchange=True)))
        if is_running:
            self.dc_links.append(DcLink(link_id.strip(), rows[0], rows[1], *limits_mw))

    def reading(self) -> Reading:
        """Return the grid, with the account of its file and the state that the file was saved in."""
        ac = self._ac_data()
        has_ac_data = ac.impedance_pu.real.any() or ac.demand_mvar.any() or ac.from_shunt_pu.any()
        grid = Grid(
            self._bus_table(),
            self._load_table(),
            self._unit_table(),
            self._branch_table(ac),
            tuple(self.warnings),
            groups=self.groups,
            aliases=self.aliases,
            ac=ac if has_ac_data else None,
            tap_changers=tuple(self.tap_changers),
        )
        grid = self._with_slack_outputs(grid)
        return Reading(replace(grid, controls=self._controls(grid)), self.inventory, self._solution())

    def _bus_table(self) -> Buses:
        buses = self.buses
        position = _column(buses, "position").reshape(-1, 2)
        nominal_kv = _column(buses, "nominal_kv")
        numbered_bus = [row if bus.part_of is None else bus.part_of for row, bus in enumerate(buses)]
        return Buses(
            ids=_ids(buses),
            in_service=_column(buses, "in_service", bool),
            areas=_texts(buses, "area"),
            names=_texts(buses, "name"),
            position=position if np.isfinite(position).any() else None,
            is_geographic=self.is_geographic,
            auxiliary=_rows(_column(buses, "is_auxiliary", bool)),
            numbered_bus=tuple(numbered_bus) if any(bus.part_of is not None for bus in buses) else (),
            nominal_kv=nominal_kv if np.isfinite(nominal_kv).any() else None,
            substations=_texts(buses, "substation"),
            voltage_levels=_texts(buses, "voltage_level"),
        )

    def _load_table(self) -> Loads:
        loads = self.loads
        return Loads(
            ids=_ids(loads),
            bus=_column(loads, "bus", np.int64),
            demand_mw=_column(loads, "demand_mva", complex).real.copy(),
            names=_texts(loads, "name"),
            exchanges=_rows(_column(loads, "is_exchange", bool)),
            disconnected=_rows(~_column(loads, "in_service", bool)),
            boundary_lines=_rows(_column(loads, "is_boundary_line", bool)),
        )

    def _unit_table(self) -> Units:
        units = self.units
        cost_curves = _column(units, "cost_curve")
        return Units(
            ids=_ids(units),
            in_service=_column(units, "in_service", bool),
            bus=_column(units, "bus", np.int64),
            output_mw=_column(units, "output_mw"),
            min_mw=_column(units, "min_mw"),
            max_mw=_column(units, "max_mw"),
            names=_texts(units, "name"),
            cost_curves=cost_curves if np.isfinite(cost_curves).any() else None,
            external_grids=_rows(_column(units, "is_external_grid", bool)),
        )

    def _branch_table(self, ac: AcData) -> Branches:
        branches = self.branches
        kinds = _column(branches, "kind", str)
        ratings_mw = _column(branches, "ratings_mw").reshape(-1, 3).T.copy()
        other_ratings_mw = {"B": ratings_mw[1], "C": ratings_mw[2]}
        for number in sorted(
            {number for branch in branches for number in branch.numbered_ratings_mw}, key=int
        ):
            other_ratings_mw[number] = np.array(
                [each.numbered_ratings_mw.get(number, math.inf) for each in branches]
            )
        return Branches(
            ids=_ids(branches),
            in_service=_column(branches, "in_service", bool),
            from_bus=_column(branches, "from_bus", np.int64),
            to_bus=_column(branches, "to_bus", np.int64),
            reactance=ac.impedance_pu.imag * ac.tap / BASE_MVA,
            shift_rad=_column(branches, "shift_rad"),
            rating_mw=ratings_mw[0],
            other_ratings_mw=other_ratings_mw,
            names=_texts(branches, "name"),
            transformers=_rows(kinds == "transformer"),
            switches=_rows(kinds == "switch"),
            current_limited=_rows(_column(branches, "is_current_limited", bool) & np.isfinite(ratings_mw[0])),
            circuits=_texts(branches, "circuit"),
            breakers=_rows(_column(branches, "is_breaker", bool)),
            fixed_connections=_rows(_column(branches, "is_fixed", bool)),
        )

    def _ac_data(self) -> AcData:
        return AcData(
            shunt_mva=_column(self.buses, "shunt_mva", complex),
            shunt_in_demand_mw=_column(self.buses, "shunt_in_demand_mw"),
            min_pu=_column(self.buses, "min_pu"),
            max_pu=_column(self.buses, "max_pu"),
            start_pu=_column(self.buses, "start_pu", complex),
            demand_mvar=_column(self.loads, "demand_mva", complex).imag.copy(),
            output_mvar=_column(self.units, "output_mvar"),
            min_mvar=_column(self.units, "min_mvar"),
            max_mvar=_column(self.units, "max_mvar"),
            voltage_pu=_column(self.units, "voltage_pu"),
            impedance_pu=_column(self.branches, "impedance_pu", complex),
            tap=_column(self.branches, "tap"),
            from_shunt_pu=_column(self.branches, "from_shunt_pu", complex),
            to_shunt_pu=_column(self.branches, "to_shunt_pu", complex),
        )

    def _controls(self, grid: Grid) -> Controls:
        switchgear = Switchgear(grid, [row for row, branch in enumerate(self.branches) if branch.is_breaker])
        return Controls(
            phase_shifters=tuple(self.phase_shifters),
            dc_links=tuple(self.dc_links),
            bus_splits=switchgear.bus_splits(),
            closable=switchgear.couplers(),
        )

    def _solution(self) -> Solution:
        voltage_pu = _column(self.buses, "solved_pu", complex)
        slack_buses = (*self.slack_buses, *(unit.bus for unit in self.units if unit.is_slack))
        from_mva = _column(self.branches, "solved_from_mva", complex)
        if not np.nan_to_num(from_mva.real).any():
            return Solution(voltage_pu, slack_buses=slack_buses)
        return Solution(voltage_pu, from_mva, _column(self.branches, "solved_to_mw"), slack_buses)

    def _with_slack_outputs(self, grid: Grid) -> Grid:
        is_slack = _column(self.units, "is_slack", bool)
        if not is_slack.any():
            return grid
        grid, is_shared = with_slack_outputs(grid, is_slack, _column(self.units, "slack_angle_rad"))
        self.inventory.approximate(
            "several slack units of one island hold their angles only in the base state",
            (grid.name(Element("gen", row)) for row in _rows(is_shared)),
        )
        return grid


def rating_or_none(rating_mw: float) -> float:
    """Return a rating, or infinity for the 0 or the huge number with which files say that there is none."""
    return math.inf if rating_mw == 0 or rating_mw >= MAX_MW else rating_mw


def tapped(branch: int, lowest_position: int, shifts_rad: Sequence[float]) -> PhaseShifter:
    """Return a phase shifter with these shifts at its taps, from the lowest position up."""
    positions = range(lowest_position, lowest_position + len(shifts_rad))
    return PhaseShifter(branch, min(shifts_rad), max(shifts_rad), tuple(positions), tuple(shifts_rad))


def _column(rows: list[Any], name: str, kind: type = float) -> Any:
    return np.array([getattr(row, name) for row in rows], kind)


def _rows(which: Any) -> tuple[int, ...]:
    return tuple(np.flatnonzero(which).tolist())


def _ids(rows: list[Any]) -> tuple[str, ...]:
    """Return the IDs without the padding of fixed-width formats, which nobody would type."""
    return tuple(row.id.strip() for row in rows)


def _texts(rows: list[Any], name: str) -> tuple[str, ...]:
    texts = tuple(getattr(row, name).strip() for row in rows)
    return texts if any(texts) else ()
