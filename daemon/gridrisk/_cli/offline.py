"""The commands assess, advise and security."""

import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Option

from gridrisk import _runs as runs
from gridrisk._arguments import as_plan
from gridrisk._cli.options import (
    AsJson,
    ContingencyFile,
    Exhaustive,
    GridFile,
    Outages,
    Seed,
    SettingsFlags,
    Uncertainty,
)
from gridrisk._cli.tables import show_result
from gridrisk._cli.terminal import progress_bar
from gridrisk._summaries.advice import advice_summary
from gridrisk._summaries.assessment import assessment_summary
from gridrisk._summaries.security import security_summary
from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.reports import plots
from gridrisk_engine.errors import InputError, quoted
from gridrisk_shared.config.loading import single


def assess(
    grid: GridFile,
    outages: Outages = None,
    set_points: Annotated[
        list[str] | None,
        Option(
            "--set-point", metavar="ELEMENT=MW", help="Assess your own re-dispatch: gen:12=120. Repeatable."
        ),
    ] = None,
    plan: Annotated[
        Path | None, Option(metavar="FILE", help='Assess a plan: {"actions": [...]}, as advise prints them.')
    ] = None,
    *,
    settings: SettingsFlags,
    budget: Annotated[
        float | None, Option(metavar="SECONDS", help="Search for this long, not just until converged.")
    ] = None,
    max_transitions: Annotated[
        int | None, Option(metavar="N", help="Simulate this many intervals. With a seed, that is repeatable.")
    ] = None,
    exhaustive: Exhaustive = False,
    method: Annotated[
        str, Option(metavar="tree|paper|monte-carlo", help="The last two are baselines.")
    ] = "tree",
    seed: Seed = None,
    uncertainty: Uncertainty = False,
    workers: Annotated[int, Option(metavar="N", help="Processes that sample side by side.")] = 1,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw convergence and exceedance.")] = None,
    as_json: AsJson = False,
) -> None:
    """Estimate the risk of cascades after some outages."""
    configuration = settings.configure(
        single("--budget", "search.budget_s", budget),
        single("--seed", "search.seed", seed),
        single("--uncertainty", "uncertainty.enabled", uncertainty or None),
    )
    effort = runs.Effort.of(method, exhaustive, budget, max_transitions, workers)
    if plot:
        plots.check_target(plot)
    expected_s = None if exhaustive or max_transitions else configuration.search.budget_s
    with progress_bar("Assessing", expected_s) as progress, _naming_plan_file(plan):
        result = runs.assess(
            read_grid(grid),
            outages or (),
            _parse_set_points(set_points or []),
            as_plan(plan) if plan else None,
            configuration,
            effort,
            progress,
        )
    control = "your plan" if plan else "your re-dispatch" if set_points else ""
    show_result(result, as_json, assessment_summary(result, configuration.network.anchor, control))
    if plot:
        plots.save(plots.plot_assessment(result), plot)


def advise(
    grid: GridFile,
    outages: Outages = None,
    *,
    settings: SettingsFlags,
    budget: Annotated[float | None, Option(metavar="SECONDS", help="The most time to take.")] = None,
    exhaustive: Exhaustive = False,
    seed: Seed = None,
    uncertainty: Uncertainty = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the cost-risk front.")] = None,
    as_json: AsJson = False,
) -> None:
    """Find plans and a re-dispatch after some outages. Ctrl-C gives the best found so far."""
    configuration = settings.configure(
        single("--budget", "advice.budget_s", budget),
        single("--seed", "search.seed", seed),
        single("--uncertainty", "uncertainty.enabled", uncertainty or None),
    )
    if plot:
        plots.check_target(plot)
    interrupted = threading.Event()

    def is_interrupted() -> bool:
        # The handler is installed at the first poll. Before that there is no advice to keep, so Ctrl-C
        # simply ends the command.
        signal.signal(signal.SIGINT, lambda *_: interrupted.set())
        return interrupted.is_set()

    with progress_bar("Advising", configuration.advice.budget_s) as progress:
        result = runs.advise(
            read_grid(grid), outages or (), configuration, exhaustive, progress, is_interrupted
        )
    show_result(result, as_json, advice_summary(result, configuration.network.anchor))
    if plot:
        plots.save(plots.plot_advice(result), plot)


def security(
    grid: GridFile,
    outages: Outages = None,
    contingencies: ContingencyFile = None,
    *,
    settings: SettingsFlags,
    budget: Annotated[
        float | None, Option(metavar="SECONDS", help="The time for risks and plans. 0 gives the list alone.")
    ] = None,
    seed: Seed = None,
    as_json: AsJson = False,
) -> None:
    """List what each next outage would do, in AC, with its risk and a plan."""
    configuration = settings.configure(
        single("--contingencies", "network.contingencies", contingencies),
        single("--budget", "security.budget_s", budget),
        single("--seed", "search.seed", seed),
    )
    with progress_bar("Checking", configuration.security.budget_s or None) as progress:
        result = runs.security(read_grid(grid), outages or (), configuration, progress)
    show_result(result, as_json, security_summary(result))


@contextmanager
def _naming_plan_file(path: Path | None) -> Iterator[None]:
    """Put the file's name into the engine's faults of a plan, which know only that it is "plan"."""
    try:
        yield
    except InputError as error:
        if path is None:
            raise
        raise InputError(re.sub(r"(?m)^plan(?=: )", lambda _: str(path), str(error))) from error


def _parse_set_points(texts: list[str]) -> dict[str, float]:
    """Return MW by element from texts such as "gen:12=120". An element may not have two different values."""
    set_points_mw: dict[str, float] = {}
    for text in texts:
        refusal = InputError(f"--set-point: {quoted(text)} should be like gen:12=120.5, once for each")
        name, _, number = text.rpartition("=")
        try:
            power_mw = float(number)
        except ValueError:
            raise refusal from None
        if set_points_mw.setdefault(name.strip(), power_mw) != power_mw:
            raise refusal
    return set_points_mw
