"""Running an assessment, an advice or an N-1 analysis to its end, for the command line and the library.

With several workers, child processes search side by side with this one, and report after each slice.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from gridrisk._processes import without_rerunning_main
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.kernels.threads import default_thread_count
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.results.security import Security
from gridrisk_engine.search.sampling.batch import BatchMoments
from gridrisk_engine.security import SecurityTask, with_n_minus_1
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import METHODS, AdviceTask, AssessmentTask
from gridrisk_engine.warmup import warm_up, warm_up_plans
from gridrisk_shared.child_process import ChildProcess
from gridrisk_shared.config.schema import Config
from gridrisk_shared.grids import equipped

Progress = Callable[[float], None]

MAX_WORKERS = 64
_SLICE_S = 0.1
_SAMPLING = "tree", "monte-carlo"


class Effort(NamedTuple):
    """How an assessment searches: its method, its limits of seconds and transitions, and its processes."""

    method: str = "tree"
    budget_s: float | None = None
    max_transitions: int | None = None
    workers: int = 1

    @classmethod
    def of(
        cls, method: str, exhaustive: bool, budget_s: float | None, max_transitions: int | None, workers: int
    ) -> "Effort":
        """Return the effort that a user's options ask for, or raise `InputError`."""
        if method not in METHODS:
            raise InputError(f"the method {quoted(method)} is not tree, paper or monte-carlo")
        if exhaustive and (budget_s is not None or max_transitions is not None or method != "tree"):
            raise InputError(
                "give exhaustive, or a budget, a most number of transitions or a method: not both"
            )
        if not 1 <= workers <= MAX_WORKERS or (max_transitions is not None and max_transitions < 1):
            raise InputError(f"workers must be from 1 to {MAX_WORKERS}, and the most transitions at least 1")
        method = "exhaustive" if exhaustive else method
        # The other methods draw no independent samples, so more processes would only repeat the work.
        return cls(method, budget_s, max_transitions, workers if method in _SAMPLING else 1)


def assess(
    grid: Grid,
    names: Iterable[str],
    set_points: Mapping[str, float],
    plan: PlanRequest | None,
    config: Config,
    effort: Effort,
    progress: Progress | None,
) -> Assessment:
    """Return the assessment of the named outages. `progress` is told the seconds spent so far.

    Further workers search on their own, with other random numbers, and their rollouts are pooled.
    """
    grid = equipped(grid, config.network, config.advice, config.plans)
    settings = config.settings
    if effort.workers > 1 and not settings.search.threads:
        search = settings.search.model_copy(update={"threads": default_thread_count(effort.workers)})
        settings = settings.model_copy(update={"search": search})
    grid, outages = process_topology(grid, Names(grid).outages(names), plan.operated if plan else ())
    own_transitions = effort.max_transitions and math.ceil(Fraction(effort.max_transitions) / effort.workers)
    own_effort = effort._replace(max_transitions=own_transitions)
    task_of = partial(_task, grid, outages, dict(set_points), plan, settings, own_effort)
    warm_up()
    with ExitStack() as stack:
        children = []
        for _ in range(1, effort.workers):
            with without_rerunning_main():
                children.append(ChildProcess[AssessmentTask]())
            stack.callback(children[-1].kill)
        starting = [child.set_up(partial(task_of, stream)) for stream, child in enumerate(children, 1)]
        for wait_until_ready in starting:
            wait_until_ready()
        task = task_of(0)
        stack.callback(task.search.work.close)
        others: list[_Samples] = []
        while not task.done or (effort.max_transitions and not all(other.done for other in others)):
            seconds = _SLICE_S if task.done else min(_SLICE_S, task.budget_s - task.stopwatch.elapsed_s)
            pending = [child.submit(partial(_extend, seconds)) for child in children]
            task.extend(seconds)
            with task.stopwatch:
                others = [wait_for_reply() for wait_for_reply in pending]
            task.search.borrowed = [moments for other in others for moments in other.batch_moments]
            if progress:
                progress(task.stopwatch.elapsed_s)
    result = with_n_minus_1(task.result(), task.model, outages)
    return replace(result, transitions=result.transitions + sum(other.transitions for other in others))


def advise(
    grid: Grid,
    names: Iterable[str],
    config: Config,
    exhaustive: bool,
    progress: Progress | None,
    stop: Callable[[], bool] = lambda: False,
) -> Advice:
    """Return advice for the named outages. Once `stop` returns true, it is the best confirmed so far."""
    grid = equipped(grid, config.network, config.advice, config.plans)
    grid, outages = process_topology(grid, Names(grid).outages(names))
    warm_up_plans()
    model = SystemModel(grid, config.settings, outages=outages)
    task = AdviceTask(CascadeSimulator(model), outages, exhaustive=exhaustive)
    while not task.done and not stop():
        task.extend(_SLICE_S)
        if progress:
            progress(task.stopwatch.elapsed_s)
    return task.result()


def security(grid: Grid, names: Iterable[str], config: Config, progress: Progress | None) -> Security:
    """Return the N-1 analysis of the state after the named outages."""
    grid = equipped(grid, config.network, config.advice, config.plans)
    grid, outages = process_topology(grid, Names(grid).outages(names))
    warm_up_plans()
    task = SecurityTask(CascadeSimulator(SystemModel(grid, config.settings, outages=outages)), outages)
    while not task.done:
        task.extend(_SLICE_S)
        if progress:
            progress(task.stopwatch.elapsed_s)
    return task.result()


class _Samples(NamedTuple):
    """What one process has sampled so far."""

    batch_moments: list[BatchMoments]
    transitions: int
    done: bool


def _task(
    grid: Grid,
    outages: tuple[Element, ...],
    set_points: dict[str, float],
    plan: PlanRequest | None,
    settings: Settings,
    effort: Effort,
    stream: int,
) -> AssessmentTask:
    """Return one process's part of an assessment. Each `stream` draws its own random numbers."""
    warm_up()
    return AssessmentTask(
        CascadeSimulator(SystemModel(grid, settings, outages=outages)),
        outages,
        set_points=set_points,
        plan=plan,
        method=effort.method,
        budget_s=effort.budget_s,
        max_transitions=effort.max_transitions,
        stream=stream,
    )


def _extend(seconds: float, task: AssessmentTask) -> _Samples:
    task.extend(seconds)
    return _Samples(task.search.batch_moments, task.search.transitions, task.done)
