"""The plans under consideration, and the choice of the few that an operator is shown."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridrisk_engine.explain.ac_check import BusesOutside
from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.relief import OverloadRelief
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


@dataclass(eq=False)
class Candidate:
    """A relief whose flows have been checked, and what else has been found out about it so far."""

    relief: OverloadRelief
    ac: PlanAcCheck
    voltages: BusesOutside | None
    """The buses that AC shows outside their bands once it is complete, if there are any."""
    order: Sequence[ControlAction]
    """The switching actions in their safest order."""
    peak_loading: float
    """The highest loading on the way."""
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
        cls, relief: OverloadRelief, ac: PlanAcCheck, voltages: BusesOutside | None = None
    ) -> Steps["Candidate"]:
        """Return a candidate with its order and its times worked out, so that reading it out is quick."""
        order, peak_loading = yield from safest_order(relief.switching)
        return cls(relief, ac, voltages, order, peak_loading, (yield from cleared_after_min(relief)))

    @cached_property
    def excess_mw(self) -> float:
        """The flow that stays above the ratings, rounded up so that a trifle does not decide a rank."""
        model = self.relief.switching.model
        loading = model.loading(self.relief.point)
        is_overloaded = loading > 1 + EPS
        excess_mw = (loading[is_overloaded] - 1) @ model.rating_mw[is_overloaded]
        return float(np.ceil(excess_mw / _EXCESS_RESOLUTION_MW) * _EXCESS_RESOLUTION_MW)

    @property
    def nature(self) -> Hashable:
        """What the operator would have to do. Of candidates of one nature, only the best is shown."""
        relief = self.relief
        return relief.switching.equipment, relief.target_mw is not None, relief.shed_mw > EPS


def is_alike(one: OverloadRelief, other: OverloadRelief) -> bool:
    """Say whether two switchings do the same to the grid, like opening either of two circuits in series."""
    difference = np.abs(one.switching.loading - other.switching.loading)
    difference[[*one.switching.takeover.opened, *other.switching.takeover.opened]] = 0.0
    has_as_many_actions = len(one.switching.actions) == len(other.switching.actions)
    return has_as_many_actions and bool(difference.max(initial=0.0) < _NOTICEABLE_LOADING)


def shortlist(
    candidates: Sequence[Candidate], outcome_of: Callable[[Candidate], PlanOutcome | None], count: int
) -> list[Candidate]:
    """Return up to `count` candidates that differ, the best first.

    Those that clear every overload come first, then those that AC does not disagree with, and then the lower
    total cost decides. While that is not known, the control cost does. The best without switching is always
    among them, and so is the cheapest to carry out.
    """

    def rank(candidate: Candidate) -> tuple[float, bool, bool, bool, float]:
        outcome = outcome_of(candidate)
        money = outcome.total_cost.estimate if outcome else candidate.relief.control_cost
        collapses = any(finding.problem == "no solution" for finding in candidate.ac.findings)
        return candidate.excess_mw, candidate.ac.status == "disagrees", collapses, outcome is None, money

    def cost(candidate: Candidate) -> tuple[float, float]:
        return candidate.excess_mw, candidate.relief.control_cost

    best_of_nature: dict[Hashable, Candidate] = {}
    for candidate in sorted(candidates, key=rank):
        best_of_nature.setdefault(candidate.nature, candidate)
    ranked = list(best_of_nature.values())
    if not ranked:
        return []
    cheapest = min(ranked, key=cost)
    # A repair or a tuning may have made a plan so much dearer that the plain one is a choice of its own.
    plain = min(candidates, key=cost)
    if plain.relief.control_cost < _NOTABLY_CHEAPER * cheapest.relief.control_cost:
        cheapest = plain
        ranked = sorted([*ranked, plain], key=rank)
    no_switching = [candidate for candidate in ranked if not candidate.relief.switching.actions]
    chosen = list(dict.fromkeys([ranked[0], *no_switching[:1], cheapest, *ranked]))[:count]
    return [candidate for candidate in ranked if candidate in chosen]
