"""The middle timescale: rates of random outages, and a round of re-dispatch (Yao et al. 2016, III.A)."""

import highspy
import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.cascade.failure_rates import added_rates_per_hour
from gridrisk_engine.cascade.redispatch import target_range
from gridrisk_engine.model.ac_system import AcState, AcSystem
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.opf.redispatch_lp import RedispatchLP

_MINUTES_PER_HOUR = 60
# A voltage this far from the set-point asks as much of a unit as its whole reactive limit: a usual droop.
_DROOP_PU = 0.05
# A machine is rated for its whole capability within this much of its rated voltage.
_RATED_BAND_PU = 0.05
# The operator also watches the branches above this share of the target loading, which a move may push over.
_WATCHED_FROM = 0.8
# An MVA of overload costs this many MW of shedding, so load is shed only where that is effective enough.
_OVERLOAD_PRICE = 10
_LEAST_RAMP_MW = 1e-9


def stress_rates(system: AcSystem[SystemModel], state: AcState) -> Floats:
    """Failure rates per hour by element, in three rows: overheating, excitation and voltage (eq. 4 to 7).

    A unit's onset is never below where it stands in the given state. The paper likewise puts the onset Qᴼ
    above a unit's output before the disturbance, and many units of a healthy grid sit at a reactive limit.
    """
    model = system.model
    settings = model.settings
    rates = np.zeros((3, model.events.element_count))
    overheating, excitation, voltage = rates
    branches = np.arange(model.branch_count)
    overheating[branches] = added_rates_per_hour(model, branches, state.loading / model.accepted_loading)
    if settings.ac.unit_outages:
        units = slice(model.branch_count, model.branch_count + model.unit_count)
        excitation_stress = _past_onset(
            _reactive_duty(system, state), _reactive_duty(system, system.given), settings.ac.excitation_onset
        )
        if settings.protection.excitation_limiters:
            excitation_stress = np.minimum(excitation_stress, _past_limiter(system, state))
        voltage_stress = _past_onset(
            _voltage_drift(system, state), _voltage_drift(system, system.given), settings.ac.voltage_onset
        )
        excitation[units] = excitation_stress * _MINUTES_PER_HOUR / settings.ac.excitation_life_min
        voltage[units] = voltage_stress * _MINUTES_PER_HOUR / settings.ac.voltage_life_min
    return rates


def has_raised_onset(system: AcSystem[SystemModel]) -> Bools:
    """By unit, whether the given state has it past `ac.excitation_onset` or `ac.voltage_onset` already."""
    settings = system.model.settings.ac
    is_excited = np.abs(_reactive_duty(system, system.given)) > settings.excitation_onset
    is_excited &= not system.model.settings.protection.excitation_limiters
    return is_excited | (np.abs(_voltage_drift(system, system.given)) > settings.voltage_onset)


def _reactive_duty(system: AcSystem[SystemModel], state: AcState) -> Floats:
    """By unit, the reactive power asked of it: 1 at its maximum and -1 at its minimum (fig. 9).

    At a limit the output stops rising, so the duty goes on with the voltage that the unit fails to hold.
    """
    ac = system.ac
    flow = state.flow
    grid = system.model.grid
    output_mvar = flow.output_mvar
    limit_mvar = np.abs(np.where(output_mvar > 0, flow.max_mvar, flow.min_mvar))
    has_limit = np.isfinite(ac.voltage_pu) & (limit_mvar != 0) & (flow.min_mvar < flow.max_mvar)
    # A compensator has no field winding that could overheat.
    has_limit[list(grid.units.compensators)] = False
    held_pu = np.abs(flow.voltage_pu[flow.equations.regulated[grid.units.bus]])
    sag_pu = flow.equations.set_point[grid.units.bus] - held_pu
    is_limited = flow.limited[grid.units.bus] != 0
    duty = output_mvar / np.where(has_limit, limit_mvar, 1.0) + np.where(is_limited, sag_pu / _DROOP_PU, 0.0)
    return np.where(has_limit & _is_operating(system, state), duty, 0.0)


