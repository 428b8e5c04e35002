"""What a change of the injections or taps does to the flows, as a linear estimate that needs no numba.

Active flows move by B Δθ = ΔP, and reactive flows by B ΔV = ΔQ with the units' voltages held. A tap's
move drives a flow through its own branch, which returns through the rest of the network.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.components import components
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
    bus_voltage_pu: Floats = np.empty(0)
    current_mva: Floats = np.empty((0, 2))
    equipment: Grid | None = None
    """The model with the taps, shunts and limits of that moment. It is one object while they stay."""

    @property
    def injections(self) -> tuple[Floats, ...]:
        """The first fields, which are all that units and loads inject or hold."""
        return self.output_mw, self.demand_mw, self.output_mvar, self.demand_mvar, self.voltage_pu


class _Susceptances:
    """The susceptance matrix B of some branches, factorised with some buses held at given values."""

    def __init__(self, from_bus: Ints, to_bus: Ints, reactance: Floats, is_held: Bools) -> None:
        self._susceptance = 1 / np.where(reactance == 0, _LEAST_REACTANCE, reactance)
        self._to_ground = is_held / _LEAST_REACTANCE
        rows = np.tile(np.arange(reactance.size), 2)
        signs = np.repeat([1.0, -1.0], reactance.size)
        ends = np.concatenate([from_bus, to_bus])
        self._incidence = sparse.csr_array((signs, (rows, ends)), (reactance.size, is_held.size))
        matrix = self._incidence.T @ sparse.diags_array(self._susceptance) @ self._incidence
        self._factors = splu(sparse.csc_array(matrix + sparse.diags_array(self._to_ground)), "MMD_AT_PLUS_A")

    def flows(self, injection: Floats, drop: Floats, held_at: Floats | float = 0.0) -> Floats:
        """Return the flows, where each branch takes `drop` off the difference between its buses."""
        driven = self._incidence.T @ (self._susceptance * drop)
        potential = self._factors.solve(injection + driven + self._to_ground * held_at)
        flow: Floats = self._susceptance * (self._incidence @ potential - drop)
        return flow


class FlowShifts:
    """The changes of the flows in one topology. `voltage_pu` holds the units' set-points, or is empty.

    The buses that closed switches join are one, unless a switch is rated or `is_metered`. So the equations of
    a node-breaker model are as few as those of its electrical buses.
    """

    def __init__(
        self,
        grid: Grid,
        is_closed: Bools,
        is_running: Bools,
        voltage_pu: Floats,
        is_metered: Bools | bool = False,
    ) -> None:
        self._grid = grid
        self._is_running = is_running
        self._holds_voltage = is_running & ~np.isnan(voltage_pu) if voltage_pu.size else is_running
        branches = grid.branches
        is_watched = np.isfinite(branches.rating_mw) | is_metered
        is_joint = is_closed & (branches.reactance == 0) & ~is_watched
        self._joined = components(len(grid.buses.ids), branches.from_bus[is_joint], branches.to_bus[is_joint])
        """By bus of the grid, its bus in these equations."""
        self._bus_count = int(self._joined.max()) + 1
        self._rows = np.flatnonzero(is_closed & ~is_joint)
        self._ends = self._joined[branches.from_bus[self._rows]], self._joined[branches.to_bus[self._rows]]

    def between(self, then: Readings, now: Readings, flow_mw: Floats) -> tuple[Floats, Floats]:
        """Return each flow's change in MW and in Mvar. A network with no solution raises `RuntimeError`.

        `flow_mw` holds the flows themselves, by which a change of a reactance acts.
        """
        rows = self._rows
        old, new = ((each.equipment or self._grid).branches for each in (then, now))
        drop_rad = new.shift_rad[rows] - old.shift_rad[rows]
        drop_rad += flow_mw[rows] * (new.reactance[rows] - old.reactance[rows])
        change_mw, change_mvar = np.zeros((2, flow_mw.size))
        change_mw[rows] = self._active_network.flows(
            self._injections_mw(now) - self._injections_mw(then), drop_rad
        )
        if now.demand_mvar.size:
            change_mvar[rows] = self._reactive_change(then, now)
        return change_mw, change_mvar

    def _injections_mw(self, readings: Readings) -> Floats:
        """Return each bus's injection, once the units of each island have met its imbalance by their room."""
        units = self._grid.units
        loads = self._grid.loads
        is_running = self._is_running
        output_mw = readings.output_mw * is_running
        has_units = self.by_island(units.bus, is_running.astype(float)) > 0
        demand_mw = readings.demand_mw * has_units[self._island[self._joined[loads.bus]]]
        island = self._island[self._joined[units.bus]]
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
        unit_bus = self._grid.units.bus
        injection_mvar = self._by_bus(unit_bus, (now.output_mvar - then.output_mvar) * self._is_running)
        injection_mvar -= self._by_bus(self._grid.loads.bus, now.demand_mvar - then.demand_mvar)
        drop_pu = np.zeros(self._rows.size)
        old, new = ((each.equipment or self._grid).ac for each in (then, now))
        if old and new and old is not new:
            injection_mvar += np.bincount(self._joined, (new.shunt_mva - old.shunt_mva).imag, self._bus_count)
            drop_pu = 1 / old.tap[self._rows] - 1 / new.tap[self._rows]
        voltage_pu = np.zeros(self._bus_count)
        step_pu = np.nan_to_num(now.voltage_pu - then.voltage_pu)
        voltage_pu[self._joined[unit_bus[self._holds_voltage]]] = step_pu[self._holds_voltage]
        return self._reactive_network.flows(injection_mvar, drop_pu, voltage_pu)

    @cached_property
    def _island(self) -> Ints:
        return components(self._bus_count, *self._ends)

    @cached_property
    def _is_first_of_island(self) -> Bools:
        return np.isin(np.arange(self._bus_count), np.unique(self._island, return_index=True)[1])

    @cached_property
    def _active_network(self) -> _Susceptances:
        return _Susceptances(*self._ends, self._grid.branches.reactance[self._rows], self._is_first_of_island)

    @cached_property
    def _reactive_network(self) -> _Susceptances:
        is_held = self._by_bus(self._grid.units.bus, self._holds_voltage.astype(float)) > 0
        has_held_bus = np.bincount(self._island, is_held) > 0
        is_held |= self._is_first_of_island & ~has_held_bus[self._island]
        return _Susceptances(*self._ends, self._grid.branches.reactance[self._rows], is_held)

    def _by_bus(self, bus: Ints, values: Floats) -> Floats:
        return np.bincount(self._joined[bus], values, self._bus_count).astype(float)

    def by_island(self, bus: Ints, values: Floats) -> Floats:
        """Return the sum, for each island, of values that lie at these buses."""
        return np.bincount(self._island[self._joined[bus]], values, self._island.max() + 1).astype(float)
