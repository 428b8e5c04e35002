"""A grid's present state: its model, overlaid with the newest report on each element.

Only `EventApplier` changes it. Field time decides which report is the newest, not the order of arrival. Where
that leaves a status in dispute, the element counts as an initial outage until a later report settles it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gridrisk_adapters.events.inbound import Forecast
from gridrisk_daemon.state.changes import Change
from gridrisk_daemon.state.columns import Column, ValueTimes
from gridrisk_daemon.state.conditions import LiveConditions, NewConditions
from gridrisk_daemon.state.dc_links import ends_of, with_far_ends, with_link_statuses
from gridrisk_daemon.state.doubts import StatusDoubts
from gridrisk_daemon.state.equipment import Equipment
from gridrisk_daemon.state.flow_shifts import Readings
from gridrisk_daemon.state.flows import FlowReports, Period
from gridrisk_daemon.state.incidents import Incident, incidents
from gridrisk_daemon.state.injections import InjectionColumns
from gridrisk_daemon.state.magnitudes import MagnitudeReports
from gridrisk_daemon.state.models import Inputs, NetworkModel
from gridrisk_daemon.state.reactive import Reactive
from gridrisk_daemon.state.supply import Connections, Supply
from gridrisk_daemon.state.switching_log import StatusReport, SwitchingLog
from gridrisk_engine.arrays import Bools
from gridrisk_engine.network.controls import DcLinks
from gridrisk_engine.network.elements import Element, Grid, MeasuredFlows
from gridrisk_engine.network.measurements import MeasuredMagnitudes
from gridrisk_engine.network.parameters import Kind


class GridState:
    """What is in service, the powers, the flows and the conditions of one grid."""

    def __init__(self, model: NetworkModel, inputs: Inputs) -> None:
        grid = model.grid
        self._grid = grid
        self._model_s = model.time_s
        self._is_anchored = inputs.settings.network.anchor
        self._status: dict[Kind, Column[np.bool_]] = {
            "branch": Column(grid, "branch", grid.branches.in_service),
            "gen": Column(grid, "gen", grid.units.in_service),
            "bus": Column(grid, "bus", grid.buses.in_service),
            "dc": Column(grid, "dc", DcLinks(grid.controls.dc_links).in_service),
        }
        self._load_status = Column(grid, "load", np.ones(len(grid.loads.ids), bool))
        self._all_status: dict[Kind, Column[np.bool_]] = {**self._status, "load": self._load_status}
        self.doubts = StatusDoubts(grid, self._all_status)
        self._outage_events = Column(grid, "branch", np.zeros(len(grid.branches.ids), bool))
        """Whether an outage event has named each branch, and when."""
        self._log = SwitchingLog()
        self.reactive = Reactive(grid)
        self._output = Column(grid, "gen", grid.units.output_mw * grid.live_units)
        self._demand = Column(grid, "load", grid.loads.demand_mw)
        self._flow_lifetime_s = inputs.lifetimes.flow_s
        self._equipment = Equipment(model, 2 * self._flow_lifetime_s)
        self._injections = InjectionColumns(
            self._output, self._demand, self.reactive, self._equipment, self._is_anchored
        )
        self._flows = FlowReports(grid, self._equipment, self._flow_lifetime_s)
        self._magnitudes = MagnitudeReports(grid)
        self.conditions = LiveConditions(grid, model.names, inputs.lifetimes.weather_s)
        self.measured_s = -math.inf
        self._switchings: dict[Element, StatusReport] = {}
        self._incidents: list[Incident] = []
        self._initial_outages: set[Element] = set()
        self._readings: Readings | None = None
        self._flows_known_s: dict[Element, float] = {}
        """For a switching that is stamped before flows which arrived first, their newest Unix time."""
        self._complete_s = -math.inf
        self._supply = Supply(grid, Connections.of(grid, self._in_service()))

    def apply(self, change: Change | NewConditions) -> tuple[bool, bool]:
        """Apply a change. Return whether an element was switched, and whether more than readings changed."""
        self._readings = None
        if isinstance(change, NewConditions):
            return False, self.conditions.apply(change)
        # A complete snapshot leaves no older flow behind.
        if self._is_anchored and not change.complete and (self._flows.has_any or self._magnitudes.has_any):
            self._flows.steps.record(self._injections.steps_of(change))
        initial_outages = self.initial_outages
        switched = False
        has_new_fault = False
        if change.in_service or change.complete:
            restrictions = self._restrictions()
            switched = self._update_status(change)
            has_new_fault = restrictions != self._restrictions()
        power_times = change.times_of("power_mw")
        powers_s = max(
            column.update(change.power_mw, power_times, change.complete)
            for column in (self._output, self._demand)
        )
        self.measured_s = max(self.measured_s, powers_s)
        self.reactive.apply(change)
        self._flows.apply(change)
        self._magnitudes.apply(change)
        self._equipment.apply(change)
        self._find_initial_outages()
        if self._is_anchored and change.flow_mw and change.time_s < self.measured_s:
            self._flows.note_overtaken(
                self._injections.given_by(change), self._injections.now(), change.time_s
            )
        has_new_supply = (switched or powers_s > -math.inf) and self._follow_supply(change, switched)
        # Such an outage changes nothing by joining the given state. The drift shows if flows disagree.
        confirmable = self._outages_cutting_nothing if self._is_anchored else set()
        has_new_outages = not (initial_outages ^ self.initial_outages) <= confirmable & initial_outages
        return switched, switched or has_new_fault or has_new_outages or has_new_supply

    def given(self, at_s: float | None = None) -> tuple[Grid, tuple[Element, ...]]:
        """Return the grid from before the outages that the injections do not reflect yet, and those outages.

        The conditions are those that hold at the Unix time `at_s` or, without it, as they were reported.
        """
        grid = self.conditions.imposed_on(self._equipment.grid, at_s)
        outages = tuple(sorted(self.initial_outages))
        live = self._in_service()
        for kind, row in outages:
            live[kind][row] = True
        connections = Connections.of(grid, live) if outages else self._supply.connections
        demand_mw = with_far_ends(grid, self._demand)
        demand_mw = self._supply.given_demand_mw(connections, self._output.values, demand_mw)
        demand_mw = np.where(live["load"], demand_mw, 0.0)
        ac = self.reactive.imposed_on(grid.ac, demand_mw)
        unsure = sorted(element for element in self.doubts.unsure if element.kind == "branch")
        warnings = self._flows.warnings(self._given_period(), self.measured_s) if self._is_anchored else []
        given = replace(
            grid,
            buses=replace(grid.buses, in_service=live["bus"]),
            loads=replace(
                grid.loads, demand_mw=demand_mw, last_live_mw=self._supply.last_live_mw(self._demand.values)
            ),
            ac=ac and replace(ac, demand_mvar=np.where(live["load"], ac.demand_mvar, 0.0)),
            units=replace(grid.units, in_service=live["gen"], output_mw=self._output.values.copy()),
            branches=replace(grid.branches, in_service=live["branch"]),
            controls=replace(
                grid.controls, closable=self._closable(), forbidden=(*grid.controls.forbidden, *unsure)
            ),
            measured_flows=self._measured_flows(),
            warnings=(*grid.warnings, *warnings, *self._equipment.warnings()),
        )
        given = with_link_statuses(given, self._status["dc"], live["dc"], live["load"], self._complete_s)
        given = self.conditions.forecast_from_present_load(given, at_s)
        now = self._injections.now()
        given = replace(given, measured_flows=self._flows.brought_up_to(now, given))
        if period := self._period_of_magnitudes():
            change_mva = self._flows.change_since(self._magnitudes.current_time_s(period), now, given)
            given = replace(
                given,
                measured_magnitudes=MeasuredMagnitudes(*self._magnitudes.usable(period), change_mva),
                warnings=(*given.warnings, *self._magnitudes.warnings(period, given)),
            )
        return given, outages

    def readings(self) -> Readings:
        """Return a copy of every measured value that the risk depends on."""
        if self._readings is None:
            limited = self.conditions.with_reported_limits(self._equipment.grid)
            readings = self._injections.now()._replace(equipment=limited)
            if period := self._period_of_magnitudes():
                voltage_pu, current_mva = self._magnitudes.usable(period)
                readings = readings._replace(bus_voltage_pu=voltage_pu, current_mva=current_mva)
            if flows := self._measured_flows():
                readings = readings._replace(flow_mw=flows.flow_mw, flow_mvar=flows.flow_mvar)
            self._readings = readings
        return self._readings

    @property
    def branches_in_service(self) -> Bools:
        """By branch, its present status."""
        return self._in_service()["branch"]

    def live_powers(self) -> list[tuple[Column[np.float64], Bools]]:
        """Return the units' outputs and the loads' demands, each with a mask of those that are not dead."""
        links = self._status["dc"]
        is_stopped = ends_of(self._grid, links.is_reported & ~links.values)
        return [
            (self._output, self._supply.connections.is_unit_running),
            (self._demand, ~self._supply.is_dark & ~is_stopped),
        ]

    def outages(self) -> list[str]:
        """Return the names of all that is out of service now and is in service in the model."""
        in_service = self._in_service()
        return [
            self._grid.name(Element(kind, row))
            for kind, status in self._status.items()
            for row in np.flatnonzero(status.model_values & ~in_service[kind]).tolist()
        ]

    def dump(self) -> dict[str, Any]:
        """Return the state as plain values. These keys are stored, so they must not change."""
        name = self._grid.name
        conditions = self.conditions
        currents_s = self._magnitudes.current_time_s(Period(-math.inf, math.inf))
        return {
            "columns": {key: column.dump() for key, column in self._columns().items()},
            "oldest_s": {key: column.oldest_s for key, column in self._columns().items()},
            "measured_s": self.measured_s,
            "since_measured": {name(each): self._switchings[each].time_s for each in self._initial_outages},
            "switching": {name(each): list(reports) for each, reports in self._log.reports.items()},
            **self._equipment.dump(),
            "doubts": self.doubts.dump(),
            "supply": self._supply.dump(),
            "complete_s": self._complete_s,
            "flows": self._flows.dump(float(currents_s.min(initial=math.inf))),
            "flows_known_s": {name(each): time_s for each, time_s in self._flows_known_s.items()},
            "forecast": conditions.forecast and conditions.forecast.model_dump(),
            "forecast_s": conditions.forecast_s,
            "forecast_until_s": conditions.forecast_until_s,
        }

    def load(self, dump: Mapping[str, Any], only: Mapping[Kind, set[str]] | None = None) -> None:
        """Load a dump into a new state. `only` holds the IDs that still mean the same elements."""
        for name, column in self._columns().items():
            oldest_s = dump.get("oldest_s", {}).get(name, -math.inf)
            column.load(dump["columns"].get(name, {}), oldest_s, only and only[column.kind])
        for kind, status in self._status.items():
            for row in np.flatnonzero(status.time_s > -math.inf).tolist():
                self._load_switching(Element(kind, row), dump)
        self._equipment.load(dump, is_same_model=only is None)
        self.measured_s = dump["measured_s"]
        forecast = dump["forecast"] and Forecast(**dump["forecast"])
        self.conditions.load_forecast(forecast, dump["forecast_s"], dump.get("forecast_until_s", math.inf))
        self._find_incidents()
        self._find_initial_outages()
        if "doubts" in dump:
            self._load_memories(dump, only)
        self._supply.connect(Connections.of(self._grid, self._in_service()))
        # A new model, or a dump of an earlier release, may leave loads dark that the memory has as supplied.
        if only or "supply" not in dump:
            time_s = max(self.measured_s, self._model_s)
            self._supply.follow(self._output.values, self._demand.values, time_s, self._complete_s)

    def _load_memories(self, dump: Mapping[str, Any], only: Mapping[Kind, set[str]] | None) -> None:
        elements = {
            f"{kind}:{name}": Element(kind, row)
            for kind in self._all_status
            for row, name in enumerate(self._grid.table(kind).ids)
            if only is None or name in only[kind]
        }
        self.doubts.load(dump["doubts"], elements)
        self._supply.load(dump["supply"])
        self._complete_s = dump["complete_s"]
        self._flows_known_s = {
            elements[name]: time_s for name, time_s in dump["flows_known_s"].items() if name in elements
        }
        if only is None:
            self._flows.load(dump["flows"])

    def _load_switching(self, element: Element, dump: Mapping[str, Any]) -> None:
        name = self._grid.name(element)
        status = self._status[element.kind]
        in_service = bool(status.values[element.row])
        reports = [StatusReport(*each) for each in dump.get("switching", {}).get(name, ())]
        if reports and reports[-1].in_service == in_service:
            self._log.reports[element] = reports
        elif not in_service and name in dump["since_measured"]:
            self._log.assume(element, False, dump["since_measured"][name])
        elif in_service != status.model_values[element.row]:
            self._log.assume(element, in_service)
        # An older snapshot does not say what kind of event opened a coupler, so a fault is assumed.
        if "switching" not in dump and element in self._log.reports and not in_service:
            self._outage_events.update({element: True}, ValueTimes(status.time_s.item(element.row)))

    def _columns(self) -> dict[str, Column[Any]]:
        measured = {**self.reactive.columns, **self._flows.columns, **self._magnitudes.columns}
        others = {**measured, "outage_event": self._outage_events}
        return {
            "gen.output_mw": self._output,
            "load.demand_mw": self._demand,
            **{f"{column.kind}.{name}": column for name, column in others.items()},
            **{f"{kind}.in_service": column for kind, column in self._all_status.items()},
            **{f"{kind}.{field}": column for (kind, field), column in self.conditions.columns.items()},
        }

    def _update_status(self, change: Change) -> bool:
        """Take the reports on what is in service, and return whether any element was switched."""
        before = self._in_service()
        self.doubts.take(change)
        self._log_reports(change)
        times = change.times_of("in_service")
        if change.is_an_outage:
            self._outage_events.update(dict.fromkeys(change.in_service, True), times)
        for status in self._all_status.values():
            status.update(change.in_service, times, change.complete)
        if self._switchings != dict(self._log.switchings()):
            self._find_incidents()
        after = self._in_service()
        switched = [
            Element(kind, row)
            for kind in after
            for row in np.flatnonzero(before[kind] != after[kind]).tolist()
        ]
        if switched:
            self._supply.connect(Connections.of(self._grid, after))
        # If the switching's clock is slow, those flows are from before it.
        flows_s = self._flows.newest_s
        overtaken = {each for each in switched if flows_s > times.of(each)} - self.doubts.disputed
        self._flows_known_s |= dict.fromkeys(overtaken, flows_s)
        return bool(switched)

    def _in_service(self) -> dict[Kind, Bools]:
        """Return a copy of the present statuses, in which all that is in dispute is out of service."""
        in_service = {kind: status.values.copy() for kind, status in self._all_status.items()}
        for kind, row in self.doubts.disputed:
            in_service[kind][row] = False
        return in_service

    @property
    def initial_outages(self) -> set[Element]:
        """The initial outages, with the disputed elements that the newest report has in service."""
        disputed = (each for each in self.doubts.disputed if each.kind != "load")
        return self._initial_outages | {each for each in disputed if self._status[each.kind].values[each.row]}

    @property
    def _outages_cutting_nothing(self) -> set[Element]:
        harmless = (each for each in self._incidents if not each.units.size and not each.loads.size)
        return {element for each in harmless for element in each.elements}

    def _follow_supply(self, change: Change, has_switched: bool) -> bool:
        is_routine = not has_switched and not change.complete
        if is_routine and self._supply.take_routine(
            change.power_mw, self._output.values, self._demand.values
        ):
            return False
        since_s = self._complete_s if change.complete else change.time_s
        if change.complete:
            self._complete_s = max(self._complete_s, change.time_s)
        return self._supply.follow(self._output.values, self._demand.values, change.time_s, since_s)

    def _log_reports(self, change: Change) -> None:
        times = change.times_of("in_service")
        # Clocks are coarse. What was measured in the same instant, and came first, does not reflect this.
        has_measurements = change.is_a_measurement or change.flow_mw
        ties_s = () if has_measurements else (self.measured_s, self._flows.newest_s)
        reports = dict(change.in_service)
        if change.complete:
            for kind, row in self._log.reports.keys() - reports.keys():
                reports[Element(kind, row)] = bool(self._status[kind].model_values[row])
        for element, in_service in reports.items():
            if in_service is not None and element.kind != "load":
                status = self._status[element.kind]
                time_s = times.of(element)
                reflected_from_s = math.nextafter(time_s, math.inf) if time_s in ties_s else time_s
                report = StatusReport(time_s, in_service, reflected_from_s)
                self._log.record(
                    element, report, status.values.item(element.row), status.time_s.item(element.row)
                )

    def _find_incidents(self) -> None:
        self._switchings = dict(self._log.switchings())
        outages = {
            element: report.reflected_from_s
            for element, report in self._switchings.items()
            if not report.in_service and report.time_s > -math.inf
        }
        in_service = {kind: status.values for kind, status in self._status.items()}
        self._incidents = incidents(self._grid, in_service, outages) if outages else []

    def _find_initial_outages(self) -> None:
        self._initial_outages = set()
        is_running = self._status["gen"].values & self._status["bus"].values[self._grid.units.bus]
        for incident in self._incidents:
            is_any_measured = self.measured_s >= incident.time_s
            if not is_any_measured or not incident.is_measured(self._output, self._demand, is_running):
                self._initial_outages.update(incident.elements)
                continue
            # Others have taken over from the units that it stopped, so those come back at 0 MW.
            for row in incident.stopped_units.tolist():
                if self._output.time_s[row] <= incident.time_s:
                    self._output.put(row, 0.0)

    def _given_period(self) -> Period:
        """Return the period in which the grid had the given state's topology."""
        start_s = self._model_s
        end_s = math.inf
        earlier_s = [-math.inf]
        opened = []
        for element, report in self._switchings.items():
            if element in self._initial_outages:
                end_s = min(end_s, report.time_s)
            else:
                start_s = max(start_s, report.reflected_from_s)
                earlier_s.append(self._flows_known_s.get(element, -math.inf))
                if element.kind == "branch" and not report.in_service:
                    opened.append(element.row)
        # Whatever their stamp, flows are from before an outage if they show the branch still carrying power.
        earlier_s.append(self._flows.last_carried_s(opened))
        if max(earlier_s) > -math.inf:
            start_s = max(start_s, math.nextafter(max(earlier_s), math.inf))
        return Period(start_s, end_s)

    def _measured_flows(self) -> MeasuredFlows | None:
        return self._flows.usable(self._given_period(), self.measured_s) if self._is_anchored else None

    def _period_of_magnitudes(self) -> Period | None:
        """Return the period whose voltages and currents count, if any do. None of them is too new."""
        if not (self._is_anchored and self._magnitudes.has_any):
            return None
        start_s, end_s = self._given_period()
        return Period(max(start_s, self.measured_s - self._flow_lifetime_s), end_s)

    def _restrictions(self) -> tuple[object, ...]:
        """Return what reports on statuses decide beyond the statuses themselves."""
        links = self._status["dc"]
        held_out = links.is_reported & ~links.values
        return self._closable(), set(self.doubts.unsure), held_out.tolist()

    def _closable(self) -> tuple[int, ...]:
        """Return the branches that a plan may close: those that are listed, less any that may be faulty."""
        return tuple(row for row in self._grid.controls.closable if not self._may_be_faulty(row))

    def _may_be_faulty(self, row: int) -> bool:
        """Return whether a branch was reported out. That a state event shows a coupler open is no fault."""
        branch = Element("branch", row)
        if branch in self.doubts.disputed:
            return True
        if self._status["branch"].values[row]:
            return False
        outage_events = self._outage_events
        if outage_events.values[row] and outage_events.time_s[row] >= self._log.last_contrary_s(branch):
            return True
        return branch in self._log.reports and row not in self._grid.branches.switches