def _past_limiter(system: AcSystem[SystemModel], state: AcState) -> Floats:
    """By unit, a ramp from 0 where its voltage leaves the rated band to 1 at twice that deviation.

    A limiter holds a unit at its continuous rating. The unit is overloaded only once its voltage is too low
    for the Mvar that it gives, or too high for those that it absorbs.
    """
    bus = system.model.grid.units.bus
    sag, given_sag = (
        (1 - np.abs(each.flow.voltage_pu[bus])) / (2 * _RATED_BAND_PU) for each in (state, system.given)
    )
    ramp: Floats = _past_onset(sag, given_sag, 0.5) * (sag * state.flow.output_mvar > 0)
    return ramp


def _voltage_drift(system: AcSystem[SystemModel], state: AcState) -> Floats:
    """By unit: 0 at 1 p.u., 1 at the overvoltage trip and -1 at the undervoltage trip (fig. 10)."""
    settings = system.model.settings.ac
    deviation_pu = np.abs(state.flow.voltage_pu[system.model.grid.units.bus]) - 1
    trip_pu = np.where(deviation_pu > 0, settings.unit_trip_above_pu, settings.unit_trip_below_pu)
    return np.where(_is_operating(system, state), deviation_pu / np.abs(trip_pu - 1), 0.0)


def _is_operating(system: AcSystem[SystemModel], state: AcState) -> Bools:
    return state.is_running & ~state.flow.is_unsolved[system.model.grid.units.bus]


def _past_onset(share: Floats, given_share: Floats, onset: float) -> Floats:
    """A ramp from 0 at the onset to 1 at a share of ±1. A given share past the onset shifts it there."""
    start = np.maximum(onset, np.sign(share) * given_share)
    ramp: Floats = np.minimum(np.maximum(np.abs(share) - start, 0) / (1 - onset), 1)
    return ramp


def redispatch_round(
    system: AcSystem[SystemModel], solver: highspy.Highs, state: AcState, rounds_left: int
) -> Floats:
    """The powers, in MW by entry, after one round of re-dispatch.

    The operator plans the cheapest move that units can make in the rounds left, subject to
    ΔS ≤ λ · rating − S for each watched branch (eq. 3), and goes as far towards it as one round allows.
    """
    model = system.model
    power_mw = state.point.power_mw
    ramp_per_round_mw = model.ramp_mw * model.settings.ac.round_min / model.settings.time.interval_min
    low_mw, high_mw = _reachable_range(system, state, rounds_left * ramp_per_round_mw)
    lp = RedispatchLP(solver, model, state.point, low_mw, high_mw, is_for_advice=False)

    target_loading = model.settings.redispatch.target_loading * model.accepted_loading
    watched = np.flatnonzero(state.loading > _WATCHED_FROM * target_loading)
    room_mva = (target_loading - state.loading)[watched] * model.grid.branches.rating_mw[watched]
    overload_price = _OVERLOAD_PRICE * model.settings.costs.shedding_cost
    for sensitivity, most_mva in zip(system.sensitivities(state, watched), room_mva.tolist(), strict=True):
        row = lp.add_row(sensitivity, -np.inf, most_mva)
        lp.add_column(overload_price, 0.0, [row], [-1.0])
    target_mw = lp.solve(np.inf)
    if target_mw is None:
        return power_mw

    move_mw = target_mw - power_mw
    rounds_by_unit = np.abs(move_mw[: model.unit_count]) / np.maximum(ramp_per_round_mw, _LEAST_RAMP_MW)
    reached_mw: Floats = power_mw + move_mw / rounds_by_unit.max(initial=1.0)
    return reached_mw


def _reachable_range(system: AcSystem[SystemModel], state: AcState, ramp_mw: Floats) -> tuple[Floats, Floats]:
    """Each entry's lowest and highest target. A unit's share of the losses takes up some of its headroom."""
    model = system.model
    units = slice(model.unit_count)
    output_mw = state.point.power_mw[units]
    headroom_mw = np.maximum(model.max_mw - state.flow.output_mw, 0) * state.is_running
    low_mw, high_mw = target_range(model, state.point)
    low_mw[units] = np.maximum(low_mw[units], output_mw - ramp_mw)
    high_mw[units] = np.minimum(high_mw[units], output_mw + np.minimum(ramp_mw, headroom_mw))
    return low_mw, high_mw
