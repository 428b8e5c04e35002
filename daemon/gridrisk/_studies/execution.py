"""Running a study as a command: its workers and progress file, an interruption, and its outputs."""

import os
import signal
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, TypeVar

from typer import Exit

from gridrisk._cli.main import EXIT_INTERRUPTED
from gridrisk._cli.tables import show_result
from gridrisk._cli.terminal import err, progress_bar, warn
from gridrisk._studies.renderers import Renderer
from gridrisk._studies.resuming import study_to_run
from gridrisk._studies.runner import ExecutionOptions, run_study
from gridrisk._studies.setups import StudySetup
from gridrisk_adapters.reports import exports, plots
from gridrisk_adapters.storage.progress import ProgressFile
from gridrisk_engine.errors import InputError
from gridrisk_engine.studies.results import StudyResult

_Result = TypeVar("_Result", bound=StudyResult)


class OutputOptions(NamedTuple):
    """How a study's result is printed, and which files are written."""

    as_json: bool
    csv: Path | None
    plot: Path | None


def run_and_report(
    setup: StudySetup[_Result],
    execution: ExecutionOptions,
    outputs: OutputOptions,
    renderer: Renderer[_Result],
) -> _Result:
    """Run a study, print its result and write its files. The files' paths are checked before the work."""
    if outputs.csv:
        exports.check_target(outputs.csv)
    if outputs.plot:
        plots.check_target(outputs.plot)
    result = _run_keeping_progress(setup, execution)
    show_result(result, outputs.as_json, renderer.summary(result))
    if outputs.csv:
        table = renderer.table(result)
        exports.write_csv(outputs.csv, table.header, table.rows)
    if outputs.plot:
        plots.save(renderer.plot(result), outputs.plot)
    return result


def _run_keeping_progress(setup: StudySetup[_Result], execution: ExecutionOptions) -> _Result:
    """Return the study's result. If it is interrupted or fails, keep its progress and say how to go on."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with closing(ProgressFile(execution.resume)) as saved:
        study = study_to_run(setup, saved, lambda warning: warn([warning]))
        try:
            with progress_bar(study.name, 1.0) as progress:
                return run_study(study, execution, saved, progress)
        except BaseException as error:
            if saved.numbers() and not isinstance(error, InputError):
                _keep_progress(study.name, saved, execution.resume)
            if isinstance(error, KeyboardInterrupt):
                raise Exit(EXIT_INTERRUPTED) from None
            raise


def _keep_progress(name: str, saved: ProgressFile, path: Path | None) -> None:
    """Say where the progress is. If the user named no file, it is copied to the current folder."""
    if path is None:
        path = Path(f"gridrisk-{name}-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.progress")
        saved.copy_to(path)
    err.print(f"Stopped. To go on, give the same command with --resume {path}")
