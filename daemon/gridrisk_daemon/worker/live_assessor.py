"""What the live worker does for one grid, and in which order.

This runs in a child process, in one thread. The risk, the advice, the N-1 list and the ready plans advance
in turns of a few milliseconds, and the worker replies after each short slice. That is how the scheduler
can hand it a newer state at almost any moment.
"""

import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import cast

from gridrisk_adapters.storage.strategies import StrategyStore
from gridrisk_adapters.storage.trees import TreeFile
from gridrisk_daemon.state.applier import Scenario
from gridrisk_daemon.state.drift import AssessedFlows
from gridrisk_daemon.worker.adviser import Adviser, LiveState
from gridrisk_daemon.worker.assessed_flows import assessed_flows
from gridrisk_daemon.worker.contingency_list import ContingencyList
from gridrisk_daemon.worker.model_cache import ModelCache
from gridrisk_daemon.worker.ready_plans import ReadyPlans
from gridrisk_daemon.worker.replies import AdviceFailure, Progress, Update, checked_for_json
from gridrisk_daemon.worker.steady_advice import SteadyAdvice
from gridrisk_daemon.worker.strategies import StrategyCache
from gridrisk_daemon.worker.tree_cache import TreeCache
from gridrisk_daemon.worker.turns import (
    BACKGROUND_SHARE,
    OUTDATED_LIST_SHARE,
    READY_PLANS_SHARES,
    RISKS_SHARE,
    SLICE_S,
    TURN_S,
    URGENT_ADVICE_TURNS,
    Pace,
)
from gridrisk_engine.cascade.simulator import CascadeSimulator, WorkCounter
from gridrisk_engine.plans.advice_report import failure_text
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.security import Security
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AssessmentTask, all_outages
from gridrisk_shared.child_process import is_interrupted

_FIRST_RESULT_S = 0.5
_FIRST_RESULT_AFTER_SWITCHING_S = 0.12
"""The level of a new topology must not wait for the search's first round."""
_BETWEEN_RESULTS_S = 0.25

_Activity = Callable[[], Update | None]


