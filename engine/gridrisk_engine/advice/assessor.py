"""Assessing targets for one set of outages, each only as precisely as its comparison needs."""

from collections.abc import Callable, Generator, Sequence

import numpy as np

from gridrisk_engine.advice.gradient import gradient
from gridrisk_engine.advice.rm import Tangent
from gridrisk_engine.advice.trials import Trial
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.baselines.exhaustive import ExhaustiveSearch
from gridrisk_engine.search.graph.evaluation import MONEY
from gridrisk_engine.search.tree_search import CostSearch
from gridrisk_engine.work import Budget, Work

_NEGLIGIBLE_SHARE = 3e-4
"""The gradient leaves out terms of the tree that hold less than this share of the risk."""


class Assessor:
    """Starts and compares the searches of several targets after the same initial outages."""

    def __init__(self, simulator: CascadeSimulator, events: Sequence[int], exhaustive: bool) -> None:
        self.simulator = simulator
        self.model = simulator.model
        self.events = events
        self.exhaustive = exhaustive
        self.present, self.usual_mw = simulator.before_control(events)
        """The point at which a control is decided, and the target that the model's operator gives it."""
        loads = slice(self.model.first_load, None)
        lost_mw = (self.present.power_mw - self.model.given_mw)[loads]
        self.already_lost = float(self.model.price[loads] @ lost_mw)
        """The cost of the load that the initial outages take, which no control can save."""

    def search(self, target_mw: Floats | None, stream: int = 0) -> Search:
        """Start a search of a target, or of the baseline. Those of one stream share their random numbers."""
        seed = self.model.settings.search.seed, 1, stream
        method = ExhaustiveSearch if self.exhaustive else CostSearch
        return method(self.simulator, self.events, seed, target_mw)

    def trial(self, search: Search) -> Trial:
        """Return a search's target with its assessment as it stands."""
        target_mw = self.usual_mw if search.suggestion_mw is None else search.suggestion_mw
        control_cost = self.model.control_cost(self.present.power_mw, target_mw)
        return trial_of(search)._replace(target_mw=target_mw, control_cost=control_cost)

    def slope(self, search: Search) -> Generator[None, None, Floats]:
        """Return the risk gradient at a search's target, in money per MW of each entry."""
        return gradient(search, MONEY, with_control=False, negligible=_NEGLIGIBLE_SHARE)

    def risk_averse_cost(self, trial: Trial, aversion: float) -> float:
        """Return the total cost, with load lost or shed priced `aversion` times as high."""
        return trial.total + (aversion - 1) * self.model.settings.costs.shedding_cost * trial.exposure_mw

    def tangent(self, trial: Trial, slope: Floats, aversion: float) -> Tangent:
        """Return the risk to first order, such that control cost + aversion · risk is `risk_averse_cost`."""
        shedding_price = self.model.price * (np.arange(slope.size) >= self.model.first_load)
        risk = (self.risk_averse_cost(trial, aversion) - trial.control_cost) / aversion
        return Tangent(trial.target_mw, risk, slope + shedding_price * (1 - 1 / aversion))


def race(
    searches: Sequence[Search],
    budget: Budget,
    is_clear: Callable[[], bool],
    *,
    finishes_first_rounds: bool = True,
) -> Work:
    """Extend the roughest search, a round at a time, until the outcome is clear or the budget is used.

    It also ends when all have converged. An estimate needs a first round, so by default that may overrun.
    """
    while running := [each for each in searches if not each.was_converged and each.evaluation.frontier]:
        search = max(running, key=lambda each: (not each.rounds, _interval_width(each)))
        rounds = search.rounds
        may_stop = bool(rounds) or not finishes_first_rounds
        if (may_stop and budget.has_used()) or (rounds and is_clear()):
            return
        for _ in search.work:
            yield
            if search.rounds > rounds or (may_stop and budget.has_used()):
                break
        else:
            searches = [other for other in searches if other is not search]


def trial_of(search: Search, *, is_cautious: bool = True) -> Trial:
    """Return a search's assessment as it stands, for a comparison that needs no target."""
    root = search.immediate
    estimate = search.estimate(is_cautious=is_cautious)
    return Trial(np.empty(0), 0.0, np.array([root.loss_mw, root.cost]), root.causes_mw[2], estimate)


def _interval_width(search: Search) -> float:
    estimate = search.estimate()
    return float(estimate.high[MONEY] - estimate.low[MONEY])
