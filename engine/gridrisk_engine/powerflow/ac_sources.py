"""From the sources of an AC power flow to the equations of their buses, and back to their outputs.

The sources are the grid's units, and then the ends of its DC and boundary lines. Such an end holds its
voltage and takes the slack only in an island where no generator can.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, ComplexTable, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.elements import BASE_MVA, AcData, Grid
from gridrisk_engine.network.regulation import regulated_buses
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.powerflow.ac_equations import BusEquations

PU_PER_MVA = 1 / BASE_MVA
"""A complex division takes many times as long as a product."""
_LEAST_SHARE = 1e-6
_LEAST_REACTIVE_RANGE_PU = 1e-12


class Injections(NamedTuple):
    """What an AC power flow is solved for. The fields are by source, unless they say otherwise."""

    output_mw: Floats
    headroom_mw: Floats
    footroom_mw: Floats
    """The margins up and down, in proportion to which sources share the slack."""
    outside_share: Floats
    """The shares in which a larger system takes a slack that exceeds the margins, or zeros."""
    is_running: Bools
    min_mvar: Floats
    max_mvar: Floats
    """The limits at its scheduled MW, and at 1 p.u."""
    demand_mva: ComplexTable
    """Of shape (3, buses): at 1 p.u., the demand of constant power, current and impedance."""
    is_energised: Bools
    """By island. The others are not solved, and have no voltage."""


class Sources(NamedTuple):
    """What the grid says of each source."""

    bus: Ints
    is_generator: Bools
    is_line_end: Bools
    regulated_bus: Ints
    """It is -1 for one that holds its reactive output."""
    set_point_pu: Floats
    terminal_pu: Floats
    """The voltage of its own bus in the source's state, which it holds if it cannot hold the other."""
    reactive_share: Floats
    output_mvar: Floats
    is_susceptance: Bools

    @classmethod
    def of(cls, grid: Grid, ac: AcData) -> "Sources":
        """Return a grid's sources."""
        unit_count = len(grid.units.ids)
        bus = np.append(grid.units.bus, grid.loads.bus[list(grid.loads.exchanges)])
        is_line_end = np.arange(bus.size) >= unit_count

        def by_source(by_unit: Floats | None, otherwise: float | Floats) -> Floats:
            values = np.full(bus.size, otherwise)
            if by_unit is not None:
                values[:unit_count] = by_unit
            return values

        def marked(units: tuple[int, ...]) -> Bools:
            is_marked = np.zeros(bus.size, bool)
            is_marked[list(units)] = True
            return is_marked

        terminal_pu = np.abs(ac.start_pu[bus])
        set_point_pu = by_source(ac.voltage_pu, terminal_pu)
        regulated_bus = bus.copy()
        regulated_bus[:unit_count] = regulated_buses(grid, ac)
        return cls(
            bus=bus,
            is_generator=~is_line_end & ~marked(grid.units.compensators),
            is_line_end=is_line_end,
            regulated_bus=np.where(np.isfinite(set_point_pu), regulated_bus, -1),
            set_point_pu=set_point_pu,
            terminal_pu=terminal_pu,
            reactive_share=by_source(ac.reactive_share, np.nan),
            output_mvar=by_source(ac.output_mvar, 0.0),
            is_susceptance=marked(ac.susceptance_limited),
        )


class Duties(NamedTuple):
    """What each source does in one power flow."""

    regulated_bus: Ints
    """It is -1 for one that holds no voltage."""
    set_point_pu: Floats
    last_resort: Floats
    is_supported: Bools
    """By island, whether a larger system or a line's end takes the slack that exceeds the margins."""


@kernel
def duties_of(sources: Sources, injections: Injections, island: Ints, is_local: bool) -> Duties:
    """Return the sources' duties in these islands. With `is_local`, none holds a distant bus."""
    island_count = injections.is_energised.size
    has_generator = np.zeros(island_count, np.bool_)
    has_outside = np.zeros(island_count, np.bool_)
    is_held = np.zeros(island.size, np.bool_)
    for source, bus in enumerate(sources.bus):
        if injections.is_running[source]:
            regulates = sources.regulated_bus[source] >= 0 and not sources.is_line_end[source]
            is_held[bus] |= regulates
            has_generator[island[bus]] |= regulates and sources.is_generator[source]
            has_outside[island[bus]] |= injections.outside_share[source] > 0

    regulated_bus = np.full(sources.bus.size, -1)
    set_point_pu = sources.set_point_pu.copy()
    last_resort = np.zeros(sources.bus.size)
    is_supported = has_outside.copy()
    for source, bus in enumerate(sources.bus):
        own = island[bus]
        if not injections.is_running[source]:
            continue
        stands_in = sources.is_line_end[source] and not has_generator[own]
        is_supported[own] |= stands_in
        if has_outside[own]:
            last_resort[source] = injections.outside_share[source]
        elif stands_in:
            last_resort[source] = MAX_MW
        elif not sources.is_line_end[source]:
            last_resort[source] = abs(injections.output_mw[source]) + _LEAST_SHARE
        if sources.is_line_end[source] and (is_held[bus] or not stands_in):
            continue
        held = regulated_bus[source] = sources.regulated_bus[source]
        if held >= 0 and held != bus and (is_local or island[held] != own):
            regulated_bus[source] = bus
            set_point_pu[source] = sources.terminal_pu[source]
    return Duties(regulated_bus, set_point_pu, last_resort, is_supported)