class LiveAssessor:
    """The handler that works out the risk, the advice and the N-1 list for the newest state of one grid."""

    _assessment: AssessmentTask
    _list: ContingencyList
    _strategies: StrategyCache
    _steady: SteadyAdvice

    def __init__(self, settings: Settings, data_dir: Path, grid_name: str, contingencies_ahead: int) -> None:
        self._data_dir = data_dir
        self._settings = settings
        self._contingencies_ahead = contingencies_ahead
        self._store_failures: list[str] = []
        self._trees = TreeCache(TreeFile(data_dir, grid_name, settings.profile), self._store_failures.append)
        self._models = ModelCache(settings)
        self._network: tuple[str, int] | None = None
        self._adviser: Adviser | None = None
        self._current_serials: frozenset[int] = frozenset()
        self._list_pace, self._ready_pace = Pace(), Pace()
        self._turn = 0
        self._was_pre_empted = False
        self._counter = WorkCounter()

    def advance(self, scenario: Scenario | None, serial: int, current_serials: frozenset[int]) -> Progress:
        """Work for one slice, on a new scenario if one is given. A result or an interrupt ends it early.

        `serial` numbers the scenario, and `current_serials` the earlier ones whose results still hold.
        """
        deadline_s = time.perf_counter() + SLICE_S
        intervals_before = self._counter.intervals
        flows = None if scenario is None else self._begin(scenario, serial)
        adviser = cast(Adviser, self._adviser)
        adviser.notice_staleness(current_serials)
        self._current_serials = current_serials
        prepared_before = self._list.ready.prepared
        update = None
        while activities := self._activities():
            self._turn += 1
            update = activities[self._turn % len(activities)]()
            if update or is_interrupted() or time.perf_counter() > deadline_s:
                break
        if update and isinstance(update.result, Security):
            adviser.take_verdicts(self._list.ready.verdicts, are_all=update.final)
        if update and isinstance(update.result, Advice):
            # A plan that still waits for its AC check must not be kept ahead of one that has passed it.
            is_searched = adviser.has_finished_once and all(
                plan.ac.status != "pending" for plan in update.result.plans[:1]
            )
            steadied = self._steady.steadied(
                update.result, is_searched=is_searched, not_curable=self._list.ready.not_curable
            )
            update = update._replace(result=steadied)
        # A list is large, so each of its parts has been checked once.
        if update and not isinstance(update.result, Security):
            checked_for_json(update.result)
        store_failures = self._store_failures.copy()
        self._store_failures.clear()
        failures = {failure_text(stage, error): error for stage, error in adviser.failures.items()}
        if error := self._list.failure:
            failures[f"the N-1 analysis failed: {error!r}"] = error
        return Progress(
            update=update,
            transitions=self._counter.intervals - intervals_before,
            prepared=self._list.ready.prepared - prepared_before,
            finished=not self._activities(),
            store_failures=store_failures,
            flows=flows,
            serials_in_use=adviser.serials_in_use | self._list.serials_in_use,
            is_checking_advice=adviser.must_check,
            advice_failures=tuple(
                AdviceFailure(text, "".join(traceback.format_exception(error)))
                for text, error in failures.items()
            ),
        )

    def ping(self) -> None:
        """Do nothing. The reply shows that the process is alive."""

    def _activities(self) -> list[_Activity]:
        """Return what is left to do, to be done in turns.

        A first risk, and then a first plan for a violation, come before everything else. Without a
        violation the level waits for the topology's first list, so that comes next.
        """
        adviser = cast(Adviser, self._adviser)
        if self._reported_s is None:
            return [self._first_risk]
        if adviser.needs_first_plan:
            return [lambda: adviser.check(TURN_S)]
        if self._list.needs_first and not self._is_violated:
            return [self._analyse, *[lambda: adviser.check(TURN_S)] * adviser.must_check]
        is_assessed = self._assessment.done
        activities: list[_Activity] = []
        if not is_assessed:
            activities.append(self._refine_risk)
        elif not self._is_tree_saved:
            activities.append(self._save_tree)
        if adviser.must_check:
            # The check of a preventive plan solves every contingency, so it needs more turns.
            is_preventive = not self._is_violated and self._list.ready.not_curable
            activities += [lambda: adviser.check(TURN_S)] * (URGENT_ADVICE_TURNS if is_preventive else 1)
        # A violation cannot wait for the final risk, and while measurements keep coming there may be none.
        may_search = is_assessed or self._is_violated or adviser.is_under_way or self._is_same_topology
        is_urgent = self._is_violated and not adviser.has_finished_once
        # The advice's turns are far longer than the risk's, so later searches go by the clock.
        risk_s, all_s = self._assessment.stopwatch.elapsed_s, time.perf_counter() - self._began_s
        gives_way = adviser.has_finished_once and not is_assessed and risk_s < RISKS_SHARE * all_s
        if (may_search or self._list.ready.not_curable) and not (adviser.done or gives_way):
            needs_plan = self._is_violated or self._list.ready.not_curable
            turns = URGENT_ADVICE_TURNS if needs_plan and not adviser.has_finished_once else 1
            activities += [lambda: adviser.refine(TURN_S)] * turns
        is_due: dict[_Activity, bool] = {}
        if self._list.is_behind:
            is_current = self._list.is_current(self._current_serials)
            can_wait = is_current or (is_urgent and not adviser.has_sent_checked_plan)
            share = BACKGROUND_SHARE if can_wait else OUTDATED_LIST_SHARE
            is_due[self._analyse] = self._list_pace.is_due(share) and (
                self._list.has_rested or not is_current
            )
        is_idle = is_assessed and adviser.has_finished_once
        if not (is_urgent or self._list.needs_first) and self._list.ready.has_work(is_assessed=is_idle):
            share = READY_PLANS_SHARES[is_assessed]
            if self._list.ready.decides_the_level and not self._is_violated:
                share = max(share, BACKGROUND_SHARE)
            is_due[self._prepare] = self._ready_pace.is_due(share)
        return [*activities, *filter(is_due.get, is_due)] if activities else list(is_due)

    def _begin(self, scenario: Scenario, serial: int) -> AssessedFlows:
        if (scenario.network, scenario.model) != self._network:
            self._change_network(scenario)
        model, outages = self._models.model_of(scenario)
        simulator = CascadeSimulator(model, self._counter)
        warm_start = self._trees.take_warm_start(simulator)
        self._began_s = time.perf_counter()
        self._assessment = AssessmentTask(simulator, outages, warm_start=warm_start)
        self._trees.search = cast(TreeSearch, self._assessment.search)
        self._reported_s: float | None = None
        self._is_tree_saved = False

        self._is_violated = Situation(simulator, model.events_of(outages)).is_violated
        state = LiveState(serial, self._assessment.search, outages, self._is_violated)
        topology = all_outages(model, outages)
        self._is_same_topology = self._adviser is not None and self._adviser.all_outages == topology
        if self._adviser is None or not self._is_same_topology:
            were_not_curable = self._list.ready.not_curable if self._adviser else ()
            ready = ReadyPlans(self._strategies, state, self._contingencies_ahead, were_not_curable)
            self._list = ContingencyList(ready, state)
            self._adviser = Adviser(self._strategies, topology, self._strategies.find(ready.equipment_out))
        self._steady.follow(scenario, topology)
        self._adviser.follow(state)
        self._list.follow(state)
        return assessed_flows(simulator, outages)

    def _change_network(self, scenario: Scenario) -> None:
        """Drop all that was worked out for another model of the network."""
        self._trees.forget()
        self._network = scenario.network, scenario.model
        self._adviser = None
        self._steady = SteadyAdvice(self._settings, scenario)
        store = StrategyStore(self._data_dir, scenario.network, self._settings.profile)
        self._strategies = StrategyCache(store, self._store_failures.append)

    def _first_risk(self) -> Update | None:
        task = self._assessment
        most_s = _FIRST_RESULT_S if self._is_same_topology else _FIRST_RESULT_AFTER_SWITCHING_S
        while not (task.done or task.search.rounds or task.stopwatch.elapsed_s > most_s):
            # It is never pre-empted twice running, or a chattering breaker could starve every result.
            if is_interrupted() and not self._was_pre_empted:
                self._was_pre_empted = True
                return None
            task.extend(TURN_S)
        self._was_pre_empted = False
        return self._report_risk()

    def _refine_risk(self) -> Update | None:
        task = self._assessment
        task.extend(TURN_S)
        is_due = task.done or task.stopwatch.elapsed_s > (self._reported_s or 0) + _BETWEEN_RESULTS_S
        return self._report_risk() if is_due else None

    def _report_risk(self) -> Update:
        self._reported_s = self._assessment.stopwatch.elapsed_s
        return Update(self._assessment.result(), final=self._assessment.done)

    def _save_tree(self) -> None:
        self._trees.save()
        self._is_tree_saved = True

    def _analyse(self) -> Update | None:
        with self._list_pace.turn():
            return self._list.analyse()

    def _prepare(self) -> Update | None:
        with self._ready_pace.turn():
            return self._list.prepare()
