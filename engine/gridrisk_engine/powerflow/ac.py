"""The AC power flow of a whole grid, island by island."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints, sum_by_index
from gridrisk_engine.cache import Cache
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.elements import BASE_MVA, AcData, Grid
from gridrisk_engine.powerflow.ac_newton import (
    POWER_TOLERANCE_MW,
    BusInjections,
    Island,
    IslandSolution,
    NewtonRaphson,
)

# The rows of `AcNetwork.two_ports`.
FROM_FROM, FROM_TO, TO_FROM, TO_TO = range(4)

# A switch needs some impedance here.
_LEAST_IMPEDANCE_PU = 1e-5
_LEAST_REACTIVE_RANGE_PU = 1e-12
# How closely a solved case holds a reactive limit.
_AT_LIMIT_MVAR = 0.1
_CACHE_MB = 64
_BYTES_PER_ADMITTANCE = 24


class Injections(NamedTuple):
    """What an AC power flow is solved for. The first three are by unit."""

    output_mw: Floats
    headroom_mw: Floats
    """Units share the slack in proportion to this."""
    is_running: Bools
    demand_mva: Complexes
    """By bus."""
    is_energised: Bools
    """By island. The others are not solved, and have no voltage."""


class AcSolution(NamedTuple):
    """The voltages, outputs and flows of an AC power flow."""

    voltage_pu: Complexes
    """By bus. Where there is no solution, the point at which the search for one stalled."""
    limited: Ints
    """By bus: 1 where the units are at their reactive maximum, -1 at their minimum."""
    is_unsolved: Bools
    """By bus."""
    uncovered_losses_mw: Floats
    """By island, the losses that no unit has room for."""
    output_mw: Floats
    """By unit, with its share of the slack."""
    output_mvar: Floats
    from_mva: Complexes
    """By branch, P + jQ into its from end."""
    to_mva: Complexes
    """By branch, P + jQ into its to end."""


class _UnitSchedule(NamedTuple):
    """By unit, all that the power flow needs of it."""

    bus: Ints
    regulates: Bools
    output_mw: Floats
    output_mvar: Floats
    headroom_mw: Floats
    min_mvar: Floats
    max_mvar: Floats
    set_point_pu: Floats


class AcNetwork:
    """A grid's admittances, and its AC power flow for any set of closed branches."""

    def __init__(self, grid: Grid, ac: AcData) -> None:
        self.ac = ac
        self.regulates = np.isfinite(ac.voltage_pu)
        """By unit, whether it holds a voltage and not a reactive output."""
        self.two_ports = _two_ports(ac, grid.branches.shift_rad)
        """Each branch's admittances in p.u., such that I_from = Y[FROM_FROM] · V_from + Y[FROM_TO] · V_to."""
        self._grid = grid
        self._bus_count = len(grid.buses.ids)
        self._stored_limited = _stored_limited(grid, ac)
        self._newton = NewtonRaphson()
        self._islands: Cache[Island] = Cache(_CACHE_MB)

    def solve(
        self, closed: Bools, island: Ints, injections: Injections, start: AcSolution | None = None
    ) -> AcSolution:
        """The solution with these branches closed. `island` is by bus, and `start` a solution nearby."""
        units = self._unit_schedule(injections)
        by_bus = BusInjections(*_sum_by_bus(units, injections.demand_mva))
        voltage_pu = np.zeros(self._bus_count, complex)
        limited = np.zeros(self._bus_count, np.int64)
        unscheduled_pu = np.zeros(self._bus_count, complex)
        is_unsolved = np.zeros(self._bus_count, bool)
        uncovered_mw = np.zeros(injections.is_energised.size)
        for number in np.flatnonzero(injections.is_energised).tolist():
            part = self._island(closed, island, number)
            buses = slice(None) if part.buses.size == self._bus_count else part.buses
            local = BusInjections._make(values[buses] for values in by_bus)
            found = self._solve_island(closed, part, local, start)
            voltage_pu[buses] = found.voltage
            limited[buses] = found.limited
            unscheduled_pu[buses] = found.unscheduled
            is_unsolved[buses] = not found.is_solved
            past_headroom_mw = BASE_MVA * (found.unscheduled.real.sum() - local.headroom.sum())
            if found.is_solved and past_headroom_mw > POWER_TOLERANCE_MW:
                uncovered_mw[number] = past_headroom_mw

        output_mw, output_mvar = _unit_outputs(units, by_bus, unscheduled_pu)
        branches = self._grid.branches
        from_mva, to_mva = _branch_flows(
            voltage_pu, branches.from_bus, branches.to_bus, closed, self.two_ports
        )
        return AcSolution(
            voltage_pu, limited, is_unsolved, uncovered_mw, output_mw, output_mvar, from_mva, to_mva
        )

    def _unit_schedule(self, injections: Injections) -> _UnitSchedule:
        return _UnitSchedule(
            bus=self._grid.units.bus,
            regulates=injections.is_running & self.regulates,
            output_mw=injections.output_mw,
            output_mvar=self.ac.output_mvar * injections.is_running,
            headroom_mw=injections.headroom_mw,
            min_mvar=self.ac.min_mvar,
            max_mvar=self.ac.max_mvar,
            set_point_pu=self.ac.voltage_pu,
        )

    def _solve_island(
        self, closed: Bools, part: Island, injections: BusInjections, start: AcSolution | None
    ) -> IslandSolution:
        """From `start` or the source's own voltages, and failing that from DC angles."""
        none_limited = np.zeros(part.buses.size, np.int64)
        voltage = (start.voltage_pu if start else self.ac.start_pu)[part.buses]
        if voltage.imag.any() and voltage.all():
            limited = (start.limited if start else self._stored_limited)[part.buses]
            found = self._newton.solve(part, injections, voltage, limited)
            if found.is_solved:
                return found
        return self._newton.solve(part, injections, self._dc_start(closed, part, injections), none_limited)

    def _island(self, closed: Bools, island: Ints, number: int) -> Island:
        key = np.packbits(closed).tobytes(), number
        if known := self._islands.get(key):
            return known
        buses = np.flatnonzero(island == number)
        lines, start, end = self._branches_within(closed, buses)
        diagonal = np.arange(buses.size)
        rows = np.concatenate([start, start, end, end, diagonal])
        columns = np.concatenate([start, end, start, end, diagonal])
        values = np.append(self.two_ports[:, lines], self.ac.shunt_mva[buses] / BASE_MVA)
        admittance = sparse.csc_matrix((values, (rows, columns)), (buses.size, buses.size))
        size_bytes = _BYTES_PER_ADMITTANCE * admittance.nnz + closed.size
        return self._islands.add(key, Island(buses, admittance), size_bytes)

    def _branches_within(self, closed: Bools, buses: Ints) -> tuple[Ints, Ints, Ints]:
        """The closed branches of an island, and the positions in `buses` of their from and to buses."""
        branches = self._grid.branches
        position = np.full(self._bus_count, -1)
        position[buses] = np.arange(buses.size)
        lines = np.flatnonzero(closed & (position[branches.from_bus] >= 0))
        return lines, position[branches.from_bus[lines]], position[branches.to_bus[lines]]

    def _dc_start(self, closed: Bools, part: Island, injections: BusInjections) -> Complexes:
        """Voltages of 1 p.u. at DC angles. A flat start fails on a long grid or across a phase shift."""
        size = part.buses.size
        lines, start, end = self._branches_within(closed, part.buses)
        susceptance = np.abs(self.two_ports[FROM_TO, lines])
        # The last entry ties the first bus to the ground, which fixes the reference angle.
        rows = np.concatenate([start, end, start, end, [0]])
        columns = np.concatenate([start, end, end, start, [0]])
        values = np.concatenate([susceptance, susceptance, -susceptance, -susceptance, [1.0]])
        matrix = sparse.csc_matrix((values, (rows, columns)), (size, size))
        shifted = susceptance * self._grid.branches.shift_rad[lines]
        balanced = injections.scheduled.real - injections.scheduled.real.mean()
        power = balanced + sum_by_index(start, shifted, size) - sum_by_index(end, shifted, size)
        voltage: Complexes = np.exp(1j * splu(matrix).solve(power))
        return voltage


