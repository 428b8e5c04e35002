"""Completing a switching with the least re-dispatch that relieves every branch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridrisk_engine.advice.practical import SLACK_LOADING, PracticalTargets, loading_limits
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import SolverError
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS
from gridrisk_engine.opf.least_cost import LeastCostRedispatch, least_cost_redispatch
from gridrisk_engine.opf.redispatch_lp import RedispatchLP
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.work import Budget, Steps

JUST_WITHIN = 0.995
"""The loading to which a branch is relieved where a margin would need load to be shed."""
_OVERLOAD_PRICE_RATIO = 10
"""Where not every overload can be cleared, one MW of it is priced at so many MW of shedding."""
_TOLERATED_EXTRA_COST = 0.1
"""A shorter list of moves is preferred if it costs at most this share more."""
NOTABLE_SHEDDING_MW = 1.0
_ANY_NUMBER = 10**9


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
        return self.switching.point.with_power(self.redispatch.target_mw)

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
    practical = practical_targets(switching, is_limited=False)
    problem = switching.model, switching.point, practical.low_mw, practical.high_mw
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
    return OverloadRelief(
        switching, np.maximum(within_ratings, loading + SLACK_LOADING), redispatch, excess_mw
    )


def made_practical(relief: OverloadRelief, budget: Budget | None = None) -> Steps[OverloadRelief]:
    """Return `practical_relief`, or the relief as it is if there is none."""
    if relief.target_mw is None:
        return relief.with_target(relief.switching.point.power_mw)
    return (yield from practical_relief(relief, budget=budget)) or relief


def practical_relief(
    relief: OverloadRelief,
    complete: Callable[[RedispatchLP], None] = lambda _: None,
    *,
    budget: Budget | None = None,
) -> Steps[OverloadRelief | None]:
    """Solve a relief's LP again for round moves, none tiny, or return None. `complete` adds rows to the LP.

    The user's limits on the moves' number and cost give way where they would leave an overload, or would
    shed more load at a notably higher cost. To keep to them takes many solves, so that is tried only within
    a `budget`.
    """
    targets = practical_targets(relief.switching, is_limited=False)
    target_mw = yield from targets.solve(relief.loading_limit, None, complete)
    if target_mw is None:
        return None
    unlimited = relief.with_target(target_mw)
    if budget is None or not exceeds_limits(unlimited):
        return unlimited
    targets = practical_targets(relief.switching, is_limited=True, budget=budget)
    target_mw = yield from targets.solve(relief.loading_limit, None, complete)
    if target_mw is None:
        return unlimited
    limited = relief.with_target(target_mw)
    is_cheap = limited.control_cost <= (1 + _TOLERATED_EXTRA_COST) * unlimited.control_cost
    return limited if is_cheap or limited.shed_mw <= unlimited.shed_mw + EPS else unlimited


def exceeds_limits(relief: OverloadRelief) -> bool:
    """Say whether it has more moves than `advice.max_units`, or costs more than `advice.max_control_cost`."""
    settings = relief.switching.situation.model.settings.advice
    is_too_dear = settings.max_control_cost is not None and relief.control_cost > settings.max_control_cost
    return is_too_dear or int(np.count_nonzero(np.abs(relief.move_mw) > EPS)) > settings.max_units


def practical_targets(
    switching: Switching, is_limited: bool, budget: Budget | None = None
) -> PracticalTargets:
    """Return the allowed targets after a switching, with or without the limits on number and cost."""
    situation = switching.situation
    settings = situation.model.settings.advice
    if not is_limited:
        settings = settings.model_copy(update={"max_units": _ANY_NUMBER, "max_control_cost": None})

    def must_stop() -> bool:
        return budget is not None and budget.has_used()

    return PracticalTargets(
        switching.model,
        switching.point,
        must_stop,
        settings=settings,
        is_fixed=situation.is_fixed,
        max_ramp_min=situation.model.settings.plans.max_ramp_min,
    )


def _overload_price(situation: Situation) -> float:
    return _OVERLOAD_PRICE_RATIO * float(situation.model.price.max(initial=0.0) or 1.0)
