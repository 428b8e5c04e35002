"""Putting a grid together element by element, for the formats whose elements have IDs of their own."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gridrisk_adapters.formats.parts import Branch, Bus, Load, Unit
from gridrisk_adapters.formats.reading import Inventory, Reading, Solution
from gridrisk_adapters.formats.slack import with_slack_outputs
from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.network.ac_equipment import (
    APPARENT_POWER,
    CURRENT,
    CapabilityCurve,
    EndLimits,
    SwitchedShunt,
)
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
from gridrisk_engine.network.limits import TimedLimits
from gridrisk_engine.network.switchgear import Switchgear
from gridrisk_engine.network.unit_kinds import kinds_of_fuels
from gridrisk_engine.network.validation import MAX_MW, remark

HELD_SHIFTER = "the phase shifter stays at its tap, and does not hold its flow"
_REPEATED = "repeats the buses and ID of an earlier record, and is read as a further element"
_NO_LIMITS = math.nan, math.nan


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
    switched_shunts: list[SwitchedShunt] = field(default_factory=list)
    slack_buses: list[int] = field(default_factory=list)
    inventory: Inventory = field(default_factory=Inventory)
    _id_uses: Counter[tuple[str, str]] = field(default_factory=Counter)
    _repeated_ids: list[str] = field(default_factory=list)

    def unique_id(self, kind: str, element_id: str) -> str:
        """Return an ID that a file may repeat, with `~2`, `~3` and so on after it if it is taken."""
        element_id = element_id.strip()
        self._id_uses[kind, element_id] += 1
        if (count := self._id_uses[kind, element_id]) > 1:
            element_id += f"~{count}"
            self._repeated_ids.append(f"{kind}:{element_id}")
        return element_id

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

    def add_switched_shunt(self, shunt: SwitchedShunt) -> None:
        """Add a bank of capacitors or reactors at its present step. Its MW count only in AC."""
        self.switched_shunts.append(replace(shunt, id=shunt.id.strip(), name=shunt.name.strip()))
        self.buses[shunt.bus].shunt_mva += shunt.admittance_mva(shunt.step)

    def add_compensator(self, unit: Unit, impedance_pu: complex = 0) -> None:
        """Add a source of Mvar that is no generator, such as an SVC or a converter that holds a voltage.

        With an impedance, as in an extended ward, it stands behind that at a bus of its own.
        """
        if impedance_pu:
            inner = self.add_beside(unit.bus, f"{unit.id.strip()}_source", unit.name)
            self.add_branch(Branch(unit.id, unit.name, unit.bus, inner, True, "line", impedance_pu))
            unit = replace(unit, bus=inner)
        self.units.append(replace(unit, is_compensator=True))

    @contextmanager
    def later_elements(self) -> Iterator[None]:
        """Record the buses, units and branches that are added meanwhile in `SourceReport.later_elements`."""
        tables: dict[str, list[Any]] = {"bus": self.buses, "gen": self.units, "branch": self.branches}
        before = {kind: len(rows) for kind, rows in tables.items()}
        yield
        for kind, rows in tables.items():
            self.inventory.later_elements += [f"{kind}:{name}" for name in _ids(rows[before[kind] :])]

    def add_dc_link(
        self,
        link_id: str,
        ends: Sequence[Load],
        is_running: bool,
        limits_mw: tuple[float, float] = _NO_LIMITS,
        *,
        name: str = "",
        is_line_commutated: bool = False,
        droop_mw_per_rad: float = 0.0,
    ) -> tuple[int, ...]:
        """Add a DC link with two or more converters, and return their rows among the loads.

        `limits_mw` is the range of the power drawn at the first.
        """
        rows = tuple(
            self.add_load(replace(end, demand_mva=end.demand_mva * is_running, is_exchange=True))
            for end in ends
        )
        link = DcLink(link_id.strip(), rows[0], rows[1], *limits_mw, name.strip(), bool(is_running), rows[2:])
        self.dc_links.append(
            replace(link, is_line_commutated=is_line_commutated, droop_mw_per_rad=droop_mw_per_rad)
        )
        return rows

    def reading(self) -> Reading:
        """Return the grid, with the account of its file and the state that the file was saved in."""
        ac = self._ac_data()
        repeats = [remark(self._repeated_ids, _REPEATED)] if self._repeated_ids else []
        has_ac_data = ac.impedance_pu.real.any() or ac.demand_mvar.any() or ac.from_shunt_pu.any()
        grid = Grid(
            self._bus_table(),
            self._load_table(),
            self._unit_table(),
            self._branch_table(ac),
            (*self.warnings, *repeats),
            groups=self.groups,
            aliases=self.aliases,
            ac=ac if has_ac_data or ac.switched_shunts else None,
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
            compensators=_rows(_column(units, "is_compensator", bool)),
            converters=tuple((row, unit.load) for row, unit in enumerate(units) if unit.load >= 0),
            without_slack=_rows(~_column(units, "shares_slack", bool)),
            kinds=kinds_of_fuels([unit.fuel for unit in units]),
        )

    def _branch_table(self, ac: AcData) -> Branches:
        branches = self.branches
        kinds = _column(branches, "kind", str)
        ratings_mw, is_current_limited, end_limits = _limits(branches)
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
            current_limited=_rows(is_current_limited & np.isfinite(ratings_mw[0])),
            circuits=_texts(branches, "circuit"),
            breakers=_rows(_column(branches, "is_breaker", bool)),
            fixed_connections=_rows(_column(branches, "is_fixed", bool)),
            end_limits=end_limits,
            open_at_from_end=_rows([each.open_end == 0 for each in branches]),
            open_at_to_end=_rows([each.open_end == 1 for each in branches]),
            timed_limits=TimedLimits.of(
                [(row, *limit) for row, each in enumerate(branches) for limit in each.timed_limits]
            ),
        )

    def _ac_data(self) -> AcData:
        regulated_bus = _column(self.units, "regulated_bus", np.int64)
        regulated_bus[regulated_bus == _column(self.units, "bus", np.int64)] = -1
        reactive_share = _column(self.units, "reactive_share")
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
            regulated_bus=regulated_bus if (regulated_bus >= 0).any() else None,
            reactive_share=reactive_share if np.isfinite(reactive_share).any() else None,
            capability_curves=tuple(
                CapabilityCurve(row, *zip(*sorted(unit.capability), strict=True))
                for row, unit in enumerate(self.units)
                if unit.capability
            ),
            susceptance_limited=_rows(_column(self.units, "is_susceptance_limited", bool)),
            current_share=_shares(self.loads, "current_mva"),
            impedance_share=_shares(self.loads, "impedance_mva"),
            switched_shunts=tuple(self.switched_shunts),
        )

    def _controls(self, grid: Grid) -> Controls:
        return Controls(
            phase_shifters=tuple(self.phase_shifters),
            dc_links=tuple(self.dc_links),
            closable=Switchgear(grid).closable() if grid.branches.breakers else (),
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


def _limits(branches: list[Branch]) -> tuple[Floats, Bools, EndLimits | None]:
    """Return ratings A, B and C by branch, whether each is a current, and the limits that need more."""
    ratings_mw = _column(branches, "ratings_mw").reshape(-1, 3).T.copy()
    is_current_limited = _column(branches, "is_current_limited", bool)
    rows = np.flatnonzero([bool(branch.limits) for branch in branches])
    limits_mw = np.full((3, rows.size, 2, 3), np.inf)
    for place, row in enumerate(rows.tolist()):
        for end, quantity, own_mw in branches[row].limits:
            limits_mw[:, place, end, quantity] = np.minimum(own_mw, limits_mw[:, place, end, quantity])
    lowest_mw = limits_mw.min(axis=(2, 3), keepdims=True)
    ratings_mw[:, rows] = lowest_mw[:, :, 0, 0]
    is_rated = np.isfinite(lowest_mw) & (lowest_mw > 0)
    # A rating that is given later to a branch without one is in MVA at both ends.
    in_mva, in_amperes = (np.where(np.arange(3) == each, 1.0, np.inf) for each in (APPARENT_POWER, CURRENT))
    ratios = np.where(is_rated, limits_mw / np.where(is_rated, lowest_mw, 1.0), in_mva)
    ratios = np.where(is_rated, ratios, ratios[0])
    is_current_limited[rows] = (ratios == in_amperes).all(axis=(0, 2, 3))
    is_listed = ~is_current_limited[rows] & (ratios != in_mva).any(axis=(0, 2, 3))
    in_use, second, third = ratios[:, is_listed]
    end_limits = EndLimits(rows[is_listed], in_use, {"B": second, "C": third}) if is_listed.any() else None
    return ratings_mw, is_current_limited, end_limits


def _shares(loads: list[Load], part: str) -> Floats | None:
    """Return the shares of each load's MW and Mvar that this part of it is, or None if no load has it."""
    own, whole = (_column(loads, name, complex).view(float).reshape(-1, 2) for name in (part, "demand_mva"))
    return np.divide(own, whole, out=np.zeros_like(own), where=whole != 0) if own.any() else None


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
