"""The short timescale: protection, load shedding, splitting and balancing (Yao et al. 2016, II.B)."""

from collections.abc import Callable

import numpy as np

from gridrisk_engine.arrays import Floats, sum_by_index
from gridrisk_engine.cascade.event_log import CascadeEvent, EventLog, ends_with
from gridrisk_engine.model.ac_system import AcState, AcSystem
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.model.voltage_collapse import SHEDDING, collapsed, units_outside_band, without_solution
from gridrisk_engine.powerflow.ac import AcSolution

ShortTerm = Callable[[AcSystem[SystemModel], OperatingPoint, AcSolution | None, float, EventLog], AcState]
"""The signature of `simulate_short_term`, for a simulator that takes its place."""

_MOST_CUTS_FOR_LOSSES = 20
# A cut goes a little past the shortfall, so that it ends in few steps.
_CUT_MARGIN = 1.001
_LEAST_LOGGED_MW = EPS / 100
# By what `without_solution` says happens.
_CAUSES = "undervoltage shedding", "splitting", "collapse"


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
    rules = model.voltage_protection
    shedding_rounds = 0
    cuts_for_losses = 0

    def with_powers(power_mw: Floats, cause: str) -> OperatingPoint:
        return change_powers(model, point, power_mw, cause, at_min, event_log)

    while True:
        topology = model.network.without(point.branches_out)
        point = with_powers(model.once_balanced(point).power_mw, "balancing")
        state = system.solve(point, start)
        flow = state.flow
        is_solved = not flow.is_unsolved.any()
        if acting := _acting_schemes(model, state):
            after = model.after_schemes(point, acting)
            with_powers(after.power_mw, "relay")
            gone = set(after.elements_out(model.branch_count)) - set(point.elements_out(model.branch_count))
            event_log += [CascadeEvent(at_min, "relay", element) for element in sorted(gone)]
            point = after
            continue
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
        elif is_solved:
            _, units_out, power_mw, _, _ = point.arrays()
            remaining_mw, lost = collapsed(rules, power_mw, units_out, lacks_power)
            point = with_powers(remaining_mw, "collapse")
            trips = [CascadeEvent(at_min, "collapse", model.branch_count + unit) for unit in lost.tolist()]
        else:
            kind, power_mw, elements = without_solution(
                rules, point.arrays(), topology.island, flow.voltage_pu, flow.is_unsolved, shedding_rounds
            )
            shedding_rounds = shedding_rounds + 1 if kind == SHEDDING else 0
            point = with_powers(power_mw, _CAUSES[kind])
            trips = [CascadeEvent(at_min, _CAUSES[kind], element) for element in elements.tolist()]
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


def _acting_schemes(model: SystemModel, state: AcState) -> list[int]:
    is_unsolved = state.flow.is_unsolved[model.grid.branches.from_bus]
    loading = np.where(is_unsolved, 0.0, state.loading / model.accepted_loading)
    flow_mw = model.scheme_sums.of(np.where(is_unsolved, np.nan, state.flow.from_mva.real))
    return model.acting_schemes(state.point, loading, flow_mw, has_solution=not is_unsolved.any())


def _protection_trips(system: AcSystem[SystemModel], state: AcState, at_min: float) -> EventLog:
    """What the relays trip, and the units outside their voltage band."""
    model = system.model
    trips = EventLog()
    for element in model.tripped(state.point, state.loading / model.accepted_loading):
        loading = float(state.loading[element]) if element < model.branch_count else None
        trips.append(CascadeEvent(at_min, "relay", element, loading=loading))
    units_out = state.point.arrays()[1]
    for unit in units_outside_band(model.voltage_protection, state.flow.voltage_pu, units_out).tolist():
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
