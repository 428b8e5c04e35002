"""Step 3 of an interval: balance every island, and take out what relays trip, until they trip nothing.

Which elements trip is written in `model.relays`, what protection schemes do in `model.schemes`, and what a
failing voltage does in `model.voltage_collapse`. The flows come from a `FlowSolver`.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cascade.flow_solver import SOLVED, FlowCase, FlowCases, new_case
from gridrisk_engine.cascade.intervals import (
    NEEDS_FLOWS,
    NEEDS_PROTECTION,
    RELAYS,
    VOLTAGE,
    CascadeInterval,
    Intervals,
    Protecting,
    add_loss,
    needs_of,
    note,
)
from gridrisk_engine.cascade.model_record import Model, Models, Protected, load_lost, model_at, network_at
from gridrisk_engine.cascade.state_records import (
    Point,
    Stress,
    arrays_of,
    outage_count,
    with_outages,
    with_power,
    with_scheme_acted,
)
from gridrisk_engine.cascade.tape import BALANCED, SCHEME_ACTED, VOLTAGE_FAILED
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.index_sets import contains, joined
from gridrisk_engine.kernels.records import empty_list
from gridrisk_engine.kernels.shared_cache import recall, remember
from gridrisk_engine.model.balance import balance, limits_without
from gridrisk_engine.model.relays import read_relays
from gridrisk_engine.model.schemes import (
    acting_schemes,
    after_cuts,
    limits_after_schemes,
    started_schemes,
    trips_of,
)
from gridrisk_engine.model.voltage_collapse import (
    NOWHERE,
    SHEDDING,
    units_outside_band,
    weakest_bus,
    without_solution,
)

_BALANCING_KEY = -1
_VOLTAGE_KEY = -2
_FIRST_SCHEME_KEY = -10
_ROUNDING_MW = 1e-9


@kernel
def protect_round(models: Models, intervals: Intervals, cases: FlowCases, is_paused: Bools) -> int:
    """Let relays act on the cases that have been solved, and list those that need flows next.

    Once `is_paused[0]` is set, it begins no other interval.
    """
    earlier = cases.items
    cases.items = empty_list(FlowCase)
    for case in earlier:
        if case.status != SOLVED or case.is_for_redispatch:
            cases.items.append(case)
            continue
        model = model_at(models, case.point)
        protecting = case.interval.protecting
        tripped, watched, loading = _read_relays(model, case)
        point = _after_schemes(model, intervals, case, tripped.size > 0)
        if point is not case.point:
            cases.items.append(_balanced(model, intervals, case.interval, point))
            continue
        point, failed_bus = _after_voltage_protection(model, case, protecting)
        if tripped.size:
            point = with_outages(point, tripped, model.rating_mw.size)
        if point is case.point:
            _come_to_rest(model, intervals, case, _stress(model, point, watched, loading))
            continue
        if failed_bus != NOWHERE:
            note(intervals, VOLTAGE_FAILED, case.point, point.power_mw, failed_bus)
        cases.items.append(_balanced(model, intervals, case.interval, point))
        if failed_bus != NOWHERE:
            protecting.voltage_mw += load_lost(model, case.point.power_mw, cases.items[-1].point.power_mw)[0]
            protecting.weakest_bus = (
                failed_bus if protecting.weakest_bus == NOWHERE else protecting.weakest_bus
            )

    # The keys of the points whose protection is under way. An interval with the same point waits for it.
    begun = np.empty(len(intervals.items), np.int64)
    begun_count = 0
    for case in cases.items:
        if not case.is_for_redispatch:
            begun[begun_count] = case.interval.point.key
            begun_count += 1
    for interval in intervals.items:
        if interval.needs != NEEDS_PROTECTION or is_paused[0]:
            continue
        point = interval.point
        model = model_at(models, point)
        is_known, protected = recall(model.outcomes.protections, point.key)
        if is_known and not intervals.is_taped:
            _take(interval, protected)
        elif is_known and intervals.recalls_flows and _is_only_balanced(point, protected):
            note(intervals, BALANCED, point, protected.point.power_mw, 0)
            _take(interval, protected)
        elif not contains(begun[:begun_count], point.key):
            begun[begun_count] = point.key
            begun_count += 1
            cases.items.append(_balanced(model, intervals, interval, point))
            interval.protecting = Protecting(cases.items[-1].point.power_mw, 0.0, NOWHERE, 0)
            interval.needs = NEEDS_FLOWS
    return needs_of(intervals)


@inner_kernel
def _is_only_balanced(point: Point, protected: Protected) -> bool:
    return protected.weakest_bus == NOWHERE and outage_count(protected.point) == outage_count(point)


@inner_kernel
def _balanced(model: Model, intervals: Intervals, interval: CascadeInterval, point: Point) -> FlowCase:
    """Balance a point of an interval, and return the case that asks for its flows."""
    network = network_at(model, point)
    limits = limits_without(model.limits, point.units_out)
    limits = limits_after_schemes(model.schemes, point.schemes_acted, limits)
    power_mw = balance(point.power_mw, model.bus, network.islands.island, network.islands.count, limits)
    note(intervals, BALANCED, point, power_mw, 0)
    return new_case(with_power(point, power_mw, _BALANCING_KEY), network, interval, False)


@inner_kernel
def _read_relays(model: Model, case: FlowCase) -> tuple[Ints, Ints, Floats]:
    """Return what `read_relays` does. Relays wait while any island has no solution."""
    point = case.point
    count = 0 if case.is_unsolved.size else case.branches.size
    branches, loading = case.branches[:count], case.loading[:count]
    return read_relays(model.relays, branches, loading, point.branches_out, point.units_out, point.power_mw)


@inner_kernel
def _after_schemes(model: Model, intervals: Intervals, case: FlowCase, has_trips: bool) -> Point:
    """Return the point once the protection schemes have acted that do so before anything else happens."""
    point = case.point
    schemes = model.schemes
    if not schemes.delay_s.size:
        return point
    started = started_schemes(schemes, arrays_of(point), case.branches, case.loading, case.scheme_flow_mw)
    for scheme in acting_schemes(schemes, started, has_trips or case.is_unsolved.size > 0):
        power_mw = after_cuts(schemes, scheme, point.power_mw)
        note(intervals, SCHEME_ACTED, point, power_mw, scheme)
        point = with_power(point, power_mw, _FIRST_SCHEME_KEY - scheme)
        point = with_outages(point, trips_of(schemes, scheme), model.rating_mw.size)
        point = with_scheme_acted(point, scheme)
    return point


@inner_kernel
def _after_voltage_protection(model: Model, case: FlowCase, protecting: Protecting) -> tuple[Point, int]:
    """Return the point once the voltage has shed or tripped what it does in one round, and where that is."""
    point = case.point
    rules = model.voltage_protection
    branch_count = model.rating_mw.size
    if not case.voltage_pu.size:
        return point, NOWHERE
    if not case.is_unsolved.size:
        protecting.shedding_rounds = 0
        units = units_outside_band(rules, case.voltage_pu, point.units_out)
        if not units.size:
            return point, NOWHERE
        return with_outages(point, joined(units[:0], units, branch_count), branch_count), rules.bus[units[0]]

    kind, power_mw, elements = without_solution(
        rules,
        arrays_of(point),
        case.network.islands.island,
        case.voltage_pu,
        case.is_unsolved,
        protecting.shedding_rounds,
    )
    protecting.shedding_rounds = protecting.shedding_rounds + 1 if kind == SHEDDING else 0
    point = with_outages(with_power(point, power_mw, _VOLTAGE_KEY - kind), elements, branch_count)
    return point, weakest_bus(case.voltage_pu, case.is_unsolved)


@inner_kernel
def _come_to_rest(model: Model, intervals: Intervals, case: FlowCase, stress: Stress) -> None:
    """Give an interval the point of a case at which nothing trips, and all that was lost on the way."""
    interval = case.interval
    start = interval.point
    protecting = interval.protecting
    balancing_mw, balancing_cost = load_lost(model, start.power_mw, protecting.first_balanced_mw)
    later_mw, later_cost = load_lost(model, protecting.first_balanced_mw, case.point.power_mw)
    relays_mw = later_mw - protecting.voltage_mw
    protected = Protected(
        point=case.point,
        stress=stress,
        balancing_mw=balancing_mw,
        relays_mw=0.0 if protecting.voltage_mw and relays_mw < _ROUNDING_MW else relays_mw,
        voltage_mw=protecting.voltage_mw,
        weakest_bus=protecting.weakest_bus,
        cost=balancing_cost + later_cost,
    )
    if not intervals.is_taped:
        remember(model.outcomes.protections, start.key, protected)
    _take(interval, protected)


@inner_kernel
def _stress(model: Model, point: Point, watched: Ints, loading: Floats) -> Stress:
    onset = model.relays.onset_loading
    count = 0
    for each in loading:
        count += abs(each) > onset
    stressed = np.empty(count, np.int64)
    stressed_loading = np.empty(count)
    count = 0
    highest = 0.0
    for position in range(watched.size):
        if abs(loading[position]) > onset:
            stressed[count] = watched[position]
            stressed_loading[count] = loading[position]
            count += 1
            highest = max(highest, abs(loading[position]))
    gone = joined(point.branches_out, point.units_out, model.rating_mw.size)
    return Stress(gone, stressed, stressed_loading, highest, point.is_switched, 0, point.key)


@inner_kernel
def _take(interval: CascadeInterval, protected: Protected) -> None:
    add_loss(interval, interval.cause, protected.balancing_mw)
    add_loss(interval, RELAYS, protected.relays_mw)
    add_loss(interval, VOLTAGE, protected.voltage_mw)
    if interval.weakest_bus == NOWHERE:
        interval.weakest_bus = protected.weakest_bus
    interval.cost += protected.cost
    interval.went_out = outage_count(protected.point) > interval.outage_count
    if interval.went_out:
        # A plan is void once anything has gone out before it takes over.
        interval.plan_wait = 0
    interval.outage_count = outage_count(protected.point)
    interval.point = protected.point
    interval.stress = protected.stress
    interval.needs = interval.after_protection
