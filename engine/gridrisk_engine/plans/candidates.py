"""The plans under consideration, and the choice of the few that an operator is shown."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridrisk_engine.explain.ac_check import BusesOutside
from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.relief import NOTABLE_SHEDDING_MW, OverloadRelief, exceeds_limits
from gridrisk_engine.plans.risk import PlanOutcome
from gridrisk_engine.plans.sequence import cleared_after_min, safest_order
from gridrisk_engine.results.plans import Exposure, PlanAcCheck, PlanRateRange
from gridrisk_engine.search.base import Search
from gridrisk_engine.work import Steps

MOST_PLANS = 5
_NOTICEABLE_LOADING = 0.02
"""Two switchings are alike if no other branch's loading differs by this much after them."""
_EXCESS_RESOLUTION_MW = 1.0
_NOTABLY_CHEAPER = 0.85
_PU_PER_CALL = 0.01
"""A slight fault of voltage counts as a telephone call for a tap or a capacitor, and another for so much."""


@dataclass(eq=False)
class Candidate:
    """A relief whose flows have been checked, and what else has been found out about it so far."""

    relief: OverloadRelief
    ac: PlanAcCheck
    voltages: BusesOutside | None
    """The buses that AC shows outside their bands once it is complete, if there are any."""
    slight_fault_pu: float
    """If AC disagrees only by voltages that are a little worse than at present, by how much. Otherwise 0."""
    order: Sequence[ControlAction]
    """The switching actions in their safest order."""
    peak_loading: float
    """The highest loading on the way."""
    highest_loading: float
    """That once it is complete, in the flows that cascades have."""
    cleared_after_min: float | None
    """The minutes until no branch is overloaded, or None if an overload stays."""
    search: Search | None = None
    is_searched: bool = False
    exposed_to: tuple[Exposure, ...] | None = None
    rate_range: PlanRateRange | None = None
    notes: list[str] = field(default_factory=list)
    """Sentences that a stage adds to the plan's notes."""

    @classmethod
    def of(
        cls,
        relief: OverloadRelief,
        ac: PlanAcCheck,
        voltages: BusesOutside | None = None,
        slight_fault_pu: float = 0.0,
    ) -> Steps["Candidate"]:
        """Return a candidate with its order and its times worked out, so that reading it out is quick."""
        order, peak_loading = yield from safest_order(relief.switching)
        _, loading = relief.switching.simulator(None).solver.flows(relief.point)
        highest_loading = relief.switching.model.highest_of(loading)
        minutes = yield from cleared_after_min(relief)
        return cls(relief, ac, voltages, slight_fault_pu, order, peak_loading, highest_loading, minutes)

    @cached_property
    def excess_mw(self) -> float:
        """The flow that stays above the ratings, rounded up so that a trifle does not decide a rank."""
        model = self.relief.switching.model
        loading = model.loading(self.relief.point)
        is_overloaded = loading > 1 + EPS
        excess_mw = (loading[is_overloaded] - 1) @ model.rating_mw[is_overloaded]
        return float(np.ceil(excess_mw / _EXCESS_RESOLUTION_MW) * _EXCESS_RESOLUTION_MW)

    @property
    def fails_in_ac(self) -> bool:
        """Whether AC disagrees by more than a slight fault of voltage."""
        return self.ac.status == "disagrees" and not self.slight_fault_pu

    @cached_property
    def effort(self) -> float:
        """The control cost, with each further telephone call priced like a switching action."""
        relief = self.relief
        calls = float(np.count_nonzero(np.abs(relief.move_mw) > EPS))
        if self.slight_fault_pu:
            calls += 1 + self.slight_fault_pu / _PU_PER_CALL
        return relief.control_cost + calls * relief.switching.situation.model.settings.costs.switching_cost

    @property
    def nature(self) -> Hashable:
        """What the operator would have to do. Of candidates of one nature, only the best is shown."""
        relief = self.relief
        return relief.switching.equipment, relief.target_mw is not None, relief.shed_mw > EPS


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

    def cost(candidate: Candidate) -> tuple[float, float]:
        return candidate.excess_mw, candidate.relief.control_cost

    best_of_nature: dict[Hashable, Candidate] = {}
    for candidate in in_order:
        best_of_nature.setdefault(candidate.nature, candidate)
    ranked = list(best_of_nature.values())
    if not ranked:
        return []
    cheapest = min(ranked, key=cost)
    # A repair or a tuning may have made a plan so much dearer that the plain one is a choice of its own.
    plain = min(candidates, key=cost)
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

    Those that clear every overload come first, then those that do not fail in AC, then those that shed no
    load needlessly, and then those that keep to the user's limits without shedding more. Among equals the
    least effort comes first, unless another's total cost is lower by more than the noise.
    """
    outcomes = {each: outcome_of(each) for each in candidates}
    within_limits = [each for each in candidates if not exceeds_limits(each.relief)]

    def soundness(candidate: Candidate) -> tuple[float, bool, bool]:
        collapses = any(finding.problem == "no solution" for finding in candidate.ac.findings)
        return candidate.excess_mw, candidate.fails_in_ac, collapses

    def sheds_needlessly(candidate: Candidate) -> bool:
        return any(
            soundness(other) == soundness(candidate)
            and _sheds_more(candidate.relief, other.relief)
            and not repays_shedding(candidate, other)
            for other in candidates
        )

    def repays_shedding(candidate: Candidate, rival: Candidate) -> bool:
        # Shedding is certain, and the risk that it removes rests on failure rates that are known only
        # roughly. So its further shedding must pay even if that were twice as dear.
        own, other = outcomes[candidate], outcomes[rival]
        return bool(
            own and other and own.beats(other, candidate.relief.shedding_cost - rival.relief.shedding_cost)
        )

    def is_needlessly_long(candidate: Candidate) -> bool:
        return candidate not in within_limits and any(
            soundness(other) == soundness(candidate)
            and other.relief.shed_mw <= candidate.relief.shed_mw + EPS
            for other in within_limits
        )

    def is_beaten(candidate: Candidate, rivals: Sequence[Candidate]) -> bool:
        own = outcomes[candidate]
        return any(own and (other := outcomes[rival]) and other.beats(own) for rival in rivals)

    grade = {
        each: (soundness(each), sheds_needlessly(each), is_needlessly_long(each), outcomes[each] is None)
        for each in candidates
    }
    left = sorted(candidates, key=lambda each: (grade[each], each.effort))
    ranked = []
    while left:
        equals = [each for each in left if grade[each] == grade[left[0]]]
        ranked.append(next(each for each in equals if not is_beaten(each, equals)))
        left.remove(ranked[-1])
    return ranked


def _sheds_more(one: OverloadRelief, other: OverloadRelief) -> bool:
    """Say whether it sheds load where the other sheds none, or notably more than the other."""
    return one.shed_mw > (other.shed_mw + NOTABLE_SHEDDING_MW if other.shed_mw > EPS else EPS)
