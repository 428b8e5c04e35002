"""Running a study as a command: its workers and progress file, an interruption, and its outputs."""

import os
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

from typer import Exit, Option

from gridrisk._cli.main import EXIT_INTERRUPTED
from gridrisk._cli.options import AsJson, Seed, SettingsFlags
from gridrisk._cli.tables import show_result
from gridrisk._cli.terminal import err, progress_bar, warn
from gridrisk._results import Ahead, MaintenanceResult, NkResult, SimulationResult, SweepResult, presented
from gridrisk._studies.csv_tables import csv_table
from gridrisk._studies.resuming import study_to_run
from gridrisk._studies.runner import MAX_WORKERS, ChunkRunner
from gridrisk._studies.setups import Study
from gridrisk_adapters.reports import exports, plots
from gridrisk_adapters.storage.progress import ProgressFile
from gridrisk_engine.errors import InputError
from gridrisk_engine.studies.results import StudyResult
from gridrisk_shared.config.loading import Layer, single
from gridrisk_shared.config.schema import Config

_Result = TypeVar("_Result", SimulationResult, NkResult, MaintenanceResult, SweepResult, Ahead)


@dataclass(frozen=True)
class StudyFlags(SettingsFlags):
    """The flags of every study: its settings, where it runs and is saved, and what is written."""

    seed: Seed = None
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, max=MAX_WORKERS, help="Local processes; one a core by default."),
    ] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None
    resume: Annotated[Path | None, Option(metavar="FILE", help="Save progress there, and go on from it.")] = (
        None
    )
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write the main table.")] = None
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the result: PNG, SVG or PDF.")] = None
    as_json: AsJson = False


def run_and_report(
    build: Callable[[Config], Study],
    flags: StudyFlags,
    result_class: type[_Result],
    budget_s: float = 1.0,
    own_flags: Sequence[Layer] = (),
) -> _Result:
    """Run a study, print its result and write its files. The files' paths are checked before the work."""
    if flags.csv:
        exports.check_target(flags.csv)
    if flags.plot:
        plots.check_target(flags.plot)
    result = presented(result_class, _run_keeping_progress(build, flags, budget_s, own_flags))
    show_result(result, flags.as_json, result_class._summary(result))
    if flags.csv:
        exports.write_csv(flags.csv, *csv_table(result))
    if flags.plot:
        plots.save(result.plot(), flags.plot)
    return result


def _run_keeping_progress(
    build: Callable[[Config], Study], flags: StudyFlags, budget_s: float, own_flags: Sequence[Layer]
) -> StudyResult:
    """Return the study's result. If it is interrupted or fails, keep its progress and say how to go on."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    configure = partial(flags.configure, single("--seed", "search.seed", flags.seed), *own_flags)
    with closing(ProgressFile(flags.resume)) as saved:
        study, warnings = study_to_run(build, configure, saved)
        warn(warnings)
        try:
            with progress_bar(study.name, 1.0) as progress:
                return ChunkRunner(saved, flags.workers, flags.scheduler, budget_s, progress).run(study)
        except BaseException as error:
            if saved.numbers() and not isinstance(error, InputError):
                _keep_progress(study.name, saved, flags.resume)
            if isinstance(error, KeyboardInterrupt):
                raise Exit(EXIT_INTERRUPTED) from None
            raise


def _keep_progress(name: str, saved: ProgressFile, path: Path | None) -> None:
    """Say where the progress is. If the user named no file, it is copied to the current folder."""
    if path is None:
        path = Path(f"gridrisk-{name}-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.progress")
        saved.copy_to(path)
    err.print(f"Stopped. To go on, give the same command with --resume {path}")
