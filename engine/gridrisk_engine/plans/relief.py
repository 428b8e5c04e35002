"""Completing a switching with the least re-dispatch that relieves every branch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridrisk_engine.advice.practical import SLACK_LOADING, PracticalTargets, loading_limits
from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.errors import SolverError
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS
from gridrisk_engine.opf.least_cost import LeastCostRedispatch, least_cost_redispatch
from gridrisk_engine.opf.redispatch_lp import RedispatchLP
from gridrisk_engine.plans.moves import allowed_moves
from gridrisk_engine.plans.programme import OVERLOAD_PRICE_RATIO, SHARE_OF_A_CALL
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.work import Budget

JUST_WITHIN = 0.995
"""The loading to which a branch is relieved where a margin would need load to be shed."""
NOTABLE_SHEDDING_MW = 1.0
_UNCALLED_LOADING = 0.97
"""Where calls have a price, a branch that is within its rating may rise to this, or by one point."""


class OverloadRelief(NamedTuple):
    """A switching, and the re-dispatch that goes with it."""

    switching: Switching
    loading_limit: Floats
    """By branch, the loading that the re-dispatch keeps to."""
    redispatch: LeastCostRedispatch
    excess_mw: float = 0.0
    """The flow above the ratings that no re-dispatch can remove."""

    @property
    def point(self) -> OperatingPoint:
        """The grid once the re-dispatch is complete."""
        point = self.switching.point.with_power(self.redispatch.target_mw)
        if tripped := self.switching.takeover.tripped:
            return point._replace(units_out=tuple(sorted({*point.units_out, *tripped})))
        return point

    @property
    def move_mw(self) -> Floats:
        """By entry, the target less the present power."""
        return self.redispatch.target_mw - self.switching.point.power_mw

    @property
    def target_mw(self) -> Floats | None:
        """The plan's target, or None if nothing needs to move."""
        return self.redispatch.target_mw if np.abs(self.move_mw).max(initial=0.0) > EPS else None

    @property
    def shed_mw(self) -> float:
        """The load that it sheds."""
        return float(self.move_mw[self.switching.situation.model.first_load :].sum())

    @property
    def shedding_cost(self) -> float:
        """The cost of that load."""
        model = self.switching.situation.model
        return float(model.price[model.first_load :] @ self.move_mw[model.first_load :])

    @property
    def control_cost(self) -> float:
        """The cost of the switching, the re-dispatch and the shedding."""
        switching = self.switching
        return switching.takeover.switching_cost + float(
            switching.situation.model.price @ np.abs(self.move_mw)
        )

    @property
    def objective(self) -> float:
        """The control cost, with any overload that stays priced far above shedding."""
        return self.control_cost + self.excess_mw * _overload_price(self.switching.situation)

    @property
    def is_ramped(self) -> Bools:
        """By entry, whether it is moved and not shut down."""
        is_ramped: Bools = np.abs(self.move_mw) > EPS
        is_ramped[list(self.switching.takeover.tripped)] = False
        return is_ramped

    @property
    def plants_called(self) -> int:
        """How many plants and loads' substations it moves."""
        return np.unique(self.switching.situation.plant_of_entry[self.is_ramped]).size

    @property
    def weighed_calls(self) -> float:
        """The calls for its moves, in which each further unit of a plant counts as a part of one."""
        return (1 - SHARE_OF_A_CALL) * self.plants_called + SHARE_OF_A_CALL * int(self.is_ramped.sum())

    @property
    def takes_min(self) -> float:
        """The time from the initial outages until it is complete."""
        switching = self.switching
        if self.target_mw is None and not (switching.actions or switching.adjustments):
            return 0.0
        ramp_min = switching.model.ramp_minutes(np.zeros(self.move_mw.size), self.move_mw * self.is_ramped)
        return round(switching.situation.lead_min + ramp_min, 6)

    def is_same(self, other: "OverloadRelief") -> bool:
        """Say whether another relief of the same switching has the same adjustments and moves."""
        is_same = set(self.switching.adjustments) == set(other.switching.adjustments)
        return is_same and bool(np.allclose(self.move_mw, other.move_mw, 0, 0.01))

    def with_target(self, target_mw: Floats) -> "OverloadRelief":
        """Return the same switching with another target."""
        return self._replace(redispatch=self.redispatch._replace(target_mw=target_mw))


