"""The stages that rank plans, by their N-1 security and their risk. They can be read at any moment."""

from collections.abc import Sequence
from dataclasses import replace

from gridrisk_engine.advice.assessor import race, trial_of
from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.candidates import MOST_PLANS, Candidate, helps, shortlist
from gridrisk_engine.plans.few_calls import with_few_calls
from gridrisk_engine.plans.finder import PlanFinder
from gridrisk_engine.plans.obstacles import obstacle
from gridrisk_engine.plans.rate_range import plan_ranges
from gridrisk_engine.plans.relief import (
    practical_targets,
)
from gridrisk_engine.plans.report import left_out_note, plan_result, what_stays
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.risk import PlanOutcome, PlanRisk
from gridrisk_engine.plans.security import SecurityComparison
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.suggestion import PlanWithoutSwitching
from gridrisk_engine.results.plans import Plan
from gridrisk_engine.search.base import Search
from gridrisk_engine.work import Budget, Work

_MOST_TUNING_STEPS = 5
_LEAST_TUNING_ROUNDS = 8
"""IRM is not begun unless its time would do for so many first rounds of a search."""
_LEAST_ROUNDS = 3
_TOLERANCE_RATIO = 3


class Planner(PlanFinder):
    """The plans for one situation. `stages` runs its methods, and `plans` can be read at any moment."""

    def __init__(
        self, situation: Situation, *, exhaustive: bool = False, starts: Sequence[PlanRequest] = ()
    ) -> None:
        super().__init__(situation, starts)
        self._security: SecurityComparison | None = None
        self._risk: PlanRisk | None = None
        self._first_round_s = 0.0
        self.is_exhaustive = exhaustive

    def plans(self) -> tuple[Plan, ...]:
        """Return the plans so far, the best first. With no violation, only confirmed ones count."""
        listed = self._listed()
        plans = [
            plan_result(candidate, outcome, self._void_probability) for candidate, outcome in listed.items()
        ]
        if plans and (
            note := left_out_note(
                next(iter(listed)), [each for each in self.candidates if each not in listed]
            )
        ):
            plans[0] = replace(plans[0], notes=(*plans[0].notes, note))
        return tuple(plans)

    def why_none(self) -> str:
        """Return what stays and what stands in the way, for a violation that no plan helps with."""
        best = shortlist(self.candidates, self._outcome, 1)
        if not best or (best[0].ac.status == "pending" and not best[0].left.overloads):
            return "No plan has been found yet."
        reasons = [] if best[0].action_count else [*what_stays(best[0])]
        return " ".join(["No action that is allowed helps.", *reasons, obstacle(best[0])]).strip()

    def assess_shared_risk(self, budget: Budget) -> Work:
        """Keep the few candidates that are worth a risk, and search the cascades that they all share."""
        self.candidates = shortlist(self.candidates, self._outcome, MOST_PLANS + 1)
        return self._search_shared_risk(budget)

    def _search_shared_risk(self, budget: Budget) -> Work:
        if self.candidates and self.situation.takeover_level != self.situation.model.levels:
            self._risk = risk = PlanRisk(self.situation, self.is_exhaustive)
            yield
            started_s = budget.elapsed_s
            yield from _first_rounds(risk.shared_searches, budget)
            self._first_round_s = (budget.elapsed_s - started_s) / len(risk.shared_searches)

    def tune_best(self, budget: Budget) -> Work:
        """Let IRM trade the cost of more re-dispatch in the best plan against the risk that it removes."""
        risk = self._risk
        has_time = budget.seconds > _LEAST_TUNING_ROUNDS * self._first_round_s
        if not (risk and risk.probability and has_time):
            return
        best = min(self.candidates, key=lambda each: (each.soundness, each.not_curable))
        relief = best.relief
        if best.left.overloads or self.has_failing_voltage or relief.switching.adjustments:
            return
        practical = practical_targets(relief.switching, budget)
        irm = Irm(risk.assessor(relief.switching), practical=practical)
        irm.baseline.work.close()
        target_mw = yield from irm.improved(relief.point.power_mw, _MOST_TUNING_STEPS, budget)
        if target_mw is not relief.point.power_mw:
            tuned = yield from with_few_calls(relief, target_mw)
            for candidate in () if tuned.is_same(relief) else (yield from self._reviewed(tuned, budget))[:1]:
                yield from self._add(
                    candidate, risk.search(candidate.relief.switching, candidate.relief.target_mw), budget
                )

    def assess_each(self, budget: Budget) -> Work:
        """Give each candidate a first estimate of its risk, the best first."""
        for candidate in self.candidates:
            if self._risk and not budget.has_used():
                candidate.search = self._risk.search(candidate.relief.switching, candidate.relief.target_mw)
                candidate.is_searched = True
                yield from _first_rounds([candidate.search] if candidate.search else [], budget)
                self.revision += 1

    def compare_security(self, budget: Budget) -> Work:
        """Find the contingencies that each plan leaves not curable, on as many of them as the time allows.

        With no violation, only the plans that may yet be confirmed are worth it.
        """
        wanted = [
            candidate
            for candidate in self.candidates
            if self.is_violated or ((outcome := self._outcome(candidate)) and outcome.benefit.ci95[1] > 0)
            if candidate.action_count or self.situation.trips.branches
        ]
        if not wanted:
            return
        # Only the soundest compete for the first place, so the others wait.
        best = min(candidate.soundness for candidate in wanted)
        rivals = [candidate for candidate in wanted if candidate.soundness == best]
        security = SecurityComparison(self.situation)
        found = yield from security.of_plans([candidate.relief for candidate in rivals], budget)
        for candidate, own in zip(rivals, found, strict=True):
            candidate.security = own
        self._security = security
        self.revision += 1
        for candidate in wanted:
            if candidate not in rivals and not budget.has_used():
                candidate.security = yield from security.of_further_plan(candidate.relief)
                self.revision += 1

    def refine(self, budget: Budget) -> Work:
        """Narrow the intervals of the plans' risks."""
        yield from race(self._searches(), budget, self._is_precise, finishes_first_rounds=False)
        self.revision += 1

    def consider(self, plan: PlanWithoutSwitching | None, budget: Budget) -> Work:
        """List IRM's plan, if it beats the best listed plan without switching beyond the noise."""
        rival = next((each for each in self._listed() if not each.relief.switching.actions), None)
        if not (plan and self._risk and rival and rival.search and self._outcome(rival)):
            return
        target_mw = plan.target_mw
        allowed = practical_targets(rival.relief.switching)
        is_allowed = (allowed.low_mw - EPS <= target_mw) & (target_mw <= allowed.high_mw + EPS)
        if rival.relief.switching.adjustments or self.has_failing_voltage or not is_allowed.all():
            return
        relief = yield from with_few_calls(rival.relief, target_mw)
        if (search := self._risk.search(relief.switching, relief.target_mw)) is None:
            return
        other = rival.search

        def is_clear() -> bool:
            saving = trial_of(search).saving(trial_of(other))
            return search.rounds >= _LEAST_ROUNDS and (saving.low > 0 or saving.high < 0)

        yield from race([search, other], budget, is_clear, finishes_first_rounds=False)
        search.work.close()
        if self._risk.outcome(search) and trial_of(search).beats(trial_of(other)):
            candidate = next(iter((yield from self._reviewed(relief, budget))), None)
            # A repair is another target than the one that has been assessed.
            if candidate and candidate.relief is relief and candidate.ac.status in ("agrees", "off"):
                yield from self._add(candidate, search, budget)

    def find_rate_ranges(self, budget: Budget) -> Work:
        """Assess the plans that have a risk at both ends of the rates' ranges."""
        assessed = [candidate for candidate, outcome in self._listed().items() if outcome]
        if self._risk and assessed:
            ranges = yield from plan_ranges(self.situation, self._risk, assessed, self.is_exhaustive, budget)
            for candidate, rate_range in zip(assessed, ranges, strict=True):
                candidate.rate_range = rate_range
            self.revision += 1

    def close(self) -> None:
        """End the plans' searches. A search and its generator would keep each other alive."""
        for search in self._searches():
            search.work.close()

    def _add(self, candidate: Candidate, search: Search | None, budget: Budget) -> Work:
        """List a further plan, once as much is known of it as of the others."""
        yield from _first_rounds([search] if search else [], budget)
        if self._security:
            candidate.security = yield from self._security.of_further_plan(candidate.relief)
        candidate.search, candidate.is_searched = search, True
        self.candidates.append(candidate)
        self.revision += 1
        yield

    def _listed(self) -> dict[Candidate, PlanOutcome | None]:
        outcomes = {candidate: self._outcome(candidate) for candidate in self.candidates}
        listed = [candidate for candidate, outcome in outcomes.items() if helps(candidate, outcome)]
        return {each: outcomes[each] for each in shortlist(listed, outcomes.__getitem__, MOST_PLANS)}

    def _is_precise(self) -> bool:
        """Say whether every total cost is known to a few times the search's tolerance."""
        if any(search.rounds < _LEAST_ROUNDS and search.evaluation.frontier for search in self._searches()):
            return False
        tolerance = _TOLERANCE_RATIO * self.situation.model.settings.search.tolerance
        costs = [outcome.total_cost for outcome in map(self._outcome, self.candidates) if outcome]
        return all(cost.ci95[1] - cost.ci95[0] <= 2 * tolerance * cost.estimate for cost in costs)

    def _outcome(self, candidate: Candidate) -> PlanOutcome | None:
        return self._risk.outcome(candidate.search) if self._risk and candidate.is_searched else None

    def _searches(self) -> list[Search]:
        shared = self._risk.shared_searches if self._risk else []
        return [*shared, *(candidate.search for candidate in self.candidates if candidate.search)]


def _first_rounds(searches: Sequence[Search], budget: Budget) -> Work:
    return race(searches, budget, lambda: True, finishes_first_rounds=False)
