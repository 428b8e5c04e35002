"""Advice on a grid whose measurements keep changing.

This runs in the live worker, in turns with the assessment. A *search* for plans and a suggestion takes longer
than the time between two measurements, so it goes on with the state that it began on. While that state is
current, what it finds goes out as it is. Otherwise a *check* tries it on the newest state, and that goes out.
A check also gives a violation its first plan, tries advice from the strategy store, and works out the risk of
plans if the search had no time left for that.

So here a search is a whole `AdviceTask`, and a check is not the AC check. `LiveState.search` alone is the
tree search of the risk.

After a stage has failed, all advice says so and none is final, until a search has run without a failure.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gridrisk_adapters.storage.strategies import Strategy
from gridrisk_daemon.worker.precedence import AC_CHECK, PLAN_RISK, SUGGESTION, must_wait_for, parts
from gridrisk_daemon.worker.replies import Update
from gridrisk_daemon.worker.strategies import StrategyCache, strategy_of, with_plans_first
from gridrisk_engine.network.elements import Element
from gridrisk_engine.plans.advice_report import with_failures
from gridrisk_engine.results.advice import Advice, with_plans
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.graph.evaluation import MW
from gridrisk_engine.tasks import AdviceTask

# Work on a state whose risk differs from the present one by more than this factor is not worth finishing.
_MOST_RISK_RATIO = 2.0


class LiveState(NamedTuple):
    """A state that the worker was given, with the search that assesses it."""

    serial: int
    search: Search
    outages: Sequence[Element]
    is_violated: bool
    """Whether it needs a plan: for an overload, a voltage or a collapse."""


@dataclass(eq=False)
class _Origin:
    """What tells a job from any other, and the serial number of its state."""

    serial: int


@dataclass
class _Job:
    """An advice task, and the last of its revisions that was looked at."""

    task: AdviceTask
    origin: _Origin
    seen: Hashable

    @property
    def serial(self) -> int:
        return self.origin.serial


class _Sent(NamedTuple):
    """Advice that has gone out. It does not keep its task, which holds hundreds of MB on a large grid."""

    advice: Advice
    origin: _Origin


class Adviser:
    """The search for advice on one topology, which `all_outages` names. A new topology needs a new one."""

    _newest: LiveState

    def __init__(self, strategies: StrategyCache, all_outages: Sequence[str], ready: Strategy) -> None:
        """`ready` is what was worked out for this topology as a contingency of the last."""
        self._strategies = strategies
        self.all_outages = all_outages
        self._best = with_plans_first(ready.plans, strategies.find(all_outages))
        self._has_stored_plan_to_check = bool(self._best.plans)
        self._search: _Job | None = None
        self._check: _Job | None = None
        self._sent: _Sent | None = None
        self._searched_serial: int | None = None
        self._checked_serial: int | None = None
        self._has_unchecked_result = False
        self._reports_no_action = False
        self._needs_plan_risk = False
        self._curable: Mapping[str, bool] = {}
        self._searched_against: set[str] = set()
        """The contingencies that the last search to begin was told are not curable."""
        self._has_new_verdicts = False
        self._current_serials: Collection[int] = ()
        """The earlier states that still describe the grid."""
        self.failures: dict[str, Exception] = {}
        """What the stages that failed have raised, by their names."""

    def follow(self, state: LiveState) -> None:
        """Move on to the newest state. Its search is the baseline of every check."""
        self._newest = state
        self._has_unchecked_result |= self._check is not None
        self._has_stored_plan_to_check &= self._check is None
        self._check = None

    def take_verdicts(self, curable: Mapping[str, bool], *, are_all: bool) -> None:
        """Learn what ready plans have shown. A contingency that they cannot cure needs a preventive plan.

        The first such verdict calls for a new search, and later ones wait until they `are_all` there.
        """
        self._curable = curable
        is_news = not _not_curable(curable) <= self._searched_against
        self._has_new_verdicts = is_news and (are_all or not self._searched_against)

    @property
    def done(self) -> bool:
        """Whether a search has come to its end on the newest state, and with the verdicts that matter."""
        is_searched = self._searched_serial == self._newest.serial
        return is_searched and not (self._has_new_verdicts or self._search)

    @property
    def has_finished_once(self) -> bool:
        """Whether a search has come to its end on any state."""
        return self._searched_serial is not None

    @property
    def has_sent_checked_plan(self) -> bool:
        """Whether the last advice that went out has a plan with its AC verdict."""
        return self._sent is not None and AC_CHECK in parts(self._sent.advice)

    @property
    def is_under_way(self) -> bool:
        """Whether a search has begun and not ended."""
        return self._search is not None

    @property
    def serials_in_use(self) -> frozenset[int]:
        """The states that advice has gone out for, or may yet."""
        jobs = self._search, self._check, self._sent.origin if self._sent else None
        return frozenset(job.serial for job in jobs if job)

    @property
    def must_check(self) -> bool:
        """Whether a check is under way or due."""
        if self._check or self._needs_plan_risk:
            return True
        if self._search and self._is_current(self._search):
            return False
        if self._has_unchecked_result:
            return True
        has_had_plans = bool(self._sent and self._sent.advice.plans)
        has_something_to_try = self._newest.is_violated or has_had_plans or any(self._best)
        return (
            has_something_to_try
            and not self._current_advice()
            and self._checked_serial != self._newest.serial
        )

    @property
    def needs_first_plan(self) -> bool:
        """Whether a check will give a violation its first current plan, or a stored plan its AC verdict."""
        is_waiting = self._has_stored_plan_to_check or not self._current_advice()
        return self._newest.is_violated and is_waiting and self.must_check

    def check(self, seconds: float) -> Update | None:
        """Go on trying the best advice so far on the newest state, and return what is worth publishing."""
        if self._check is None:
            self._check = self._new_job(check_against=self._newest.search)
            self._checked_serial = self._newest.serial
            self._has_unchecked_result = False
        job = self._check
        if not self._advance(job, seconds):
            return None
        advice = job.task.result()
        if job.task.done or (advice.plans and all(plan.ac.status != "pending" for plan in advice.plans)):
            self._has_stored_plan_to_check = False
        if self._needs_plan_risk and (current := self._current_advice()):
            return self._complete(current, advice, job) if job.task.done else None
        self._needs_plan_risk = False
        # With nothing to try but the first plan, a search will soon say more.
        if job.task.done or (advice.plans and not any(self._best) and not self._search):
            self._check = None
        if job.task.done and (parts(advice) or self._reports_no_action):
            return self._send(advice, job.origin, final=False)
        return self._send_unless_poorer(advice, job)

    def refine(self, seconds: float) -> Update | None:
        """Go on with the search, and return better advice if it has found some for a current state."""
        if self._search is None or self._is_outdated(self._search):
            self._search = self._new_job(check_against=None)
            self._searched_against, self._has_new_verdicts = _not_curable(self._curable), False
        job = self._search
        task = job.task
        has_changed = self._advance(job, seconds)
        is_current = self._is_current(job)
        if not task.done and (self._check or not _has_estimate(task.irm.baseline)):
            job.seen = None
            return None
        if not has_changed:
            return None
        advice = task.result()
        found = strategy_of(advice)
        best = found if task.done and not task.failures else found.filled_from(self._best)
        is_better = best != self._best
        self._best = best
        if task.done:
            self._search = None
            self._searched_serial = job.serial
            self.failures = dict(task.failures)
            if not task.failures:
                self._strategies.save(self.all_outages, found)
        if not is_current:
            self._has_unchecked_result |= is_better or task.done
            # That no action helps is worth publishing only once a search has come to its end.
            self._reports_no_action = task.done
            return None
        self._has_unchecked_result = False
        if task.done:
            self._check = None
            self._needs_plan_risk = bool(advice.plans) and PLAN_RISK not in parts(advice)
            return self._send(advice, job.origin, final=not self._needs_plan_risk)
        return self._send_unless_poorer(advice, job)

    def notice_staleness(self, current_serials: Collection[int]) -> None:
        """Learn which earlier states are still current.

        Unfinished advice is not published while fuller advice is current. If that has now gone stale, the
        search publishes what it has at its next turn.
        """
        had_current_advice = self._current_advice()
        self._current_serials = current_serials
        if had_current_advice and not self._current_advice() and self._search:
            self._search.seen = None

    def _advance(self, job: _Job, seconds: float) -> bool:
        """Work on a job for some seconds, and return whether its result has changed."""
        job.task.extend(seconds)
        self.failures |= job.task.failures
        before = job.seen
        job.seen = job.task.revision
        return job.task.done or job.seen != before

    def _complete(self, current: _Sent, checked: Advice, job: _Job) -> Update:
        """Publish the final form of advice whose plans lacked their risk, now that a check has ended."""
        self._check = None
        self._needs_plan_risk = False
        if PLAN_RISK not in parts(checked):
            return self._send(current.advice, current.origin, final=True)
        if job.serial == current.origin.serial:
            checked = with_plans(current.advice, checked.plans)
        return self._send(checked, job.origin, final=True)

    def _send_unless_poorer(self, advice: Advice, job: _Job) -> Update | None:
        """Publish unfinished advice, unless it would replace current advice that says more."""
        if not parts(advice):
            return None
        current = self._current_advice()
        missing = must_wait_for(advice, current.advice) if current else set()
        if current and current.origin.serial == job.serial and missing == {SUGGESTION}:
            return self._send(with_plans(current.advice, advice.plans), job.origin, final=False)
        if current and missing and current.origin is not job.origin:
            return None
        return self._send(advice, job.origin, final=False)

    def _send(self, advice: Advice, origin: _Origin, *, final: bool) -> Update:
        self._sent = _Sent(advice, origin)
        return Update(with_failures(advice, self.failures), final and not self.failures, origin.serial)

    def _current_advice(self) -> _Sent | None:
        """Return the last advice that went out, if its state is still current."""
        return self._sent if self._sent and self._is_current(self._sent.origin) else None

    def _is_current(self, job: _Job | _Origin) -> bool:
        return job.serial == self._newest.serial or job.serial in self._current_serials

    def _new_job(self, check_against: Search | None) -> _Job:
        state = self._newest
        # It has a simulator of its own, so that its work is not counted as the assessment's.
        simulator = state.search.simulator.sibling()
        task = AdviceTask(
            simulator, state.outages, *self._best, check_against=check_against, curable=self._curable
        )
        return _Job(task, _Origin(state.serial), task.revision)

    def _is_outdated(self, job: _Job) -> bool:
        if self._is_current(job) or not _has_estimate(job.task.irm.baseline):
            return False
        then = job.task.irm.baseline.estimate()
        now = self._newest.search.estimate()
        has_risen = now.low[MW] > _MOST_RISK_RATIO * then.high[MW]
        has_fallen = then.low[MW] > _MOST_RISK_RATIO * now.high[MW]
        return bool(has_risen or has_fallen)


def _not_curable(curable: Mapping[str, bool]) -> set[str]:
    return {name for name, is_curable in curable.items() if not is_curable}


def _has_estimate(search: Search) -> bool:
    return bool(search.rounds or not search.evaluation.frontier)
