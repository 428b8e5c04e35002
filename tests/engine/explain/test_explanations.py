"""Breakdowns, the distribution and sensitivities, against every path of the oracle, listed one by one."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.explain.report import assessment
from gridrisk_engine.search.baselines.monte_carlo import MonteCarloSearch
from oracle import Oracle
from support import INCIDENT, PAPERS, RTS96, Case, exhaustive, make_grid, searched, simulator

NAMES = ["calm-start", "early-relays", "rising-load"]


@cache
def enumerated(name):
    """The exact result, and each path's probability, outages and loss at each level."""
    case = Case(name)
    model = case.model
    oracle = Oracle(case.grid, model.settings)
    paths = [
        (
            probability,
            [model.describe_event(event)["element"] for event, _, _ in steps],
            np.array([s[1] for s in steps]),
        )
        for probability, steps in oracle.paths(oracle.interval(oracle.given(), 0, case.events)[0])
    ]
    return assessment(exhaustive(case.simulator, case.events)), paths, model.interval_h


def as_dict(entries):
    return {entry.element: entry.loss_mw for entry in entries if entry.loss_mw > 1e-9}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_breakdowns(name):
    result, paths, interval_h = enumerated(name)
    first, after = Counter(), Counter()
    for probability, events, losses in paths:
        for level in np.flatnonzero(losses > 1e-7):
            outages = [event for event in events[: level + 1] if event != "none"]
            first[outages[0] if outages else "none"] += probability * losses[level]
            after.update(dict.fromkeys(outages, probability * losses[level]))
    by_time = sum(probability * losses for probability, _, losses in paths)
    assert as_dict(result.breakdown.by_first_outage) == pytest.approx(dict(first), abs=1e-7)
    assert as_dict(result.breakdown.by_element) == pytest.approx(dict(after), abs=1e-7)
    assert [entry.loss_mw for entry in result.breakdown.by_time] == pytest.approx(by_time)
    assert result.risk.energy_mwh.estimate == pytest.approx(by_time @ [3, 2, 1] * interval_h)
    assert sum(vars(result.breakdown.by_cause).values()) == pytest.approx(by_time.sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_distribution_carries_the_loss_through_merged_states(name):
    result, paths, _ = enumerated(name)
    probability, total = np.array(sorted(((p, losses.sum()) for p, _, losses in paths), key=lambda p: p[1])).T
    assert len(result.distribution.exceedance) > 10
    assert len(result.distribution.tails) == 4
    for point in result.distribution.exceedance:
        assert point.probability == pytest.approx(probability[total > point.loss_mw + 1e-6].sum(), abs=1e-9)
    for tail in result.distribution.tails:
        share_in_tail = np.clip(probability.cumsum() - tail.confidence, 0, probability)
        assert tail.var_mw == pytest.approx(total[share_in_tail > 0][0], abs=1e-5)
        assert tail.cvar_mw == pytest.approx(share_in_tail @ total / (1 - tail.confidence), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calm-start", "unit-outages"])
def test_sensitivities_match_finite_differences(name):
    case = Case(name)
    sensitivities = assessment(exhaustive(case.simulator, case.events)).sensitivities
    assert len(sensitivities) >= 10
    for entry in sensitivities[::3]:
        kind, number = entry.element.split(":")

        def risk_mw(step, kind=kind, number=number):
            multiplier = np.ones(len(case.grid.table(kind).ids))
            multiplier[int(number) - 1] = np.exp(step)
            grid = replace(case.grid, parameters={(kind, "rate_multiplier"): multiplier})
            return exhaustive(simulator(grid, **case.sections), case.events).evaluation.lower[0]

        assert entry.slope_mw == pytest.approx((risk_mw(1e-4) - risk_mw(-1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("ratings", "event", "causes", "timeline"),
    [
        ((90, 90, 90), 2, (30, 0, 0), [("outage", ["branch:3"], 30)]),
        ((90, 35, 90), 0, (0, 80, 0), [("outage", ["branch:1"], 0), ("relays", ["branch:2"], 80)]),
        ((90, 60, 90), 0, (0, 0, 23), [("outage", ["branch:1"], 0), ("redispatch", [], 23)]),
    ],
)
def test_causes_and_timelines(ratings, event, causes, timeline):
    ends = (0, 1), (0, 1), (1, 2)
    branches = [(*pair, 0.1, rating) for pair, rating in zip(ends, ratings, strict=True)]
    rates = {("branch", "rate_per_year"): 5000.0 * (np.arange(3) == event)}
    grid = replace(make_grid([0, 50, 30], [(0, 80, 0, 200)], branches), parameters=rates)
    settings = PAPERS | {"time": {"horizon_min": 15}, "outages": {"rate_at_limit_per_hour": 0}}
    redispatch = {"delay_min": 0, "target_loading": 0.95 if causes[1] == 0 else 10}
    result = gridrisk.assess(grid, settings=settings | {"redispatch": redispatch}, exhaustive=True)
    (path,) = result.paths
    assert list(vars(result.breakdown.by_cause).values()) == pytest.approx(
        path.probability * np.array([*causes, 0])
    )
    assert [(m.what, [e.element for e in m.elements], round(m.loss_mw, 6)) for m in path.timeline] == timeline


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tree", "monte-carlo"])
def test_a_sampled_explanation_comes_close_to_the_exact_one(method):
    case = Case("slow-ramp")
    exact = assessment(exhaustive(case.simulator, case.events))
    if method == "tree":
        search = searched(case.simulator, case.events, 500)
    else:
        search = MonteCarloSearch(case.simulator, case.events)
        next(None for _ in search.work if search.rounds == 10)
    result = assessment(search)
    slack = 0.01 if method == "tree" else 0.08
    assert not result.exact
    assert sum(entry.loss_mw for entry in result.breakdown.by_time) == pytest.approx(
        result.risk.loss_mw.estimate
    )
    for part in "by_first_outage", "by_element":
        ours, theirs = (as_dict(getattr(each.breakdown, part)) for each in (result, exact))
        assert len(theirs) > 1
        assert {name: ours.get(name, 0) for name in theirs} == pytest.approx(theirs, abs=slack * 90)
    ours, theirs = (
        {p.loss_mw: p.probability for p in each.distribution.exceedance} for each in (result, exact)
    )
    assert len(theirs) > 10
    assert {size: ours.get(size, 0) for size in theirs} == pytest.approx(theirs, abs=slack / 2)


@pytest.mark.slow
def test_the_rts96_incident_is_explained_by_branch_25():
    result = gridrisk.assess(RTS96, INCIDENT, settings=PAPERS, max_transitions=1500)
    assert result.breakdown.by_first_outage[0].element == result.sensitivities[0].element == "branch:25"
    assert result.breakdown.by_cause.relays > 0.95 * result.risk.loss_mw.estimate
    assert [moment.what for moment in result.paths[0].timeline] == ["outage", "relays", "relays"]
    assert result.distribution.tails[1].var_mw == pytest.approx(1135.45)
