"""Splitting a bus into two busbars."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.controls import BusSplit
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.plans.actions.protocol import FlowChanges, PlanChanges
from gridrisk_engine.plans.requests import ActionRequest
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation, SplitTable
from gridrisk_engine.powerflow.contingencies import OUTAGES_AT_ONCE
from gridrisk_engine.results.plans import SplitAction
from gridrisk_engine.settings import ActionKind

_NO_FLOW_MW = 1e-6
_MOST_FLOWS_SCREENED = 20_000_000
"""Splits times branches. That is every split of a small grid, and about 750 where there are 27,000."""


@dataclass(frozen=True)
class SplitBus:
    """Open a bus's coupler, with the `moved` branches, units and loads on the second busbar."""

    kind: ClassVar[ActionKind] = "split"
    is_switching: ClassVar[bool] = True
    bus: int
    moved: tuple[Element, ...]

    @property
    def equipment(self) -> Element:
        return Element("bus", self.bus)

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        bus = situation.names.find(request.element, "bus").row
        if not request.moved:
            raise InputError("a split action needs `moved`, the elements that go to the second busbar")
        moved = tuple(dict.fromkeys(map(situation.names.find, request.moved)))
        for element in moved:
            if element.kind == "bus" or bus not in situation.buses_of(element):
                raise InputError(f"{situation.grid.name(element)} is not connected to {request.element}")
        return cls(bus, moved)

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """Splitting changes the flows by the coupler's flow times the bus split distribution factors.

        The buses whose branches matter most come first, and a large grid has only so many screened.
        """
        situation = screen.situation
        may_split = np.zeros(screen.topology.island.size, bool)
        for bus in situation.splits_by_bus:
            equipment = Element("bus", bus)
            may_split[bus] = situation.allows(cls.kind, equipment) and equipment not in screen.operated
        if not may_split.any():
            return
        flows_left = _MOST_FLOWS_SCREENED
        for bus in screen.most_effective(screen.effect_at_buses, may_split, may_split.size).tolist():
            if flows_left <= 0:
                return
            splits = situation.splits_by_bus[bus]
            flows_left -= len(splits.moved) * screen.model.branch_count
            yield from cls._screen_bus(screen, bus, splits)

    @classmethod
    def _screen_bus(cls, screen: FlowScreen, bus: int, splits: SplitTable) -> Iterator[FlowChanges]:
        """Screen all the splits of one bus whose coupler carries a flow."""
        table = screen.model.grid.branches
        branches = np.flatnonzero(screen.topology.closed & ((table.from_bus == bus) | (table.to_bus == bus)))
        listed = np.array([row if kind == "branch" else -1 for kind, row in splits.elements])
        is_moved = splits.is_moved @ (listed[:, None] == branches)
        direction = (table.from_bus[branches] == bus) * 1.0 - (table.to_bus[branches] == bus)
        injection_mw = np.array([_injection_mw(screen, element) for element in splits.elements])
        coupler_mw = (is_moved * direction) @ screen.flow_mw[:, branches].T - splits.is_moved @ injection_mw

        lines, outward, is_parted = _lines_moved(screen, bus, branches, is_moved)
        rows = np.flatnonzero(is_parted & (np.abs(coupler_mw[:, 0]) > _NO_FLOW_MW))
        for positions, bsdf in _bsdfs(screen, lines, outward[rows]):
            block = rows[positions]
            actions = [cls(bus, splits.moved[row]) for row in block.tolist()]
            yield FlowChanges(actions, bsdf, coupler_mw[block])

    def is_allowed(self, situation: Situation) -> bool:
        is_listed = BusSplit(self.bus, self.moved) in situation.grid.controls.bus_splits
        return is_listed and situation.allows(self.kind, self.equipment)

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        grid = _with_second_busbar(changes.grid, self.bus)
        second = len(grid.buses.ids) - 1

        def reconnected(kind: str, bus: Ints) -> Ints:
            is_moved = np.isin(np.arange(bus.size), [row for own, row in self.moved if own == kind])
            return np.where(is_moved & (bus == self.bus), second, bus)

        branches = replace(
            grid.branches,
            from_bus=reconnected("branch", grid.branches.from_bus),
            to_bus=reconnected("branch", grid.branches.to_bus),
        )
        units = replace(grid.units, bus=reconnected("gen", grid.units.bus))
        loads = replace(grid.loads, bus=reconnected("load", grid.loads.bus))
        changes.grid = replace(grid, branches=branches, units=units, loads=loads)

    def result(self, situation: Situation) -> SplitAction:
        moved = tuple(map(situation.grid.name, self.moved))
        return SplitAction(kind="split", **situation.grid.describe(self.equipment), moved=moved)

    def instruction(self, situation: Situation) -> str:
        moved = ", ".join(map(situation.spoken, self.moved))
        return f"split {situation.spoken(self.equipment)}, with {moved} on the second busbar"


