"""The planning studies that `gridrisk` exports. They check their arguments and call `gridrisk._studies`."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import islice
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Literal, TypeVar, get_args

from gridrisk._arguments import FilePath, GridLike, SettingsLike, as_config, as_grid, as_names
from gridrisk._cli.first_run import compiling_shown_to_a_person
from gridrisk._results import Ahead, MaintenanceResult, NkResult, SimulationResult, SweepResult, presented
from gridrisk._studies import inputs, setups
from gridrisk._studies.ahead_setup import AheadSources, ahead_study
from gridrisk._studies.resuming import study_to_run
from gridrisk._studies.runner import MAX_WORKERS, ChunkRunner
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_adapters.storage.progress import ProgressFile
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.studies.maintenance import MaintenanceGoal
from gridrisk_engine.studies.results import StudyResult
from gridrisk_engine.studies.sweep import SweepDispatch
from gridrisk_shared.config.loading import Layer, single
from gridrisk_shared.config.schema import Config

ContingenciesLike = FilePath | Iterable[Iterable[str]]
"""The path of a contingency list, or for each contingency the names of its elements."""

_Result = TypeVar("_Result", bound=StudyResult)


def simulate(
    grid: GridLike,
    outages: Iterable[str] = (),
    *,
    model: Literal["dc", "relay", "ac"] = "dc",
    samples: int = 1,
    contingencies: ContingenciesLike | None = None,
    random_outages: int = 0,
    any_time: bool = False,
    settings: SettingsLike = None,
    seed: int | None = None,
    workers: int = 1,
    resume: FilePath | None = None,
) -> SimulationResult:
    """Return the statistics of sampled cascades, and the timeline of the one that loses most.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes.
        outages: The elements that fail at the start of every sample, such as "branch:22".
        model: "dc" is the model that `assess` searches, "relay" has timed relays and no operator, and "ac"
            has voltages and reactive power.
        samples: The number of cascades to draw.
        contingencies: The path of a contingency list, or lists of elements. Each sample adds one of them,
            chosen at random, to its outages.
        random_outages: How many further initial outages to draw, in proportion to their failure rates.
        any_time: Start each sample at a random time of the first day of the load curves.
        settings: The path of a TOML file, or a mapping of its `profile` and its sections.
        seed: The seed of the random numbers.
        workers: The number of processes. The result is the same for any number.
        resume: A progress file, in which finished work is saved and from which it is read again.

    Raises:
        InputError: An argument, a file or a setting is wrong.
    """
    build = partial(
        setups.simulation_study,
        as_grid(grid),
        inputs.one_of("model", model, "dc", "relay", "ac"),
        _starts(outages, contingencies, random_outages, any_time),
        _count("samples", samples),
    )
    return _run(SimulationResult, build, settings, seed, workers, resume)


def nk(
    grid: GridLike,
    *,
    method: Literal["random-chemistry", "monte-carlo"] = "random-chemistry",
    budget_s: float | None = None,
    runs: int | None = None,
    exhaustive: bool = False,
    rates: FilePath | None = None,
    new_rates: FilePath | None = None,
    settings: SettingsLike = None,
    seed: int | None = None,
    workers: int = 1,
    resume: FilePath | None = None,
) -> NkResult:
    """Return the minimal sets of branch outages that end in a large blackout, and their risk in MW.

    Branches are out independently of each other, and cascades follow the relay model on plain DC flows. Give
    at most one of `budget_s`, `runs` and `exhaustive`. With none, the search takes 60 seconds.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes.
        method: "random-chemistry" is the usual search. "monte-carlo" is a baseline, which finds no sets.
        budget_s: The seconds to search for.
        runs: The number of runs of the search, which is repeatable with a seed.
        exhaustive: Find every set of one or two outages, and no larger one.
        rates: The path of a CSV table with each branch's `rate_per_year`.
        new_rates: A second such table. The risk under its rates is given as `changed_risk_mw`.
        settings: The path of a TOML file, or a mapping of its `profile` and its sections.
        seed: The seed of the random numbers.
        workers: The number of processes.
        resume: A progress file, in which finished work is saved and from which it is read again.

    Raises:
        InputError: An argument, a file or a setting is wrong, or the grid cascades with no outage at all.
    """
    chosen_method = inputs.one_of("method", method, "random-chemistry", "monte-carlo")
    if [exhaustive, budget_s is not None, runs is not None].count(True) > 1:
        raise InputError("give only one of exhaustive, runs and budget_s")
    if chosen_method == "monte-carlo" and (exhaustive or new_rates):
        raise InputError("monte-carlo finds no minimal sets, so it takes neither exhaustive nor new_rates")
    seconds = setups.NK_BUDGET_S if budget_s is None else _number("budget_s", budget_s, 0.001)
    build = partial(
        setups.nk_study,
        as_grid(grid),
        "exhaustive" if exhaustive else chosen_method,
        None if runs is None else _count("runs", runs),
        _path(rates),
        _path(new_rates),
    )
    return _run(NkResult, build, settings, seed, workers, resume, seconds)


def maintain(
    grid: GridLike,
    outages: Iterable[str] = (),
    *,
    max_elements: int,
    candidates: FilePath | None = None,
    own_plan: Iterable[str] = (),
    threshold_mw: float = 0.0,
    tolerance: float = 0.1,
    max_samples: int = 1_000_000,
    model: Literal["dc", "ac"] = "dc",
    contingencies: ContingenciesLike | None = None,
    random_outages: int | None = None,
    any_time: bool = False,
    settings: SettingsLike = None,
    seed: int | None = None,
    workers: int = 1,
    resume: FilePath | None = None,
) -> MaintenanceResult:
    """Return the elements whose maintenance lowers the risk most, and the risk in MW with and without it.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes.
        outages: The elements that fail at the start of every sample, such as "branch:22".
        max_elements: How many elements to choose.
        candidates: The path of a CSV table with `rate_factor` and `heat_factor`, which are what maintenance
            leaves of an element's failure rates. Without it, each transformer's rates can be halved.
        own_plan: Candidates whose joint maintenance is assessed too.
        threshold_mw: Only losses of this or more count.
        tolerance: Sampling ends once the 95% interval is within this share of the risk.
        max_samples: Sampling ends here, even if the result is still rough.
        model: The model that the cascades are drawn from.
        contingencies: As in `simulate`.
        random_outages: As in `simulate`. It is 1 if neither outages nor contingencies are given, and else 0.
        any_time: As in `simulate`.
        settings: The path of a TOML file, or a mapping of its `profile` and its sections.
        seed: The seed of the random numbers.
        workers: The number of processes. The result is the same for any number.
        resume: A progress file, in which finished work is saved and from which it is read again.

    Raises:
        InputError: An argument, a file or a setting is wrong.
    """
    goal = MaintenanceGoal(
        max_elements=_count("max_elements", max_elements),
        tolerance=_number("tolerance", tolerance, 1e-4, 1),
        max_samples=_count("max_samples", max_samples),
    )
    build = partial(
        setups.maintenance_study,
        as_grid(grid),
        inputs.one_of("model", model, "dc", "ac"),
        _starts(outages, contingencies, random_outages, any_time),
        _path(candidates),
        as_names(own_plan),
        _number("threshold_mw", threshold_mw, 0),
        goal,
    )
    return _run(MaintenanceResult, build, settings, seed, workers, resume)


def sweep(
    grid: GridLike,
    outages: Iterable[str] = (),
    *,
    load: Iterable[float] | None = None,
    delay_min: Iterable[float] | None = None,
    interval_min: Iterable[float] | None = None,
    contingencies: ContingenciesLike | None = None,
    model: Literal["dc", "relay"] = "dc",
    dispatch: Literal["file", "opf", "scopf", "proportional"] | None = None,
    max_transitions: int = 20_000,
    settings: SettingsLike = None,
    seed: int | None = None,
    workers: int = 1,
    resume: FilePath | None = None,
) -> SweepResult:
    """Return the risk in MW at each of several loads, delays or interval lengths, or rank contingencies.

    Give exactly one of `load`, `delay_min`, `interval_min` and `contingencies`.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes.
        outages: The elements that fail at the start, at every point.
        load: Factors on the grid's load, such as 0.9 for 90%.
        delay_min: Delays of the operator's re-dispatch, in minutes.
        interval_min: Lengths of the model's interval, in minutes.
        contingencies: The path of a contingency list, or lists of elements. They are ranked, worst first.
        model: "dc" gives the risk that `assess` does. "relay" gives the N-2 risk of `nk`, for `load` only.
        dispatch: For `load` only, the dispatch at each level: the grid's own scaled, the optimal or the
            N-1-secure one. "proportional" scales down the N-1-secure one of the highest level.
        max_transitions: The most intervals to simulate for each point.
        settings: The path of a TOML file, or a mapping of its `profile` and its sections.
        seed: The seed of the random numbers.
        workers: The number of processes. The result is the same for any number.
        resume: A progress file, in which finished work is saved and from which it is read again.

    Raises:
        InputError: An argument, a file or a setting is wrong.
    """
    arguments = {"load": load, "delay_min": delay_min, "interval_min": interval_min}
    given: list[inputs.SweptValues | inputs.ContingencyList] = [
        _swept_values(name, values) for name, values in arguments.items() if values is not None
    ]
    if contingencies is not None:
        given.append(_contingencies(contingencies))
    if len(given) != 1:
        raise InputError("give exactly one of load, delay_min, interval_min and contingencies")
    if dispatch is not None and load is None:
        raise InputError("dispatch is for a sweep of the load. For others, use the setting network.dispatch")
    build = partial(
        setups.sweep_study,
        as_grid(grid),
        inputs.one_of("model", model, "dc", "relay"),
        as_names(outages),
        given[0],
        None if dispatch is None else inputs.one_of("dispatch", dispatch, *get_args(SweepDispatch)),
        _count("max_transitions", max_transitions),
    )
    return _run(SweepResult, build, settings, seed, workers, resume)


def ahead(
    grid: GridLike | None = None,
    schedule: FilePath | Iterable[FilePath] | object = (),
    *,
    cases: FilePath | None = None,
    planned: FilePath | None = None,
    names: FilePath | None = None,
    outages: Iterable[str] = (),
    contingencies: FilePath | None = None,
    from_time: str | datetime | None = None,
    to_time: str | datetime | None = None,
    start: str | datetime | None = None,
    zone: str = "UTC",
    date_order: Literal["day-first", "month-first"] | None = None,
    settings: SettingsLike = None,
    seed: int | None = None,
    workers: int = 1,
    resume: FilePath | None = None,
) -> Ahead:
    """Return the level of each coming step, and whether each planned outage may go ahead.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes. With `cases` it may be left out.
        schedule: One or several paths of schedules, or a PyPSA network. A grid that is one needs none.
        cases: In place of a schedule, a folder with a forecast case for each time.
        planned: The path of a CSV table of outages, with `element`, `from` and `to`.
        names: The path of a CSV table that tells what the schedules' own headings stand for.
        outages: The elements that are out at every step, such as "branch:22".
        contingencies: The path of the list to check. The default is every branch, unit and DC link.
        from_time: Steps that end before this are left out.
        to_time: Steps from this time on are left out.
        start: The time of the first step of a schedule that has no dates.
        zone: The zone of the times that give none, and of the result, such as "Europe/Paris" or "+01:00".
        date_order: How to read 01/02/2030, if the files do not show it.
        settings: The path of a TOML file, or a mapping of its `profile` and its sections.
        seed: The seed of the random numbers.
        workers: The number of processes.
        resume: A progress file, in which finished work is saved and from which it is read again.

    Raises:
        InputError: An argument, a file or a setting is wrong.
    """
    sources = AheadSources(
        grid,
        list(schedule) if isinstance(schedule, Iterable) and not isinstance(schedule, str) else [schedule],
        _path(cases),
        _path(planned),
        _path(names),
        as_names(outages),
        Clock.of(zone, date_order, from_time, to_time, start),
    )
    own = single("contingencies", "network.contingencies", contingencies)
    return _run(Ahead, partial(ahead_study, sources), settings, seed, workers, resume, own_arguments=[own])


@compiling_shown_to_a_person()
def _run(
    result_class: type[_Result],
    build: Callable[[Config], setups.Study],
    settings: SettingsLike,
    seed: int | None,
    workers: int,
    resume: FilePath | None,
    budget_s: float = 1.0,
    own_arguments: Iterable[Layer] = (),
) -> _Result:
    configure = partial(as_config, settings, single("seed", "search.seed", seed), *own_arguments)
    workers = _count("workers", workers, most=MAX_WORKERS)
    with closing(ProgressFile(_path(resume))) as saved:
        study, warnings = study_to_run(build, configure, saved)
        result = ChunkRunner(saved, workers, None, budget_s, lambda _: None).run(study)
    return presented(result_class, replace(result, warnings=(*result.warnings, *warnings)))


def _path(path: FilePath | None) -> Path | None:
    return None if path is None else Path(path)


def _starts(
    outages: Iterable[str],
    contingencies: ContingenciesLike | None,
    random_outages: int | None,
    any_time: bool,
) -> setups.Starts:
    return setups.Starts(
        as_names(outages),
        None if contingencies is None else _contingencies(contingencies),
        None
        if random_outages is None
        else _count("random_outages", random_outages, 0, setups.MAX_RANDOM_OUTAGES),
        bool(any_time),
    )


def _contingencies(contingencies: ContingenciesLike) -> inputs.ContingencyList:
    if isinstance(contingencies, str | PathLike):
        return Path(contingencies)
    listed = list(map(as_names, contingencies))
    if not listed:
        raise InputError("contingencies: the list is empty")
    return listed


def _swept_values(name: str, values: Iterable[float]) -> inputs.SweptValues:
    refusal = InputError(f"{name}: should be a list of 1 to {inputs.MAX_POINTS:,} numbers")
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise refusal
    numbers = [_number(name, value, 0) for value in islice(values, inputs.MAX_POINTS + 1)]
    if not 0 < len(numbers) <= inputs.MAX_POINTS:
        raise refusal
    return inputs.SweptValues(name.removesuffix("_min"), sorted(set(numbers)), name)


def _count(name: str, value: object, least: int = 1, most: int = setups.MAX_SAMPLES) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name}: should be a whole number from {least} to {most:,}, not {quoted(value)}")
    return int(value)


def _number(name: str, value: object, least: float, most: float = 1e12) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name}: should be a number from {least:g} to {most:g}, not {quoted(value)}")
    return float(value)
