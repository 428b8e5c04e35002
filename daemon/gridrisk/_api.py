"""The functions check, assess, advise and security that `gridrisk` exports."""

from collections.abc import Callable, Iterable, Mapping
from typing import Literal

from gridrisk import _runs as runs
from gridrisk._arguments import (
    FilePath,
    GridLike,
    PlanLike,
    SettingsLike,
    as_config,
    as_grid,
    as_names,
    as_plan,
)
from gridrisk._cli.first_run import compiling_shown_to_a_person
from gridrisk._results import Advice, Assessment, Check, Security, presented
from gridrisk_engine.model import base_case
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_shared.config.loading import single
from gridrisk_shared.grids import equipped


@compiling_shown_to_a_person()
def check(grid: GridLike, *, settings: SettingsLike = None) -> Check:
    """Return what a grid holds, what was corrected in it, and its flows in MW before any outage.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes.
        settings: The path of a TOML file, or a mapping of its `profile` and its sections.

    Raises:
        InputError: The grid, a table or a setting is wrong.
    """
    config = as_config(settings)
    grid = equipped(as_grid(grid), config.network, config.advice, config.plans)
    return presented(Check, base_case.check(SystemModel(process_topology(grid).grid, config.settings)))


@compiling_shown_to_a_person()
def assess(
    grid: GridLike,
    outages: Iterable[str] = (),
    *,
    set_points: Mapping[str, float] | None = None,
    plan: PlanLike | None = None,
    settings: SettingsLike = None,
    budget_s: float | None = None,
    max_transitions: int | None = None,
    exhaustive: bool = False,
    method: Literal["tree", "paper", "monte-carlo"] = "tree",
    seed: int | None = None,
    workers: int = 1,
    progress: Callable[[float], None] | None = None,
) -> Assessment:
    """Return the immediate loss of the outages, and the risk of the cascades that may follow.

    Risk is the expected loss within the horizon, Σ probability · loss over all cascades. It is given as
    load in MW, as energy in MWh and as cost.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes.
        outages: The elements that fail at the start, such as "branch:22" or "gen:3".
        set_points: A re-dispatch to assess in place of the usual one, in MW by element.
        plan: A plan to assess: one of an advice's `plans`, a mapping such as
            `{"actions": [{"kind": "open", "element": "branch:25"}]}`, or the path of such a JSON file.
            It cannot be given together with `set_points`.
        settings: The path of a TOML file, or a mapping of its `profile` and its sections, such as
            `{"profile": "control-room", "redispatch": {"delay_min": 10}}`.
        budget_s: The seconds to search for. They are spent in full.
        max_transitions: The number of intervals to simulate, which is also spent in full. With neither
            limit, the search ends when it has converged.
        exhaustive: Enumerate every cascade. This is exact, but suits only small grids or horizons.
        method: "tree" is the usual search. The other two are baselines to compare it with.
        seed: The seed of the random numbers.
        workers: The number of processes that sample side by side.
        progress: A function that is called now and then with the seconds spent.

    Raises:
        InputError: The grid, a name, the plan or a setting is wrong.
    """
    config = as_config(
        settings,
        single("budget_s", "search.budget_s", budget_s),
        single("seed", "search.seed", seed),
    )
    effort = runs.Effort.of(method, exhaustive, budget_s, max_transitions, workers)
    request = None if plan is None else as_plan(plan)
    result = runs.assess(
        as_grid(grid), as_names(outages), set_points or {}, request, config, effort, progress
    )
    return presented(Assessment, result)


@compiling_shown_to_a_person()
def advise(
    grid: GridLike,
    outages: Iterable[str] = (),
    *,
    settings: SettingsLike = None,
    budget_s: float | None = None,
    exhaustive: bool = False,
    seed: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Advice:
    """Return plans that clear the overloads, and a re-dispatch that lowers the total cost, if one is found.

    The total cost is that of the control, the immediate loss and the risk.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes.
        outages: The elements that fail at the start, such as "branch:22" or "gen:3".
        settings: The path of a TOML file, or a mapping of its `profile` and its sections.
        budget_s: The most seconds to take. The work ends as soon as no further step helps.
        exhaustive: Enumerate every cascade in each assessment. This can overrun the budget.
        seed: The seed of the random numbers.
        progress: A function that is called now and then with the seconds spent.

    Raises:
        InputError: The grid, a name or a setting is wrong.
    """
    config = as_config(
        settings,
        single("budget_s", "advice.budget_s", budget_s),
        single("seed", "search.seed", seed),
    )
    return presented(Advice, runs.advise(as_grid(grid), as_names(outages), config, exhaustive, progress))


@compiling_shown_to_a_person()
def security(
    grid: GridLike,
    outages: Iterable[str] = (),
    *,
    contingencies: FilePath | None = None,
    settings: SettingsLike = None,
    budget_s: float | None = None,
    seed: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Security:
    """Return the contingencies that would violate a limit or lose load, the worst first.

    Each is solved in AC. The worst then get their cascade risk and a curative plan, for as long as the budget
    lasts.

    Args:
        grid: A `Grid`, or whatever `read_grid` takes.
        outages: The elements that are out already, such as "branch:22" or "gen:3".
        contingencies: The path of the list to check. The default is every branch, unit and DC link.
        settings: The path of a TOML file, or a mapping of its `profile` and its sections.
        budget_s: The most seconds for risks and plans. With 0, it gives the list alone.
        seed: The seed of the random numbers.
        progress: A function that is called now and then with the seconds spent.

    Raises:
        InputError: The grid, a name or a setting is wrong.
    """
    config = as_config(
        settings,
        single("contingencies", "network.contingencies", contingencies),
        single("budget_s", "security.budget_s", budget_s),
        single("seed", "search.seed", seed),
    )
    return presented(Security, runs.security(as_grid(grid), as_names(outages), config, progress))