@kernel
def equations_of(sources: Sources, injections: Injections, duties: Duties, shunt: Complexes) -> BusEquations:
    """Return the equations of all buses. `shunt` is each one's admittance to the ground, in p.u.

    Where units disagree on the bus that their own holds, or on its set-point, the last of them decides.
    """
    size = shunt.size
    scheduled = np.empty(size, np.complex128)
    current = np.empty(size, np.complex128)
    impedance = np.empty(size, np.complex128)
    for bus in range(size):
        scheduled[bus] = -injections.demand_mva[0, bus] * PU_PER_MVA
        current[bus] = injections.demand_mva[1, bus] * PU_PER_MVA
        impedance[bus] = injections.demand_mva[2, bus] * PU_PER_MVA + np.conj(shunt[bus])
    regulated = np.full(size, -1)
    real = np.zeros((9, size))
    equations = BusEquations(
        scheduled,
        current,
        impedance,
        real[0],
        real[1],
        real[2],
        regulated,
        real[3],
        real[4],
        real[5],
        real[6],
        real[7],
        real[8],
    )
    wanted = np.zeros(size)
    lacks_share = np.zeros(size, np.bool_)
    for source, bus in enumerate(sources.bus):
        held = duties.regulated_bus[source]
        if injections.is_running[source]:
            equations.headroom[bus] += injections.headroom_mw[source] / BASE_MVA
            equations.footroom[bus] += injections.footroom_mw[source] / BASE_MVA
            equations.last_resort[bus] += duties.last_resort[source]
            fixed_mvar = sources.output_mvar[source] if held < 0 else 0.0
            scheduled[bus] += complex(injections.output_mw[source], fixed_mvar) * PU_PER_MVA
        if held >= 0:
            regulated[bus] = held
            wanted[held] = duties.set_point_pu[source]
            lacks_share[held] |= np.isnan(sources.reactive_share[source])
    for source, bus in enumerate(sources.bus):
        if duties.regulated_bus[source] < 0:
            continue
        least, most = injections.min_mvar[source] / BASE_MVA, injections.max_mvar[source] / BASE_MVA
        share = most - least if lacks_share[regulated[bus]] else sources.reactive_share[source]
        equations.reactive_share[bus] += max(_LEAST_SHARE, share)
        equations.set_point[bus] = wanted[regulated[bus]]
        if sources.is_susceptance[source]:
            equations.min_susceptance[bus] += least
            equations.max_susceptance[bus] += most
        else:
            equations.min_reactive[bus] += least
            equations.max_reactive[bus] += most
    return equations


@kernel
def outputs_of(
    sources: Sources,
    injections: Injections,
    duties: Duties,
    equations: BusEquations,
    voltage: Complexes,
    unscheduled: Complexes,
) -> Floats:
    """Return four rows by source: its MW, its Mvar, and its least and most Mvar at its voltage.

    The sources of one bus stand at the same share of their margins, and of their reactive ranges.
    """
    outputs = np.zeros((4, sources.bus.size))
    for source, bus in enumerate(sources.bus):
        squared = abs(voltage[bus]) ** 2
        factor = squared if sources.is_susceptance[source] else 1.0
        least_mvar = outputs[2, source] = injections.min_mvar[source] * factor
        most_mvar = outputs[3, source] = injections.max_mvar[source] * factor
        if not injections.is_running[source]:
            continue

        slack = unscheduled[bus].real
        margin = equations.headroom[bus] if slack > 0 else equations.footroom[bus]
        own_margin_mw = injections.headroom_mw[source] if slack > 0 else injections.footroom_mw[source]
        taken_mw = own_margin_mw * min(abs(slack) / margin, 1.0) if margin > 0 else 0.0
        if abs(slack) > margin and duties.last_resort[source] > 0:
            beyond_mw = BASE_MVA * (abs(slack) - margin)
            taken_mw += beyond_mw * duties.last_resort[source] / equations.last_resort[bus]
        outputs[0, source] = injections.output_mw[source] + (taken_mw if slack > 0 else -taken_mw)

        outputs[1, source] = sources.output_mvar[source]
        if duties.regulated_bus[source] >= 0:
            least = equations.min_reactive[bus] + equations.min_susceptance[bus] * squared
            most = equations.max_reactive[bus] + equations.max_susceptance[bus] * squared
            share = (unscheduled[bus].imag - least) / max(most - least, _LEAST_REACTIVE_RANGE_PU)
            outputs[1, source] = least_mvar + share * (most_mvar - least_mvar)
    return outputs
