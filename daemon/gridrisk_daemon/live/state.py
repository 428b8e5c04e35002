"""A grid's present state: its file, overlaid with the newest report on each element."""

import hashlib
import json
import math
from dataclasses import dataclass, is_dataclass, replace
from typing import NamedTuple

import numpy as np

from gridrisk_daemon.live.changes import Change
from gridrisk_daemon.live.columns import Column
from gridrisk_daemon.live.conditions import LiveConditions, NewConditions
from gridrisk_engine.grid.network import Element, Grid
from gridrisk_engine.grid.parameters import Kind

_SWITCHABLE: tuple[Kind, ...] = ("branch", "gen", "bus")


@dataclass(frozen=True)
class Scenario:
    """What to assess: the state when the injections were last measured, and the outages since."""

    given: Grid
    outages: tuple[Element, ...]

    def same_as(self, other: "Scenario") -> bool:
        return self.outages == other.outages and _same(self.given, other.given)


def _same(one: object, other: object) -> bool:
    if one is other:
        return True
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    if is_dataclass(one) and is_dataclass(other):
        return _same(vars(one), vars(other))
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    return one == other


class Snapshot(NamedTuple):
    version: int
    scenario: Scenario
    outages: list[str]
    """All that is out of service and is in service in the grid's file."""


class LiveState:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.version = 0
        self.topology_version = 0
        """The version at which an element last went in or out of service."""
        self._status = {kind: Column(kind, grid.table(kind).in_service) for kind in _SWITCHABLE}
        self._output = Column("gen", grid.units.output_mw * grid.live_units)
        self._demand = Column("load", grid.buses.demand_mw)
        self._conditions = LiveConditions(grid)
        self._measured_s = -math.inf
        self._since_measured: dict[Element, float] = {}
        """The outages that the injections do not reflect yet, and when each happened."""

    def apply(self, change: Change | NewConditions) -> None:
        self.version += 1
        if isinstance(change, NewConditions):
            self._conditions.apply(change)
            return
        when = change.time_s, change.complete
        measured = self._output.update(change.power_mw, *when) | self._demand.update(change.power_mw, *when)
        for kind, status in self._status.items():
            before = status.values.copy()
            status.update(change.in_service, *when)
            for row in np.flatnonzero(before != status.values).tolist():
                self._switch(Element(kind, row), bool(status.values[row]), change.time_s)
        self._recall_late_restorations(change)
        if measured:
            self._measured_s = max(self._measured_s, change.time_s)
            for element, time_s in list(self._since_measured.items()):
                if time_s <= change.time_s:
                    del self._since_measured[element]
                    self._settle(element, time_s)

    def snapshot(self) -> Snapshot:
        grid, outages = self._conditions.imposed_on(self._grid), tuple(sorted(self._since_measured))
        live = {kind: status.values.copy() for kind, status in self._status.items()}
        for kind, row in outages:
            live[kind][row] = True
        given = replace(
            grid,
            buses=replace(grid.buses, in_service=live["bus"], demand_mw=self._demand.values.copy()),
            units=replace(grid.units, in_service=live["gen"], output_mw=self._output.values.copy()),
            branches=replace(grid.branches, in_service=live["branch"]),
        )
        names = [
            grid.name(Element(kind, row))
            for kind, status in self._status.items()
            for row in np.flatnonzero(status.filed & ~status.values).tolist()
        ]
        return Snapshot(self.version, Scenario(given, outages), names)

    def _switch(self, element: Element, in_service: bool, time_s: float) -> None:
        self.topology_version = self.version
        if in_service:
            self._since_measured.pop(element, None)
        elif time_s >= self._measured_s:
            self._since_measured[element] = time_s
        else:
            self._settle(element, time_s)

    def _recall_late_restorations(self, change: Change) -> None:
        """What is out now, and was in service after the last measurement, has failed since."""
        for (kind, row), in_service in change.in_service.items():
            status = self._status[kind]
            if in_service and not status.values[row] and change.time_s >= self._measured_s:
                self._since_measured[Element(kind, row)] = float(status.time_s[row])

    def _settle(self, element: Element, time_s: float) -> None:
        """Other units have taken over, so one that comes back starts from 0 and not from its old output."""
        kind, row = element
        if kind != "branch":
            stopped = (
                self._grid.units.bus == row if kind == "bus" else np.arange(self._output.values.size) == row
            )
            self._output.values[stopped & (self._output.time_s <= time_s)] = 0.0


def network_digest(grid: Grid) -> str:
    """Of what the IDs in events refer to. Ratings, impedances and the dispatch may change under it."""
    buses, units, branches = grid.buses, grid.units, grid.branches
    places = [
        [buses.ids[bus] for bus in column] for column in (units.bus, branches.from_bus, branches.to_bus)
    ]
    return hashlib.sha256(
        json.dumps([sorted(buses.ids), units.ids, branches.ids, places]).encode()
    ).hexdigest()
