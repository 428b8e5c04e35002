"""The stages that find plans. A plan can be read as soon as its flows are checked, and its risk follows."""

from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridrisk_engine.advice.assessor import race, trial_of
from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.advice.practical import loading_limits
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.ac_review import AcReview, can_check_in_ac
from gridrisk_engine.plans.beam_search import BeamSearch
from gridrisk_engine.plans.candidates import MOST_PLANS, Candidate, helps, is_alike, shortlist
from gridrisk_engine.plans.few_calls import made_practical, with_few_calls
from gridrisk_engine.plans.obstacles import obstacle
from gridrisk_engine.plans.rate_range import plan_ranges
from gridrisk_engine.plans.relief import (
    JUST_WITHIN,
    OverloadRelief,
    exceeds_limits,
    least_relief,
    practical_targets,
    relief_without_switching,
)
from gridrisk_engine.plans.report import left_out_note, plan_result, what_stays
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.risk import PlanOutcome, PlanRisk, untouched_path
from gridrisk_engine.plans.security import SecurityComparison
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.suggestion import PlanWithoutSwitching
from gridrisk_engine.plans.switching import Switching, allowed_switching_actions
from gridrisk_engine.results.plans import Plan, PlanAcCheck
from gridrisk_engine.search.base import Search
from gridrisk_engine.work import Budget, Steps, Work

_MOST_TUNING_STEPS = 5
_LEAST_TUNING_ROUNDS = 8
"""IRM is not begun unless its time would do for so many first rounds of a search."""
_LEAST_ROUNDS = 3
_TOLERANCE_RATIO = 3
_MOST_SWITCHINGS_CHECKED = 60
_MOST_PLANS_WITH_ONE_ACTION = 2
_PREVENTIVE_CUT = 0.1
"""With no overload, plans aim to lower the highest loading by this much."""


