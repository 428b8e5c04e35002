"""Setting each study up from a grid, the settings and its own inputs, for the commands and the library."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar, cast

from gridrisk._studies import inputs
from gridrisk_adapters.formats.tables.parameters import with_table
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.studies.jobs import RunChunks, StudyJob
from gridrisk_engine.studies.maintenance import MaintenanceGoal, choose_maintenance
from gridrisk_engine.studies.nk import NkMethod, nk_risk, single_outages_job
from gridrisk_engine.studies.results import (
    MaintenanceResult,
    NkResult,
    SimulationResult,
    StudyResult,
    SweepResult,
)
from gridrisk_engine.studies.reweighting import MaintenanceJob
from gridrisk_engine.studies.simulation import SimulationJob, simulate
from gridrisk_engine.studies.sweep import SweepCase, SweepDispatch, SweepJob, sweep_risk
from gridrisk_shared.config.schema import Config

MAX_SAMPLES = 100_000_000
MAX_RANDOM_OUTAGES = 10
NK_BUDGET_S = 60.0
_Result = TypeVar("_Result", bound=StudyResult)


class Study(NamedTuple, Generic[_Result]):
    """A study that is ready to run, and the warnings from setting it up."""

    name: str
    first_job: StudyJob
    run: Callable[[RunChunks], _Result]
    warnings: tuple[str, ...]


class StudySetup(NamedTuple, Generic[_Result]):
    """How to set a study up. Its progress file may choose the profile."""

    configure: Callable[[str | None], Config]
    """Returns the user's settings, under another profile if it is given one."""
    build: Callable[[Config], Study[_Result]]


class Starts(NamedTuple):
    """How each sampled cascade begins."""

    outages: Sequence[str]
    contingencies: inputs.ContingencyList | None
    """Each sample adds one of these to the outages."""
    random_outages: int
    any_time: bool


class Candidates(NamedTuple):
    """What may be maintained, and the user's own selection from it."""

    table: Path | None
    own_selection: Sequence[str]


def simulation_study(
    as_read: Grid, cascade_model: str, starts: Starts, samples: int, config: Config
) -> Study[SimulationResult]:
    """Return the study that samples cascades."""
    grid, warnings = inputs.grid_for(cascade_model, as_read, config)
    named = tuple(inputs.initial_outages(grid, starts.outages, starts.contingencies))
    job = SimulationJob(
        grid=grid,
        settings=config.settings,
        cascade_model=cascade_model,
        contingencies=inputs.initial_events(grid, named),
        named_outages=named,
        random_outages=starts.random_outages,
        any_time=starts.any_time,
        count=samples,
    )
    return Study("simulate", job, partial(simulate, job), warnings)


def nk_study(
    as_read: Grid, method: str, runs: int | None, rates: Path | None, new_rates: Path | None, config: Config
) -> Study[NkResult]:
    """Return the N-k study. `method` is one of `NkMethod`."""
    grid, warnings = inputs.grid_for("relay", as_read, config)
    if rates:
        grid = with_table(grid, rates)
    with_new_rates = with_table(grid, new_rates) if new_rates else None
    model = SystemModel(grid, config.settings)
    run = partial(nk_risk, model, cast(NkMethod, method), runs, with_new_rates)
    return Study("nk", single_outages_job(grid, config.settings), run, warnings)


def maintenance_study(
    as_read: Grid,
    cascade_model: str,
    starts: Starts,
    candidates: Candidates,
    threshold_mw: float,
    goal: MaintenanceGoal,
    config: Config,
) -> Study[MaintenanceResult]:
    """Return the study that chooses what to maintain."""
    grid, warnings = inputs.grid_for(cascade_model, as_read, config)
    model = SystemModel(grid, config.settings)
    candidate_events, factors = inputs.maintenance_candidates(model, candidates.table)
    named = tuple(inputs.initial_outages(grid, starts.outages, starts.contingencies))
    job = MaintenanceJob(
        grid=grid,
        settings=config.settings,
        cascade_model=cascade_model,
        contingencies=inputs.initial_events(grid, named),
        named_outages=named,
        random_outages=starts.random_outages,
        any_time=starts.any_time,
        candidates=candidate_events,
        factors=factors,
        threshold_mw=threshold_mw,
    )
    goal = goal._replace(
        own_selection=inputs.own_selection(model, candidate_events, candidates.own_selection)
    )
    return Study("maintain", job, partial(choose_maintenance, job, goal), warnings)


def sweep_study(
    as_read: Grid,
    cascade_model: str,
    outages: Sequence[str],
    swept: inputs.SweptValues | inputs.ContingencyList,
    dispatch: str | None,
    max_transitions: int,
    config: Config,
) -> Study[SweepResult]:
    """Return a sweep. `dispatch` is that at each load of a load sweep, or None for the configured one."""
    over = swept.over if isinstance(swept, inputs.SweptValues) else "contingencies"
    if cascade_model == "relay" and (over != "load" or outages):
        raise InputError("the relay model sweeps the load alone, and takes no outage")
    grid, warnings = inputs.grid_for(cascade_model, as_read, config)
    if isinstance(swept, inputs.SweptValues):
        cases = inputs.sweep_cases(config.settings, swept, inputs.initial_outages(grid, outages, None)[0])
    else:
        cases = tuple(
            SweepCase(", ".join(map(grid.name, elements)), elements, config.settings)
            for elements in inputs.initial_outages(grid, outages, swept)
        )
    job = SweepJob(
        grid=grid,
        settings=config.settings,
        cases=cases,
        cascade_model=cascade_model,
        dispatch=cast(SweepDispatch, (dispatch or config.network.dispatch) if over == "load" else "file"),
        max_transitions=max_transitions,
    )
    return Study("sweep", job, partial(sweep_risk, job, over), warnings)
