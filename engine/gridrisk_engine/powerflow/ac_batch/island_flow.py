"""One island of one case: putting it into a lane, and taking its answer out."""

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, ComplexTable, Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, leaf_kernel
from gridrisk_engine.kernels.records import record
from gridrisk_engine.network.elements import BASE_MVA
from gridrisk_engine.powerflow.ac import POWER_TOLERANCE_MW
from gridrisk_engine.powerflow.ac_batch.cases import SOLVED, AcCase
from gridrisk_engine.powerflow.ac_batch.network import BatchNetwork
from gridrisk_engine.powerflow.ac_batch.tables import ROOT, SHARED_SLACK, Tables
from gridrisk_engine.powerflow.ac_equations import BusEquations
from gridrisk_engine.powerflow.ac_schedule import demand_at, injections_at
from gridrisk_engine.powerflow.ac_sources import PU_PER_MVA, duties_of, equations_of


@record
class Attempt:
    """An island of a case, and the way in which it is to be solved."""

    case: AcCase
    number: int
    is_local: bool
    """Whether no source holds a distant bus."""
    is_careful: bool
    """Whether limits change only at a solution, as they do in `ac_newton`."""
    answered: int
    """The status of the answer that the case already has for this island, or -1."""


@record
class IslandFlow:
    """An island that is in a lane. Its arrays are by control, unless they say otherwise."""

    attempt: Attempt
    lane: int
    equations: BusEquations
    """Those of the sources alone."""
    is_supported: bool
    """See `Duties`."""
    limited: Ints
    free_count: int
    """How many controls hold a voltage."""
    sharing_voltage: Ints
    """The free controls that hold a distant bus, or hold one together with others."""
    fixed_slack: float
    least_slack: float
    most_slack: float
    """The sum of `SlackSharing.fixed`, and its range."""
    link_mw: Floats
    """By droop link, what it sends now."""
    shunt_steps: Ints


@inner_kernel
def begin(network: BatchNetwork, tables: Tables, lane: int, attempt: Attempt) -> IslandFlow:
    """Put an island into a lane, at the network's start. Its controls have still to be written."""
    case, number = attempt.case, attempt.number
    sources, control_bus = network.sources, network.control_bus
    island = np.empty(control_bus.size, np.int64)
    for control in range(island.size):
        island[control] = case.island[control_bus[control]] != number
    is_inside = np.empty(sources.bus.size, np.bool_)
    for source in range(is_inside.size):
        is_inside[source] = not island[sources.bus[source]]
    # To the sources' rules, this island is the first of two, and its controls are all the buses.
    no_demand = np.zeros((3, island.size), np.complex128)
    both = np.zeros(2, np.bool_)
    injections = injections_at(network.units, case.units_out, case.power_mw, is_inside, no_demand, both)
    duties = duties_of(sources, injections, island, attempt.is_local)
    equations = equations_of(sources, injections, duties, no_demand[0])

    limited = np.zeros(island.size, np.int64)
    has_free = False
    for control in range(island.size):
        if equations.regulated[control] >= 0:
            limited[control] = network.start_limited[control]
            has_free |= limited[control] == 0
    if not has_free:
        limited = np.zeros(island.size, np.int64)
    link_mw = np.empty(network.links.outage.size)
    for link in range(link_mw.size):
        link_mw[link] = -case.power_mw[network.links.entries[link, 0]]
    _write_buses(
        network,
        tables,
        lane,
        case.island,
        number,
        demand_at(network.loads, case.power_mw),
        equations.scheduled,
    )
    _switch_branches(network, tables, lane, case.branches_out, False)
    is_largest = 2 * tables.subnetwork.buses.size > network.largest.buses.size
    tables.totals[SHARED_SLACK, lane] = network.start_slack * is_largest
    return IslandFlow(
        attempt=attempt,
        lane=lane,
        equations=equations,
        is_supported=duties.is_supported[0],
        limited=limited,
        free_count=0,
        sharing_voltage=limited[:0],
        fixed_slack=0.0,
        least_slack=0.0,
        most_slack=0.0,
        link_mw=link_mw,
        shunt_steps=network.shunts.given_step.copy(),
    )


