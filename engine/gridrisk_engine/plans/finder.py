"""The stages that find plans and check them in AC. `planner` adds those that rank them."""

from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from gridrisk_engine.advice.practical import loading_limits
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.ac_review import AcReview, can_check_in_ac
from gridrisk_engine.plans.beam_search import BeamSearch
from gridrisk_engine.plans.candidates import MOST_PLANS, Candidate, is_alike
from gridrisk_engine.plans.few_calls import made_practical
from gridrisk_engine.plans.relief import (
    JUST_WITHIN,
    OverloadRelief,
    exceeds_limits,
    least_relief,
    relief_without_switching,
)
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.risk import untouched_path
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching, allowed_switching_actions
from gridrisk_engine.results.plans import PlanAcCheck
from gridrisk_engine.work import Budget, Steps, Work

_MOST_SWITCHINGS_CHECKED = 60
_MOST_PLANS_WITH_ONE_ACTION = 2
_PREVENTIVE_CUT = 0.1
"""With no overload, plans aim to lower the highest loading by this much."""


class PlanFinder:
    """The candidates for one situation. Each is listed as soon as its flows are checked."""

    def __init__(self, situation: Situation, starts: Sequence[PlanRequest] = ()) -> None:
        """The switching of `starts` is tried first. Its re-dispatch is worked out anew."""
        self.situation = situation
        self._starts = starts
        self.candidates: list[Candidate] = []
        """The plans so far, of which `plans` lists the best."""
        self._beam: BeamSearch | None = None
        self._cleared: list[Candidate] = []
        """The plans of switching alone that have been checked already, and their repairs."""
        self._without_switching: list[Candidate] = []
        """The plans without switching, once they have been checked."""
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

    def repair_switching_alone(self, budget: Budget) -> Work:
        """Mend the voltages that those finds leave. Until then, a plan that sheds load would outrank them."""
        for cleared in [each for each in self._cleared if not each.left.is_clear]:
            if not budget.has_used():
                repaired = (yield from self._reviewed(cleared.relief, budget))[:-1]
                self._cleared += repaired
                self.candidates += repaired
                self.revision += len(repaired)
                yield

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
        if self.is_overloaded and switching.clears_overloads:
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


def _cheapest_of_each_size_first(found: Sequence[OverloadRelief]) -> list[OverloadRelief]:
    """Return the cheapest with each number of actions, and then the rest in order of cost."""
    cheapest: dict[int, int] = {}
    for position, relief in enumerate(found):
        cheapest.setdefault(len(relief.switching.actions), position)
    return [found[position] for position in dict.fromkeys([*cheapest.values(), *range(len(found))])]