def relief_without_switching(situation: Situation, loading: float) -> tuple[OverloadRelief, Floats]:
    """Return the least re-dispatch that brings every branch to `loading`, and the limits that plans aim at.

    A branch that is within its rating now keeps its present loading, if lowering that would shed more load.
    """
    switching = Switching(situation)
    is_overloaded = situation.loading > 1 + EPS
    uniform = loading_limits(situation.model, situation.present, loading)
    if situation.model.settings.costs.call_cost:
        within = np.clip(situation.loading + 0.01, max(loading, _UNCALLED_LOADING), JUST_WITHIN)
        limit = np.where(
            is_overloaded, loading, np.maximum(within, np.minimum(situation.loading + SLACK_LOADING, 1))
        )
        limit = np.maximum(limit, uniform)
        return least_relief(switching, limit), limit
    lenient = np.where(is_overloaded, loading, np.clip(situation.loading + SLACK_LOADING, loading, 1.0))
    lenient = np.maximum(lenient, uniform)
    relief = least_relief(switching, uniform)
    is_free_of_shedding = relief.loading_limit is uniform and relief.shed_mw <= EPS
    if is_free_of_shedding or np.array_equal(uniform, lenient):
        return relief, uniform
    lenient_relief = least_relief(switching, lenient)
    if relief.loading_limit is uniform and relief.shed_mw <= lenient_relief.shed_mw + NOTABLE_SHEDDING_MW:
        return relief, uniform
    return lenient_relief, lenient


def least_relief(switching: Switching, loading_limit: Floats) -> OverloadRelief:
    """Return the cheapest re-dispatch within these limits, or else within or nearest to the ratings."""
    situation = switching.situation
    moves = allowed_moves(switching)
    power_mw = switching.point.power_mw
    problem = switching.model, switching.point, power_mw + moves.low_mw, power_mw + moves.high_mw
    within_ratings = np.maximum(loading_limit, JUST_WITHIN)
    for limit in loading_limit, within_ratings:
        if redispatch := least_cost_redispatch(*problem, limit):
            return OverloadRelief(switching, limit, redispatch)
    redispatch = least_cost_redispatch(*problem, within_ratings, overload_price=_overload_price(situation))
    if redispatch is None:
        raise SolverError("a re-dispatch has no solution even with soft flow limits")
    point = switching.point.with_power(redispatch.target_mw)
    model = switching.model
    loading = model.loading(point)
    is_overloaded = loading > 1 + EPS
    excess_mw = float((loading[is_overloaded] - 1) @ model.rating_mw[is_overloaded])
    excess_mw += model.interface_excess_mw(point)
    return OverloadRelief(
        switching, np.maximum(within_ratings, loading + SLACK_LOADING), redispatch, excess_mw
    )


def exceeds_limits(relief: OverloadRelief) -> bool:
    """Say whether it has more moves than `advice.max_units`, or costs more than `advice.max_control_cost`."""
    settings = relief.switching.situation.model.settings.advice
    is_too_dear = settings.max_control_cost is not None and relief.control_cost > settings.max_control_cost
    return is_too_dear or int(np.count_nonzero(np.abs(relief.move_mw) > EPS)) > settings.max_units


def practical_targets(
    switching: Switching, budget: Budget | None = None, rows: Callable[[RedispatchLP], None] = lambda _: None
) -> PracticalTargets:
    """Return the targets that IRM may try after a switching. `rows` adds to each of their LPs."""
    situation = switching.situation

    def must_stop() -> bool:
        return budget is not None and budget.has_used()

    return PracticalTargets(
        switching.model,
        switching.point,
        must_stop,
        is_fixed=situation.is_fixed,
        rows=rows,
        max_ramp_min=situation.model.settings.plans.max_ramp_min,
    )


def _overload_price(situation: Situation) -> float:
    return OVERLOAD_PRICE_RATIO * float(situation.model.price.max(initial=0.0) or 1.0)
