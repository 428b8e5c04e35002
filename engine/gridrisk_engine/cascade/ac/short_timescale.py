"""The short timescale: protection, load shedding, splitting and balancing (Yao et al. 2016, II.B)."""

from collections.abc import Callable

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, sum_by_index
from gridrisk_engine.cascade.event_log import CascadeEvent, EventLog, ends_with
from gridrisk_engine.model.ac_system import AcState, AcSystem
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.powerflow.ac import AcSolution

ShortTerm = Callable[[AcSystem[SystemModel], OperatingPoint, AcSolution | None, float, EventLog], AcState]
"""The signature of `simulate_short_term`, for a simulator that takes its place."""

_MOST_CUTS_FOR_LOSSES = 20
# A cut goes a little past the shortfall, so that it ends in few steps.
_CUT_MARGIN = 1.001
_LEAST_LOGGED_MW = EPS / 100


def simulate_short_term(
    system: AcSystem[SystemModel],
    point: OperatingPoint,
    start: AcSolution | None,
    at_min: float,
    event_log: EventLog,
) -> AcState:
    """The steady state that a disturbed point reaches within seconds (fig. 2).

    `start` is the solution before the disturbance. Every trip and loss is added to `event_log`, at `at_min`.
    """
    model = system.model
    shedding_rounds = 0
    cuts_for_losses = 0

    def with_powers(power_mw: Floats, cause: str) -> OperatingPoint:
        return change_powers(model, point, power_mw, cause, at_min, event_log)

    while True:
        topology = model.network.without(point.branches_out)
        point = with_powers(model.balanced(point.power_mw, topology, point.units_out), "balancing")
        state = system.solve(point, start)
        flow = state.flow
        is_solved = not flow.is_unsolved.any()
        lacks_power = flow.uncovered_losses_mw[topology.island] > 0
        trips: EventLog = []
        if is_solved and not lacks_power.any():
            start = flow
            shedding_rounds = 0
            trips = _protection_trips(system, state, at_min)
            if not trips:
                return state
        elif is_solved and cuts_for_losses < _MOST_CUTS_FOR_LOSSES:
            start = flow
            cuts_for_losses += 1
            point = with_powers(_cut_for_losses(model, point, flow.uncovered_losses_mw), "balancing")
        elif not is_solved and shedding_rounds < model.settings.ac.shedding_rounds:
            shedding_rounds += 1
            point = with_powers(_shed_at_low_voltage(model, point, flow), "undervoltage shedding")
        elif weak_links := np.flatnonzero(_is_weak_link(system, flow) & topology.closed).tolist():
            shedding_rounds = 0
            trips = [CascadeEvent(at_min, "splitting", branch) for branch in weak_links]
        else:
            collapses = flow.is_unsolved | lacks_power
            remaining_mw = np.where(collapses[model.bus], 0.0, point.power_mw)
            point = with_powers(model.with_links_coupled(point.power_mw, remaining_mw), "collapse")
            lost_units = np.flatnonzero(collapses[model.grid.units.bus] & state.is_running).tolist()
            trips = [CascadeEvent(at_min, "collapse", model.branch_count + unit) for unit in lost_units]
        event_log += trips
        point = point.with_outages([trip.event for trip in trips], model.branch_count)


def change_powers(
    model: SystemModel,
    point: OperatingPoint,
    power_mw: Floats,
    cause: str,
    at_min: float,
    event_log: EventLog,
) -> OperatingPoint:
    """The point with new powers. Any load that it loses is logged, so every change passes through here.

    Successive losses of the same time and cause make one entry.
    """
    if power_mw is point.power_mw:
        return point
    lost_mw = model.demand_mw(point.power_mw) - model.demand_mw(power_mw)
    if lost_mw > _LEAST_LOGGED_MW:
        if ends_with(event_log, cause, at_min):
            lost_mw += event_log.pop().loss_mw
        event_log.append(CascadeEvent(at_min, cause, loss_mw=lost_mw))
    return point._replace(power_mw=power_mw)


def _protection_trips(system: AcSystem[SystemModel], state: AcState, at_min: float) -> EventLog:
    """What the relays trip, and the units outside their voltage band."""
    model = system.model
    settings = model.settings.ac
    trips = EventLog()
    for element in model.tripped(state.point, state.loading):
        loading = float(state.loading[element]) if element < model.branch_count else None
        trips.append(CascadeEvent(at_min, "relay", element, loading=loading))
    terminal_pu = np.abs(state.flow.voltage_pu[model.grid.units.bus])
    is_outside = (terminal_pu < settings.unit_trip_below_pu) | (terminal_pu > settings.unit_trip_above_pu)
    for unit in np.flatnonzero(is_outside & state.is_running).tolist():
        trips.append(CascadeEvent(at_min, "voltage protection", model.branch_count + unit))
    return trips


def _cut_for_losses(model: SystemModel, point: OperatingPoint, uncovered_mw: Floats) -> Floats:
    """The powers with each island's loads cut alike, by the losses that its units have no room for."""
    loads = slice(model.first_load, None)
    island = model.network.without(point.branches_out).island[model.bus[loads]]
    power_mw = point.power_mw.copy()
    demand_mw = np.maximum(sum_by_index(island, -power_mw[loads], uncovered_mw.size), EPS)
    power_mw[loads] *= np.maximum(1 - uncovered_mw * _CUT_MARGIN / demand_mw, 0)[island]
    return power_mw


def _shed_at_low_voltage(model: SystemModel, point: OperatingPoint, flow: AcSolution) -> Floats:
    """The powers after one round of shedding in the islands without a solution.

    It takes the loads whose voltage has sunk or, if the island has none left, all its loads.
    """
    settings = model.settings.ac
    loads = slice(model.first_load, None)
    bus = model.bus[loads]
    island = model.network.without(point.branches_out).island[bus]
    power_mw = point.power_mw.copy()
    is_low = (np.abs(flow.voltage_pu[bus]) < settings.shedding_below_pu) & (power_mw[loads] < -EPS)
    island_has_low = np.isin(island, island[is_low])
    is_shed = flow.is_unsolved[bus] & (is_low | ~island_has_low)
    power_mw[loads] *= np.where(is_shed, 1 - settings.shedding_fraction, 1.0)
    return power_mw


def _is_weak_link(system: AcSystem[SystemModel], flow: AcSolution) -> Bools:
    """By branch: in an island without a solution, with a large difference of angle or voltage across it."""
    branches = system.model.grid.branches
    settings = system.model.settings.ac
    from_pu = flow.voltage_pu[branches.from_bus] / (system.ac.tap * np.exp(1j * branches.shift_rad))
    to_pu = flow.voltage_pu[branches.to_bus]
    angle_degrees = np.abs(np.angle(from_pu * to_pu.conj(), deg=True))
    drop_pu = np.abs(np.abs(from_pu) - np.abs(to_pu))
    is_weak: Bools = (angle_degrees > settings.split_angle_degrees) | (drop_pu > settings.split_voltage_pu)
    return is_weak & flow.is_unsolved[branches.from_bus]
