"""The severity of outages in MW, from the flows after them, and its screening in any state of a small grid."""

import numpy as np

from gridrisk_engine.arrays import Floats, FloatTable, Ints, inner_kernel, kernel
from gridrisk_engine.cascade.batched.model import Model, network_at
from gridrisk_engine.cascade.batched.state import Point
from gridrisk_engine.cascade.failure_rates import added_flow_at_risk
from gridrisk_engine.index_sets import contains
from gridrisk_engine.model.anchored_flows import active_limits_mw
from gridrisk_engine.model.balance import limits_without
from gridrisk_engine.model.outage_events import summed_over_members
from gridrisk_engine.powerflow.lodf import flows_after_each, further_lodfs, successive_lodfs
from gridrisk_engine.powerflow.topology import flows_in
from gridrisk_engine.search.islanding import islanding_of

# An overload is taken to last this long.
_EXPOSURE_H = 1.0
# These factors stand for consequences that are not simulated. They were tuned on RTS-96.
_BRANCH_OUTAGE_FACTOR = 0.002  # Of the flow of any branch that fails.
_REDISPATCH_FACTOR = 0.05  # Of a failed unit's output, and of a flow times its overload after an outage.
_RELAY_TRIP_FACTOR = 4.0  # Of a flow that trips its relay.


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
def overload_severity(
    flow_mw: Floats,
    after_mw: Floats,
    limit_mw: Floats,
    trip_loading: Floats,
    rate_at_limit_per_hour: Floats,
    onset: float,
) -> Floats:
    """Return the severity of each row of flows after an outage."""
    inverse_limit = np.empty(limit_mw.size)
    failures_at_limit = np.empty(limit_mw.size)
    for branch in range(limit_mw.size):
        inverse_limit[branch] = 1 / limit_mw[branch]
        failures_at_limit[branch] = rate_at_limit_per_hour[branch] * _EXPOSURE_H
    return added_flow_at_risk(
        flow_mw,
        after_mw,
        inverse_limit,
        trip_loading,
        failures_at_limit,
        onset,
        _RELAY_TRIP_FACTOR,
        _REDISPATCH_FACTOR,
    )


@inner_kernel
def severity_at(
    model: Model, point: Point, ptdf_columns: FloatTable, rate_at_limit_per_hour: Floats
) -> Floats:
    """Return the severity of every event at a point, given the PTDF columns of all the intact branches.

    A network that needs a factorisation of its own is rare, and is screened for islanding alone.
    """
    anchored = network_at(model, point)
    network = anchored.network
    limits = limits_without(model.limits, point.units_out)
    splits, severity_mw = islanding_of(
        model.network, network, model.events, model.bus, point.power_mw, limits
    )
    if not network.compensation.is_exact:
        return severity_mw
    flow_mw = flows_in(network, model.bus, point.power_mw, model.base_mw)
    is_live = model.network.finder.closed
    meshed = np.empty(flow_mw.size, np.int64)
    count = 0
    for branch in range(flow_mw.size):
        if is_live[branch] and not splits[branch] and not contains(network.opened, branch):
            meshed[count] = branch
            count += 1
    meshed = meshed[:count]

    updates = network.compensation.outages
    lodf = _rows(ptdf_columns, updates)
    successive_lodfs(lodf, updates)
    after_mw = _rows(ptdf_columns, meshed)
    further_lodfs(after_mw, meshed, updates, lodf)
    flows_after_each(flow_mw, meshed, after_mw)
    limit_mw = model.rating_mw
    if anchored.reactive_mvar.size:
        limit_mw = active_limits_mw(limit_mw, anchored.reactive_mvar)
    overload_mw = overload_severity(
        flow_mw, after_mw, limit_mw, model.trip_loading, rate_at_limit_per_hour, model.onset_loading
    )
    by_element = size_terms(flow_mw, point.power_mw[: limits[0].size])
    for position in range(count):
        by_element[meshed[position]] += overload_mw[position]
    by_event = summed_over_members(model.events, by_element)
    for event in range(by_event.size):
        severity_mw[event] += by_event[event]
    return severity_mw


@inner_kernel
def _rows(table: Floats, rows: Ints) -> Floats:
    """Return `table[rows]`."""
    chosen = np.empty((rows.size, table.shape[1]))
    for position in range(rows.size):
        row = table[rows[position]]
        for column in range(row.size):
            chosen[position, column] = row[column]
    return chosen
