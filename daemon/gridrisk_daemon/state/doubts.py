"""The elements whose status is in doubt, because reports contradict each other or their telemetry is lost."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np

from gridrisk_daemon.state.changes import StateChange
from gridrisk_daemon.state.columns import Column
from gridrisk_daemon.state.status_history import Doubt, Form, Report, StatusHistory
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.parameters import Kind

Statuses = Mapping[Kind, Column[np.bool_]]

_MODEL = Report(True, "snapshot", "", -np.inf, -np.inf)
_stored = attrgetter(*(field.name for field in fields(Report)))


class StatusDoubts:
    """The histories of the elements that have been reported on, and the doubts that they leave."""

    def __init__(self, grid: Grid, statuses: Statuses) -> None:
        self._grid = grid
        self._statuses = statuses
        self._histories: dict[Element, StatusHistory] = {}
        self._switched: set[Element] = set()
        """The elements whose reports have differed. Only their histories follow every snapshot."""
        self._confirmations: dict[Element, Report] = {}
        """For the others, the last report of a scan."""
        self._snapshot = _MODEL
        """The newest snapshot, which stands for its report on each of the other elements."""
        self.disputed: set[Element] = set()
        self.overtaken: set[Element] = set()
        self.unsure: dict[Element, str] = {}
        """The elements whose last report was not marked GOOD, each with the source of that report."""

    def take(self, change: StateChange) -> None:
        """Take the statuses of a change, before the columns do."""
        origin = change.origin
        form: Form = "snapshot" if change.complete else "event" if change.is_switching else "position"

        # Equal reports are one object, so that a large scan with one time costs little.
        @cache
        def report(in_service: bool, time_s: float) -> Report:
            return Report(
                in_service=in_service,
                form=form,
                source=origin.source,
                time_s=time_s,
                arrived_s=origin.arrived_s,
                max_age_s=change.max_age_s,
                sequence=origin.sequence,
                fills_gap=origin.fills_gap,
            )

        self._note_telemetry(change)
        times = change.times_of("in_service")
        for element, in_service in self._reports_in(change).items():
            own = report(in_service, times.of(element))
            is_disputed = element in change.disputed
            if form == "position" and not is_disputed and self._only_confirms(element, own):
                self._confirmations[element] = own
            else:
                self._history(element).add(replace(own, is_disputed=is_disputed))
                self._judge(element)
        if change.complete and change.time_s >= self._snapshot.time_s:
            self._snapshot = report(True, change.time_s)

    def dump(self) -> dict[str, Any]:
        """Return the doubts as plain values. These keys are stored, so they must not change."""
        name = self._grid.name
        confirmed = defaultdict(list)
        for element, report in self._confirmations.items():
            confirmed[_stored(report)].append(name(element))
        return {
            "confirmations": sorted(
                ([values, sorted(names)] for values, names in confirmed.items()), key=itemgetter(1)
            ),
            "histories": {
                name(element): list(map(_stored, history.reports))
                for element, history in self._histories.items()
            },
            "snapshot": _stored(self._snapshot),
            "unsure": {name(element): source for element, source in self.unsure.items()},
        }

    def load(self, dump: Mapping[str, Any], elements: Mapping[str, Element]) -> None:
        """Load a dump. `elements` holds the names that still mean the same element."""
        self._snapshot = Report(*dump["snapshot"])
        self.unsure = {elements[name]: source for name, source in dump["unsure"].items() if name in elements}
        for values, names in dump["confirmations"]:
            shared = (elements[name] for name in names if name in elements)
            self._confirmations |= dict.fromkeys(shared, Report(*values))
        for name, reports in dump["histories"].items():
            if element := elements.get(name):
                self._histories[element] = StatusHistory([Report(*values) for values in reports])
                self._judge(element)

    def _note_telemetry(self, change: StateChange) -> None:
        source = change.origin.source
        if change.complete:
            self.unsure = {element: own for element, own in self.unsure.items() if own != source}
        for element, in_service in change.in_service.items():
            if in_service is None or element in change.questionable:
                self.unsure[element] = source
            elif not change.complete:
                self.unsure.pop(element, None)

    def _reports_in(self, change: StateChange) -> dict[Element, bool]:
        """Return the statuses that a change reports, less those of a snapshot that have never differed."""
        reports = {element: value for element, value in change.in_service.items() if value is not None}
        if not change.complete:
            return reports
        found = {}
        for kind, status in self._statuses.items():
            values = status.model_values.copy()
            for element, value in reports.items():
                if element.kind == kind:
                    values[element.row] = value
            rows = {element.row for element in self._switched | change.disputed if element.kind == kind}
            for row in rows.union(np.flatnonzero(values != status.values).tolist()):
                found[Element(kind, row)] = bool(values[row])
        return {
            element: value
            for element, value in sorted(found.items())
            if change.in_service.get(element, value) is not None
        }

    def _only_confirms(self, element: Element, report: Report) -> bool:
        """Return whether a report repeats a status that has never differed, and may replace the last such."""
        in_service = self._statuses[element.kind].values.item(element.row)
        if element in self._switched or report.in_service != in_service:
            return False
        last = self._confirmations.get(element, report)
        return last.source == report.source and last.time_s <= report.time_s

    def _history(self, element: Element) -> StatusHistory:
        """Return an element's history, with its last scan and the snapshot that its column holds."""
        status = self._statuses[element.kind]
        in_service = bool(status.values[element.row])
        time_s = float(status.time_s[element.row])
        if element not in self._histories:
            self._histories[element] = StatusHistory([replace(_MODEL, in_service=in_service)])
        history = self._histories[element]
        waiting = [replace(self._confirmations.pop(element))] if element in self._confirmations else []
        if time_s > max(each.time_s for each in (history.newest, *waiting)):
            # A state that an earlier release stored has times, and no sources.
            known = self._snapshot if time_s == self._snapshot.time_s else replace(_MODEL, arrived_s=time_s)
            waiting.append(replace(known, in_service=in_service, time_s=time_s))
        for report in sorted(waiting, key=attrgetter("arrived_s")):
            history.add(report)
        return history

    def _judge(self, element: Element) -> None:
        history = self._histories[element]
        status = history.reports[0].in_service
        if any(each.in_service != status or each.is_disputed for each in history.reports):
            self._switched.add(element)
        else:
            self._switched.discard(element)
        doubt = history.judge() if element in self._switched else Doubt.NONE
        for elements, own in (self.disputed, Doubt.DISPUTED), (self.overtaken, Doubt.OVERTAKEN):
            if doubt == own:
                elements.add(element)
            else:
                elements.discard(element)
