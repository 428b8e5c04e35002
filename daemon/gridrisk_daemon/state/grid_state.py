"""A grid's present state: its model, overlaid with the newest report on each element.

Only `EventApplier` changes it, and `stored_state` saves and restores its parts. Field time decides which
report is the newest, not the order of arrival. Where that leaves a status in dispute, the element counts as
an initial outage until a later report settles it.
"""

import math
from dataclasses import replace

import numpy as np

from gridrisk_daemon.state.changes import StateChange
from gridrisk_daemon.state.columns import Column, Period
from gridrisk_daemon.state.conditions import LiveConditions, NewConditions
from gridrisk_daemon.state.dc_links import ends_of, with_far_ends, with_link_statuses
from gridrisk_daemon.state.equipment import Equipment
from gridrisk_daemon.state.flow_shifts import Readings
from gridrisk_daemon.state.flows import FlowReports
from gridrisk_daemon.state.incidents import Incident, incidents
from gridrisk_daemon.state.injections import InjectionColumns
from gridrisk_daemon.state.magnitudes import MagnitudeReports
from gridrisk_daemon.state.models import Inputs, NetworkModel
from gridrisk_daemon.state.reactive import Reactive
from gridrisk_daemon.state.statuses import ElementStatuses
from gridrisk_daemon.state.supply import Connections, Supply
from gridrisk_daemon.state.switching_log import StatusReport
from gridrisk_engine.arrays import Bools
from gridrisk_engine.network.elements import Element, Grid, MeasuredFlows
from gridrisk_engine.network.measurements import MeasuredMagnitudes


