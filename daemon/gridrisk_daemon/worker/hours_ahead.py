"""One coming step at a time, from the present state. This runs in the what-if worker, at low priority."""

import time
from collections.abc import Sequence
from dataclasses import replace

from gridrisk_adapters.formats.schedules import read_schedules
from gridrisk_adapters.formats.schedules.planned import read_planned
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_daemon.state.applier import Scenario
from gridrisk_daemon.state.coming_steps import ComingStep, Timetable
from gridrisk_daemon.worker.replies import checked_for_json
from gridrisk_engine.ahead.job import AheadJob
from gridrisk_engine.ahead.results import Step
from gridrisk_engine.level import accepted_last
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.schedule import PlannedOutage
from gridrisk_engine.settings import Settings
from gridrisk_engine.work import Steps
from gridrisk_shared.config.schema import GridSource

_MOST_VIOLATIONS = 10
_MOST_CONTINGENCIES = 5
_MOST_AFTER_EACH = 3


def read_timetable(source: GridSource, grid: Grid, from_s: float, to_s: float) -> Timetable:
    """Return what a grid's files hold between two Unix times."""
    clock = Clock(source.schedule_zone, from_s=from_s)
    schedule = None
    warnings: list[str] = []
    planned: tuple[PlannedOutage, ...] = ()
    if source.schedule:
        schedule, warnings = read_schedules(
            source.schedule, grid, replace(clock, to_s=to_s), source.schedule_names
        )
    if source.planned:
        planned, remarks = read_planned(source.planned, grid, clock)
        warnings += remarks
    return Timetable(schedule, planned, tuple(warnings))


def step_work(
    scenario: Scenario, step: ComingStep, settings: Settings, dispatch: str, zone: str
) -> Steps[Step]:
    """Work out a step. What is out now stays out, unless a planned outage that has begun says until when."""
    begun = [each for each in step.planned if each.from_s <= time.time()]
    grid, outages = _without(begun, scenario)
    job = AheadJob(grid, settings, step.schedule, step.planned, outages, dispatch=dispatch, zone=zone)
    return checked_for_json(_cut_short((yield from job.step(0))))


def _without(planned: Sequence[PlannedOutage], scenario: Scenario) -> tuple[Grid, tuple[str, ...]]:
    """Return the present grid and the names of its initial outages, as if these had not been taken out."""
    grid = scenario.given
    elements = Names(grid).outages([name for each in planned for name in each.elements])
    is_branch_in = grid.marked("branch", tuple(row for kind, row in elements if kind == "branch"))
    is_unit_in = grid.marked("gen", tuple(row for kind, row in elements if kind == "gen"))
    grid = replace(
        grid,
        branches=replace(grid.branches, in_service=grid.branches.in_service | is_branch_in),
        units=replace(grid.units, in_service=grid.units.in_service | is_unit_in),
    )
    return grid, tuple(grid.name(each) for each in scenario.outages if each not in elements)


def _cut_short(step: Step) -> Step:
    """A day of a real grid's whole lists would not fit into one event."""
    contingencies = (
        replace(
            each,
            overloads=each.overloads[:_MOST_AFTER_EACH],
            voltages=each.voltages[:_MOST_AFTER_EACH],
            plan=None,
        )
        for each in step.contingencies[:_MOST_CONTINGENCIES]
    )
    return replace(
        step,
        overloads=accepted_last(step.overloads)[:_MOST_VIOLATIONS],
        voltages=accepted_last(step.voltages)[:_MOST_VIOLATIONS],
        near_limits=(),
        not_curable=step.not_curable and step.not_curable[:_MOST_VIOLATIONS],
        contingencies=tuple(contingencies),
    )
