"""Step 3 of an interval: balance every island, and take out what relays trip, until they trip nothing.

Which elements trip is written in `model.relays`, and the flows come from a `FlowSolver`.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cascade.flow_solver import SOLVED, UNSOLVED, FlowCase, FlowCases
from gridrisk_engine.cascade.intervals import (
    NEEDS_FLOWS,
    NEEDS_NOTHING,
    NEEDS_PROTECTION,
    RELAYS,
    CascadeInterval,
    Intervals,
    add_loss,
    note,
)
from gridrisk_engine.cascade.model_record import Model, Models, Protected, load_lost, model_at, network_at
from gridrisk_engine.cascade.state_records import Point, Stress, outage_count, with_outages, with_power
from gridrisk_engine.cascade.tape import BALANCED
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.index_sets import contains, joined
from gridrisk_engine.kernels.records import empty_list
from gridrisk_engine.kernels.shared_cache import recall, remember
from gridrisk_engine.model.balance import balance, limits_without
from gridrisk_engine.model.relays import read_relays

_BALANCING_KEY = -1


@kernel
def protect_round(models: Models, intervals: Intervals, cases: FlowCases, is_paused: Bools) -> bool:
    """Let relays act on the cases that have been solved, and list those that need flows next.

    Once `is_paused[0]` is set, it begins no other interval. It returns whether anything is left to do.
    """
    earlier = cases.items
    cases.items = empty_list(FlowCase)
    # The keys of the points whose protection is under way. An interval with the same point waits for it.
    begun = np.empty(len(intervals.items), np.int64)
    for case in earlier:
        model = model_at(models, case.point)
        begun[len(cases.items)] = intervals.items[case.interval].point.key
        if case.status != SOLVED:
            cases.items.append(case)
            continue
        point = _after_relays(model, intervals, case)
        if point is not case.point:
            cases.items.append(_balanced(model, intervals, case.interval, point))
            cases.items[-1].first_balanced_mw = case.first_balanced_mw

    for position, interval in enumerate(intervals.items):
        if interval.needs != NEEDS_PROTECTION:
            continue
        if is_paused[0]:
            return True
        point = interval.point
        model = model_at(models, point)
        is_known, protected = recall(model.outcomes.protections, point.key)
        if is_known and not intervals.is_taped:
            _take(interval, protected)
        elif not contains(begun[: len(cases.items)], point.key):
            begun[len(cases.items)] = point.key
            cases.items.append(_balanced(model, intervals, position, point))
            interval.needs = NEEDS_FLOWS
    return len(cases.items) > 0


@inner_kernel
def _balanced(model: Model, intervals: Intervals, position: int, point: Point) -> FlowCase:
    """Balance a point of the interval at this position, and return the case that asks for its flows."""
    network = network_at(model, point)
    limits = limits_without(model.limits, point.units_out)
    power_mw = balance(point.power_mw, model.bus, network.islands.island, network.islands.count, limits)
    note(intervals, BALANCED, point, power_mw, 0)
    balanced = with_power(point, power_mw, _BALANCING_KEY)
    nothing = point.units_out[:0]
    return FlowCase(balanced, network, UNSOLVED, nothing, power_mw[:0], nothing, position, power_mw)


@inner_kernel
def _after_relays(model: Model, intervals: Intervals, case: FlowCase) -> Point:
    """Return the point without all that trips. If nothing does, it is the same, and the interval takes it."""
    point = case.point
    tripped, watched, loading = read_relays(
        model.relays, case.branches, case.loading, point.branches_out, point.units_out, point.power_mw
    )
    if tripped.size or case.collapsed.size:
        later = with_outages(point, joined(tripped, case.collapsed, 0), model.rating_mw.size)
        if outage_count(later) > outage_count(point):
            return later

    interval = intervals.items[case.interval]
    start = interval.point
    balancing_mw, balancing_cost = load_lost(model, start.power_mw, case.first_balanced_mw)
    relays_mw, relays_cost = load_lost(model, case.first_balanced_mw, point.power_mw)
    stress = _stress(model, point, watched, loading)
    protected = Protected(point, stress, balancing_mw, relays_mw, balancing_cost + relays_cost)
    if not intervals.is_taped:
        remember(model.outcomes.protections, start.key, protected)
    _take(interval, protected)
    return point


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
    return Stress(gone, stressed, stressed_loading, highest, point.is_switched, point.key)


@inner_kernel
def _take(interval: CascadeInterval, protected: Protected) -> None:
    add_loss(interval, interval.cause, protected.balancing_mw)
    add_loss(interval, RELAYS, protected.relays_mw)
    interval.cost += protected.cost
    interval.went_out = outage_count(protected.point) > interval.outage_count
    if interval.went_out:
        # A plan is void once anything has gone out before it takes over.
        interval.plan_wait = 0
    interval.outage_count = outage_count(protected.point)
    interval.point = protected.point
    interval.stress = protected.stress
    interval.needs = NEEDS_NOTHING
