"""Setting the look at the hours ahead up, for the command and the library."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from gridrisk._arguments import GridLike, as_grid
from gridrisk._studies.setups import Study
from gridrisk_adapters.feeds.snapshots import read_snapshot
from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.formats.schedules import read_schedules, snapshots, uncovered
from gridrisk_adapters.formats.schedules.cases import MAX_CASES, case_files
from gridrisk_adapters.formats.schedules.planned import read_planned
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_engine.ahead.job import AheadJob
from gridrisk_engine.errors import InputError, refused_as
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.matching import with_data_of
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.schedule import PlannedOutage, Schedule
from gridrisk_shared.config.schema import Config
from gridrisk_shared.grids import equipped, prepared


class AheadSources(NamedTuple):
    """What the user has given for the hours ahead."""

    grid: GridLike | None
    schedules: Sequence[object]
    """Paths, or PyPSA networks."""
    cases: Path | None
    planned: Path | None
    names: Path | None
    outages: Sequence[str]
    clock: Clock


def ahead_study(sources: AheadSources, config: Config, by_nodes: bool = False) -> Study:
    """Return the study. `by_nodes` is for the studies of an earlier release, which had none of this kind."""
    clock = sources.clock
    if sources.cases and sources.schedules:
        raise InputError("give schedules or a folder of cases, not both")
    if sources.grid is None and not sources.cases:
        raise InputError("give a grid with its schedules, or a folder of cases")
    # The dispatch is that of each step, and not that of the file.
    network = config.network.model_copy(update={"dispatch": "file"})
    paths: list[Path] = []
    if sources.cases:
        schedule, paths = _case_schedule(sources.cases, clock)
        warnings = uncovered(schedule, [schedule], clock)
    grid = as_grid(paths[0] if sources.grid is None else sources.grid)
    grid = equipped(grid, network, config.advice, config.plans)
    if not sources.cases:
        schedules = sources.schedules or _own_snapshots(sources.grid)
        schedule, warnings = read_schedules(schedules, grid, clock, sources.names)
    planned: tuple[PlannedOutage, ...] = ()
    if sources.planned:
        planned, remarks = read_planned(sources.planned, grid, clock)
        warnings += remarks
    Names(grid).outages(sources.outages)
    cases = []
    for path in paths:
        case = prepared(read_grid(path), network, config.advice, anchor=network.anchor)
        cases.append(with_data_of(grid, case))
        with refused_as(str(path), InputError):
            Names(case).outages([*sources.outages, *(name for each in planned for name in each.elements)])
    job = AheadJob(
        grid,
        config.settings,
        schedule,
        planned,
        outages=tuple(sources.outages),
        cases=tuple(replace(case, load_curves=None) for case in cases),
        dispatch=config.network.dispatch,
        zone=clock.zone,
    )
    return Study("ahead", job, job.run, tuple(warnings))


def _own_snapshots(grid: object) -> list[object]:
    is_path = isinstance(grid, str | PathLike) and snapshots.is_network(Path(grid))
    if isinstance(grid, Grid) or not (is_path or hasattr(grid, "snapshots")):
        raise InputError("give a schedule, or a folder of cases. Only a PyPSA network holds its own schedule")
    return [grid]


def _case_schedule(folder: Path, clock: Clock) -> tuple[Schedule, list[Path]]:
    by_time = case_files(folder, clock, lambda path: read_snapshot(path).case_time_s)
    schedule = Schedule.of(list(by_time), {}).between(clock.from_s, clock.to_s)
    if not 0 < schedule.times_s.size <= MAX_CASES:
        count = schedule.times_s.size
        raise InputError(f"{folder}: has {count:,} cases in the time asked for, and needs 1 to {MAX_CASES}")
    return schedule, [by_time[time_s] for time_s in schedule.times_s.tolist()]
