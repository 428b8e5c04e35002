"""The schedule and the planned outages that events have given. They change nothing in the present state."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from gridrisk_adapters.events.schedule import ScheduleReport
from gridrisk_adapters.formats.schedules.table import LEAST_MW
from gridrisk_daemon.state.models import NetworkModel
from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_engine.network.schedule import column_of


class NewSchedule(NamedTuple):
    """A schedule event whose names the grid has, and its Unix time."""

    time_s: float
    report: ScheduleReport


def resolve_schedule(data: ScheduleReport, model: NetworkModel, time_s: float) -> NewSchedule:
    """Return a schedule event, or raise an `InputError` that names each fault."""
    faults = []
    seen = set()
    for name, values in data.schedule.columns.items() if data.schedule else ():
        try:
            column = column_of(model.grid, model.names, name)
            if column.name in seen:
                raise InputError(f"{column.name} appears twice")
            seen.add(column.name)
            if min(values) < LEAST_MW.get(column.quantity, -math.inf):
                raise InputError(f"{column.name} cannot be {min(values):g} MW")
        except InputError as fault:
            faults.append(f"data.schedule.columns: {fault}")
    for number, outage in enumerate(data.planned or ()):
        try:
            model.names.outages(outage.elements)
        except InputError as fault:
            faults.append(f"data.planned.{number}.elements: {fault}")
    raise_faults(faults)
    return NewSchedule(time_s, data)


class Schedules:
    """The newest of each field of the schedule events. They keep their names, so they outlast a new model."""

    def __init__(self) -> None:
        self.report = ScheduleReport(schedule=None)
        """It is another object after each change."""
        self._times_s: dict[str, float] = {}

    def apply(self, new: NewSchedule) -> None:
        """Take the fields that are not older than those before."""
        for field in new.report.model_fields_set:
            if new.time_s >= self._times_s.get(field, -math.inf):
                self._times_s[field] = new.time_s
                self.report = self.report.model_copy(update={field: getattr(new.report, field)})

    def dump(self) -> dict[str, Any]:
        """Return them as plain values. These keys are stored, so they must not change."""
        return {"report": self.report.model_dump(by_alias=True), "times_s": dict(self._times_s)}

    def load(self, dump: Mapping[str, Any]) -> None:
        """Load what `dump` returned."""
        self.report = ScheduleReport.model_validate(dump["report"])
        self._times_s = dict(dump["times_s"])
