"""The rule that the first plan stays first while it is valid and nearly the best.

This runs in the live worker, on each advice that goes out. Under noise, a search ranks plans that are almost
equal differently each time, and may not find the last one again. Once some of the first plan's steps show in
the feed, the rule holds for those that are left.
"""

import math
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from gridrisk_daemon.state.applier import Scenario
from gridrisk_daemon.state.plan_outlook import NOISE, PlanOutlook, rest_of, without_risk
from gridrisk_daemon.state.plan_steps import PlanStep, StepReader, is_within_noise, plan_key, switched_by
from gridrisk_daemon.worker.model_cache import ModelCache
from gridrisk_daemon.worker.plan_check import PER_PU, outlook_of
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.candidates import MOST_PLANS
from gridrisk_engine.results.advice import Advice, with_plans
from gridrisk_engine.results.plans import Plan, PlanAction
from gridrisk_engine.settings import Settings

NEARLY = 1.25
"""A plan is nearly the best with at most this many times its cost, shedding and insecure outages."""
SETTLING_S = 600.0
"""After the first plan has changed, one that is merely better waits so long, or the two could take turns."""
_EASED_BY = 0.04
"""It need not wait once the worst loading has fallen by this much, which is more than noise."""
_LEAST_SHED_MW = 0.05
_SAME_RISK_RATIO = 1.5
_FROM_EARLIER = "Its risk and its costs were worked out for an earlier state, which was much the same."


@dataclass
class _FirstPlan:
    """The plan that went out first, and what it was made for."""

    plan: Plan
    steps: list[PlanStep]
    scenario: Scenario
    contingencies: Collection[str]
    baseline_mw: float
    is_provisional: bool
    """Whether it is from before the first search of its topology had ended."""
    expected: dict[str, float] | None = None
    """What it leaves in its own state. That is worked out only if it is needed."""

    @property
    def actions_left(self) -> list[PlanAction]:
        pairs = zip(self.plan.actions, self.steps, strict=True)
        return [action for action, step in pairs if not step.is_done or is_within_noise(action)]


