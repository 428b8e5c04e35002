"""The plans under consideration, and the choice of the few that an operator is shown."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridrisk_engine.explain.ac_check import BusesOutside
from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.programme import CALLS_FOR_A_TRIP
from gridrisk_engine.plans.relief import NOTABLE_SHEDDING_MW, OverloadRelief, exceeds_limits
from gridrisk_engine.plans.risk import PlanOutcome
from gridrisk_engine.plans.security import SecurityAfter
from gridrisk_engine.plans.sequence import safest_moves, safest_order
from gridrisk_engine.plans.violations import Violations
from gridrisk_engine.results.plans import PlanAcCheck, PlanRateRange
from gridrisk_engine.search.base import Search
from gridrisk_engine.work import Steps

MOST_PLANS = 5
_NOTICEABLE_LOADING = 0.02
"""Two switchings are alike if no other branch's loading differs by this much after them."""
_NOTABLY_CHEAPER = 0.85
_MOST_ACTIONS = 12
_FEW_ACTIONS = 4
"""A plan with more is needlessly long if it has over twice as many as another."""
_CALLS_FOR_A_SLIGHT_FAULT = 2


@dataclass(eq=False)
class Candidate:
    """A relief whose flows have been checked, and what else has been found out about it so far."""

    relief: OverloadRelief
    ac: PlanAcCheck
    left: Violations
    """Those once it is complete: in AC, if it has been checked and the flows are anchored."""
    outside: BusesOutside | None
    """The buses that AC then shows outside their bands, if there are any."""
    fails_in_ac: bool
    """Whether AC disagrees by more than a slight fault of voltage."""
    order: Sequence[ControlAction]
    """The switching actions in their safest order."""
    peak_loading: float
    """The highest loading on the way."""
    move_order: Sequence[int]
    peak_loading_of_moves: float
    """The same two for the entries that it ramps or sheds, if they move one at a time."""
    search: Search | None = None
    is_searched: bool = False
    security: SecurityAfter | None = None
    rate_range: PlanRateRange | None = None
    notes: list[str] = field(default_factory=list)
    """Sentences that a stage adds to the plan's notes."""

    @classmethod
    def of(
        cls,
        relief: OverloadRelief,
        ac: PlanAcCheck,
        left: Violations | None = None,
        outside: BusesOutside | None = None,
        fails_in_ac: bool = False,
    ) -> Steps["Candidate"]:
        """Return a candidate with its order worked out, so that reading it out is quick."""
        switching = relief.switching
        order, peak_loading = yield from safest_order(switching.plain)
        left = left or switching.situation.violations_by_model(switching.model, relief.point)
        moves = yield from safest_moves(relief)
        return cls(relief, ac, left, outside, fails_in_ac, order, peak_loading, *moves)

    @cached_property
    def action_count(self) -> int:
        """How many actions it has beyond the assumed trips."""
        return len(self.order) + len(self.relief.switching.adjustments) + int(self.relief.is_ramped.sum())

    @cached_property
    def is_late(self) -> bool:
        """Whether it is complete only after the time by which a plan should be."""
        return self.relief.takes_min > self.relief.switching.situation.deadline_min + EPS

    @cached_property
    def soundness(self) -> tuple[float, ...]:
        """A key that is less for a plan that clears more, in AC and in time, but for slight voltages."""
        situation = self.relief.switching.situation
        allowed_min = situation.allowed_min or 0.0
        is_too_late = self.relief.takes_min > allowed_min >= max(situation.lead_min, EPS)
        collapses = any(finding.problem == "no solution" for finding in self.ac.findings)
        return (
            *self.left.severity[:-1],
            self.fails_in_ac,
            collapses,
            self.ac.status == "pending",
            is_too_late,
        )

    @cached_property
    def call_cost(self) -> float:
        """The price of its calls to plants and loads, and of its trips. No total cost holds these."""
        relief = self.relief
        model = relief.switching.situation.model
        tripped = list(relief.switching.takeover.tripped)
        calls = relief.weighed_calls + CALLS_FOR_A_TRIP * len(tripped)
        return calls * model.settings.costs.call_cost + float(
            model.price[tripped] @ np.abs(relief.move_mw[tripped])
        )

    @cached_property
    def effort(self) -> float:
        """The control cost with its calls. Where calls are free, fewer moves still break a tie."""
        relief = self.relief
        costs = relief.switching.situation.model.settings.costs
        calls = 0 if costs.call_cost else int(relief.is_ramped.sum())
        calls += _CALLS_FOR_A_SLIGHT_FAULT * (self.ac.status == "disagrees")
        return relief.control_cost + self.call_cost + calls * costs.switching_cost

    @property
    def not_curable(self) -> float:
        """How many contingencies that are not curable it leaves, where the ranking counts them."""
        if not self.relief.switching.situation.model.settings.security.enabled:
            return 0
        return self.security.counts.after if self.security else math.inf

    @property
    def nature(self) -> Hashable:
        """What the operator would have to do. Of candidates of one nature, only the best is shown."""
        relief = self.relief
        return relief.switching.equipment, relief.target_mw is not None, relief.shed_mw > EPS


def helps(candidate: Candidate, outcome: PlanOutcome | None) -> bool:
    """Say whether a plan lessens the violations, the contingencies that are not curable, or the cost."""
    situation = candidate.relief.switching.situation
    before, after = situation.violations.severity, candidate.left.severity
    if situation.is_overloaded and situation.model.settings.profile == "papers":
        # In the papers' model an overload always has a plan, if only to say what stays.
        return True
    if not candidate.action_count:
        return bool(situation.trips.branches)
    if after != before:
        return after < before
    security = candidate.security
    is_safer = bool(situation.is_violated and security and security.counts.after < security.counts.before)
    return bool(situation.trips.branches) or is_safer or bool(outcome and outcome.beats_baseline)


