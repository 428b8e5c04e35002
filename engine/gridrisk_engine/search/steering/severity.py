"""The severity of outages in MW, from the flows after them, and its screening in any state of a small grid.

A branch's *flow at risk* is |flow| · (its chance of failing + a factor · its overload). The overload severity
of an outage is by how much it raises the flows at risk.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.failure_rates import chance_of_failing
from gridrisk_engine.cascade.model_record import Model, limits_mw_in, network_at
from gridrisk_engine.cascade.state_records import Point
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import contains
from gridrisk_engine.kernels.lanes import LANES, any_above, row, set_row
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.balance import limits_without
from gridrisk_engine.model.event_tables import summed_over_members
from gridrisk_engine.model.timed_limits import LeastRates
from gridrisk_engine.powerflow.solves_in_lanes import flow_on, flows_on, transfers
from gridrisk_engine.powerflow.topology import OutagedNetwork, flows_in
from gridrisk_engine.search.steering.islanding import islanding_of

# An overload is taken to last this long.
_EXPOSURE_H = 1.0
# These factors stand for consequences that are not simulated. They were tuned on RTS-96.
_BRANCH_OUTAGE_FACTOR = 0.002  # Of the flow of any branch that fails.
_REDISPATCH_FACTOR = 0.05  # Of a failed unit's output, and of a flow times its overload after an outage.
_RELAY_TRIP_FACTOR = 4.0  # Of a flow that trips its relay.
# Below this determinant an outage all but splits the grid, and its LODFs are not to be trusted.
_LEAST_DETERMINANT = 1e-9


@record
class LoadedNetwork:
    """A network with its flows, and what it takes for a branch to fail."""

    network: OutagedNetwork
    flow_mw: Floats
    limit_mw: Floats
    trip_loading: Floats
    rate_at_limit_per_hour: Floats
    least_rates: LeastRates
    onset_loading: float


@kernel
def size_terms(flow_mw: Floats, output_mw: Floats) -> Floats:
    """Return for each element a small share of the power that it carries, and 0 for no outage."""
    by_element = np.zeros(flow_mw.size + output_mw.size + 1)
    for branch in range(flow_mw.size):
        by_element[branch] = _BRANCH_OUTAGE_FACTOR * abs(flow_mw[branch])
    for unit in range(output_mw.size):
        by_element[flow_mw.size + unit] = _REDISPATCH_FACTOR * abs(output_mw[unit])
    return by_element


@kernel
def overload_severity(loaded: LoadedNetwork, branches: Ints, partners: Ints) -> Floats:
    """Return the overload severity of losing each branch, with its partner unless `partners` is empty.

    No loss may split an island. It is the same as a transfer across the lost branches: see `substitution`.
    """
    factors = loaded.network.equations.factors
    compensation = loaded.network.compensation
    severity_mw = np.zeros(branches.size)
    scratch = np.empty((2, LANES))
    for first in range(0, branches.size, LANES):
        ones = branches[first : first + LANES]
        others = partners[first : first + LANES]
        x = transfers(factors, compensation, ones)
        of_others = transfers(factors, compensation, others) if others.size else x
        _scale_to_losses(loaded, x, of_others, ones, others, scratch)
        _add_flows_at_risk(loaded, x, ones, others, scratch, severity_mw[first : first + LANES])
    return severity_mw


@leaf_kernel
def _scale_to_losses(
    loaded: LoadedNetwork, x: Floats, of_others: Floats, ones: Ints, others: Ints, sent_mw: Floats
) -> None:
    """Turn x from transfers of 1 MW into those that stand for the losses: t = (I − PTDF)⁻¹ · f."""
    factors = loaded.network.equations.factors
    for lane in range(LANES):
        sent_mw[0, lane] = sent_mw[1, lane] = 0.0
    for lane in range(ones.size):
        one_mw = loaded.flow_mw[ones[lane]]
        one_on_one = flow_on(factors, x, ones[lane], lane)
        other_mw = one_on_other = other_on_one = other_on_other = 0.0
        if others.size:
            other_mw = loaded.flow_mw[others[lane]]
            one_on_other = flow_on(factors, x, others[lane], lane)
            other_on_one = flow_on(factors, of_others, ones[lane], lane)
            other_on_other = flow_on(factors, of_others, others[lane], lane)
        determinant = (1 - one_on_one) * (1 - other_on_other) - other_on_one * one_on_other
        if abs(determinant) > _LEAST_DETERMINANT:
            sent_mw[0, lane] = ((1 - other_on_other) * one_mw + other_on_one * other_mw) / determinant
            sent_mw[1, lane] = ((1 - one_on_one) * other_mw + one_on_other * one_mw) / determinant
    across_one = row(sent_mw, 0)
    across_other = row(sent_mw, 1)
    for slot in range(len(x)):
        set_row(x, slot, across_one * row(x, slot) + across_other * row(of_others, slot))


@leaf_kernel
def _add_flows_at_risk(
    loaded: LoadedNetwork, x: Floats, ones: Ints, others: Ints, scratch: Floats, severity_mw: Floats
) -> None:
    factors = loaded.network.equations.factors
    flow_mw = loaded.flow_mw
    limit_mw = loaded.limit_mw
    onset = loaded.onset_loading
    for branch in range(flow_mw.size):
        after_mw = flow_mw[branch] + flows_on(factors, x, branch)
        # Nearly every branch is below the onset in every lane, and has nothing at risk.
        if not any_above(after_mw * after_mw, (onset * limit_mw[branch]) ** 2):
            continue
        if contains(loaded.network.opened, branch):
            continue
        before_mw = _flow_at_risk(loaded, branch, flow_mw[branch])
        set_row(scratch, 0, after_mw)
        for lane in range(ones.size):
            is_lost = branch == ones[lane] or (others.size > 0 and branch == others[lane])
            if not is_lost and abs(scratch[0, lane]) > abs(flow_mw[branch]):
                severity_mw[lane] += _flow_at_risk(loaded, branch, scratch[0, lane]) - before_mw


@leaf_kernel
def _flow_at_risk(loaded: LoadedNetwork, branch: int, flow_mw: float) -> float:
    loading = abs(flow_mw) / loaded.limit_mw[branch]
    chance = _RELAY_TRIP_FACTOR
    if loading <= loaded.trip_loading[branch]:
        chance = chance_of_failing(
            branch,
            loading,
            loaded.onset_loading,
            loaded.rate_at_limit_per_hour,
            loaded.least_rates,
            _EXPOSURE_H,
        )
    return float(abs(flow_mw) * (chance + _REDISPATCH_FACTOR * min(max(loading - 1, 0.0), 1.0)))


@inner_kernel
def severity_at(
    model: Model, point: Point, rate_at_limit_per_hour: Floats, least_rates: LeastRates
) -> Floats:
    """Return the severity of every event at a point, but for what a pair overloads beyond its two branches.

    A network that needs a factorisation of its own is rare, and is screened for islanding alone.
    """
    network = network_at(model, point)
    limits = limits_without(model.limits, point.units_out)
    splits, severity_mw = islanding_of(
        model.network, network, model.events, model.bus, point.power_mw, limits
    )
    if not network.compensation.is_exact:
        return severity_mw
    flow_mw = flows_in(network, model.bus, point.power_mw, model.base_mw)
    is_live = model.network.finder.closed
    opened = network.opened
    meshed = np.empty(flow_mw.size, np.int64)
    count = 0
    for branch in range(flow_mw.size):
        if is_live[branch] and not splits[branch] and not contains(opened, branch):
            meshed[count] = branch
            count += 1

    limit_mw = limits_mw_in(model, network, 1.0)
    loaded = LoadedNetwork(
        network,
        flow_mw,
        limit_mw,
        model.relays.trip_loading,
        rate_at_limit_per_hour,
        least_rates,
        model.relays.onset_loading,
    )
    overload_mw = overload_severity(loaded, meshed[:count], meshed[:0])
    by_element = size_terms(flow_mw, point.power_mw[: model.events.is_live.size - flow_mw.size])
    for position in range(count):
        by_element[meshed[position]] += overload_mw[position]
    by_event = summed_over_members(model.events, by_element)
    for event in range(by_event.size):
        severity_mw[event] += by_event[event]
    return severity_mw