class SteadyAdvice:
    """The memory of the first plan, for one model of the network."""

    def __init__(self, settings: Settings, scenario: Scenario) -> None:
        self._models = ModelCache(settings)
        self._costs = settings.costs
        self._names = Names(scenario.given)
        self._scenario = scenario
        self._topology: set[str] = set()
        self._first: _FirstPlan | None = None
        self._outlook: PlanOutlook | None = None
        """That of the first plan in the newest state, once it has been needed."""
        self._replaced_s = -math.inf
        self._replaced_loading = 1.0

    def follow(self, scenario: Scenario, topology: Sequence[str]) -> None:
        """Move on to the newest state. Any switching but the first plan's own makes that plan outdated."""
        self._scenario = scenario
        self._outlook = None
        switched = self._topology.symmetric_difference(topology)
        self._topology = set(topology)
        if first := self._first:
            first.steps = StepReader(scenario, self._names).followed(first.plan.actions, first.steps)
            if all(step.is_done for step in first.steps) or not switched <= switched_by(first.plan.actions):
                self._first = None
        if switched and self._first is None:
            self._replaced_s = -math.inf

    def steadied(self, advice: Advice, *, is_searched: bool, not_curable: Collection[str]) -> Advice:
        """Return the advice with the last first plan first, if that is still valid and nearly the best.

        A plan is held on to once it has its AC verdict. One from before the end of the first search stays
        after that only if the search lists it too.
        """
        if not advice.plans:
            return advice
        first = self._first
        kept = self._kept(first, advice, is_searched) if first else None
        if first is None or kept is None:
            self._first = None
            self._remember(advice.plans[0], advice, not_curable, is_searched)
            return advice
        says_as_much = kept.risk_mw is not None or first.plan.risk_mw is None or first.is_provisional
        if says_as_much and any(plan is kept for plan in advice.plans):
            self._remember(kept, advice, not_curable, is_searched or not first.is_provisional)
        others = [plan for plan in advice.plans if plan_key(plan.actions) != plan_key(kept.actions)]
        return with_plans(advice, (kept, *others)[:MOST_PLANS])

    def _remember(self, plan: Plan, advice: Advice, not_curable: Collection[str], is_searched: bool) -> None:
        if plan.ac.status == "pending" or not plan.actions:
            return
        steps = StepReader(self._scenario, self._names).begun(plan.actions)
        contingencies = set(not_curable) if plan.purpose == "preventive" else ()
        baseline_mw = advice.baseline.risk_mw
        self._first = _FirstPlan(plan, steps, self._scenario, contingencies, baseline_mw, not is_searched)
        self._outlook = None

    def _kept(self, first: _FirstPlan, advice: Advice, is_searched: bool) -> Plan | None:
        """Return the last first plan as it stands in this advice's state, or None if it must give way."""
        best = advice.plans[0]
        key = plan_key(first.actions_left)
        again = next((plan for plan in advice.plans if plan_key(plan.actions) == key), None)
        if best.purpose != first.plan.purpose:
            return None
        if again is best:
            return best
        if first.is_provisional and is_searched:
            is_as_good = again and not (_is_outranked(again, best) or _is_less_secure(again, best, 1.0))
            return again if again and is_as_good and self._is_nearly_as_good(again, best) else None
        kept = again if again and not _is_outranked(again, best) else self._carried_over(first, advice)
        loading = max((each.loading for each in advice.overloads), default=1.0)
        has_settled = time.monotonic() > self._replaced_s + SETTLING_S
        has_settled |= loading < self._replaced_loading - _EASED_BY
        if (
            kept is None
            or _is_outranked(kept, best)
            or (has_settled and not self._is_nearly_as_good(kept, best))
        ):
            if not first.is_provisional:
                self._replaced_s, self._replaced_loading = time.monotonic(), loading
            return None
        return kept

    def _carried_over(self, first: _FirstPlan, advice: Advice) -> Plan | None:
        """Return what is left of a plan, with its own set-points, if that still does what it did."""
        if first.scenario is self._scenario:
            return first.plan
        if first.expected is None:
            outlook = outlook_of(first.plan.actions, first.scenario, self._models, first.contingencies)
            first.expected = outlook.expected_of(first.plan)
        if self._outlook is None:
            self._outlook = outlook_of(first.actions_left, self._scenario, self._models, first.contingencies)
        if self._outlook.fault(first.expected):
            return None
        plan = rest_of(first.plan, first.actions_left, self._outlook)
        lower_mw, higher_mw = sorted((first.baseline_mw, advice.baseline.risk_mw))
        if plan.risk_mw is None or (advice.converged and higher_mw > _SAME_RISK_RATIO * lower_mw):
            return without_risk(plan)
        return replace(plan, notes=(*plan.notes, _FROM_EARLIER))

    def _is_nearly_as_good(self, plan: Plan, best: Plan) -> bool:
        if best.ac.status in ("pending", "disagrees"):
            return True
        if plan.shed_mw > NEARLY * best.shed_mw + _LEAST_SHED_MW or _is_less_secure(plan, best, NEARLY):
            return False
        costs = [(plan.control_cost, best.control_cost)]
        if plan.total_cost_ci95 and best.total_cost_ci95:
            costs.append((plan.total_cost_ci95[0], best.total_cost_ci95[1]))
        own_calls, best_calls = (each.calls * self._costs.call_cost for each in (plan, best))
        return all(
            own + own_calls <= NEARLY * (least + best_calls) + self._costs.switching_cost
            for own, least in costs
        )


def _is_outranked(plan: Plan, best: Plan) -> bool:
    """Say whether the best plan clears more in AC, or is in time where this one is not."""
    if best.ac.status in ("pending", "disagrees"):
        return False

    def excess(each: Plan) -> float:
        voltages = (PER_PU * abs(bus.voltage_pu - bus.limit_pu) for bus in each.voltages)
        return max((0.0, *voltages, *(overload.loading - 1 for overload in each.overloads)))

    allowed_min = best.allowed_min or math.inf
    is_late = best.clears_within(allowed_min) and (plan.cleared_after_min or 0) > allowed_min
    return plan.ac.status == "disagrees" or excess(plan) > excess(best) + NOISE or is_late


def _is_less_secure(plan: Plan, best: Plan, ratio: float) -> bool:
    """Say whether it leaves over `ratio` times as many contingencies not curable, and sheds no less."""
    own, other = plan.security, best.security
    if not (own and other) or best.shed_mw > plan.shed_mw + _LEAST_SHED_MW:
        return False
    # A plan that was carried over has the counts of an earlier state.
    return own.after > ratio * other.after + max(own.before - other.before, 0)
