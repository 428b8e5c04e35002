"""The functions that `gridrisk` exports. The command line goes through them too."""

from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from gridrisk_adapters.formats import read_grid
from gridrisk_daemon.config.loading import Layer, from_file, load, single
from gridrisk_engine.cascade import given
from gridrisk_engine.cascade.interval import Simulator
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.grid.names import Names
from gridrisk_engine.grid.network import Element, Grid
from gridrisk_engine.results import Advice, Assessment, Check
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import Advising, Assessing
from gridrisk_engine.warmup import warm_up

GridLike = Grid | str | PathLike[str]
SettingsLike = Mapping[str, Mapping[str, Any]] | str | PathLike[str] | None
Progress = Callable[[float], None]

_SLICE_S = 0.1


def check(grid: GridLike) -> Check:
    """What a grid holds, what was corrected in it, and its flows before any outage."""
    return given.check(Model(_grid(grid), Settings()))


def assess(
    grid: GridLike,
    outages: Iterable[str] = (),
    *,
    settings: SettingsLike = None,
    budget_s: float | None = None,
    exhaustive: bool = False,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Assessment:
    """The immediate loss of the outages, and the risk of the cascades that may follow.

    `settings` is a TOML file or its sections as a mapping. A `budget_s` is spent in full; without one the
    search ends when it has converged. `progress` is called with the seconds spent.
    """
    chosen = _settings(settings, single("budget", "search.budget_s", budget_s), seed)
    task = Assessing(
        *_prepare(grid, outages, chosen), exhaustive=exhaustive, spend_budget=budget_s is not None
    )
    _finish(task, progress)
    return task.result()


def advise(
    grid: GridLike,
    outages: Iterable[str] = (),
    *,
    settings: SettingsLike = None,
    budget_s: float | None = None,
    exhaustive: bool = False,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Advice:
    """A re-dispatch that lowers the total cost after the outages, if one is found and confirmed.

    The arguments are those of `assess`, but this ends as soon as no further step helps.
    """
    chosen = _settings(settings, single("budget", "advice.budget_s", budget_s), seed)
    task = Advising(*_prepare(grid, outages, chosen), exhaustive=exhaustive)
    _finish(task, progress)
    return task.result()


def _grid(grid: GridLike) -> Grid:
    return grid if isinstance(grid, Grid) else read_grid(grid)


def _settings(settings: SettingsLike, budget: Layer, seed: int | None) -> Settings:
    if isinstance(settings, str | PathLike):
        layer = from_file(Path(settings))
    else:
        layer = Layer("settings", settings or {})
    return load(layer, budget, single("seed", "search.seed", seed)).settings


def _prepare(
    source: GridLike, outages: Iterable[str], settings: Settings
) -> tuple[Simulator, tuple[Element, ...]]:
    grid = _grid(source)
    elements = Names(grid).outages([outages] if isinstance(outages, str) else outages)
    warm_up()
    return Simulator(Model(grid, settings)), elements


def _finish(task: Assessing | Advising, progress: Progress | None) -> None:
    while not task.done:
        task.extend(_SLICE_S)
        if progress:
            progress(task.stopwatch.elapsed_s)
