"""`cascade.protection` for a batch: balance every island, and open what relays see, until they see nothing.

The flows of eight points are solved together, one in each lane. Only the stressed branches are written out.
"""

import math

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cascade.batched.interval import (
    NEEDS_GENERAL_SIMULATOR,
    NEEDS_NOTHING,
    NEEDS_PROTECTION,
    Interval,
    Intervals,
)
from gridrisk_engine.cascade.batched.model import (
    Model,
    Models,
    Protection,
    load_lost,
    network_at,
    where_energised,
)
from gridrisk_engine.cascade.batched.state import Point, Stress, new_point, with_power
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import contains, joined, selected, with_number
from gridrisk_engine.kernels.lanes import LANES, any_above, set_row, zero_rows
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.kernels.shared_cache import recall, remember
from gridrisk_engine.model.balance import balance, limits_without
from gridrisk_engine.model.system import EPS
from gridrisk_engine.powerflow.solves_in_lanes import backward, flows_on, forward
from gridrisk_engine.powerflow.substitution import compensate
from gridrisk_engine.powerflow.topology import OutagedNetwork

_BALANCING_KEY = -1


@record
class _Balanced:
    """An interval on its way through protection, with the balanced point whose flows are to be solved."""

    interval: Interval
    point: Point
    network: OutagedNetwork
    first_balanced_mw: Floats


@kernel
def protect_all(models: Models, intervals: Intervals, is_paused: Bools) -> bool:
    """Take each interval that needs protection to the point at which relays come to rest.

    Once `is_paused[0]` is set, it begins no other. It returns whether all are done.
    """
    for is_switched in False, True:
        model = models.switched if is_switched else models.unswitched
        waiting = empty_list(_Balanced)
        position = 0
        while len(waiting) or position < len(intervals.items):
            if is_paused[0] and not len(waiting):
                return False
            while len(waiting) < LANES and position < len(intervals.items):
                interval = intervals.items[position]
                position += 1
                if interval.needs == NEEDS_PROTECTION and interval.point.is_switched == is_switched:
                    is_known, protection = recall(model.outcomes.protections, interval.point.key)
                    if is_known:
                        _take_protection(interval, protection)
                    else:
                        _balance(model, interval, interval.point, interval.point.power_mw, waiting)
            solved = waiting
            waiting = empty_list(_Balanced)
            if len(solved):
                branches, loading = _stressed_in_any(model, solved)
                from_bus = model.network.finder.from_bus[branches]
                for lane, balanced in enumerate(solved):
                    own = where_energised(
                        model, balanced.network, balanced.point, loading[:, lane].copy(), from_bus
                    )
                    point = _after_relays(model, balanced, branches, own)
                    if point is not balanced.point:
                        _balance(model, balanced.interval, point, balanced.first_balanced_mw, waiting)
    return True


@inner_kernel
def _balance(
    model: Model, interval: Interval, point: Point, first_balanced_mw: Floats, waiting: list[_Balanced]
) -> None:
    """Balance a point, and let it wait for its flows. `first_balanced_mw` counts only after a trip."""
    network = network_at(model, point)
    if not network.compensation.is_exact:
        interval.needs = NEEDS_GENERAL_SIMULATOR
        return
    limits = limits_without(model.limits, point.units_out)
    power_mw = balance(point.power_mw, model.bus, network.islands.island, network.islands.count, limits)
    if point is interval.point:
        first_balanced_mw = power_mw
    waiting.append(
        _Balanced(interval, with_power(point, power_mw, _BALANCING_KEY), network, first_balanced_mw)
    )


@inner_kernel
def _stressed_in_any(model: Model, points: list[_Balanced]) -> tuple[Ints, Floats]:
    """Return the branches that may be stressed at any of up to eight points, and their signed loadings."""
    factors = model.network.equations.factors
    row_of_bus = factors.row_of_bus
    bus = model.bus
    active = zero_rows(row_of_bus.size + 1)
    for lane, balanced in enumerate(points):
        power_mw = balanced.point.power_mw
        for entry in range(bus.size):
            active[row_of_bus[np.uint64(bus[entry])], lane] += power_mw[entry]
    forward(active, factors.lower)
    _solve_after_outages(model, points, model.base_mw, active)
    reactive = active[:0]
    if model.reactive_mvar.size:
        reactive = zero_rows(len(active))
        _solve_after_outages(model, points, model.reactive_mvar, reactive)
    branches = np.empty(model.base_mw.size, np.int64)
    loading = np.empty((branches.size + 1, LANES))
    count = _find_stressed(model, active, reactive, branches, loading)
    return branches[:count], loading[:count]


