"""The risk at both ends of the ranges within which the failure rates are known.

Other rates change the probabilities of a tree's edges, and not what happens on them. So each end starts from
a copy of the explored tree, re-weighed. The unexplored part is sampled afresh, because rollouts that were
drawn for one rate are too few where a much higher rate leads.
"""

from collections.abc import Callable

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.explain.report import risk_of
from gridrisk_engine.results.assessment import RateRange, RiskAtRates
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.baselines.exhaustive import ExhaustiveSearch
from gridrisk_engine.search.reuse.warm_start import WarmStart, pruned
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.work import Budget, Steps

LOW_END = 0
HIGH_END = 1
# Copying a tree cannot be interrupted, so only this much of it is taken, the riskiest part.
_MOST_COPIED_BYTES = 20 * 2**20


def simulator_at_end(simulator: CascadeSimulator, end: int) -> CascadeSimulator:
    """Return a simulator in which every rate that has a range is at this end of it. It is under no plan."""
    settings = simulator.model.settings
    at_end = {key: ends[end] for key, ends in settings.uncertainty.ranges.items()}
    model = simulator.model.with_rates(settings.outages.model_copy(update=at_end))
    return CascadeSimulator(model, simulator.counter, like=simulator)


def reweighed(search: Search, simulator: CascadeSimulator) -> Search:
    """Start the same search under a simulator that differs only in its rates. `search` is left as it is."""
    seed = simulator.model.settings.search.seed, 3
    if isinstance(search, ExhaustiveSearch):
        return ExhaustiveSearch(simulator, search.events, seed, search.suggestion_mw)
    if not isinstance(search, TreeSearch):
        return TreeSearch(simulator, search.events, seed, search.suggestion_mw)
    warm_start = WarmStart(hints=None, graph=pruned(search.evaluation, _MOST_COPIED_BYTES))
    return type(search)(simulator, search.events, seed, search.suggestion_mw, warm_start)


def rate_range(
    search: Search, simulator_at: Callable[[int], CascadeSimulator], budget: Budget, most_transitions: float
) -> Steps[RateRange]:
    """Return the range of a search's risk. Each end has half the budget, and `most_transitions` of its own.

    The risk need not rise with every rate, so the range spans the intervals of both ends and of the search.
    """
    ends = []
    for end, share_of_rest in (LOW_END, 0.5), (HIGH_END, 1.0):
        own_budget = budget.part(share_of_rest)
        at_end = reweighed(search, simulator_at(end))
        for _ in at_end.work:
            yield
            is_spent = own_budget.has_used() or at_end.transitions >= most_transitions
            if at_end.is_finished() or is_spent:
                break
        ends.append(_risk_at_rates(at_end))
    low, high = ends
    risks = low.risk, risk_of(search.estimate()), high.risk
    return RateRange(
        loss_mw=(min(each.loss_mw.ci95[0] for each in risks), max(each.loss_mw.ci95[1] for each in risks)),
        cost=(min(each.cost.ci95[0] for each in risks), max(each.cost.ci95[1] for each in risks)),
        low=low,
        high=high,
    )


def _risk_at_rates(search: Search) -> RiskAtRates:
    outages = search.model.settings.outages
    return RiskAtRates(
        branch_rate_per_year=outages.branch_rate_per_year,
        rate_at_limit_per_hour=outages.rate_at_limit_per_hour,
        common_mode_share=outages.common_mode_share,
        risk=risk_of(search.estimate()),
        converged=search.is_converged(search.estimate()),
    )
