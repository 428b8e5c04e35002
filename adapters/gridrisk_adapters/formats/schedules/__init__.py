"""Schedules and planned outages, as people keep them.

`table` reads a CSV file, with `times` and `headings`. `scenarios` reads MATPOWER's change tables, and
`snapshots` a PyPSA network's time series. `planned` reads the table of planned outages, and `cases` finds the
times of forecast cases.
"""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from gridrisk_adapters.formats.schedules import scenarios, snapshots, table
from gridrisk_adapters.formats.schedules.headings import Headings
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.schedule import Schedule, joined
from gridrisk_engine.network.validation import some_of

MAX_STEPS = 110_000
"""A year in steps of five minutes."""


def read_schedules(
    sources: Sequence[object], grid: Grid, clock: Clock, names: Path | None = None
) -> tuple[Schedule, list[str]]:
    """Return one schedule of several files or PyPSA networks, and warnings that name its gaps.

    `names` is a table that tells which elements the files' own headings stand for.
    """
    headings = Headings(grid, names)
    read: list[tuple[str, Schedule]] = []
    warnings = list(headings.warnings)
    for source in sources:
        path = Path(source) if isinstance(source, str | PathLike) else None
        place = str(path or "the PyPSA network")
        if path is None or snapshots.is_network(path):
            schedule, remarks = snapshots.read_snapshots(path or source, grid, clock, place)
        elif path.suffix.lower() == ".m":
            schedule, remarks = scenarios.read_scenarios(path, grid, clock), []
        else:
            schedule, remarks = table.read_table(path, headings, clock)
        schedule = schedule.between(clock.from_s, clock.to_s)
        _refuse_overlap(place, schedule, read, clock)
        read.append((place, schedule))
        warnings += remarks
    whole = joined([schedule for _, schedule in read]).between(clock.from_s, clock.to_s)
    if not whole.times_s.size:
        spans = "; ".join(f"{place} has {_span(schedule, clock)}" for place, schedule in read)
        raise InputError(f"no time that is asked for has a value in every column: {spans}")
    if whole.times_s.size > MAX_STEPS:
        raise InputError(f"the schedule has {whole.times_s.size:,} steps, and the limit is {MAX_STEPS:,}")
    return whole, [*warnings, *uncovered(whole, [schedule for _, schedule in read], clock)]


def _refuse_overlap(place: str, new: Schedule, read: Sequence[tuple[str, Schedule]], clock: Clock) -> None:
    for other_place, other in read:
        shared = [name for name in new.columns if name in other.columns]
        if shared and (times_s := np.intersect1d(new.times_s, other.times_s)).size:
            raise InputError(
                f"{place}: {shared[0]} at {clock.text(times_s[0])} is given in {other_place} too"
            )


def _span(schedule: Schedule, clock: Clock) -> str:
    if not schedule.times_s.size:
        return "none of those times"
    return f"{clock.text(schedule.times_s[0])} to {clock.text(schedule.times_s[-1])}"


def uncovered(whole: Schedule, parts: Sequence[Schedule], clock: Clock) -> list[str]:
    """Return a warning that names the times without a step which some part has, or which are asked for."""
    ends_s = [(each.times_s + each.lengths_s)[-1] for each in parts if each.times_s.size]
    first_s = min(each.times_s[0] for each in parts if each.times_s.size)
    first_s = clock.from_s if np.isfinite(clock.from_s) else first_s
    last_s = clock.to_s if np.isfinite(clock.to_s) else max(ends_s)
    gaps = [(first_s, whole.times_s[0]), *whole.gaps(), (whole.times_s[-1] + whole.lengths_s[-1], last_s)]
    named = [f"{clock.text(start_s)} to {clock.text(end_s)}" for start_s, end_s in gaps if start_s < end_s]
    return [f"these times lack data, and are left out: {some_of(named)}"] * bool(named)