def stored_at_limit(grid: Grid, ac: AcData) -> Ints:
    """By unit, 1 or -1 if the source has it at the reactive maximum or minimum that its voltage calls for."""
    above_set_point_pu = np.abs(ac.start_pu[grid.units.bus]) - ac.voltage_pu
    at_maximum = (above_set_point_pu < 0) & (ac.output_mvar >= ac.max_mvar - _AT_LIMIT_MVAR)
    at_minimum = (above_set_point_pu > 0) & (ac.output_mvar <= ac.min_mvar + _AT_LIMIT_MVAR)
    return at_maximum.astype(np.int64) - at_minimum


def _stored_limited(grid: Grid, ac: AcData) -> Ints:
    """By bus, a first guess of `AcSolution.limited`. In a solved case it saves every pass but one."""
    limited = np.zeros(len(grid.buses.ids), np.int64)
    is_live = grid.live_units
    limited[grid.units.bus[is_live]] = stored_at_limit(grid, ac)[is_live]
    return limited


def _two_ports(ac: AcData, shift_rad: Floats) -> Complexes:
    """The π model of each branch, behind an ideal transformer at its from end."""
    is_switch = np.abs(ac.impedance_pu) < _LEAST_IMPEDANCE_PU
    series = 1 / np.where(is_switch, 1j * _LEAST_IMPEDANCE_PU, ac.impedance_pu)
    ratio = ac.tap * np.exp(1j * shift_rad)
    two_ports = np.empty((4, series.size), complex)
    two_ports[FROM_FROM] = (series + ac.from_shunt_pu) / ac.tap**2
    two_ports[FROM_TO] = -series / ratio.conj()
    two_ports[TO_FROM] = -series / ratio
    two_ports[TO_TO] = series + ac.to_shunt_pu
    return two_ports