@leaf_kernel
def _write_buses(
    network: BatchNetwork,
    tables: Tables,
    lane: int,
    island: Ints,
    number: int,
    demand_mva: ComplexTable,
    scheduled: Complexes,
) -> None:
    subnetwork = tables.subnetwork
    buses, control, drawn, start_pu = subnetwork.buses, subnetwork.control, subnetwork.own, network.start_pu
    voltage, own, demand, current = tables.voltage, tables.own, tables.demand, tables.current
    at = np.uint64(lane)
    root = 0
    for here in range(buses.size):
        bus = np.uint64(buses[here])
        real, imag = np.uint64(2 * here), np.uint64(2 * here + 1)
        is_inside = island[bus] == number
        root = here if is_inside else root
        voltage[real, at], voltage[imag, at] = is_inside * start_pu[bus].real, is_inside * start_pu[bus].imag
        per_mva = PU_PER_MVA * is_inside
        constant = demand_mva[0, bus] * per_mva
        if control[here] >= 0:
            constant -= scheduled[control[here]]
        demand[real, at], demand[imag, at] = constant.real, constant.imag
        impedance = drawn[here]
        if len(current):
            current[real, at] = demand_mva[1, bus].real * per_mva
            current[imag, at] = demand_mva[1, bus].imag * per_mva
            impedance += demand_mva[2, bus] * per_mva
        own[real, at], own[imag, at] = impedance.real, impedance.imag
    tables.totals[ROOT, lane] = root


@leaf_kernel
def _switch_branches(
    network: BatchNetwork, tables: Tables, lane: int, branches: Ints, is_closing: bool
) -> None:
    graph, subnetwork = network.graph, tables.subnetwork
    for branch in branches:
        for end in range(branch, graph.own.size, graph.own.size // 2):
            slot = subnetwork.slot_of_term[end]
            if slot >= 0:
                tables.terms[2 * slot, lane] = graph.mutual[end].real * is_closing
                tables.terms[2 * slot + 1, lane] = graph.mutual[end].imag * is_closing
                here = subnetwork.position[graph.near_bus[end]]
                tables.own[2 * here, lane] += graph.own[end].real * (2 * is_closing - 1)
                tables.own[2 * here + 1, lane] -= graph.own[end].imag * (2 * is_closing - 1)


@leaf_kernel
def leave_lane(network: BatchNetwork, tables: Tables, flow: IslandFlow) -> None:
    """Close the island's branches again, for the next that takes its lane."""
    _switch_branches(network, tables, flow.lane, flow.attempt.case.branches_out, True)


@leaf_kernel
def voltage_at(tables: Tables, lane: int, bus: int) -> complex:
    """Return the voltage of a bus of the subnetwork."""
    here = tables.subnetwork.position[bus]
    return complex(tables.voltage[2 * here, lane], tables.voltage[2 * here + 1, lane])


@inner_kernel
def write_answer(tables: Tables, flow: IslandFlow, status: int) -> None:
    """Give the case the lane's voltages and slack."""
    case, number = flow.attempt.case, flow.attempt.number
    _read_voltages(tables, flow.lane, case.island, number, case.voltage_pu, case.is_unsolved, status)
    slack_mw = (
        BASE_MVA * (flow.fixed_slack + tables.totals[SHARED_SLACK, flow.lane]) if status == SOLVED else 0.0
    )
    past_headroom_mw = slack_mw
    for headroom in flow.equations.headroom:
        past_headroom_mw -= BASE_MVA * headroom
    is_short = past_headroom_mw > POWER_TOLERANCE_MW and not flow.is_supported
    case.slack_mw[number] = slack_mw
    case.uncovered_losses_mw[number] = past_headroom_mw if is_short else 0.0
    flow.attempt.answered = status


@leaf_kernel
def _read_voltages(
    tables: Tables,
    lane: int,
    island: Ints,
    number: int,
    voltage_pu: Complexes,
    is_unsolved: Bools,
    status: int,
) -> None:
    buses, voltage, at = tables.subnetwork.buses, tables.voltage, np.uint64(lane)
    for here in range(buses.size):
        bus = np.uint64(buses[here])
        if island[bus] == number:
            voltage_pu[bus] = complex(voltage[np.uint64(2 * here), at], voltage[np.uint64(2 * here + 1), at])
            is_unsolved[bus] = status != SOLVED
