"""Which loads are dark, and what each of them drew when it last had a supply.

A dark load's readings say nothing about that: they fall to 0, show a little noise, or stay frozen. They may
also fall a moment before the breaker's report arrives, so a demand that collapses is remembered.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from gridrisk_daemon.state.status_history import MAX_SKEW_S
from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.components import components
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.parameters import Kind

# The meter of something dead may show this many MW, or this share of what it showed before.
_NOISE_MW = 0.5
_NOISE_SHARE = 0.05
_MOST_ROUTINE = 100


class Connections(NamedTuple):
    """The islands of one topology."""

    load_island: Ints
    unit_island: Ints
    is_load_connected: Bools
    is_unit_running: Bools
    island_count: int

    @classmethod
    def of(cls, grid: Grid, in_service: Mapping[Kind, Bools]) -> "Connections":
        """Return the islands of a grid whose buses, branches, units and loads have these statuses."""
        is_live_bus = in_service["bus"]
        from_bus = grid.branches.from_bus
        to_bus = grid.branches.to_bus
        is_closed = in_service["branch"] & is_live_bus[from_bus] & is_live_bus[to_bus]
        island = components(is_live_bus.size, from_bus[is_closed], to_bus[is_closed])
        return cls(
            island[grid.loads.bus],
            island[grid.units.bus],
            in_service["load"] & is_live_bus[grid.loads.bus],
            in_service["gen"] & is_live_bus[grid.units.bus],
            int(island.max()) + 1,
        )

    def in_any(self, loads: Bools, units: Bools | None = None) -> Bools:
        """Return for each load whether its island holds any of these loads and units, in service."""
        holds_any = np.zeros(self.island_count, bool)
        holds_any[self.load_island[loads & self.is_load_connected]] = True
        if units is not None:
            holds_any[self.unit_island[units & self.is_unit_running]] = True
        found: Bools = holds_any[self.load_island]
        return found


class Supply:
    """By load, whether it is dark, and its demand in MW from before it went dark or its reading collapsed."""

    def __init__(self, grid: Grid, connections: Connections) -> None:
        self._grid = grid
        self.connections = connections
        self.is_dark = self._is_cut_off(connections, grid.units.output_mw, grid.loads.demand_mw)
        self._read_mw = np.maximum(grid.loads.demand_mw, 0.0)
        self._drawn_mw = np.where(self.is_dark, 0.0, self._read_mw)
        self._collapsed_s = np.full(self.is_dark.size, math.inf)
        """The Unix time at which the reading of a supplied load collapsed, or infinity if it has not."""
        self._has_dark_load: Bools | None = None
        """By unit, whether its island has one. It is worked out when it is needed."""

    def connect(self, connections: Connections) -> None:
        """Take a new topology. `follow` then finds what is dark in it."""
        self.connections = connections
        self._has_dark_load = None

    def take_routine(self, elements: Collection[Element], output_mw: Floats, demand_mw: Floats) -> bool:
        """Take the powers of a few elements if they cannot change any supply, and return whether they were.

        That is so for most readings, and it spares them the passes of `follow` over the whole grid.
        """
        if len(elements) > _MOST_ROUTINE:
            return False
        if self._has_dark_load is None:
            dark_islands = self.connections.load_island[self.is_dark]
            self._has_dark_load = np.isin(self.connections.unit_island, dark_islands)
        for kind, row in elements:
            if kind == "gen":
                is_routine = output_mw[row] > _NOISE_MW and not self._has_dark_load[row]
            else:
                is_drawing = demand_mw[row] > max(_NOISE_MW, _NOISE_SHARE * self._drawn_mw[row])
                was_drawing = self._read_mw[row] > 0 and self._collapsed_s[row] == math.inf
                is_routine = is_drawing and was_drawing and not self.is_dark[row]
            if not is_routine:
                return False
        for kind, row in elements:
            if kind == "load":
                self._drawn_mw[row] = self._read_mw[row] = demand_mw[row]
        return True

    def follow(self, output_mw: Floats, demand_mw: Floats, time_s: float, since_s: float) -> bool:
        """Take the powers after a report of a Unix time, and return whether any supply has changed.

        `since_s` is when the supply was last looked at, if the report is a snapshot, and else its own time.
        """
        noise_mw = np.maximum(_NOISE_SHARE * self._drawn_mw, np.minimum(_NOISE_MW, self._drawn_mw / 2))
        has_collapsed = (self._drawn_mw > 0) & (demand_mw <= noise_mw) & (demand_mw >= -_NOISE_MW)
        collapsed_s = np.where(has_collapsed, np.minimum(self._collapsed_s, time_s), math.inf)
        # A load that drew nothing well before the outage has lost nothing by it.
        is_idle = ~self.is_dark & (collapsed_s < time_s - MAX_SKEW_S) & (collapsed_s <= since_s)
        is_dark = self._is_cut_off(self.connections, output_mw, demand_mw)
        is_dark |= self._is_dead(output_mw, demand_mw, has_collapsed, has_collapsed & ~is_idle)

        drawn_mw = np.where(is_idle & (is_dark | (self._read_mw > _NOISE_MW)), self._read_mw, self._drawn_mw)
        self._read_mw = np.maximum(demand_mw, 0.0)
        # The memory outlasts a reclosure that fails before the load has been measured again.
        self._drawn_mw = np.where(is_dark | has_collapsed, drawn_mw, self._read_mw)
        self._collapsed_s = np.where(is_dark, math.inf, collapsed_s)
        has_changed = bool(((is_dark != self.is_dark) & (drawn_mw > 0)).any())
        self.is_dark = is_dark
        self._has_dark_load = None
        return has_changed

    def last_live_mw(self, demand_mw: Floats) -> Floats:
        """Return what each load drew when it last had a supply. If it has one now, that is its demand."""
        return np.where(self.is_dark, self._drawn_mw, demand_mw)

    def given_demand_mw(self, given: Connections, output_mw: Floats, demand_mw: Floats) -> Floats:
        """Return the demands of the given state, in which a dark load draws exactly 0, whatever it reads.

        A load that only an initial outage darkens keeps its demand, unless that has been measured since.
        """
        is_lost = self.is_dark & (self._drawn_mw > 0)
        is_lost_later = (demand_mw == self._drawn_mw) & ~self._is_cut_off(given, output_mw, demand_mw)
        # Noise below 0 would pass for an infeed.
        is_noise = self.is_dark & (demand_mw < 0) & (demand_mw >= -_NOISE_MW)
        return np.where((is_lost & ~is_lost_later) | is_noise, 0.0, demand_mw)

    def dump(self) -> dict[str, Any]:
        """Return each load's memory by its ID. The order of the values is stored, so it must not change."""
        parts = (part.tolist() for part in self._parts())
        return dict(zip(self._grid.loads.ids, zip(*parts, strict=True), strict=True))

    def load(self, dump: Mapping[str, Any]) -> None:
        """Load a dump, for the loads that this model has too."""
        for row, name in enumerate(self._grid.loads.ids):
            for part, value in zip(self._parts(), dump.get(name, ()), strict=False):
                part[row] = value

    def _parts(self) -> tuple[Bools, Floats, Floats, Floats]:
        return self.is_dark, self._drawn_mw, self._read_mw, self._collapsed_s

    def _is_cut_off(self, connections: Connections, output_mw: Floats, demand_mw: Floats) -> Bools:
        """Return whether each load is disconnected, or in an island in which nothing can feed in."""
        can_generate = (output_mw > 0) | (self._grid.units.max_mw > 0)
        return ~connections.is_load_connected | ~connections.in_any(demand_mw < -_NOISE_MW, can_generate)

    def _is_dead(self, output_mw: Floats, demand_mw: Floats, has_collapsed: Bools, is_recent: Bools) -> Bools:
        """Return whether each load's island has come to read 0 MW throughout, whatever its breakers say."""
        if not is_recent.any():
            return is_recent
        draws = ~has_collapsed & (np.abs(demand_mw) > _NOISE_MW)
        is_active = self.connections.in_any(draws, np.abs(output_mw) > _NOISE_MW)
        return ~is_active & self.connections.in_any(is_recent)