@kernel
def _sum_by_bus(
    units: _UnitSchedule, demand_mva: Complexes
) -> tuple[Complexes, Floats, Floats, Floats, Floats]:
    """The fields of `BusInjections`."""
    scheduled = -demand_mva / BASE_MVA
    headroom = np.zeros(demand_mva.size)
    min_reactive = np.zeros(demand_mva.size)
    max_reactive = np.zeros(demand_mva.size)
    set_point = np.zeros(demand_mva.size)
    for unit, bus in enumerate(units.bus):
        fixed_mvar = 0.0 if units.regulates[unit] else units.output_mvar[unit]
        scheduled[bus] += complex(units.output_mw[unit], fixed_mvar) / BASE_MVA
        headroom[bus] += units.headroom_mw[unit] / BASE_MVA
        if units.regulates[unit]:
            min_reactive[bus] += units.min_mvar[unit] / BASE_MVA
            max_reactive[bus] += units.max_mvar[unit] / BASE_MVA
            set_point[bus] = units.set_point_pu[unit]
    return scheduled, headroom, min_reactive, max_reactive, set_point


@kernel
def _unit_outputs(
    units: _UnitSchedule, by_bus: BusInjections, unscheduled_pu: Complexes
) -> tuple[Floats, Floats]:
    """Each unit's MW and Mvar. Those of a bus stand at the same share of their reactive ranges."""
    output_mw = units.output_mw.copy()
    output_mvar = units.output_mvar.copy()
    for unit, bus in enumerate(units.bus):
        if by_bus.headroom[bus] > 0:
            output_mw[unit] += unscheduled_pu[bus].real * units.headroom_mw[unit] / by_bus.headroom[bus]
        if units.regulates[unit]:
            bus_range = max(by_bus.max_reactive[bus] - by_bus.min_reactive[bus], _LEAST_REACTIVE_RANGE_PU)
            share = (unscheduled_pu[bus].imag - by_bus.min_reactive[bus]) / bus_range
            output_mvar[unit] = units.min_mvar[unit] + share * (units.max_mvar[unit] - units.min_mvar[unit])
    return output_mw, output_mvar


@kernel
def _branch_flows(
    voltage_pu: Complexes, from_bus: Ints, to_bus: Ints, closed: Bools, two_ports: Complexes
) -> tuple[Complexes, Complexes]:
    """S = V · conj(I), in MVA, into the from end and into the to end."""
    from_pu = voltage_pu[from_bus] * closed
    to_pu = voltage_pu[to_bus] * closed
    from_current = two_ports[FROM_FROM] * from_pu + two_ports[FROM_TO] * to_pu
    to_current = two_ports[TO_FROM] * from_pu + two_ports[TO_TO] * to_pu
    return BASE_MVA * from_pu * np.conj(from_current), BASE_MVA * to_pu * np.conj(to_current)