class GridState:
    """What is in service, the powers, the flows and the conditions of one grid."""

    def __init__(self, model: NetworkModel, inputs: Inputs) -> None:
        grid = model.grid
        self.grid = grid
        self.model_s = model.time_s
        self._is_anchored = inputs.settings.network.anchor
        self.statuses = ElementStatuses(grid)
        self.doubts = self.statuses.doubts
        self.reactive = Reactive(grid)
        self.output = Column(grid, "gen", grid.units.output_mw * grid.live_units)
        self.demand = Column(grid, "load", grid.loads.demand_mw)
        self._flow_lifetime_s = inputs.lifetimes.flow_s
        self.equipment = Equipment(model, 2 * self._flow_lifetime_s)
        self._injections = InjectionColumns(
            self.output, self.demand, self.reactive, self.equipment, self._is_anchored
        )
        self.flows = FlowReports(grid, self.equipment, self._flow_lifetime_s)
        self.magnitudes = MagnitudeReports(grid)
        self.conditions = LiveConditions(grid, model.names, inputs.lifetimes.weather_s)
        self.measured_s = -math.inf
        self.switchings: dict[Element, StatusReport] = {}
        self._incidents: list[Incident] = []
        self.unmeasured_outages: set[Element] = set()
        self._readings: Readings | None = None
        self.flows_known_s: dict[Element, float] = {}
        """For a switching that is stamped before flows which arrived first, their newest Unix time."""
        self.complete_s = -math.inf
        self.supply = Supply(grid, Connections.of(grid, self.statuses.in_service()))

    def apply(self, change: StateChange | NewConditions) -> tuple[bool, bool]:
        """Apply a change. Return whether an element was switched, and whether more than readings changed."""
        self._readings = None
        if isinstance(change, NewConditions):
            return False, self.conditions.apply(change)
        # A complete snapshot leaves no older flow behind.
        if self._is_anchored and not change.complete and (self.flows.has_any or self.magnitudes.has_any):
            self.flows.steps.record(self._injections.steps_of(change))
        initial_outages = self.initial_outages
        switched = False
        has_new_fault = False
        if change.in_service or change.complete:
            restrictions = self.statuses.restrictions()
            switched = self._update_status(change)
            has_new_fault = restrictions != self.statuses.restrictions()
        power_times = change.times_of("power_mw")
        powers_s = max(
            column.update(change.power_mw, power_times, change.complete)
            for column in (self.output, self.demand)
        )
        self.measured_s = max(self.measured_s, powers_s)
        self.reactive.apply(change)
        self.flows.apply(change)
        self.magnitudes.apply(change)
        self.equipment.apply(change)
        self.find_unmeasured_outages()
        if self._is_anchored and change.flow_mw and change.time_s < self.measured_s:
            self.flows.note_overtaken(
                self._injections.given_by(change), self._injections.now(), change.time_s
            )
        has_new_supply = (switched or powers_s > -math.inf) and self._follow_supply(change, switched)
        has_new_outages = self._has_new_outages(initial_outages)
        return switched, switched or has_new_fault or has_new_outages or has_new_supply

    def given(self, at_s: float | None = None) -> tuple[Grid, tuple[Element, ...]]:
        """Return the grid from before the outages that the injections do not reflect yet, and those outages.

        The conditions are those that hold at the Unix time `at_s` or, without it, as they were reported.
        """
        grid = self.conditions.imposed_on(self.equipment.grid, at_s)
        outages = tuple(sorted(self.initial_outages))
        live = self.statuses.in_service()
        for kind, row in outages:
            live[kind][row] = True
        connections = Connections.of(grid, live) if outages else self.supply.connections
        demand_mw = with_far_ends(grid, self.demand)
        demand_mw = self.supply.given_demand_mw(connections, self.output.values, demand_mw)
        demand_mw = np.where(live["load"], demand_mw, 0.0)
        ac = self.reactive.imposed_on(grid.ac, demand_mw)
        unsure = sorted(element for element in self.doubts.unsure if element.kind == "branch")
        warnings = self.flows.warnings(self._given_period(), self.measured_s) if self._is_anchored else []
        given = replace(
            grid,
            buses=replace(grid.buses, in_service=live["bus"]),
            loads=replace(
                grid.loads, demand_mw=demand_mw, last_live_mw=self.supply.last_live_mw(self.demand.values)
            ),
            ac=ac and replace(ac, demand_mvar=np.where(live["load"], ac.demand_mvar, 0.0)),
            units=replace(grid.units, in_service=live["gen"], output_mw=self.output.values.copy()),
            branches=replace(grid.branches, in_service=live["branch"]),
            controls=replace(
                grid.controls,
                closable=self.statuses.closable(),
                forbidden=(*grid.controls.forbidden, *unsure),
            ),
            measured_flows=self._measured_flows(),
            warnings=(*grid.warnings, *warnings, *self.equipment.warnings()),
        )
        links = self.statuses.columns["dc"]
        given = with_link_statuses(given, links, live["dc"], live["load"], self.complete_s)
        given = self.conditions.forecast_from_present_load(given, at_s)
        now = self._injections.now()
        given = replace(given, measured_flows=self.flows.brought_up_to(now, given))
        if period := self._period_of_magnitudes():
            change_mva = self.flows.change_since(self.magnitudes.current_time_s(period), now, given)
            given = replace(
                given,
                measured_magnitudes=MeasuredMagnitudes(*self.magnitudes.usable(period), change_mva),
                warnings=(*given.warnings, *self.magnitudes.warnings(period, given)),
            )
        return given, outages

    def readings(self) -> Readings:
        """Return a copy of every measured value that the risk depends on."""
        if self._readings is None:
            limited = self.conditions.with_reported_limits(self.equipment.grid)
            readings = self._injections.now()._replace(equipment=limited)
            if period := self._period_of_magnitudes():
                voltage_pu, current_mva = self.magnitudes.usable(period)
                readings = readings._replace(bus_voltage_pu=voltage_pu, current_mva=current_mva)
            if flows := self._measured_flows():
                readings = readings._replace(flow_mw=flows.flow_mw, flow_mvar=flows.flow_mvar)
            self._readings = readings
        return self._readings

    @property
    def branches_in_service(self) -> Bools:
        """By branch, its present status."""
        return self.statuses.in_service()["branch"]

    def live_powers(self) -> list[tuple[Column[np.float64], Bools]]:
        """Return the units' outputs and the loads' demands, each with a mask of those that are not dead."""
        is_stopped = ends_of(self.grid, self.statuses.is_link_reported_out)
        return [
            (self.output, self.supply.connections.is_unit_running),
            (self.demand, ~self.supply.is_dark & ~is_stopped),
        ]

    def outages(self) -> list[str]:
        """Return the names of all that is out of service now and is in service in the model."""
        in_service = self.statuses.in_service()
        return [
            self.grid.name(Element(kind, row))
            for kind, status in self.statuses.switchable.items()
            for row in np.flatnonzero(status.model_values & ~in_service[kind]).tolist()
        ]

    def _update_status(self, change: StateChange) -> bool:
        """Take the reports on what is in service, and return whether any element was switched."""
        before = self.statuses.in_service()
        # Clocks are coarse. What was measured in the same instant, and came first, does not reflect this.
        has_measurements = change.is_a_measurement or change.flow_mw
        self.statuses.apply(change, () if has_measurements else (self.measured_s, self.flows.newest_s))
        if self.switchings != dict(self.statuses.log.switchings()):
            self.find_incidents()
        after = self.statuses.in_service()
        switched = [
            Element(kind, row)
            for kind in after
            for row in np.flatnonzero(before[kind] != after[kind]).tolist()
        ]
        if switched:
            self.supply.connect(Connections.of(self.grid, after))
        # If the switching's clock is slow, those flows are from before it.
        flows_s = self.flows.newest_s
        times = change.times_of("in_service")
        overtaken = {each for each in switched if flows_s > times.of(each)} - self.doubts.disputed
        self.flows_known_s |= dict.fromkeys(overtaken, flows_s)
        return bool(switched)

    @property
    def initial_outages(self) -> set[Element]:
        """The initial outages, with the disputed elements that the newest report has in service."""
        disputed = (each for each in self.doubts.disputed if each.kind != "load")
        status = self.statuses.columns
        return self.unmeasured_outages | {each for each in disputed if status[each.kind].values[each.row]}

    def _has_new_outages(self, before: set[Element]) -> bool:
        """Return whether the initial outages differ from these in a way that calls for a new result."""
        now = self.initial_outages
        if now == before:
            return False
        # An outage that cuts nothing off changes nothing by joining the given state. The drift shows if the
        # measured flows disagree.
        harmless = (each for each in self._incidents if not each.units.size and not each.loads.size)
        confirmable = {element for each in harmless for element in each.elements}
        return not (self._is_anchored and now <= before and before - now <= confirmable)

    def _follow_supply(self, change: StateChange, has_switched: bool) -> bool:
        is_routine = not has_switched and not change.complete
        if is_routine and self.supply.take_routine(change.power_mw, self.output.values, self.demand.values):
            return False
        since_s = self.complete_s if change.complete else change.time_s
        if change.complete:
            self.complete_s = max(self.complete_s, change.time_s)
        return self.supply.follow(self.output.values, self.demand.values, change.time_s, since_s)

    def find_incidents(self) -> None:
        """Group the outages of the switching log into incidents."""
        self.switchings = dict(self.statuses.log.switchings())
        outages = {
            element: report.reflected_from_s
            for element, report in self.switchings.items()
            if not report.in_service and report.time_s > -math.inf
        }
        in_service = {kind: status.values for kind, status in self.statuses.switchable.items()}
        self._incidents = incidents(self.grid, in_service, outages) if outages else []

    def find_unmeasured_outages(self) -> None:
        """Find the outages that the measured injections do not reflect yet."""
        self.unmeasured_outages = set()
        status = self.statuses.columns
        is_running = status["gen"].values & status["bus"].values[self.grid.units.bus]
        for incident in self._incidents:
            is_any_measured = self.measured_s >= incident.time_s
            if not is_any_measured or not incident.is_measured(self.output, self.demand, is_running):
                self.unmeasured_outages.update(incident.elements)
                continue
            # Others have taken over from the units that it stopped, so those come back at 0 MW.
            for row in incident.stopped_units.tolist():
                if self.output.time_s[row] <= incident.time_s:
                    self.output.put(row, 0.0)

    def _given_period(self) -> Period:
        """Return the period in which the grid had the given state's topology."""
        start_s = self.model_s
        end_s = math.inf
        earlier_s = [-math.inf]
        opened = []
        for element, report in self.switchings.items():
            if element in self.unmeasured_outages:
                end_s = min(end_s, report.time_s)
            else:
                start_s = max(start_s, report.reflected_from_s)
                earlier_s.append(self.flows_known_s.get(element, -math.inf))
                if element.kind == "branch" and not report.in_service:
                    opened.append(element.row)
        # Whatever their stamp, flows are from before an outage if they show the branch still carrying power.
        earlier_s.append(self.flows.last_carried_s(opened))
        if max(earlier_s) > -math.inf:
            start_s = max(start_s, math.nextafter(max(earlier_s), math.inf))
        return Period(start_s, end_s)

    def _measured_flows(self) -> MeasuredFlows | None:
        return self.flows.usable(self._given_period(), self.measured_s) if self._is_anchored else None

    def _period_of_magnitudes(self) -> Period | None:
        """Return the period whose voltages and currents count, if any do. None of them is too new."""
        if not (self._is_anchored and self.magnitudes.has_any):
            return None
        start_s, end_s = self._given_period()
        return Period(max(start_s, self.measured_s - self._flow_lifetime_s), end_s)
