"""The commands simulate, nk, maintain and sweep."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, get_args

from typer import Option

from gridrisk._cli.options import GridFile, Outages
from gridrisk._results import MaintenanceResult, NkResult, SimulationResult, SweepResult
from gridrisk._studies import inputs, setups
from gridrisk._studies.execution import StudyFlags, run_and_report
from gridrisk._studies.setups import MAX_RANDOM_OUTAGES, MAX_SAMPLES
from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.reports import exports
from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_engine.studies.maintenance import MaintenanceGoal
from gridrisk_engine.studies.sweep import SweepDispatch

Contingencies = Annotated[
    Path | None, Option(metavar="FILE", help="On each line, elements that fail together.")
]
RandomOutages = Annotated[
    int | None,
    Option(metavar="K", min=0, max=MAX_RANDOM_OUTAGES, help="Initial outages drawn by their rates."),
]
AnyTime = Annotated[
    bool, Option("--any-time", help="Start each sample at a random time of the load curves' day.")
]


def simulate(
    grid: GridFile,
    model: Annotated[str, Option(metavar="dc|relay|ac", help="The tree's, timed relays, or AC.")] = "dc",
    outages: Outages = None,
    contingencies: Contingencies = None,
    random_outages: RandomOutages = None,
    any_time: AnyTime = False,
    samples: Annotated[int, Option(metavar="N", min=1, max=MAX_SAMPLES, help="Cascades to draw.")] = 1,
    *,
    flags: StudyFlags,
) -> None:
    """Simulate one cascade as a timeline, or many for their statistics."""
    cascade_model = inputs.one_of("--model", model, "dc", "relay", "ac")
    starts = setups.Starts(outages or (), contingencies, random_outages, any_time)
    build = partial(setups.simulation_study, read_grid(grid), cascade_model, starts, samples)
    run_and_report(build, flags, SimulationResult)


def nk(
    grid: GridFile,
    rates: Annotated[Path | None, Option(metavar="CSV", help="Each branch's rate_per_year.")] = None,
    new_rates: Annotated[
        Path | None, Option(metavar="CSV", help="Also give the risk with these rates.")
    ] = None,
    budget: Annotated[
        float | None, Option(metavar="SECONDS", min=0.001, help="Search for this long; 60 by default.")
    ] = None,
    runs: Annotated[
        int | None, Option(metavar="N", min=1, max=MAX_SAMPLES, help="Or this often, which is repeatable.")
    ] = None,
    exhaustive: Annotated[bool, Option("--exhaustive", help="Find every N-2 malignancy.")] = False,
    method: Annotated[
        str, Option(metavar="random-chemistry|monte-carlo", help="The second is a baseline.")
    ] = "random-chemistry",
    save_contingencies: Annotated[
        Path | None, Option(metavar="FILE", help="Write a list for prepare.")
    ] = None,
    *,
    flags: StudyFlags,
) -> None:
    """Find the sets of outages that end in a large blackout, and their risk."""
    method = inputs.one_of("--method", method, "random-chemistry", "monte-carlo")
    limits_given = [exhaustive, budget is not None, runs is not None].count(True)
    if limits_given > 1 or (budget is not None and not math.isfinite(budget)):
        raise InputError("give only one of --exhaustive, --runs and a finite --budget")
    if method == "monte-carlo" and (exhaustive or new_rates or save_contingencies):
        raise InputError(
            "monte-carlo finds no minimal sets, so it has no --exhaustive, --new-rates or list to save"
        )
    if save_contingencies:
        exports.check_target(save_contingencies)
    nk_method = "exhaustive" if exhaustive else method
    build = partial(setups.nk_study, read_grid(grid), nk_method, runs, rates, new_rates)
    result = run_and_report(build, flags, NkResult, budget or setups.NK_BUDGET_S)
    if save_contingencies:
        lines = [", ".join(malignancy.elements) + "\n" for malignancy in result.malignancies]
        exports.write_text(save_contingencies, "".join(lines))


def maintain(
    grid: GridFile,
    max_elements: Annotated[int, Option("--max", metavar="N", min=1, help="How many elements to maintain.")],
    candidates: Annotated[
        Path | None,
        Option(metavar="CSV", help="With rate_factor and heat_factor; by default the transformers."),
    ] = None,
    threshold: Annotated[
        float, Option(metavar="MW", min=0, max=1e12, help="Count only losses of this or more.")
    ] = 0.0,
    tolerance: Annotated[float, Option(metavar="SHARE", min=1e-4, max=1, help="Of the risk, at 95%.")] = 0.1,
    max_samples: Annotated[
        int, Option(metavar="N", min=1, max=MAX_SAMPLES, help="Stop there, even if rough.")
    ] = 1_000_000,
    shortlist: Annotated[
        int | None, Option(metavar="N", min=1, help="Candidates that Algorithm I combines.")
    ] = None,
    plan: Annotated[
        list[str] | None, Option(metavar="ELEMENT", help="Assess your own plan too. Repeatable.")
    ] = None,
    model: Annotated[str, Option(metavar="dc|ac", help="Where the samples come from.")] = "dc",
    outages: Outages = None,
    contingencies: Contingencies = None,
    random_outages: RandomOutages = None,
    any_time: AnyTime = False,
    *,
    flags: StudyFlags,
) -> None:
    """Choose the elements whose maintenance lowers the risk most."""
    cascade_model = inputs.one_of("--model", model, "dc", "ac")
    # NaN passes the range checks of the flags.
    numbers = {"--threshold": threshold, "--tolerance": tolerance}
    raise_faults([f"{flag}: must be a number" for flag, value in numbers.items() if math.isnan(value)])
    build = partial(
        setups.maintenance_study,
        read_grid(grid),
        cascade_model,
        setups.Starts(outages or (), contingencies, random_outages, any_time),
        candidates,
        plan or (),
        threshold,
        MaintenanceGoal(max_elements, tolerance, max_samples, shortlist),
    )
    run_and_report(build, flags, MaintenanceResult)


def sweep(
    grid: GridFile,
    load: Annotated[
        str | None, Option(metavar="VALUES", help="Times the file's load: 0.8,1 or 0.5:1.1:0.1.")
    ] = None,
    delay: Annotated[str | None, Option(metavar="VALUES", help="Re-dispatch delays, in minutes.")] = None,
    interval: Annotated[str | None, Option(metavar="VALUES", help="Interval lengths, in minutes.")] = None,
    contingencies: Contingencies = None,
    outages: Outages = None,
    model: Annotated[str, Option(metavar="dc|relay", help="With --load, relay gives the N-2 risk.")] = "dc",
    max_transitions: Annotated[
        int, Option(metavar="N", min=1, help="The most intervals for each point.")
    ] = 20_000,
    *,
    flags: StudyFlags,
) -> None:
    """Give the risk against load, delay or interval length, or rank a list of contingencies.

    With --load, --dispatch applies at each level, and may be proportional.
    """
    texts = {"load": load, "delay": delay, "interval": interval}
    given: list[inputs.SweptValues | inputs.ContingencyList] = [
        inputs.SweptValues(over, inputs.parse_values(f"--{over}", text), f"--{over}")
        for over, text in texts.items()
        if text is not None
    ]
    if contingencies:
        given.append(contingencies)
    if len(given) != 1:
        raise InputError("give exactly one of --load, --delay, --interval and --contingencies")
    cascade_model = inputs.one_of("--model", model, "dc", "relay")
    dispatch_at_each_load = None
    if load is not None and flags.dispatch:
        dispatch_at_each_load = inputs.one_of("--dispatch", flags.dispatch, *get_args(SweepDispatch))
        flags = replace(flags, dispatch=None)
    build = partial(
        setups.sweep_study,
        read_grid(grid),
        cascade_model,
        outages or (),
        given[0],
        dispatch_at_each_load,
        max_transitions,
    )
    run_and_report(build, flags, SweepResult)
