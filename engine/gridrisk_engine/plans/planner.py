"""Finding plans, step by step. A plan can be read as soon as its flows are checked, and its risk follows."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress

import numpy as np

from gridrisk_engine.advice.assessor import race
from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.advice.practical import loading_limits
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.ac_review import AcReview, can_check_in_ac
from gridrisk_engine.plans.beam_search import BeamSearch
from gridrisk_engine.plans.candidates import MOST_PLANS, Candidate, is_alike, shortlist
from gridrisk_engine.plans.exposure import exposures
from gridrisk_engine.plans.rate_range import plan_ranges
from gridrisk_engine.plans.relief import (
    JUST_WITHIN,
    Relief,
    least_relief,
    made_practical,
    practical_targets,
    relief_without_switching,
)
from gridrisk_engine.plans.report import plan_result
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.risk import PlanOutcome, PlanRisk, untouched_path
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching, allowed_switching_actions
from gridrisk_engine.results.plans import Plan, PlanAcCheck
from gridrisk_engine.search.base import Search
from gridrisk_engine.work import Budget, Steps, Work

# Each step may take this share of the time that the earlier ones have left.
_FOR_BEAM_SEARCH = 0.4
_FOR_AC_CHECKS = 0.45
_FOR_TUNING = 0.4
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
    """Finds the plans for one situation. Iterate `work`, and read `plans` at any moment."""

    def __init__(
        self,
        situation: Situation,
        *,
        exhaustive: bool = False,
        starts: Sequence[PlanRequest] = (),
        only_starts: bool = False,
    ) -> None:
        """The switching of `starts` is tried first. Its re-dispatch is worked out anew."""
        self._situation = situation
        self._exhaustive = exhaustive
        self._starts = starts
        self._only_starts = only_starts
        self._candidates: list[Candidate] = []
        self._risk: PlanRisk | None = None
        self._ac: AcReview | None = None
        self._void_probability = 0.0
        is_accepted = situation.model.accepted_loading > 1
        self._highest = float(situation.loading[~is_accepted].max(initial=0.0))
        self.is_overloaded = situation.is_overloaded
        self.revision = 0
        """It rises whenever `plans` has something new to say, beyond narrower intervals."""

    def plans(self) -> tuple[Plan, ...]:
        """Return the plans so far, the best first. With no overload, only confirmed ones count."""
        return tuple(
            plan_result(candidate, outcome, self._void_probability)
            for candidate, outcome in self._listed().items()
        )

    def find_rate_ranges(self, budget: Budget) -> Work:
        """Assess the plans that have a risk at both ends of the rates' ranges. It follows `work`."""
        assessed = [candidate for candidate, outcome in self._listed().items() if outcome]
        if self._risk and assessed:
            ranges = yield from plan_ranges(self._situation, self._risk, assessed, self._exhaustive, budget)
            for candidate, rate_range in zip(assessed, ranges, strict=True):
                candidate.rate_range = rate_range
            self.revision += 1

    def _listed(self) -> dict[Candidate, PlanOutcome | None]:
        outcomes = {candidate: self._outcome(candidate) for candidate in self._candidates}
        listed = [
            candidate
            for candidate, outcome in outcomes.items()
            if self.is_overloaded or (outcome and outcome.beats_baseline)
        ]
        return {each: outcomes[each] for each in shortlist(listed, outcomes.__getitem__, MOST_PLANS)}

    def work(self, budget: Budget, before_refining: Iterable[None] = (), whole: Budget | None = None) -> Work:
        """Run every step within the budget. Only the first plan of an overloaded grid may overrun it.

        The last step only narrows the plans' intervals, so other work that is more urgent may come before it.
        The first AC checks may overrun too, but none begins that would overrun the advice's `whole` budget.
        """
        situation = self._situation
        if not self.is_overloaded and self._highest <= situation.model.settings.outages.onset_loading:
            return
        self._void_probability = 1 - untouched_path(situation)[0]
        yield
        no_switching, limits = self._relief_without_switching()
        beam = BeamSearch(no_switching, limits)
        from_starts = yield from self._from_starts(beam)
        # These go out at once, and are replaced when they have been checked in AC.
        unchecked = PlanAcCheck(status="pending" if can_check_in_ac(situation) else "off")
        first = []
        for relief in self._without_margin_if_cleared(no_switching), *from_starts:
            first.append((yield from Candidate.of((yield from made_practical(relief)), unchecked)))
        self._candidates = first
        self.revision += 1
        yield
        if can_check_in_ac(situation):
            self._ac = AcReview(situation, whole)
            yield
        if not self._only_starts:
            yield from beam.work(budget.part(_FOR_BEAM_SEARCH), self._is_promising_in_ac)
        yield from self._check_in_ac(no_switching, beam.best(), budget)
        try:
            yield from self._assess(budget)
            if not self._only_starts:
                yield from budget.without_charge(before_refining)
                yield from self._refine(budget)
        finally:
            for search in self._searches():
                search.work.close()

    def _relief_without_switching(self) -> tuple[Relief, Floats]:
        situation = self._situation
        settings = situation.model.settings
        if self.is_overloaded:
            return relief_without_switching(situation, min(settings.redispatch.target_loading, JUST_WITHIN))
        goal = max(self._highest - _PREVENTIVE_CUT, settings.outages.onset_loading)
        limits = loading_limits(situation.model, situation.present, goal)
        return least_relief(Switching(situation), limits), limits

    def _is_promising_in_ac(self, relief: Relief) -> Steps[bool]:
        return self._ac is None or (yield from self._ac.is_promising(relief))

    def _from_starts(self, beam: BeamSearch) -> Steps[list[Relief]]:
        reliefs = []
        for request in self._starts:
            yield
            # A plan that was made for another state may no longer be possible.
            with suppress(InputError):
                actions = allowed_switching_actions(request, self._situation)
                if actions and (relief := beam.evaluate(actions)):
                    reliefs.append(relief)
        return reliefs

    def _check_in_ac(self, no_switching: Relief, found: Sequence[Relief], plans_budget: Budget) -> Work:
        """Check switchings that differ, the cheapest first, until enough of them have passed.

        The plan without switching and the cheapest are checked whatever the time. The others must look
        promising in AC, and share little with those that have passed. Until one has passed, a repair may take
        all the time for plans, since a plan that holds in AC matters more than the others' risks.
        """
        budget = plans_budget.part(_FOR_AC_CHECKS)
        unchecked = [each for each in self._candidates if each.relief.switching.actions]
        checked: list[Candidate] = []
        passed: list[Relief] = []
        uses = Counter[Hashable]()
        reliefs = [no_switching, *_cheapest_of_each_size_first(found)[:_MOST_SWITCHINGS_CHECKED]]
        for position, relief in enumerate(reliefs):
            equipment = relief.switching.equipment
            if position > 1:
                if budget.has_used() or len(passed) == MOST_PLANS:
                    break
                is_used_up = any(uses[each] >= _MOST_PLANS_WITH_ONE_ACTION for each in equipment)
                if is_used_up or any(is_alike(relief, other) for other in passed):
                    continue
                if not (yield from self._is_promising_in_ac(relief)):
                    continue
            count = len(checked)
            for variant in self._variants(relief, is_cheapest=position <= 1):
                practical = yield from made_practical(variant, budget)
                checked += yield from self._reviewed(practical, budget if passed else plans_budget)
            if any(candidate.ac.status != "disagrees" for candidate in checked[count:]):
                passed.append(relief)
                uses.update(equipment)
            self._candidates = [*checked, *unchecked] if position == 0 else list(checked)
            self.revision += 1
            yield
        self._candidates = checked

    def _variants(self, relief: Relief, is_cheapest: bool) -> list[Relief]:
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

    def _without_margin_if_cleared(self, relief: Relief) -> Relief:
        """Return the switching alone if it, or the assumed trips, clear the overloads. Else the relief."""
        switching = relief.switching
        if self.is_overloaded and switching.loading.max() <= 1:
            return relief.with_target(switching.point.power_mw)
        return relief

    def _reviewed(self, relief: Relief, budget: Budget) -> Steps[list[Candidate]]:
        if relief.target_mw is None and not relief.switching.actions and not self.is_overloaded:
            return []
        if self._ac is None or not self._ac.has_time:
            return [(yield from Candidate.of(relief, PlanAcCheck(status="pending" if self._ac else "off")))]
        candidates = []
        for reviewed in (yield from self._ac.reviewed(relief, budget)):
            candidates.append((yield from Candidate.of(*reviewed)))
        return candidates

    def _assess(self, budget: Budget) -> Work:
        """Tune the best candidate if there is time, then assess all afresh, and find their exposures."""
        self._candidates = shortlist(self._candidates, self._outcome, MOST_PLANS + 1)
        situation = self._situation
        if self._candidates and situation.takeover_level != situation.model.levels:
            self._risk = risk = PlanRisk(situation, self._exhaustive)
            yield
            started_s = budget.elapsed_s
            yield from self._first_rounds(risk.shared_searches, budget)
            tuning = budget.part(_FOR_TUNING)
            round_s = (budget.elapsed_s - started_s) / len(risk.shared_searches)
            if risk.probability and not self._only_starts and tuning.seconds > _LEAST_TUNING_ROUNDS * round_s:
                yield from self._tune(risk, self._candidates[0], tuning)
        for candidate in list(self._candidates):
            if self._risk and not budget.has_used():
                candidate.search = self._risk.search(candidate.relief.switching, candidate.relief.target_mw)
                candidate.is_searched = True
                yield from self._first_rounds([candidate.search] if candidate.search else [], budget)
                self.revision += 1
        yield from self._find_exposures()

    def _refine(self, budget: Budget) -> Work:
        yield from race(self._searches(), budget.part(1.0), self._is_precise, finishes_first_rounds=False)
        self.revision += 1

    def _find_exposures(self) -> Work:
        """With no overload, only the plans that may yet be confirmed are worth it."""
        wanted = [
            candidate
            for candidate in self._candidates
            if self.is_overloaded or ((outcome := self._outcome(candidate)) and outcome.benefit.ci95[1] > 0)
        ]
        if wanted:
            found = yield from exposures(self._situation, [candidate.relief for candidate in wanted])
            for candidate, exposed_to in zip(wanted, found, strict=True):
                candidate.exposed_to = exposed_to
            self.revision += 1

    def _is_precise(self) -> bool:
        """Say whether every total cost is known to a few times the search's tolerance."""
        if any(search.rounds < _LEAST_ROUNDS and search.evaluation.frontier for search in self._searches()):
            return False
        tolerance = _TOLERANCE_RATIO * self._situation.model.settings.search.tolerance
        costs = [outcome.total_cost for outcome in map(self._outcome, self._candidates) if outcome]
        return all(cost.ci95[1] - cost.ci95[0] <= 2 * tolerance * cost.estimate for cost in costs)

    def _first_rounds(self, searches: Sequence[Search], budget: Budget) -> Work:
        yield from race(searches, budget.part(1.0), lambda: True, finishes_first_rounds=False)

    def _tune(self, risk: PlanRisk, candidate: Candidate, budget: Budget) -> Work:
        """Let IRM trade the cost of more re-dispatch against the risk that it removes."""
        relief = candidate.relief
        if candidate.excess_mw:
            return
        practical = practical_targets(relief.switching, is_limited=True, budget=budget)
        irm = Irm(risk.assessor(relief.switching, budget), practical=practical)
        irm.baseline.work.close()
        target_mw = yield from irm.improved(relief.point.power_mw, _MOST_TUNING_STEPS)
        if target_mw is not relief.point.power_mw:
            reviewed = yield from self._reviewed(relief.with_target(target_mw), budget)
            self._candidates[:0] = reviewed[:1]

    def _outcome(self, candidate: Candidate) -> PlanOutcome | None:
        return self._risk.outcome(candidate.search) if self._risk and candidate.is_searched else None

    def _searches(self) -> list[Search]:
        shared = self._risk.shared_searches if self._risk else []
        return [*shared, *(candidate.search for candidate in self._candidates if candidate.search)]


def _cheapest_of_each_size_first(found: Sequence[Relief]) -> list[Relief]:
    """Return the cheapest with each number of actions, and then the rest in order of cost."""
    cheapest: dict[int, int] = {}
    for position, relief in enumerate(found):
        cheapest.setdefault(len(relief.switching.actions), position)
    return [found[position] for position in dict.fromkeys([*cheapest.values(), *range(len(found))])]
