"""What the feed has reported to be in service, and which open branches a plan may therefore close."""

import math
from collections.abc import Container

import numpy as np

from gridrisk_daemon.state.changes import StateChange
from gridrisk_daemon.state.columns import Column
from gridrisk_daemon.state.doubts import StatusDoubts
from gridrisk_daemon.state.switching_log import StatusReport, SwitchingLog
from gridrisk_engine.arrays import Bools
from gridrisk_engine.network.controls import DcLinks
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.parameters import Kind


class ElementStatuses:
    """The newest report on each element's status, the switchings behind it, and the doubts about it."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.switchable: dict[Kind, Column[np.bool_]] = {
            "branch": Column(grid, "branch", grid.branches.in_service),
            "gen": Column(grid, "gen", grid.units.in_service),
            "bus": Column(grid, "bus", grid.buses.in_service),
            "dc": Column(grid, "dc", DcLinks(grid.controls.dc_links).in_service),
        }
        """The kinds that can be an outage. A load that is switched off is none."""
        loads = Column(grid, "load", np.ones(len(grid.loads.ids), bool))
        self.columns: dict[Kind, Column[np.bool_]] = {**self.switchable, "load": loads}
        self.doubts = StatusDoubts(grid, self.columns)
        self.outage_events = Column(grid, "branch", np.zeros(len(grid.branches.ids), bool))
        """Whether an outage event has named each branch, and when."""
        self.log = SwitchingLog()

    def apply(self, change: StateChange, ties_s: Container[float]) -> None:
        """Take the statuses of a change. What was measured at the Unix times `ties_s` came before it."""
        self.doubts.take(change)
        self._log_reports(change, ties_s)
        times = change.times_of("in_service")
        if change.is_an_outage:
            self.outage_events.update(dict.fromkeys(change.in_service, True), times)
        for status in self.columns.values():
            status.update(change.in_service, times, change.complete)

    def in_service(self) -> dict[Kind, Bools]:
        """Return a copy of the present statuses, in which all that is in dispute is out of service."""
        in_service = {kind: status.values.copy() for kind, status in self.columns.items()}
        for kind, row in self.doubts.disputed:
            in_service[kind][row] = False
        return in_service

    @property
    def is_link_reported_out(self) -> Bools:
        """By DC link, whether a report has it out of service."""
        links = self.columns["dc"]
        return links.is_reported & ~links.values

    def restrictions(self) -> tuple[object, ...]:
        """Return what reports on statuses decide beyond the statuses themselves."""
        return self.closable(), set(self.doubts.unsure), self.is_link_reported_out.tolist()

    def closable(self) -> tuple[int, ...]:
        """Return the branches that a plan may close: those that are listed, less any that may be faulty."""
        return tuple(row for row in self._grid.controls.closable if not self._may_be_faulty(row))

    def _may_be_faulty(self, row: int) -> bool:
        """Return whether a branch was reported out. That a state event shows a coupler open is no fault."""
        branch = Element("branch", row)
        if branch in self.doubts.disputed:
            return True
        if self.columns["branch"].values[row]:
            return False
        outage_events = self.outage_events
        if outage_events.values[row] and outage_events.time_s[row] >= self.log.last_contrary_s(branch):
            return True
        return branch in self.log.reports and row not in self._grid.branches.switches

    def _log_reports(self, change: StateChange, ties_s: Container[float]) -> None:
        times = change.times_of("in_service")
        reports = dict(change.in_service)
        if change.complete:
            for kind, row in self.log.reports.keys() - reports.keys():
                reports[Element(kind, row)] = bool(self.columns[kind].model_values[row])
        for element, in_service in reports.items():
            if in_service is not None and element.kind != "load":
                status, row = self.columns[element.kind], element.row
                time_s = times.of(element)
                reflected_from_s = math.nextafter(time_s, math.inf) if time_s in ties_s else time_s
                report = StatusReport(time_s, in_service, reflected_from_s)
                self.log.record(element, report, status.values.item(row), status.time_s.item(row))
