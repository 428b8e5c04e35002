"""Splitting a bus into two busbars."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import ClassVar, Self

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.second_busbar import with_elements_moved, with_nodes_moved
from gridrisk_engine.network.switchyard import SplitSwitching
from gridrisk_engine.plans.actions.protocol import FlowChanges, PlanChanges
from gridrisk_engine.plans.requests import ActionRequest
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.results.plans import SplitAction
from gridrisk_engine.settings import ActionKind

_NO_FLOW_MW = 1e-6
_MOST_BUSES_SCREENED = 128
_MOST_OFFERED = 16
"""Of a bus with more splits than this, only those with the best merits go on to the beam search."""


@dataclass(frozen=True)
class SplitBus:
    """Open a bus's coupler, with the `moved` branches, units and loads on the second busbar."""

    kind: ClassVar[ActionKind] = "split"
    is_switching: ClassVar[bool] = True
    bus: int
    moved: tuple[Element, ...]
    switching: SplitSwitching | None = field(default=None, compare=False)
    """How the switchgear does it, on a node-breaker model."""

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
            if element.kind == "dc":
                raise InputError(
                    f"{situation.grid.name(element)} has several ends: name its converter's load"
                )
            if element.kind == "bus" or bus not in situation.buses_of(element):
                raise InputError(f"{situation.grid.name(element)} is not connected to {request.element}")
        yard = situation.switchyard(bus)
        if yard and (split := yard.split_with(moved)):
            return cls(bus, yard.moved(split), yard.switching(split))
        return cls(bus, moved)

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """Splitting changes the flows by the coupler's flow times the bus split distribution factors.

        The buses whose branches matter most come first, and a large grid has only so many screened.
        """
        situation = screen.situation
        if not situation.allows(cls.kind):
            return
        may_split = np.full(len(situation.grid.buses.ids), situation.switchgear is not None)
        may_split[list(situation.listed_splits)] = True
        if not may_split.any():
            return
        by_effect = screen.most_effective(screen.effect_at_buses[: may_split.size], may_split, may_split.size)
        buses = (
            bus
            for bus in by_effect.tolist()
            if situation.allows(cls.kind, Element("bus", bus)) and Element("bus", bus) not in screen.operated
        )
        for bus in islice(buses, _MOST_BUSES_SCREENED):
            if listed := situation.listed_splits.get(bus):
                rows, *changes = _screened(screen, bus, *_as_table(listed))
                yield FlowChanges([cls(bus, listed[row]) for row in rows.tolist()], *changes)
            if (yard := situation.switchyard(bus)) and yard.splits:
                rows, *changes = _screened(screen, bus, yard.feeders, yard.is_moved)
                splits = [yard.splits[row] for row in rows.tolist()]
                yield FlowChanges(
                    [cls(bus, yard.moved(each), yard.switching(each)) for each in splits], *changes
                )

    def is_allowed(self, situation: Situation) -> bool:
        is_possible = self.switching is not None or self.moved in situation.listed_splits.get(self.bus, ())
        return is_possible and situation.allows(self.kind, self.equipment)

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        changes.rearranged.append(self.bus)
        if self.switching and (nodes := situation.grid.nodes):
            changes.energised += [node for node in self.switching.nodes if nodes.bus_of_node[node] < 0]
            changes.grid = with_nodes_moved(changes.grid, self.bus, self.switching.nodes)
        else:
            changes.grid = with_elements_moved(changes.grid, self.bus, self.moved)

    def result(self, situation: Situation) -> SplitAction:
        return SplitAction(
            kind="split",
            **situation.grid.describe(self.equipment),
            moved=tuple(map(situation.grid.name, self.moved)),
            switches=situation.switch_actions(self.switching.operations if self.switching else ()),
        )

    def instruction(self, situation: Situation) -> str:
        if self.switching:
            switches = situation.switch_actions(self.switching.operations)
            transfers = sum(each.kind == "close" and each.device == "disconnector" for each in switches)
            breakers = [each.label for each in switches if each.kind == "open" and each.device == "breaker"]
            first = f"transferring {transfers} feeder{'s' * (transfers > 1)} and " if transfers else ""
            return f"split {situation.grid.label(self.equipment)}, by {first}opening {' and '.join(breakers)}"
        moved = ", ".join(map(situation.spoken, self.moved))
        return f"split {situation.spoken(self.equipment)}, with {moved} on the second busbar"


def _as_table(splits: Sequence[tuple[Element, ...]]) -> tuple[list[Element], Bools]:
    """Return all that some splits move, and a mask of shape (splits, those elements)."""
    columns: dict[Element, int] = {}
    positions = [columns.setdefault(element, len(columns)) for split in splits for element in split]
    is_moved = np.zeros((len(splits), len(columns)), bool)
    is_moved[np.repeat(np.arange(len(splits)), list(map(len, splits))), positions] = True
    return list(columns), is_moved


def _screened(
    screen: FlowScreen, bus: int, elements: Sequence[Element], moves_element: Bools
) -> tuple[Ints, Floats, Floats]:
    """Return the rows of a bus's promising splits, with their BSDFs and the flows that their coupler loses.

    An angle across the coupler acts like that phase shift on every moved branch. With s the flows that
    one radian causes, the angle that cancels the coupler's flow gives BSDF = −s / Σ outward · s[moved].
    """
    table = screen.model.grid.branches
    branches = np.flatnonzero(screen.topology.closed & ((table.from_bus == bus) | (table.to_bus == bus)))
    listed = np.array([row if kind == "branch" else -1 for kind, row in elements])
    is_moved = moves_element @ (listed[:, None] == branches)
    direction = (table.from_bus[branches] == bus) * 1.0 - (table.to_bus[branches] == bus)
    injection_mw = np.array([_injection_mw(screen, element) for element in elements])
    coupler_mw = (is_moved * direction) @ screen.flow_mw[:, branches].T - moves_element @ injection_mw

    lines, outward, is_parted = _lines_moved(screen, bus, branches, is_moved)
    by_line = np.zeros((lines.size, table.reactance.size))
    for position in range(lines.size):
        by_line[position] = screen.flows_of_shifts(lines[position : position + 1], np.ones(1))
    through_coupler = ((outward @ by_line[:, lines]) * outward).sum(axis=1)
    is_a_cut = np.abs(through_coupler) <= 1e-9 * np.abs(outward / table.reactance[lines]).sum(axis=1)
    rows = np.flatnonzero(is_parted & ~is_a_cut & (np.abs(coupler_mw[:, 0]) > _NO_FLOW_MW))
    weights = -outward[rows] / through_coupler[rows, None]
    if rows.size > _MOST_OFFERED:
        best = screen.best_combinations(weights, by_line, coupler_mw[rows], _MOST_OFFERED)
        rows, weights = rows[best], weights[best]
    return rows, weights @ by_line, coupler_mw[rows]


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


def _injection_mw(screen: FlowScreen, element: Element) -> Floats:
    """Return what a unit or a load feeds in at each of the screen's sets of powers, and 0 for a branch."""
    entry = None if element.kind == "branch" else screen.model.entry_of(element)
    return np.zeros(len(screen.power_mw)) if entry is None else screen.power_mw[:, entry]