@inner_kernel
def _solve_after_outages(model: Model, points: list[_Balanced], intact_flow: Floats, y: Floats) -> None:
    """Turn y into x, for the outages of each lane and for this flow of the intact network besides."""
    for lane, balanced in enumerate(points):
        compensation = balanced.network.compensation
        outages = compensation.outages
        lost = np.empty(outages.size)
        for outage in range(outages.size):
            lost[outage] = intact_flow[outages[outage]]
        compensate(y[:, lane], compensation, lost, False)
    backward(y, model.network.equations.factors.upper)


@leaf_kernel
def _find_stressed(model: Model, active: Floats, reactive: Floats, branches: Ints, loading: Floats) -> int:
    """Fill in the result of `_stressed_in_any`, and return its length. Opened branches may be among them."""
    factors = model.network.equations.factors
    base_mw = model.base_mw
    base_mvar = model.reactive_mvar
    inverse_rating = model.inverse_rating
    trip_loading = model.trip_loading
    onset = model.onset_loading
    count = 0
    for branch in range(base_mw.size):
        active_share = inverse_rating[branch] * (base_mw[branch] + flows_on(factors, active, branch))
        squared = active_share * active_share
        if len(reactive):
            reactive_share = inverse_rating[branch] * (
                base_mvar[branch] + flows_on(factors, reactive, branch)
            )
            squared = squared + reactive_share * reactive_share
        # The margin leaves the exact comparison to `_after_relays`, so that no lane depends on another.
        if any_above(squared, min(onset, trip_loading[branch]) ** 2 - EPS):
            branches[count] = branch
            set_row(loading, count, active_share)
            if len(reactive):
                set_row(loading, count + 1, squared)
                for lane in range(LANES):
                    loading[count, lane] = math.copysign(
                        math.sqrt(loading[count + 1, lane]), loading[count, lane]
                    )
            count += 1
    return count


@inner_kernel
def _after_relays(model: Model, balanced: _Balanced, branches: Ints, loading: Floats) -> Point:
    """Return the point without the branches that trip. If none does, the interval is protected."""
    point = balanced.point
    opened = point.branches_out
    onset = model.onset_loading
    stressed = np.empty(branches.size, np.int64)
    stressed_loading = np.empty(branches.size)
    count = 0
    highest = 0.0
    for position in range(branches.size):
        magnitude = abs(loading[position])
        if magnitude > onset and not contains(opened, branches[position]):
            stressed[count] = branches[position]
            stressed_loading[count] = loading[position]
            count += 1
            highest = max(highest, magnitude)
    tripped = _tripped(opened, branches, loading, model.trip_loading)
    if tripped.size:
        for branch in tripped:
            opened = with_number(opened, branch)
        return new_point(opened, point.units_out, point.power_mw, point.is_switched, point.power_key)

    gone = joined(opened, point.units_out, model.trip_loading.size)
    stress = Stress(
        gone, stressed[:count].copy(), stressed_loading[:count].copy(), highest, point.is_switched, point.key
    )
    start = balanced.interval.point
    balancing_mw, balancing_cost = load_lost(model, start.power_mw, balanced.first_balanced_mw)
    relays_mw, relays_cost = load_lost(model, balanced.first_balanced_mw, point.power_mw)
    protection = Protection(point, stress, balancing_mw, relays_mw, balancing_cost + relays_cost)
    _take_protection(balanced.interval, remember(model.outcomes.protections, start.key, protection))
    return point


@inner_kernel
def _tripped(opened: Ints, branches: Ints, loading: Floats, trip_loading: Floats) -> Ints:
    trips = np.empty(branches.size, np.bool_)
    for position in range(branches.size):
        is_above = abs(loading[position]) > trip_loading[branches[position]] + EPS
        trips[position] = is_above and not contains(opened, branches[position])
    return selected(branches, trips)


@inner_kernel
def _take_protection(interval: Interval, protection: Protection) -> None:
    if interval.has_executed:
        interval.redispatch_mw += protection.balancing_mw
        if protection.point.branches_out.size > interval.point.branches_out.size:
            interval.plan_wait = 0
    else:
        interval.islanding_mw += protection.balancing_mw
    interval.relays_mw += protection.relays_mw
    interval.cost += protection.cost
    interval.point = protection.point
    interval.stress = protection.stress
    interval.needs = NEEDS_NOTHING
