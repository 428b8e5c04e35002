"""The steps that a daemon looks ahead to, from the schedules and planned outages of events and files."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.events.schedule import ScheduleReport
from gridrisk_adapters.formats.list_entries import unique_name
from gridrisk_engine.network.schedule import HOUR_S, PlannedOutage, Schedule

MOST_STEPS = 300


class Timetable(NamedTuple):
    """A schedule, if there is one, the planned outages, and what their reader has remarked."""

    schedule: Schedule | None = None
    planned: tuple[PlannedOutage, ...] = ()
    warnings: tuple[str, ...] = ()


class ComingStep(NamedTuple):
    """All that one step's result depends on, beside the present state. Equal ones need no new work."""

    time_s: float
    length_s: float
    columns: tuple[str, ...]
    values: tuple[float, ...]
    with_fixed_mvar: tuple[str, ...]
    planned: tuple[PlannedOutage, ...]
    """Those that are planned for it, or could be moved to it."""

    @property
    def schedule(self) -> Schedule:
        """A schedule of this step alone."""
        times_s, lengths_s = np.array([self.time_s]), np.array([self.length_s])
        return Schedule(times_s, lengths_s, self.columns, np.array([self.values]), self.with_fixed_mvar)


def coming(files: Timetable, events: ScheduleReport, now_s: float, until_s: float) -> Timetable:
    """Return what touches the time between two Unix times.

    An event's schedule replaces the files' while it has a coming step, and its planned outages replace
    those of the same name. Planned outages without any schedule are tried at the present load, hour by hour.
    """
    sent = [each.as_outage() for each in events.planned or ()]
    names = {each.name for each in sent}
    taken: set[str] = set()
    every = [*(each for each in files.planned if each.name not in names), *sent]
    named = [replace(each, name=unique_name(each.name, taken)) for each in every]
    planned = tuple(each for each in named if each.covers(now_s, until_s - now_s))
    warnings = list(files.warnings)
    sources = [each for each in (events.schedule and events.schedule.as_schedule(), files.schedule) if each]
    windows = (each.between(now_s, until_s) for each in sources)
    schedule = next((each for each in windows if each.times_s.size), None)
    if schedule is None and sources:
        warnings.append("the schedule has no step in the coming hours")
    if schedule is None and planned:
        schedule = Schedule.of(np.arange(math.floor(now_s / HOUR_S) * HOUR_S, until_s, HOUR_S), {})
        warnings.append("without a schedule, every step has the present load and generation")
    if schedule and schedule.times_s.size > MOST_STEPS:
        schedule = schedule.at(np.arange(schedule.times_s.size) < MOST_STEPS)
        warnings.append(f"only the first {MOST_STEPS} steps are worked out")
    return Timetable(schedule, planned, tuple(warnings))


def steps_of(schedule: Schedule, planned: Sequence[PlannedOutage], shift_s: float) -> list[ComingStep]:
    """Return each step, in order. A planned outage may be moved by `shift_s`."""
    rows = zip(schedule.times_s.tolist(), schedule.lengths_s.tolist(), schedule.values.tolist(), strict=True)
    return [
        ComingStep(
            time_s,
            length_s,
            schedule.columns,
            tuple(values),
            schedule.with_fixed_mvar,
            tuple(each for each in planned if each.covers(time_s, length_s, shift_s)),
        )
        for time_s, length_s, values in rows
    ]
