"""The command calibrate."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated, cast

from typer import Option

from gridrisk import _calibration_api
from gridrisk._cli.options import AsJson, SettingsFlags
from gridrisk._cli.tables import show_result
from gridrisk._cli.terminal import err
from gridrisk._summaries.calibration import calibration_summary
from gridrisk_adapters.formats.tables.dates import DateOrder
from gridrisk_adapters.reports import plots
from gridrisk_adapters.reports.calibration_files import SETTINGS_FILE
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.settings import Settings


def calibrate(
    log: Annotated[
        Path | None, Option(metavar="CSV", help="The log, with one row for each outage of a line.")
    ] = None,
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Count only such rows. Repeatable.")
    ] = None,
    grid: Annotated[
        Path | None, Option("--grid", metavar="GRID", help="The grid whose lines the log names.")
    ] = None,
    loadings: Annotated[
        Path | None, Option(metavar="CSV", help="Time, line and loading, to fit the rate at the limit.")
    ] = None,
    data_dir: Annotated[
        Path | None, Option(metavar="DIR", help="A daemon's data folder, in place of --loadings.")
    ] = None,
    grid_name: Annotated[
        str | None, Option(metavar="NAME", help="The grid in that folder, if it has several.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(metavar="ROLE=HEADING", help="Name a column that is not found: line=Leitung. Repeatable."),
    ] = None,
    date_order: Annotated[
        str | None, Option(metavar="day-first|month-first", help="If the dates do not show it.")
    ] = None,
    start: Annotated[str | None, Option(metavar="DATE", help="The first day of the period.")] = None,
    end: Annotated[str | None, Option(metavar="DATE", help="The first day after the period.")] = None,
    sustained_only: Annotated[
        bool, Option("--sustained-only", help="Leave out the outages that lasted under a minute.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write rates and settings into this folder.")
    ] = None,
    *,
    settings: SettingsFlags,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the propagation by generation.")] = None,
    as_json: AsJson = False,
) -> None:
    """Fit failure rates to a log of outages."""
    configuration = settings.configure()
    if plot:
        plots.check_target(plot)
        if log is None:
            raise InputError("--plot draws the propagation of a log of outages, so give --log")
    result = _calibration_api.calibrate(
        log,
        where=_pairs("--where", where),
        grid=grid,
        loadings=loadings,
        data_dir=data_dir,
        grid_name=grid_name,
        columns={role.lower(): headings[-1] for role, headings in _pairs("--column", column).items()},
        date_order=cast(DateOrder | None, date_order),
        start=start,
        end=end,
        sustained_only=sustained_only,
        settings=configuration.model_dump(include=set(Settings.model_fields)),
        out=out,
    )
    show_result(result, as_json, calibration_summary(result))
    if plot:
        plots.save(result.plot(), plot)
    if out:
        err.print(f"To use these rates, give --config {out / SETTINGS_FILE}")


def _pairs(flag: str, given: list[str] | None) -> dict[str, list[str]]:
    """Return the values of a repeated NAME=VALUE flag by their names."""
    values = defaultdict(list)
    for pair in given or ():
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"{flag}: {quoted(pair)} has no =")
        values[name.strip()].append(value.strip())
    return values