class Planner:
    """The plans for one situation. `stages` runs its methods, and `plans` can be read at any moment."""

    def __init__(
        self, situation: Situation, *, exhaustive: bool = False, starts: Sequence[PlanRequest] = ()
    ) -> None:
        """The switching of `starts` is tried first. Its re-dispatch is worked out anew."""
        self.situation = situation
        self.is_exhaustive = exhaustive
        self._starts = starts
        self.candidates: list[Candidate] = []
        """The plans so far, of which `plans` lists the best."""
        self._beam: BeamSearch | None = None
        self._cleared: list[Candidate] = []
        """The plans of switching alone that have been checked already."""
        self._without_switching: list[Candidate] = []
        """The plans without switching, once they have been checked."""
        self._security: SecurityComparison | None = None
        self._risk: PlanRisk | None = None
        self._first_round_s = 0.0
        self._ac: AcReview | None = None
        self._void_probability = 0.0
        is_accepted = situation.model.accepted_loading > 1
        self._highest = float(situation.loading[~is_accepted].max(initial=0.0))
        self.is_overloaded = situation.is_overloaded
        self.is_violated = situation.is_violated
        self.has_failing_voltage = bool(situation.violations.collapses or situation.violations.serious_pu)
        self.is_needed = self.is_violated or self._highest > situation.model.settings.outages.onset_loading
        """Whether the grid is loaded heavily enough for plans to be sought."""
        self.seeks_switching = self.is_overloaded or not self.is_violated
        self.seeks_switching &= not situation.violations.collapses
        """Switching is screened by active flows, so it is not sought for voltages alone."""
        self._unchecked = PlanAcCheck(status="pending" if can_check_in_ac(situation) else "off")
        self.revision = 0
        """It rises whenever `plans` has something new to say, beyond narrower intervals."""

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

    def relieve(self) -> Work:
        """Find the first plans: the least re-dispatch alone, and with the switching of each earlier plan."""
        self._void_probability = 1 - untouched_path(self.situation)[0]
        yield
        no_switching, limits = self._relief_without_switching()
        self._beam = BeamSearch(no_switching, limits)
        from_starts = yield from self._from_starts(self._beam)
        # These go out at once, and are replaced when they have been checked in AC.
        first = []
        for relief in self._without_margin_if_cleared(no_switching), *from_starts:
            first.append((yield from Candidate.of((yield from made_practical(relief)), self._unchecked)))
        self.candidates = first
        self.revision += 1
        yield

    def solve_present_in_ac(self, budget: Budget) -> Work:
        """Solve the state that plans are compared with. No later power flow begins that would overrun."""
        if self._ac is None and can_check_in_ac(self.situation):
            self._ac = AcReview(self.situation, budget)
            yield

    def check_without_switching(self, budget: Budget) -> Work:
        """Check the plan without switching in AC and repair it, which is also what mends the voltages.

        Where there is a choice between shedding load and being late, both plans are kept.
        """
        if self._beam is None or self._without_switching:
            return
        checked: list[Candidate] = []
        for variant in self._variants(self._beam.no_switching, is_cheapest=True):
            # The first plan has been solved for already.
            first = next((each.relief for each in self.candidates if not each.relief.switching.actions), None)
            is_known = first and variant is self._beam.no_switching and first.target_mw is not None
            practical = (
                first
                if first and is_known and not exceeds_limits(first)
                else (yield from made_practical(variant, budget))
            )
            checked += yield from self._reviewed(practical, budget)
        others = [each for each in self.candidates if each.relief.switching.actions]
        self._without_switching = checked
        self.candidates = [*checked, *others]
        self.revision += 1
        yield
        hurried = self.situation.has_time_to_ramp
        has_choice = checked and (checked[0].relief.shed_mw > EPS if hurried else checked[0].is_late)
        if has_choice and self.situation.allowed_min is not None and not self.has_failing_voltage:
            other = yield from made_practical(self._beam.no_switching, budget, not hurried)
            if not hurried or other.shed_mw <= EPS:
                reviewed = (yield from self._reviewed(other, budget, not hurried))[:1]
                checked += reviewed
                self.candidates += reviewed

    def clear_by_switching(self, budget: Budget) -> Work:
        """Seek switching that clears the overloads by itself. Each find is listed once it holds in AC."""
        if self._beam and self.seeks_switching and self.situation.loading.max() > 1 + EPS:
            yield from self._beam.clear(budget, self._is_promising_in_ac, self._offer)

    def search_switching(self, budget: Budget) -> Work:
        """Combine switching actions, and complete each combination with the least re-dispatch."""
        if self._beam and self.seeks_switching:
            is_urgent = self.is_overloaded and not self._cleared
            yield from self._beam.work(
                budget, self._is_promising_in_ac, self._offer_early if is_urgent else None
            )

    def check_in_ac(self, budget: Budget, for_first_repair: Budget) -> Work:
        """Check switchings that differ, the cheapest first, until enough of them have passed.

        The cheapest is checked whatever the time. The others must look promising in AC, and share little with
        those that have passed. Until one has passed, a repair has the longer budget, since a plan that holds
        in AC matters more than the others' risks.
        """
        if self._beam is None:
            return
        checked = [*self._without_switching, *self._cleared]
        for cleared in self._cleared:
            if not (cleared.left.is_clear or budget.has_used()):
                checked += (yield from self._reviewed(cleared.relief, budget))[:-1]
        passed = list(
            {
                each.relief.switching.equipment: each.relief for each in checked if not each.fails_in_ac
            }.values()
        )
        uses = Counter[Hashable](equipment for each in passed for equipment in each.switching.equipment)
        found = _cheapest_of_each_size_first(self._beam.best())[:_MOST_SWITCHINGS_CHECKED]
        for position, relief in enumerate(found):
            equipment = relief.switching.equipment
            if position:
                if budget.has_used() or len(passed) >= MOST_PLANS:
                    break
                is_used_up = any(uses[each] >= _MOST_PLANS_WITH_ONE_ACTION for each in equipment)
                if is_used_up or any(is_alike(relief, other) for other in passed):
                    continue
                if not (yield from self._is_promising_in_ac(relief)):
                    continue
            count = len(checked)
            for variant in self._variants(relief, is_cheapest=not position):
                if variant.target_mw is None and any(
                    each.relief.switching is variant.switching for each in self._cleared
                ):
                    continue
                practical = yield from made_practical(variant, budget)
                checked += yield from self._reviewed(practical, budget if passed else for_first_repair)
            if any(not candidate.fails_in_ac for candidate in checked[count:]):
                passed.append(relief)
                uses.update(equipment)
            self.candidates = list(checked)
            self.revision += 1
            yield
        self.candidates = checked or self.candidates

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

    def _relief_without_switching(self) -> tuple[OverloadRelief, Floats]:
        situation = self.situation
        settings = situation.model.settings
        if self.is_violated:
            return relief_without_switching(situation, min(settings.redispatch.target_loading, JUST_WITHIN))
        goal = max(self._highest - _PREVENTIVE_CUT, settings.outages.onset_loading)
        limits = loading_limits(situation.model, situation.present, goal)
        return least_relief(Switching(situation), limits), limits

    def _is_promising_in_ac(self, relief: OverloadRelief) -> Steps[bool]:
        return self._ac is None or (yield from self._ac.is_promising(relief))

    def _offer(self, relief: OverloadRelief) -> Steps[bool]:
        """List a plan of switching alone for good, unless it fails in AC. Say whether it is listed."""
        if is_listed := (yield from self._listed_unless_it_fails(relief)):
            self._cleared.append(self.candidates[-1])
        return is_listed

    def _offer_early(self, relief: OverloadRelief) -> Steps[bool]:
        """Do the same for a plan with re-dispatch, which `check_in_ac` will replace."""
        return (yield from self._listed_unless_it_fails((yield from made_practical(relief))))

    def _listed_unless_it_fails(self, relief: OverloadRelief) -> Steps[bool]:
        (candidate,) = yield from self._reviewed(relief, None)
        if not candidate.fails_in_ac:
            self.candidates.append(candidate)
            self.revision += 1
        return not candidate.fails_in_ac

    def _from_starts(self, beam: BeamSearch) -> Steps[list[OverloadRelief]]:
        reliefs = []
        for request in self._starts:
            yield
            # A plan that was made for another state may no longer be possible.
            with suppress(InputError):
                actions = allowed_switching_actions(request, self.situation)
                if actions and (relief := beam.evaluate(actions)):
                    reliefs.append(relief)
        return reliefs

    def _variants(self, relief: OverloadRelief, is_cheapest: bool) -> list[OverloadRelief]:
        """Return the relief with a margin below the ratings, or without one where that is worth showing."""
        switching = relief.switching
        if relief.target_mw is None or not self.is_overloaded:
            return [relief]
        if (bare := self._without_margin_if_cleared(relief)) is not relief:
            return [bare, relief] if is_cheapest else [bare]
        if relief.shed_mw > EPS:
            without_margin = least_relief(switching, np.maximum(relief.loading_limit, JUST_WITHIN))
            if without_margin.shed_mw <= EPS:
                return [without_margin]
        return [relief]

    def _without_margin_if_cleared(self, relief: OverloadRelief) -> OverloadRelief:
        """Return the switching alone if it, or the assumed trips, clear the overloads. Else the relief."""
        switching = relief.switching
        if self.is_overloaded and switching.loading.max() <= 1:
            return relief.with_target(switching.point.power_mw)
        return relief

    def _reviewed(
        self, relief: OverloadRelief, budget: Budget | None, hurries: bool | None = None
    ) -> Steps[list[Candidate]]:
        has_actions = relief.target_mw is not None or relief.switching.actions or relief.switching.adjustments
        if not (has_actions or self.is_violated):
            return []
        # However short the budget, a failing voltage gets its first plan.
        is_first = self.has_failing_voltage and not self._without_switching
        if self._ac is None or not (self._ac.has_time or is_first):
            return [(yield from Candidate.of(relief, self._unchecked))]
        candidates = []
        for reviewed in (yield from self._ac.reviewed(relief, budget, hurries)):
            candidates.append((yield from Candidate.of(*reviewed)))
        return candidates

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


def _cheapest_of_each_size_first(found: Sequence[OverloadRelief]) -> list[OverloadRelief]:
    """Return the cheapest with each number of actions, and then the rest in order of cost."""
    cheapest: dict[int, int] = {}
    for position, relief in enumerate(found):
        cheapest.setdefault(len(relief.switching.actions), position)
    return [found[position] for position in dict.fromkeys([*cheapest.values(), *range(len(found))])]
