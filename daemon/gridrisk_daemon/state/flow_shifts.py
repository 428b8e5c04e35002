"""What a change of the injections does to the flows, as a linear estimate that needs no numba.

Active flows move by B Δθ = ΔP, and reactive flows by B ΔV = ΔQ with the units' voltages held.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridrisk_daemon.state.incidents import islands
from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.elements import Grid

# In radians per MW. It stands in for the zero of a coupler, and for the tie to a bus that is held.
_LEAST_REACTANCE = 1e-9


class Readings(NamedTuple):
    """All that a feed measures and a risk depends on. What the flows are not anchored to is empty."""

    output_mw: Floats
    demand_mw: Floats
    output_mvar: Floats = np.empty(0)
    demand_mvar: Floats = np.empty(0)
    voltage_pu: Floats = np.empty(0)
    flow_mw: Floats = np.empty(0)
    flow_mvar: Floats = np.empty(0)


class _Network:
    """The susceptance matrix B of the closed branches, factorised with some buses held at given values."""

    def __init__(self, grid: Grid, is_closed: Bools, is_held: Bools) -> None:
        branches = grid.branches
        self._from_bus = branches.from_bus
        self._to_bus = branches.to_bus
        reactance = np.where(branches.reactance == 0, _LEAST_REACTANCE, branches.reactance)
        self._susceptance = is_closed / reactance
        self._to_ground = is_held / _LEAST_REACTANCE
        rows = np.tile(np.arange(reactance.size), 2)
        ends = np.concatenate([branches.from_bus, branches.to_bus])
        signs = np.repeat([1.0, -1.0], reactance.size)
        incidence = sparse.csr_array((signs, (rows, ends)), (reactance.size, is_held.size))
        matrix = incidence.T @ sparse.diags_array(self._susceptance) @ incidence
        self._factors = splu(sparse.csc_array(matrix + sparse.diags_array(self._to_ground)), "MMD_AT_PLUS_A")

    def flows(self, injection: Floats, held_at: Floats | float = 0.0) -> Floats:
        potential = self._factors.solve(injection + self._to_ground * held_at)
        flow: Floats = self._susceptance * (potential[self._from_bus] - potential[self._to_bus])
        return flow


class FlowShifts:
    """The changes of the flows in one topology. `voltage_pu` holds the units' set-points, or is empty."""

    def __init__(self, grid: Grid, is_closed: Bools, is_running: Bools, voltage_pu: Floats) -> None:
        self._grid = grid
        self._is_closed = is_closed
        self._is_running = is_running
        self._holds_voltage = is_running & ~np.isnan(voltage_pu) if voltage_pu.size else is_running
        self._bus_count = len(grid.buses.ids)

    def between(self, then: Readings, now: Readings) -> tuple[Floats, Floats]:
        """Return each flow's change in MW and in Mvar. A network with no solution raises `RuntimeError`."""
        change_mw = self._active_network.flows(self._injections_mw(now) - self._injections_mw(then))
        return change_mw, self._reactive_change(then, now)

    def _injections_mw(self, readings: Readings) -> Floats:
        """Return each bus's injection, once the units of each island have met its imbalance by their room."""
        units = self._grid.units
        loads = self._grid.loads
        is_running = self._is_running
        output_mw = readings.output_mw * is_running
        has_units = self.by_island(units.bus, is_running.astype(float)) > 0
        demand_mw = readings.demand_mw * has_units[self._island[loads.bus]]
        island = self._island[units.bus]
        deficit_mw = (self.by_island(loads.bus, demand_mw) - self.by_island(units.bus, output_mw))[island]
        # An AC power flow takes a surplus for losses, and shares whatever is left of it by headroom.
        is_in_ac = readings.demand_mvar.size > 0
        room_mw = np.where(is_in_ac | (deficit_mw > 0), units.max_mw - output_mw, output_mw - units.min_mw)
        # Where no unit has room, they all share alike. An unlimited unit counts as a very large one.
        room_mw = np.clip(room_mw, 1e-6, 1e9) * is_running
        total_room_mw = self.by_island(units.bus, room_mw)[island]
        output_mw += deficit_mw * np.divide(room_mw, total_room_mw, out=room_mw, where=is_running)
        return self._by_bus(units.bus, output_mw) - self._by_bus(loads.bus, demand_mw)

    def _reactive_change(self, then: Readings, now: Readings) -> Floats:
        if not now.demand_mvar.size:
            return np.zeros(self._is_closed.size)
        unit_bus = self._grid.units.bus
        injection_mvar = self._by_bus(unit_bus, (now.output_mvar - then.output_mvar) * self._is_running)
        injection_mvar -= self._by_bus(self._grid.loads.bus, now.demand_mvar - then.demand_mvar)
        voltage_pu = np.zeros(self._bus_count)
        voltage_pu[unit_bus[self._holds_voltage]] = (now.voltage_pu - then.voltage_pu)[self._holds_voltage]
        return self._reactive_network.flows(injection_mvar, voltage_pu)

    @cached_property
    def _island(self) -> Ints:
        branches = self._grid.branches
        is_closed = self._is_closed
        return islands(self._bus_count, branches.from_bus[is_closed], branches.to_bus[is_closed])

    @cached_property
    def _is_first_of_island(self) -> Bools:
        return np.isin(np.arange(self._bus_count), np.unique(self._island, return_index=True)[1])

    @cached_property
    def _active_network(self) -> _Network:
        return _Network(self._grid, self._is_closed, self._is_first_of_island)

    @cached_property
    def _reactive_network(self) -> _Network:
        is_held = self._by_bus(self._grid.units.bus, self._holds_voltage.astype(float)) > 0
        has_held_bus = np.bincount(self._island, is_held) > 0
        is_held |= self._is_first_of_island & ~has_held_bus[self._island]
        return _Network(self._grid, self._is_closed, is_held)

    def _by_bus(self, bus: Ints, values: Floats) -> Floats:
        return np.bincount(bus, values, self._bus_count).astype(float)

    def by_island(self, bus: Ints, values: Floats) -> Floats:
        """Return the sum, for each island, of values that lie at these buses."""
        return np.bincount(self._island[bus], values, self._island.max() + 1).astype(float)
