"""`cascade.protection` for a batch: balance every island, and open what relays see, until they see nothing."""

from gridrisk_engine.arrays import Floats, inner_kernel, kernel
from gridrisk_engine.cascade.batched.interval import (
    NEEDS_GENERAL_SIMULATOR,
    NEEDS_NOTHING,
    NEEDS_PROTECTION,
    Interval,
    Intervals,
)
from gridrisk_engine.cascade.batched.model import (
    AnchoredNetwork,
    Model,
    Models,
    Protection,
    load_lost,
    model_at,
    network_at,
)
from gridrisk_engine.cascade.batched.state import Stress, new_point, with_power
from gridrisk_engine.cascade.protection import classify
from gridrisk_engine.index_sets import joined, with_number
from gridrisk_engine.model.anchored_flows import signed_loading
from gridrisk_engine.model.balance import balance, limits_without
from gridrisk_engine.powerflow.topology import flows_in
from gridrisk_engine.shared_cache import recall, remember

_BALANCING_KEY = -1


@kernel
def protect_all(models: Models, intervals: Intervals) -> None:
    """Take each interval that needs protection to the point at which relays come to rest."""
    for interval in intervals.items:
        if interval.needs != NEEDS_PROTECTION:
            continue
        start = interval.point
        model = model_at(models, start)
        is_done, protection = recall(model.outcomes.protections, start.key)
        limits = limits_without(model.limits, start.units_out)
        point = start
        first_balanced_mw = start.power_mw
        while not is_done:
            anchored = network_at(model, point)
            network = anchored.network
            if not network.compensation.is_exact:
                break
            power_mw = balance(
                point.power_mw, model.bus, network.islands.island, network.islands.count, limits
            )
            if point is start:
                first_balanced_mw = power_mw
            point = with_power(point, power_mw, _BALANCING_KEY)
            loading = _signed_loading(model, anchored, flows_in(network, model.bus, power_mw, model.base_mw))
            tripped, stressed, stressed_loading, highest = classify(
                loading, model.onset_loading, model.trip_loading
            )
            if tripped.size:
                branches_out = point.branches_out
                for branch in tripped:
                    branches_out = with_number(branches_out, branch)
                point = new_point(branches_out, point.units_out, power_mw, point.is_switched, point.power_key)
                continue
            gone = joined(point.branches_out, point.units_out, loading.size)
            stress = Stress(gone, stressed, stressed_loading, highest, point.is_switched, point.key)
            balancing_mw, balancing_cost = load_lost(model, start.power_mw, first_balanced_mw)
            relays_mw, relays_cost = load_lost(model, first_balanced_mw, power_mw)
            protection = Protection(point, stress, balancing_mw, relays_mw, balancing_cost + relays_cost)
            remember(model.outcomes.protections, start.key, protection)
            is_done = True
        if is_done:
            _take_protection(interval, protection)
        else:
            interval.needs = NEEDS_GENERAL_SIMULATOR


@inner_kernel
def _signed_loading(model: Model, anchored: AnchoredNetwork, flow_mw: Floats) -> Floats:
    """Return what `SystemModel.signed_loading` does. The array of flows is used up."""
    inverse_rating = model.inverse_rating
    if anchored.reactive_mvar.size:
        return signed_loading(flow_mw, anchored.reactive_mvar, inverse_rating)
    for branch in range(flow_mw.size):
        flow_mw[branch] *= inverse_rating[branch]
    return flow_mw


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
