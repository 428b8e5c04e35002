"""The commands that work on a file: check, assess and advise."""

from collections.abc import Callable
from typing import Annotated, TypeVar

from typer import Option

from gridrisk_adapters.formats import read_grid
from gridrisk_daemon import api
from gridrisk_daemon.cli import tables
from gridrisk_daemon.cli.options import AsJson, ConfigFile, Exhaustive, GridFile, Outages, Seed, configure
from gridrisk_daemon.cli.terminal import print_json, progress_bar, warn
from gridrisk_daemon.config.loading import single
from gridrisk_engine.errors import InputError
from gridrisk_engine.results import Advice, Assessment, Check

_Result = TypeVar("_Result", Advice, Assessment, Check)


def check(grid: GridFile, config: ConfigFile = None, as_json: AsJson = False) -> None:
    """Show what was read, corrected and missing, and the base flows."""
    configure(config)
    network = read_grid(grid)
    _report(api.check(network), as_json, lambda result: tables.show_check(result, network))


def assess(
    grid: GridFile,
    outages: Outages = None,
    config: ConfigFile = None,
    budget: Annotated[
        float | None, Option(metavar="SECONDS", help="Search for this long, not just until converged.")
    ] = None,
    exhaustive: Exhaustive = False,
    seed: Seed = None,
    as_json: AsJson = False,
) -> None:
    """Estimate the risk of cascades after some outages."""
    if exhaustive and budget is not None:
        raise InputError("give --budget or --exhaustive, not both")
    settings = configure(
        config, single("--budget", "search.budget_s", budget), single("--seed", "search.seed", seed)
    ).settings
    with progress_bar("Assessing", None if exhaustive else settings.search.budget_s) as progress:
        result = api.assess(
            grid,
            outages or (),
            settings=settings.model_dump(),
            budget_s=budget,
            exhaustive=exhaustive,
            progress=progress,
        )
    _report(result, as_json, tables.show_assessment)


def advise(
    grid: GridFile,
    outages: Outages = None,
    config: ConfigFile = None,
    budget: Annotated[float | None, Option(metavar="SECONDS", help="The most time to take.")] = None,
    exhaustive: Exhaustive = False,
    seed: Seed = None,
    as_json: AsJson = False,
) -> None:
    """Suggest a preventive re-dispatch after some outages."""
    settings = configure(
        config, single("--budget", "advice.budget_s", budget), single("--seed", "search.seed", seed)
    ).settings
    with progress_bar("Advising", settings.advice.budget_s) as progress:
        result = api.advise(
            grid, outages or (), settings=settings.model_dump(), exhaustive=exhaustive, progress=progress
        )
    _report(result, as_json, tables.show_advice)


def _report(result: _Result, as_json: bool, show: Callable[[_Result], None]) -> None:
    warn(result.warnings)
    if as_json:
        print_json(result.to_dict())
    else:
        show(result)
