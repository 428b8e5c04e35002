"""An assessment and an advice as tasks, which run in slices of time and can be read at any moment."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridrisk_engine.advice.assessor import Assessor
from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import InputError
from gridrisk_engine.explain.rate_range import rate_range, simulator_at_end
from gridrisk_engine.explain.report import assessment, bounds
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.topology_processor import detailed
from gridrisk_engine.plans.advice_report import advice, with_failures
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.preventive.planner import PreventivePlanner
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.stages import Stages
from gridrisk_engine.plans.switching import simulator_under
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment, Milestone, RateRange
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.baselines.exhaustive import ExhaustiveSearch
from gridrisk_engine.search.baselines.monte_carlo import MonteCarloSearch
from gridrisk_engine.search.baselines.paper import PaperSearch
from gridrisk_engine.search.graph.evaluation import MW
from gridrisk_engine.search.reuse.warm_start import WarmStart
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.work import Budget, Stopwatch, Work

METHODS: dict[str, type[Search]] = {
    search.method: search for search in (TreeSearch, ExhaustiveSearch, PaperSearch, MonteCarloSearch)
}

_MILESTONE_RATIO = 1.2
"""A milestone of convergence is recorded whenever the work has grown by this factor."""
_FOR_RATE_RANGE = 0.5
"""If the rates' range is asked for, its ends have this share of an assessment's time."""


def all_outages(model: SystemModel, outages: Sequence[Element]) -> list[str]:
    """Return every branch, unit and link that is out, as given or by these outages. That names a topology."""
    grid = detailed(model.grid)
    names = [grid.name(Element("branch", row)) for row in np.flatnonzero(~grid.live_branches).tolist()]
    names += [grid.name(Element("gen", row)) for row in np.flatnonzero(~grid.live_units).tolist()]
    names += [grid.name(Element("dc", row)) for row in np.flatnonzero(~grid.live_links).tolist()]
    names += [model.grid.name(model.element_of_event(event)) for event in model.events_of(outages)]
    return sorted(names)


class _Task:
    """Some work on the state after these initial outages."""

    def __init__(self, simulator: CascadeSimulator, outages: Sequence[Element]) -> None:
        self.model = simulator.model
        self._names = tuple(map(simulator.model.grid.name, outages))
        self._events = simulator.model.events_of(outages)
        self.stopwatch = Stopwatch()
        with self.stopwatch:
            # Every result needs this AC solution, and reading one out must not overrun the budget.
            simulator.model.present_flows(self._events)


class StagedTask(_Task):
    """A task whose result gains something new from time to time, and is worth reading then."""

    _work: Work
    done = False
    """Whether every stage has had its turn."""

    @property
    def revision(self) -> Hashable:
        """A value that changes whenever `result` has something new to say, beyond narrower intervals."""
        raise NotImplementedError

    def extend(self, seconds: float = math.inf) -> None:
        """Work for up to so many seconds more, or until the task is done.

        Given a number of seconds, it also returns at a new `revision`, so that no long step holds that up.
        """
        revision = self.revision
        self.done = self.stopwatch.run(
            self._work, seconds, lambda: math.isfinite(seconds) and self.revision != revision
        )


class AssessmentTask(_Task):
    """The assessment of some initial outages, under the usual re-dispatch, given set-points or a plan."""

    def __init__(
        self,
        simulator: CascadeSimulator,
        outages: Sequence[Element],
        *,
        set_points: Mapping[str, float] | None = None,
        plan: PlanRequest | None = None,
        method: str = "tree",
        budget_s: float | None = None,
        max_transitions: int | None = None,
        warm_start: WarmStart | None = None,
        stream: int = 0,
    ) -> None:
        """With a budget of time or of transitions it spends that. Without one, it ends when its method would.

        Searches of different `stream` draw independent random numbers. Only stream 0 has a rate range.
        """
        if set_points and plan:
            raise InputError("give set-points or a plan, not both: a plan can hold a re-dispatch")
        settings = simulator.model.settings.search
        is_unlimited = method == ExhaustiveSearch.method or max_transitions is not None
        super().__init__(simulator, outages)
        self.budget_s = budget_s or (math.inf if is_unlimited else settings.budget_s)
        with_rate_range = simulator.model.settings.uncertainty.enabled and not stream
        self._share_at_set_rates = 1 - _FOR_RATE_RANGE if with_rate_range else 1.0
        self._range_work = self._find_rate_range() if with_rate_range else None
        self._without_plan = simulator
        self._plan = plan
        self._rate_range: RateRange | None = None
        self._max_transitions = math.inf if max_transitions is None else max_transitions
        self._stops_early = budget_s is None and max_transitions is None
        self._history: list[Milestone] = []
        self._rounds_seen = 0
        seed = settings.seed, 0, stream
        with self.stopwatch:
            target_mw = None
            if set_points:
                target_mw = SetPoints(simulator.model, simulator.present(self._events)).target(set_points)
            if plan:
                simulator = simulator_under(plan, simulator, self._events, outages)
                # A kept tree knows nothing of the plan.
                warm_start = None
            if method == TreeSearch.method:
                self.search: Search = TreeSearch(simulator, self._events, seed, target_mw, warm_start)
            else:
                self.search = METHODS[method](simulator, self._events, seed, target_mw)
        self._is_done_at_set_rates = self._has_enough()

    @property
    def done(self) -> bool:
        """Whether the task has come to its end, or has used its budget."""
        return self._is_done_at_set_rates and self._range_work is None

    def extend(self, seconds: float = math.inf) -> None:
        """Work for up to so many seconds more, or until the task is done."""
        stopwatch = self.stopwatch
        until_s = stopwatch.elapsed_s + seconds
        # Advice may have been running this search when it failed.
        if self.search.failure:
            raise self.search.failure
        if not self._is_done_at_set_rates:
            end_s = self._share_at_set_rates * self.budget_s
            left_s = min(until_s, end_s) - stopwatch.elapsed_s
            has_ended = stopwatch.run(self.search.work, left_s, self._has_enough)
            self._is_done_at_set_rates = has_ended or self._has_enough() or stopwatch.elapsed_s >= end_s
        range_work = self._range_work if self._is_done_at_set_rates else None
        if range_work and stopwatch.run(range_work, until_s - stopwatch.elapsed_s):
            self._range_work = None

    def result(self) -> Assessment:
        """Return the assessment as it stands."""
        result = assessment(self.search, self._names, self.stopwatch.elapsed_s, self._history)
        return replace(result, rate_range=self._rate_range)

    def _find_rate_range(self) -> Work:
        left = Budget(self.stopwatch, self.budget_s - self.stopwatch.elapsed_s)
        self._rate_range = yield from rate_range(self.search, self._simulator_at, left, self._max_transitions)

    def _simulator_at(self, end: int) -> CascadeSimulator:
        simulator = simulator_at_end(self._without_plan, end)
        return simulator_under(self._plan, simulator, self._events) if self._plan else simulator

    def _has_enough(self) -> bool:
        search = self.search
        if search.rounds > self._rounds_seen:
            self._rounds_seen = search.rounds
            self._record_milestone()
        return search.transitions >= self._max_transitions or (self._stops_early and search.is_finished())

    def _record_milestone(self) -> None:
        transitions = self.search.transitions
        if not self._history or transitions > _MILESTONE_RATIO * self._history[-1].transitions:
            loss_mw = bounds(self.search.estimate(), MW)
            elapsed_s = self.stopwatch.elapsed_s
            self._history.append(Milestone(elapsed_s=elapsed_s, transitions=transitions, loss_mw=loss_mw))


class AdviceTask(StagedTask):
    """The advice for some initial outages: plans, and IRM's suggestion. `plans/stages.py` has its steps."""

    def __init__(
        self,
        simulator: CascadeSimulator,
        outages: Sequence[Element],
        start: Mapping[str, float] | None = None,
        start_plans: Sequence[PlanRequest] = (),
        *,
        exhaustive: bool = False,
        check_against: Search | None = None,
        budget_s: float | None = None,
        with_rate_range: bool = True,
        for_contingency: bool = False,
        curable: Mapping[str, bool] | None = None,
    ) -> None:
        """`start` and `start_plans` are set-points and plans from earlier advice, which are tried first.

        Given a search of the baseline to `check_against`, it checks those on this state and seeks no others.
        `budget_s` replaces `advice.budget_s`. A check, or a task not `with_rate_range`, leaves out the rates'
        uncertainty whatever the settings say. Advice `for_contingency` is for a state that has not come
        about. It seeks only curative plans, and looks at no further outage. `curable` has what ready plans
        have shown, by the contingency's name.
        """
        budget_s = budget_s or simulator.model.settings.advice.budget_s
        with_rate_range &= simulator.model.settings.uncertainty.enabled and check_against is None
        with_rate_range &= not for_contingency
        super().__init__(simulator, outages)
        with self.stopwatch:
            self.irm = Irm(Assessor(simulator, self._events, exhaustive), start, check_against=check_against)
            situation = Situation(simulator, self._events, outages)
            self.planner = Planner(situation, exhaustive=exhaustive, starts=start_plans)
            self.preventive = PreventivePlanner(
                situation, curable or {}, exhaustive=exhaustive, starts=start_plans
            )
        budget = Budget(self.stopwatch, budget_s - self.stopwatch.elapsed_s)
        stages = Stages(
            self.planner,
            self.preventive,
            self.irm,
            budget,
            with_rate_range=with_rate_range,
            for_contingency=for_contingency,
        )
        self._work = stages.work()
        self.failures = stages.failures
        """What each stage that failed has raised, by its name. The advice is complete only without any."""

    @property
    def revision(self) -> Hashable:
        """It changes with the plans, the suggestion and the failures."""
        return self.planner.revision, self.preventive.revision, id(self.irm.confirmed), len(self.failures)

    def result(self) -> Advice:
        """Return the advice as it stands."""
        result = advice(self.planner, self.preventive, self.irm, self._names, self.stopwatch.elapsed_s)
        return with_failures(result, self.failures)
