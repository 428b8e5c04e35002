"""The function `gridrisk.calibrate`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal, get_args

from gridrisk._arguments import FilePath, GridLike, SettingsLike, as_config, as_grid
from gridrisk._cli.first_run import compiling_shown_to_a_person
from gridrisk._results import Calibration, presented
from gridrisk_adapters.formats.tables.dates import DateOrder, time_of
from gridrisk_adapters.formats.tables.loading_log import read_loadings
from gridrisk_adapters.formats.tables.outage_log import LogReading, read_outage_log
from gridrisk_adapters.reports.calibration_files import write_calibration
from gridrisk_adapters.storage.loading_history import LoadingHistoryFile
from gridrisk_engine.calibration import calibrate as engine
from gridrisk_engine.errors import InputError, quoted, refused_as
from gridrisk_shared.grids import equipped


@compiling_shown_to_a_person()
def calibrate(
    log: FilePath | None = None,
    *,
    where: Mapping[str, str | Iterable[str]] | None = None,
    grid: GridLike | None = None,
    loadings: FilePath | None = None,
    data_dir: FilePath | None = None,
    grid_name: str | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: Literal["day-first", "month-first"] | None = None,
    start: str | None = None,
    end: str | None = None,
    sustained_only: bool = False,
    settings: SettingsLike = None,
    out: FilePath | None = None,
) -> Calibration:
    """Return the failure rates, the common-mode share and the propagation that a log of outages shows.

    Args:
        log: A CSV file with one row for each outage of a line. Without it, only the rate at the limit is
            fitted, from `data_dir`.
        where: By heading, the value or values that a row must have, such as `{"OutageType": "Auto"}`.
        grid: A `Grid`, or whatever `read_grid` takes. The log's names are matched to its branches, and
            the propagation of simulated cascades is set beside the log's.
        loadings: A CSV file of time, line and loading, from which the rate at the limit is fitted.
        data_dir: A daemon's data folder, whose history of loadings is used in place of that file.
        grid_name: The name under which the daemon serves the grid, if it serves several.
        columns: The headings of columns that are not found, by role, such as `{"line": "Leitung"}`.
        date_order: How to read 01/02/2030, if the files do not show it.
        start: When the period of the log begins, such as "2030-01-01". By default the log shows it.
        end: The first moment that is no longer in the period.
        sustained_only: Leave out the outages that lasted under a minute.
        settings: The path of a TOML file, or a mapping. It gives the onset, the prior rate at the limit,
            and the model that is simulated.
        out: A folder into which to write a table of rates and a settings file.

    Raises:
        InputError: An argument, a file or a setting is wrong.
    """
    if loadings is not None and data_dir is not None:
        raise InputError("give a file of loadings or the daemon's data folder, not both")
    if grid_name is not None and data_dir is None:
        raise InputError("the grid's name chooses among those of a data folder, so give that folder too")
    if date_order not in (None, *get_args(DateOrder)):
        raise InputError(f"the date order is day-first or month-first, not {quoted(date_order)}")
    log_columns = dict(columns or {})
    loading_heading = log_columns.pop("loading", None)
    reading = LogReading(
        where={heading: _values(wanted) for heading, wanted in (where or {}).items()},
        columns=log_columns,
        date_order=date_order,
        start_s=_time("start", start, date_order),
        end_s=_time("end", end, date_order),
        sustained_only=sustained_only,
    )
    config = as_config(settings)
    binned = None if data_dir is None else LoadingHistoryFile(Path(data_dir)).read(grid_name)
    if log is not None:
        history = read_outage_log(Path(log), reading)
        sampled = (
            None
            if loadings is None
            else read_loadings(Path(loadings), history.line_names, date_order, loading_heading)
        )
        network = None if grid is None else equipped(as_grid(grid), config.network, config.advice)
        result = engine.calibrate(history, config.outages, network, sampled or binned)
        if network:
            # This is imported only when it is needed, because it loads the whole simulator.
            from gridrisk_engine.calibration.simulated import with_simulated_propagation

            result = with_simulated_propagation(result, network, config.settings)
    elif binned is None:
        raise InputError("give a log of outages, or a daemon's data folder")
    elif reading != LogReading() or grid is not None:
        raise InputError("a grid, a selection, a period and columns apply to a log of outages, so give one")
    else:
        result = engine.calibrate_curve(binned, config.outages)
    if out is not None:
        write_calibration(result, Path(out))
    return presented(Calibration, result)


def _values(wanted: object) -> list[str]:
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        return [str(wanted)]
    return [str(value) for value in wanted]


def _time(argument: str, given: object, order: DateOrder | None) -> float | None:
    with refused_as(argument, ValueError):
        return None if given is None else time_of(str(given), order)
