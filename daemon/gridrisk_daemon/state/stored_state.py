"""A grid's present state as plain values, for a snapshot or for a new model of the network.

All the keys here are stored, so they must not change. Those that an earlier release lacked may be absent.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridrisk_adapters.events.inbound import Forecast
from gridrisk_daemon.state.columns import Column, Period, ValueTimes
from gridrisk_daemon.state.grid_state import GridState
from gridrisk_daemon.state.supply import Connections
from gridrisk_daemon.state.switching_log import StatusReport
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.parameters import Kind


def dump_state(state: GridState) -> dict[str, Any]:
    """Return the state as plain values."""
    name = state.grid.name
    conditions = state.conditions
    columns = _columns(state)
    currents_s = state.magnitudes.current_time_s(Period(-math.inf, math.inf))
    return {
        "columns": {key: column.dump() for key, column in columns.items()},
        "oldest_s": {key: column.oldest_s for key, column in columns.items()},
        "measured_s": state.measured_s,
        "since_measured": {name(each): state.switchings[each].time_s for each in state.unmeasured_outages},
        "switching": {name(each): list(reports) for each, reports in state.statuses.log.reports.items()},
        **state.equipment.dump(),
        "doubts": state.doubts.dump(),
        "supply": state.supply.dump(),
        "complete_s": state.complete_s,
        "flows": state.flows.dump(float(currents_s.min(initial=math.inf))),
        "flows_known_s": {name(each): time_s for each, time_s in state.flows_known_s.items()},
        "forecast": conditions.forecast and conditions.forecast.model_dump(),
        "forecast_s": conditions.forecast_s,
        "forecast_until_s": conditions.forecast_until_s,
    }


def load_state(
    state: GridState, dump: Mapping[str, Any], only: Mapping[Kind, set[str]] | None = None
) -> None:
    """Load a dump into a new state. `only` holds the IDs that still mean the same elements."""
    for name, column in _columns(state).items():
        oldest_s = dump.get("oldest_s", {}).get(name, -math.inf)
        column.load(dump["columns"].get(name, {}), oldest_s, only and only[column.kind])
    for kind, status in state.statuses.switchable.items():
        for row in np.flatnonzero(status.time_s > -math.inf).tolist():
            _load_switching(state, Element(kind, row), dump)
    state.equipment.load(dump, is_same_model=only is None)
    state.measured_s = dump["measured_s"]
    forecast = dump["forecast"] and Forecast(**dump["forecast"])
    state.conditions.load_forecast(forecast, dump["forecast_s"], dump.get("forecast_until_s", math.inf))
    state.find_incidents()
    state.find_unmeasured_outages()
    if "doubts" in dump:
        _load_memories(state, dump, only)
    state.supply.connect(Connections.of(state.grid, state.statuses.in_service()))
    # A new model, or a dump of an earlier release, may leave loads dark that the memory has as supplied.
    if only or "supply" not in dump:
        time_s = max(state.measured_s, state.model_s)
        state.supply.follow(state.output.values, state.demand.values, time_s, state.complete_s)


def _load_memories(state: GridState, dump: Mapping[str, Any], only: Mapping[Kind, set[str]] | None) -> None:
    elements = {
        f"{kind}:{name}": Element(kind, row)
        for kind in state.statuses.columns
        for row, name in enumerate(state.grid.table(kind).ids)
        if only is None or name in only[kind]
    }
    state.doubts.load(dump["doubts"], elements)
    state.supply.load(dump["supply"])
    state.complete_s = dump["complete_s"]
    state.flows_known_s = {
        elements[name]: time_s for name, time_s in dump["flows_known_s"].items() if name in elements
    }
    if only is None:
        state.flows.load(dump["flows"])


def _load_switching(state: GridState, element: Element, dump: Mapping[str, Any]) -> None:
    name = state.grid.name(element)
    log = state.statuses.log
    status = state.statuses.columns[element.kind]
    in_service = bool(status.values[element.row])
    reports = [StatusReport(*each) for each in dump.get("switching", {}).get(name, ())]
    if reports and reports[-1].in_service == in_service:
        log.reports[element] = reports
    elif not in_service and name in dump["since_measured"]:
        log.assume(element, False, dump["since_measured"][name])
    elif in_service != status.model_values[element.row]:
        log.assume(element, in_service)
    # An older snapshot does not say what kind of event opened a coupler, so a fault is assumed.
    if "switching" not in dump and element in log.reports and not in_service:
        state.statuses.outage_events.update({element: True}, ValueTimes(status.time_s.item(element.row)))


def _columns(state: GridState) -> dict[str, Column[Any]]:
    measured = {**state.reactive.columns, **state.flows.columns, **state.magnitudes.columns}
    others = {**measured, "outage_event": state.statuses.outage_events}
    return {
        "gen.output_mw": state.output,
        "load.demand_mw": state.demand,
        **{f"{column.kind}.{name}": column for name, column in others.items()},
        **{f"{kind}.in_service": column for kind, column in state.statuses.columns.items()},
        **{f"{kind}.{field}": column for (kind, field), column in state.conditions.columns.items()},
    }
