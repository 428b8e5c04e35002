"""The AC power flow of a whole grid, island by island."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints, sum_by_index
from gridrisk_engine.network.elements import BASE_MVA, AcData, Grid
from gridrisk_engine.network.regulation import stored_at_limit
from gridrisk_engine.powerflow.ac_branches import AcBranches, at_dc_angles, end_powers, half_open_admittance
from gridrisk_engine.powerflow.ac_equations import BusEquations
from gridrisk_engine.powerflow.ac_newton import IslandSolution, solve_island
from gridrisk_engine.powerflow.ac_shunts import ShuntControls
from gridrisk_engine.powerflow.ac_sources import (
    Injections,
    Sources,
    duties_of,
    equations_of,
    outputs_of,
)

# A unit may be this far past its maximum.
POWER_TOLERANCE_MW = 1e-4
# Most changes add to the losses, so a start is taken to have a surplus only beyond this.
CLEAR_SURPLUS_MW = 5.0


class AcSolution(NamedTuple):
    """The voltages, outputs and flows of an AC power flow."""

    voltage_pu: Complexes
    """By bus. Where there is no solution, the point at which the search for one stalled."""
    limited: Ints
    """By bus: 1 where the units are at their reactive maximum, -1 at their minimum."""
    is_unsolved: Bools
    """By bus."""
    slack_mw: Floats
    """By island, what the schedule lacked."""
    uncovered_losses_mw: Floats
    """By island, the losses that no unit has room for."""
    output_mw: Floats
    """By unit, with its share of the slack."""
    output_mvar: Floats
    min_mvar: Floats
    max_mvar: Floats
    """By unit, the limits at its scheduled output and its voltage."""
    from_mva: Complexes
    """By branch, P + jQ into its from end."""
    to_mva: Complexes
    """By branch, P + jQ into its to end."""
    equations: BusEquations
    """Those that were solved."""


class AcNetwork:
    """A grid's admittances and sources, and its AC power flow for any set of closed branches."""

    def __init__(self, grid: Grid, ac: AcData) -> None:
        self.ac = ac
        self.branches = AcBranches.of(grid, ac)
        self.sources = Sources.of(grid, ac)
        self._grid = grid
        self.shunt_pu = ac.shunt_mva / BASE_MVA + half_open_admittance(grid, self.branches)
        self._has_distant_control = ac.regulated_bus is not None

    def solve(
        self,
        closed: Bools,
        island: Ints,
        injections: Injections,
        start: AcSolution | None = None,
        shunt_bands_pu: Floats | None = None,
    ) -> AcSolution:
        """Return the solution with these branches closed. `island` is by bus, and `start` a solution nearby.

        Switched shunts keep their steps, unless `shunt_bands_pu` gives the voltages that each is to keep.
        """
        flow = self._solve_at(self.shunt_pu, closed, island, injections, start)
        if shunt_bands_pu is None:
            return flow
        controls = ShuntControls(self.ac.switched_shunts, shunt_bands_pu, island)
        while controls.step(np.abs(flow.voltage_pu) * ~flow.is_unsolved):
            moved = self._solve_at(self.shunt_pu + controls.added_pu, closed, island, injections, flow)
            if (moved.is_unsolved & ~flow.is_unsolved).any():
                break
            flow = moved
        return flow

    def _solve_at(
        self,
        shunt_pu: Complexes,
        closed: Bools,
        island: Ints,
        injections: Injections,
        start: AcSolution | None,
    ) -> AcSolution:
        flow = self._solve_with(False, shunt_pu, closed, island, injections, start)
        if self._has_distant_control and flow.is_unsolved.any():
            # A unit cannot hold a bus that lies behind another held one, and the equations are then singular.
            local = self._solve_with(True, shunt_pu, closed, island, injections, start)
            if local.is_unsolved.sum() < flow.is_unsolved.sum():
                return local
        return flow

    def _solve_with(
        self,
        is_local: bool,
        shunt_pu: Complexes,
        closed: Bools,
        island: Ints,
        injections: Injections,
        start: AcSolution | None,
    ) -> AcSolution:
        duties = duties_of(self.sources, injections, island, is_local)
        equations = equations_of(self.sources, injections, duties, shunt_pu)
        voltage_pu = np.zeros(island.size, complex)
        limited = np.zeros(island.size, np.int64)
        unscheduled_pu = np.zeros(island.size, complex)
        is_unsolved = np.zeros(island.size, bool)
        for number in np.flatnonzero(injections.is_energised).tolist():
            buses = np.flatnonzero(island == number)
            found = self._solve_island(closed, buses, equations, start)
            voltage_pu[buses] = found.voltage
            limited[buses] = found.limited
            unscheduled_pu[buses] = found.unscheduled
            is_unsolved[buses] = not found.is_solved

        count = injections.is_energised.size
        slack_mw = BASE_MVA * sum_by_index(island, unscheduled_pu.real * ~is_unsolved, count)
        past_headroom_mw = slack_mw - BASE_MVA * sum_by_index(island, equations.headroom, count)
        is_short = (past_headroom_mw > POWER_TOLERANCE_MW) & ~duties.is_supported
        outputs = outputs_of(self.sources, injections, duties, equations, voltage_pu, unscheduled_pu)
        output_mw, output_mvar, min_mvar, max_mvar = outputs[:, : len(self._grid.units.ids)]
        from_pu, to_pu, _ = end_powers(self.branches, voltage_pu)
        return AcSolution(
            voltage_pu=voltage_pu,
            limited=limited,
            is_unsolved=is_unsolved,
            slack_mw=slack_mw,
            uncovered_losses_mw=past_headroom_mw * is_short,
            output_mw=output_mw,
            output_mvar=output_mvar,
            min_mvar=min_mvar,
            max_mvar=max_mvar,
            from_mva=BASE_MVA * from_pu * closed,
            to_mva=BASE_MVA * to_pu * closed,
            equations=equations,
        )

    def _solve_island(
        self, closed: Bools, buses: Ints, equations: BusEquations, start: AcSolution | None
    ) -> IslandSolution:
        """Solve from `start` or the source's own voltages, and failing that from DC angles."""
        bus_count = equations.scheduled.size
        # The last entry keeps the -1 of a bus that regulates none.
        position = np.full(bus_count + 1, -1)
        position[buses] = np.arange(buses.size)
        branches = self.branches.within(closed, position)
        if buses.size < bus_count:
            equations = BusEquations._make(values[buses] for values in equations)
            equations = equations._replace(regulated=position[equations.regulated])
        voltage = (start.voltage_pu if start else self.ac.start_pu)[buses]
        if voltage.imag.any() and voltage.all():
            limited = (start.limited if start else self._stored_limited())[buses]
            slack_mw = min(start.slack_mw.sum() + CLEAR_SURPLUS_MW, 0.0) if start else 0.0
            found = solve_island(branches, equations, voltage, limited, slack_mw / BASE_MVA)
            if found.is_solved:
                return found
        voltage = at_dc_angles(branches, (equations.scheduled - equations.current - equations.impedance).real)
        return solve_island(branches, equations, voltage, np.zeros(buses.size, np.int64))

    def _stored_limited(self) -> Ints:
        """Return a first guess of `AcSolution.limited`. In a solved case it saves every pass but one."""
        grid = self._grid
        limited = np.zeros(len(grid.buses.ids), np.int64)
        at_limit = stored_at_limit(grid, self.ac) * grid.live_units
        limited[grid.units.bus[at_limit != 0]] = at_limit[at_limit != 0]
        return limited