def is_alike(one: OverloadRelief, other: OverloadRelief) -> bool:
    """Say whether two switchings do the same to the grid, like opening either of two circuits in series."""
    difference = np.abs(one.switching.loading - other.switching.loading)
    difference[[*one.switching.opened, *other.switching.opened]] = 0.0
    has_as_many_actions = len(one.switching.actions) == len(other.switching.actions)
    return has_as_many_actions and bool(difference.max(initial=0.0) < _NOTICEABLE_LOADING)


def shortlist(
    candidates: Sequence[Candidate], outcome_of: Callable[[Candidate], PlanOutcome | None], count: int
) -> list[Candidate]:
    """Return up to `count` candidates that differ, the best first.

    The best without switching is always among them, and so is the cheapest to carry out.
    """
    in_order = _ranked(candidates, outcome_of)

    def cost(candidate: Candidate) -> tuple[float, ...]:
        return *candidate.left.severity[:-1], candidate.relief.control_cost

    best_of_nature: dict[Hashable, Candidate] = {}
    for candidate in in_order:
        best_of_nature.setdefault(candidate.nature, candidate)
    ranked = list(best_of_nature.values())
    if not ranked:
        return []
    cheapest = min(ranked, key=cost)
    # A repair or a tuning may have made a plan so much dearer that the plain one is a choice of its own.
    plain = min(in_order, key=cost)
    if plain.relief.control_cost < _NOTABLY_CHEAPER * cheapest.relief.control_cost:
        cheapest = plain
        ranked = [each for each in in_order if each is plain or each in ranked]
    no_switching = [candidate for candidate in ranked if not candidate.relief.switching.actions]
    chosen = list(dict.fromkeys([ranked[0], *no_switching[:1], cheapest, *ranked]))[:count]
    return [candidate for candidate in ranked if candidate in chosen]


def _ranked(
    candidates: Sequence[Candidate], outcome_of: Callable[[Candidate], PlanOutcome | None]
) -> list[Candidate]:
    """Return the candidates, the best first.

    The soundest come first. Then come those that shed no load needlessly, have at most twelve actions, are
    quick, are not needlessly long, and leave the fewest contingencies not curable, in that order. Among
    equals the least effort comes first, unless another's total cost with its calls is lower beyond the noise.

    Nobody sheds load, waits or makes many more calls only to prevent a contingency. So a plan that would
    lead for that reason is left out.
    """
    outcomes = {each: outcome_of(each) for each in candidates}
    within_limits = [each for each in candidates if not exceeds_limits(each.relief)]

    def sheds_needlessly(candidate: Candidate) -> bool:
        return any(
            other.soundness == candidate.soundness
            and _sheds_more(candidate.relief, other.relief)
            and not repays_shedding(candidate, other)
            for other in candidates
        )

    def repays_shedding(candidate: Candidate, rival: Candidate) -> bool:
        # Shedding is certain, and the risk that it removes rests on failure rates that are known only
        # roughly. So its further shedding must pay even if that were twice as dear.
        own, other = outcomes[candidate], outcomes[rival]
        if (
            candidate.relief.switching.situation.has_time_to_ramp
            and not rival.is_late
            and rival.relief.shed_mw <= EPS
        ):
            return False
        return bool(
            own and other and own.beats(other, candidate.relief.shedding_cost - rival.relief.shedding_cost)
        )

    def is_needlessly_long(candidate: Candidate) -> bool:
        count = candidate.action_count
        has_call_cost = candidate.relief.switching.situation.model.settings.costs.call_cost
        return any(
            (candidate not in within_limits and other in within_limits)
            or (has_call_cost and count > max(_FEW_ACTIONS, 2 * other.action_count))
            for other in candidates
            if other.soundness == candidate.soundness
            if other.relief.shed_mw <= candidate.relief.shed_mw + EPS and other.is_late <= candidate.is_late
        )

    def is_too_long(candidate: Candidate) -> bool:
        is_priced = candidate.relief.switching.situation.model.settings.costs.call_cost
        return bool(is_priced and candidate.action_count > _MOST_ACTIONS)

    def is_beaten(candidate: Candidate, rivals: Sequence[Candidate]) -> bool:
        own = outcomes[candidate]
        return any(
            own and (other := outcomes[rival]) and other.beats(own, rival.call_cost - candidate.call_cost)
            for rival in rivals
        )

    grade = {
        each: (
            each.soundness,
            sheds_needlessly(each),
            is_too_long(each),
            each.is_late,
            each.left.slight_pu,
            is_needlessly_long(each),
            each.not_curable,
            outcomes[each] is None,
        )
        for each in candidates
    }
    left = sorted(candidates, key=lambda each: (grade[each], each.effort))
    ranked = []
    while left:
        equals = [each for each in left if grade[each] == grade[left[0]]]
        ranked.append(next(each for each in equals if not is_beaten(each, equals)))
        left.remove(ranked[-1])
    return [
        each
        for each in ranked
        if each.not_curable >= ranked[0].not_curable
        or (each.soundness, each.left.slight_pu) > (ranked[0].soundness, ranked[0].left.slight_pu)
        or math.isinf(ranked[0].not_curable)
    ]


def _sheds_more(one: OverloadRelief, other: OverloadRelief) -> bool:
    """Say whether it sheds load where the other sheds none, or notably more than the other."""
    return one.shed_mw > (other.shed_mw + NOTABLE_SHEDDING_MW if other.shed_mw > EPS else EPS)
