"""Whether plans still win at both ends of the ranges within which the failure rates are known.

A plan keeps its actions. Its searches, and those of the baseline, are re-weighed for each end.
"""

from collections.abc import Generator, Sequence
from typing import Literal, NamedTuple

from gridrisk_engine.advice.assessor import race, trial_of
from gridrisk_engine.explain.rate_range import HIGH_END, LOW_END, simulator_at_end
from gridrisk_engine.plans.candidates import Candidate
from gridrisk_engine.plans.risk import PlanOutcome, PlanRisk
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.results.plans import PlanAtRates, PlanRateRange
from gridrisk_engine.search.base import Search
from gridrisk_engine.work import Budget


class _Standing(NamedTuple):
    """A plan's outcome under one set of rates, and whether another plan is shown to cost less there."""

    outcome: PlanOutcome
    is_beaten: bool


def plan_ranges(
    situation: Situation, risk: PlanRisk, candidates: Sequence[Candidate], exhaustive: bool, budget: Budget
) -> Generator[None, None, list[PlanRateRange | None]]:
    """Return each candidate's range, or None for one whose searches had no time for an estimate."""
    by_rates = [_standings(risk, [candidate.search for candidate in candidates])]
    for end, own_budget in (LOW_END, budget.step()), (HIGH_END, budget):
        at_end = Situation(simulator_at_end(situation.simulator, end), situation.events)
        risk_at_end = PlanRisk(at_end, exhaustive, risk)
        searches = []
        for candidate in candidates:
            yield
            own = candidate.relief.switching
            switching = Switching(at_end, own.actions, own.adjustments)
            searches.append(risk_at_end.search(switching, candidate.relief.target_mw, candidate.search))
        running = [*risk_at_end.shared_searches, *filter(None, searches)]
        yield from race(running, own_budget, lambda: False, finishes_first_rounds=False)
        by_rates.append(_standings(risk_at_end, searches))
    return [_range(*standings) for standings in zip(*by_rates, strict=True)]


def _standings(risk: PlanRisk, searches: Sequence[Search | None]) -> list[_Standing | None]:
    outcomes = [risk.outcome(search) for search in searches]
    # Plans are compared with each other as each is with the baseline: on intervals that are not widened.
    trials = [
        trial_of(each, is_cautious=False) if each and known else None
        for each, known in zip(searches, outcomes, strict=True)
    ]
    return [
        outcome and _Standing(outcome, any(trial and other and other.beats(trial) for other in trials))
        for outcome, trial in zip(outcomes, trials, strict=True)
    ]


def _range(as_set: _Standing | None, low: _Standing | None, high: _Standing | None) -> PlanRateRange | None:
    if not (as_set and low and high):
        return None
    standings = as_set, low, high
    verdict: Literal["wins", "loses", "unclear"] = "unclear"
    if all(each.outcome.beats_baseline for each in standings):
        verdict = "wins"
    elif any(each.outcome.benefit.ci95[1] < 0 for each in standings):
        verdict = "loses"
    return PlanRateRange(
        verdict=verdict,
        stays_cheapest=not any(each.is_beaten for each in standings),
        low=_at_rates(low.outcome),
        high=_at_rates(high.outcome),
    )


def _at_rates(outcome: PlanOutcome) -> PlanAtRates:
    return PlanAtRates(
        risk_mw=outcome.risk_mw,
        total_cost=outcome.total_cost,
        benefit=outcome.benefit,
        confirmed=outcome.beats_baseline,
    )
