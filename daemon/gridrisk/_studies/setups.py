"""Setting each study up from a grid, the settings and its own inputs, for the commands and the library.

A study runs on electrical buses. With `by_nodes` it keeps every node and switch, as release 0.1.0 did.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

from gridrisk._studies import inputs
from gridrisk_adapters.formats.tables.parameters import with_table
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.contingency import parts_of
from gridrisk_engine.network.contingency_list import Contingency
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.jobs import RunChunks, StudyJob
from gridrisk_engine.studies.maintenance import MaintenanceGoal, choose_maintenance
from gridrisk_engine.studies.nk import NkMethod, nk_risk, single_outages_job
from gridrisk_engine.studies.results import StudyResult
from gridrisk_engine.studies.reweighting import MaintenanceJob
from gridrisk_engine.studies.simulation import SimulationJob, simulate
from gridrisk_engine.studies.sweep import SweepCase, SweepDispatch, SweepJob, sweep_risk
from gridrisk_shared.config.schema import Config

MAX_SAMPLES = 100_000_000
MAX_RANDOM_OUTAGES = 10
NK_BUDGET_S = 60.0


class Study(NamedTuple):
    """A study that is ready to run, and the warnings from setting it up."""

    name: str
    first_job: StudyJob
    run: Callable[[RunChunks], StudyResult]
    warnings: tuple[str, ...]


class Starts(NamedTuple):
    """How each sampled cascade begins."""

    outages: Sequence[str]
    contingencies: inputs.ContingencyList | None
    """Each sample adds one of these to the outages."""
    random_outages: int | None
    """None leaves their number to the study."""
    any_time: bool

    def on_buses(self, grid: Grid, by_nodes: bool) -> tuple[Grid, dict[str, Any], list[str]]:
        """Return the grid to study, the fields of a `SamplingJob` that say this, and any warnings."""
        listed, warnings = inputs.initial_outages(grid, self.outages, self.contingencies)
        grid, named = inputs.on_buses(grid, listed, by_nodes)
        changes = tuple(each.changes for each in listed)
        # An element has the same number under any settings, and these need no AC power flow.
        model = SystemModel(grid, Settings(profile="papers"))
        fields = {
            "contingencies": tuple(map(model.events_of, named)),
            "named_outages": named,
            "changes": changes if any(changes) else (),
            "random_outages": self.random_outages or 0,
            "any_time": self.any_time,
        }
        return grid, fields, warnings


def simulation_study(
    as_read: Grid, cascade_model: str, starts: Starts, samples: int, config: Config, by_nodes: bool = False
) -> Study:
    """Return the study that samples cascades."""
    grid, warnings = inputs.grid_for(cascade_model, as_read, config)
    grid, fields, list_warnings = starts.on_buses(grid, by_nodes)
    job = SimulationJob(grid, config.settings, cascade_model, **fields, count=samples)
    return Study("simulate", job, partial(simulate, job), (*warnings, *list_warnings))


def nk_study(
    as_read: Grid,
    method: str,
    runs: int | None,
    rates: Path | None,
    new_rates: Path | None,
    config: Config,
    by_nodes: bool = False,
) -> Study:
    """Return the N-k study. `method` is one of `NkMethod`."""
    grid, warnings = inputs.grid_for("relay", as_read, config)
    if rates:
        grid = with_table(grid, rates)
    with_new_rates = with_table(grid, new_rates) if new_rates else None
    # Both grids must keep the same switches.
    failing = [Contingency(inputs.failing_branches(each)) for each in (grid, with_new_rates or grid)]
    grid = inputs.on_buses(grid, failing, by_nodes)[0]
    with_new_rates = with_new_rates and inputs.on_buses(with_new_rates, failing, by_nodes)[0]
    model = SystemModel(grid, config.settings)
    run = partial(nk_risk, model, cast(NkMethod, method), runs, with_new_rates)
    return Study("nk", single_outages_job(grid, config.settings), run, warnings)


def maintenance_study(
    as_read: Grid,
    cascade_model: str,
    starts: Starts,
    table: Path | None,
    own_plan: Sequence[str],
    threshold_mw: float,
    goal: MaintenanceGoal,
    config: Config,
    by_nodes: bool = False,
) -> Study:
    """Return the study that chooses what to maintain among the candidates of `table`."""
    grid, warnings = inputs.grid_for(cascade_model, as_read, config)
    if starts.random_outages is None and not starts.outages and starts.contingencies is None:
        starts = starts._replace(random_outages=1)
    grid, fields, list_warnings = starts.on_buses(grid, by_nodes)
    model = SystemModel(grid, config.settings)
    candidates, factors = inputs.maintenance_candidates(model, table)
    job = MaintenanceJob(
        grid,
        config.settings,
        cascade_model,
        **fields,
        candidates=candidates,
        factors=factors,
        threshold_mw=threshold_mw,
    )
    goal = goal._replace(own_selection=inputs.own_selection(model, candidates, own_plan))
    return Study("maintain", job, partial(choose_maintenance, job, goal), (*warnings, *list_warnings))


def sweep_study(
    as_read: Grid,
    cascade_model: str,
    outages: Sequence[str],
    swept: inputs.SweptValues | inputs.ContingencyList,
    dispatch: str | None,
    max_transitions: int,
    config: Config,
    by_nodes: bool = False,
) -> Study:
    """Return a sweep. `dispatch` is that at each load of a load sweep, or None for the configured one."""
    over = swept.over if isinstance(swept, inputs.SweptValues) else "contingencies"
    if cascade_model == "relay" and (over != "load" or outages):
        raise InputError("the relay model sweeps the load alone, and takes no outage")
    grid, warnings = inputs.grid_for(cascade_model, as_read, config)
    source = None if isinstance(swept, inputs.SweptValues) else swept
    listed, list_warnings = inputs.initial_outages(grid, outages, source)
    grid, named = inputs.on_buses(grid, listed, by_nodes)
    if isinstance(swept, inputs.SweptValues):
        cases = inputs.sweep_cases(config.settings, swept, named[0])
    else:
        cases = tuple(
            SweepCase(parts_of(grid, replace(each, outages=own)), own, config.settings, changes=each.changes)
            for each, own in zip(listed, named, strict=True)
        )
    job = SweepJob(
        grid=grid,
        settings=config.settings,
        cases=cases,
        cascade_model=cascade_model,
        dispatch=cast(SweepDispatch, (dispatch or config.network.dispatch) if over == "load" else "file"),
        max_transitions=max_transitions,
    )
    return Study("sweep", job, partial(sweep_risk, job, over), (*warnings, *list_warnings))