def _lines_moved(screen: FlowScreen, bus: int, branches: Ints, is_moved: Bools) -> tuple[Ints, Floats, Bools]:
    """Return the branches with a reactance that a bus's splits can move, and what each split does to them.

    `is_moved` is by split and by the bus's closed `branches`. A moved switch takes along all that is behind
    it. The second result is by split and line: 1 if the line leaves the second busbar, −1 if it arrives
    there, and else 0. The third says by split whether the busbars part, or other switches still join them.
    """
    table = screen.model.grid.branches
    is_switch = screen.is_closed_switch[branches] & (table.from_bus[branches] != table.to_bus[branches])
    switches = branches[is_switch]
    is_joining = screen.is_closed_switch.copy()
    is_joining[switches] = False
    bay = screen.joined_by(is_joining) if switches.size else np.arange(screen.topology.island.size)
    bay_behind = bay[table.from_bus[switches] + table.to_bus[switches] - bus]
    moves_switch = is_moved[:, is_switch]
    is_parted = ~((moves_switch @ (bay_behind[:, None] == bay_behind)) & ~moves_switch).any(axis=1)

    is_here = np.isin(bay, [bay[bus], *bay_behind])
    has_reactance = screen.topology.closed & ~screen.is_closed_switch
    lines = np.flatnonzero(has_reactance & (is_here[table.from_bus] | is_here[table.to_bus]))
    moves_line = is_moved @ (branches[:, None] == lines)

    def moves_end(end: Ints) -> Floats:
        is_behind_moved_switch = moves_switch @ (bay_behind[:, None] == bay[end])
        return np.where((moves_line & (end == bus)) | is_behind_moved_switch, 1.0, 0.0)

    return lines, moves_end(table.from_bus[lines]) - moves_end(table.to_bus[lines]), is_parted


def _bsdfs(screen: FlowScreen, branches: Ints, outward: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield blocks of rows of `outward`, with their BSDFs. A split that would cut an island is left out.

    An angle across the coupler acts like that phase shift on every moved branch. With s the flows that
    one radian causes, the angle that cancels the coupler's flow gives BSDF = −s / Σ outward · s[moved].
    """
    reactance = screen.model.grid.branches.reactance
    by_branch = np.zeros((branches.size, reactance.size))
    for position in range(branches.size):
        by_branch[position] = screen.flows_of_shifts(branches[position : position + 1], np.ones(1))
    through_coupler = ((outward @ by_branch[:, branches]) * outward).sum(axis=1)
    is_a_cut = np.abs(through_coupler) <= 1e-9 * np.abs(outward / reactance[branches]).sum(axis=1)
    rows = np.flatnonzero(~is_a_cut)
    for start in range(0, rows.size, OUTAGES_AT_ONCE):
        block = rows[start : start + OUTAGES_AT_ONCE]
        yield block, (-outward[block] / through_coupler[block, None]) @ by_branch


def _injection_mw(screen: FlowScreen, element: Element) -> Floats:
    """Return what a unit or a load feeds in at each of the screen's sets of powers, and 0 for a branch."""
    entry = None if element.kind == "branch" else screen.model.entry_of(element)
    return np.zeros(len(screen.power_mw)) if entry is None else screen.power_mw[:, entry]


def _with_second_busbar(grid: Grid, bus: int) -> Grid:
    """Return the grid with one more bus, which is like this one and has nothing on it yet."""
    buses = grid.buses
    rows = np.append(np.arange(len(buses.ids)), bus)
    names = (*buses.names, f"{buses.names[bus] or buses.ids[bus]}, second busbar") if buses.names else ()
    buses = replace(
        buses,
        ids=(*buses.ids, f"{buses.ids[bus]}, second busbar"),
        in_service=buses.in_service[rows],
        areas=(*buses.areas, buses.areas[bus]) if buses.areas else (),
        names=names,
        position=None if buses.position is None else buses.position[rows],
    )
    ac = grid.ac and replace(
        grid.ac,
        shunt_mva=np.append(grid.ac.shunt_mva, 0),
        shunt_in_demand_mw=np.append(grid.ac.shunt_in_demand_mw, 0),
        min_pu=grid.ac.min_pu[rows],
        max_pu=grid.ac.max_pu[rows],
        start_pu=grid.ac.start_pu[rows],
    )
    return replace(grid, buses=buses, ac=ac)
