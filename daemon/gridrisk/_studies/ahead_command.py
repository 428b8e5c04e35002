"""The command ahead."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridrisk._cli.options import ContingencyFile
from gridrisk._results import Ahead
from gridrisk._studies.ahead_setup import AheadSources, ahead_study
from gridrisk._studies.execution import StudyFlags, run_and_report
from gridrisk_adapters.common.extras import extra
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_adapters.reports import exports
from gridrisk_shared.config.loading import single


def ahead(
    grid: Annotated[
        Path | None, Argument(metavar="GRID", help="A grid in any format. --cases needs none.")
    ] = None,
    schedules: Annotated[
        list[Path] | None,
        Option("--schedule", metavar="FILE", help="MW by time: CSV, scenarios_*.m or PyPSA. Repeatable."),
    ] = None,
    cases: Annotated[Path | None, Option(metavar="FOLDER", help="Or a forecast case for each time.")] = None,
    planned: Annotated[Path | None, Option(metavar="CSV", help="Outages, with element, from and to.")] = None,
    names: Annotated[
        Path | None, Option(metavar="CSV", help="What the schedules' headings stand for.")
    ] = None,
    outages: Annotated[
        list[str] | None, Option("--outage", metavar="ELEMENT", help="Out at every step. Repeatable.")
    ] = None,
    contingencies: ContingencyFile = None,
    from_time: Annotated[
        str | None, Option("--from", metavar="TIME", help="Leave out earlier steps.")
    ] = None,
    to_time: Annotated[str | None, Option("--to", metavar="TIME", help="End just before this.")] = None,
    start: Annotated[str | None, Option(metavar="TIME", help="When a schedule without dates begins.")] = None,
    zone: Annotated[
        str, Option(metavar="NAME", help="Of the times that give none: Europe/Paris or +01:00.")
    ] = "UTC",
    date_order: Annotated[
        str | None, Option(metavar="day-first|month-first", help="How to read 01/02/2030.")
    ] = None,
    shift: Annotated[
        float | None, Option(metavar="HOURS", help="How far an outage may be moved; 24 by default.")
    ] = None,
    budget: Annotated[float | None, Option(metavar="SECONDS", help="For the plans of each state.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write a one-page report, in HTML.")] = None,
    *,
    flags: StudyFlags,
) -> None:
    """Check the coming hours of a schedule, and tell whether planned outages may go ahead.

    --dispatch applies at each step.
    """
    if report:
        exports.check_target(report)
        extra("matplotlib", "plot", "a report")
    clock = Clock.of(zone, date_order, from_time, to_time, start)
    build = partial(
        ahead_study, AheadSources(grid, schedules or (), cases, planned, names, outages or (), clock)
    )
    own_flags = (
        single("--contingencies", "network.contingencies", contingencies),
        single("--shift", "ahead.shift_h", shift),
        single("--budget", "ahead.budget_s", budget),
    )
    result = run_and_report(build, flags, Ahead, own_flags=own_flags)
    if report:
        exports.write_text(report, result.report())
