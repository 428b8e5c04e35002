"""Stored advice, and working it out for the outages that may come next.

This runs in the live worker, once the present state's risk and advice are done. Other processes may use
the strategy store at the same time.
"""

from collections.abc import Callable, Sequence

from gridrisk_adapters.storage.strategies import Strategy, StrategyStore
from gridrisk_engine.errors import InputError
from gridrisk_engine.explain.breakdown import next_outages
from gridrisk_engine.network.elements import Element
from gridrisk_engine.plans.actions import ACTIONS
from gridrisk_engine.plans.advice_report import failure_text
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.search.base import Search
from gridrisk_engine.tasks import AdviceTask, all_outages

_SWITCHING_KINDS = {action.kind for action in ACTIONS if action.is_switching}


def set_points_of(advice: Advice) -> dict[str, float]:
    """Return the suggested set-points, in MW by element name."""
    return {action.element: action.to_mw for action in advice.suggested.actions}


def strategy_of(advice: Advice) -> Strategy:
    """Return what is kept of an advice: its set-points, and each plan's switching.

    A plan's re-dispatch is left out, because it is worked out anew for each state.
    """
    switchings = [
        [vars(action) for action in plan.actions if action.kind in _SWITCHING_KINDS] for plan in advice.plans
    ]
    plans = (plan_request({"actions": actions}) for actions in switchings if actions)
    return Strategy(set_points_of(advice), tuple(dict.fromkeys(plans)))


class StrategyCache:
    """The strategy store, used as a cache: advice can do without it, so a failure is only reported."""

    def __init__(self, store: StrategyStore, report_failure: Callable[[str], None]) -> None:
        self._store = store
        self.report_failure = report_failure

    def find(self, outages: Sequence[str]) -> Strategy:
        """Return what is stored for these outages. It is empty if there is nothing."""
        try:
            return self._store.find(outages)
        except InputError as error:
            self.report_failure(str(error))
            return Strategy({})

    def save(self, outages: Sequence[str], strategy: Strategy) -> None:
        """Store a strategy."""
        try:
            self._store.save(outages, strategy)
        except InputError as error:
            self.report_failure(str(error))


class ContingencyPrecompute:
    """The work of storing advice for the `count` riskiest next outages of one topology.

    Each outage starts from the state that is newest when its turn comes.
    """

    def __init__(self, strategies: StrategyCache, count: int) -> None:
        self._strategies = strategies
        self._count = count
        self._waiting: list[int] | None = None
        self._task: AdviceTask | None = None
        self._task_topology: list[str] = []
        self.prepared = 0

    @property
    def done(self) -> bool:
        """Whether every one of those outages has had its turn."""
        return self._task is None and (self._waiting == [] or not self._count)

    def advance(self, search: Search, outages: Sequence[Element], seconds: float) -> None:
        """Work for some seconds. `search` is the finished assessment of the present `outages`."""
        if self._waiting is None:
            self._waiting = next_outages(search.evaluation, self._count)
        if self._task is None and self._waiting:
            with_next = *outages, *search.model.elements_of_event(self._waiting.pop(0))
            self._task_topology = all_outages(search.model, with_next)
            stored = self._strategies.find(self._task_topology)
            self._task = AdviceTask(search.simulator.sibling(), with_next, *stored, with_rate_range=False)
        if self._task:
            self._task.extend(seconds)
            if self._task.done:
                self._store(self._task)
                self._task = None

    def _store(self, task: AdviceTask) -> None:
        for stage, error in task.failures.items():
            outages = ", ".join(self._task_topology)
            self._strategies.report_failure(f"nothing is stored for {outages}: {failure_text(stage, error)}")
        if not task.failures:
            self._strategies.save(self._task_topology, strategy_of(task.result()))
            self.prepared += 1
