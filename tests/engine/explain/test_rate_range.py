"""The risk and the plans at the ends of the rates' ranges, against exhaustive assessments there."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.cascade.simulator import Transition
from gridrisk_engine.plans.rate_range import _standings
from gridrisk_engine.search.sampling.estimate import Estimate
from support import INCIDENT, RTS96, Case

RANGES = {"rate_at_limit_per_hour": (0.0, 0.9), "branch_rate_per_year": (0.1, 3000.0)}


def settings_of(case, ranges):
    return case.sections | {"uncertainty": {"enabled": True, **ranges}}


def at_end(case, ranges, end):
    outages = case.sections.get("outages", {}) | {key: ends[end] for key, ends in ranges.items()}
    return case.sections | {"outages": outages}


@pytest.mark.parametrize(
    ("name", "share", "shares"),
    [("delayed-command", 0.2, (0.1, 0.5)), ("rising-load", 0.0, (0.0, 0.3)), ("no-delay", 0.2, (0.0, 0.2))],
)
@pytest.mark.parametrize("effort", [{"exhaustive": True}, {"max_transitions": 100}])
def test_the_ends_agree_with_exhaustive_assessments_at_those_rates(name, share, shares, effort):
    case = Case(name, outages={"common_mode_share": share}, time={"horizon_min": 30})
    ranges = RANGES | {"common_mode_share": shares}
    result = gridrisk.assess(case.grid, case.outages, settings=settings_of(case, ranges), **effort)
    for end, found in enumerate([result.rate_range.low, result.rate_range.high]):
        exact = gridrisk.assess(case.grid, case.outages, settings=at_end(case, ranges, end), exhaustive=True)
        exact_mw = exact.risk.loss_mw.estimate
        for low, high in found.risk.loss_mw.ci95, result.rate_range.loss_mw:
            assert low - 1e-9 <= exact_mw <= high + 1e-9
        low, high = found.risk.cost.ci95
        assert low * (1 - 1e-9) <= exact.risk.cost.estimate <= high * (1 + 1e-9)
        assert high - low < 0.5 * high
    assert result.rate_range.high.risk.loss_mw.estimate > 1.5 * result.risk.loss_mw.estimate


def test_the_range_changes_nothing_else_and_is_off_by_default():
    case = Case("delayed-command")
    ranged = settings_of(case, RANGES)
    unused = case.sections | {"uncertainty": RANGES}
    on, off = (
        gridrisk.assess(case.grid, case.outages, settings=s, max_transitions=60) for s in (ranged, unused)
    )
    assert off.rate_range is None
    assert (on.risk, on.paths, on.breakdown, on.transitions) == (
        off.risk,
        off.paths,
        off.breakdown,
        off.transitions,
    )


def test_the_rates_of_a_table_move_by_the_same_factor():
    case = Case("delayed-command", outages={"branch_rate_per_year": 100.0}, time={"horizon_min": 30})

    def with_table(factor):
        rates = np.full(len(case.grid.branches.ids), np.nan)
        rates[:2] = 900 * factor
        return replace(case.grid, parameters={("branch", "rate_per_year"): rates})

    ranges = {"branch_rate_per_year": (100.0, 300.0)}
    result = gridrisk.assess(with_table(1), case.outages, settings=settings_of(case, ranges), exhaustive=True)
    exact = gridrisk.assess(with_table(3), case.outages, settings=at_end(case, ranges, 1), exhaustive=True)
    assert result.rate_range.high.risk.loss_mw.estimate == pytest.approx(exact.risk.loss_mw.estimate)


@pytest.mark.slow
@pytest.mark.parametrize(("exhaustive", "budget_s"), [(True, 0.01), (False, 60)])
def test_each_plan_is_judged_as_exhaustive_assessments_at_the_ends_judge_it(exhaustive, budget_s):
    case = Case(
        "open-later",
        time={"horizon_min": 30},
        plans={"lead_min": 15, "max_switching_actions": 1},
        ac={"check": False},
        search={"tolerance": 0.005},
    )
    ranges = {"rate_at_limit_per_hour": (0.0, 0.9)}
    settings = settings_of(case, ranges)
    advice = gridrisk.advise(
        case.grid, case.outages, settings=settings, exhaustive=exhaustive, budget_s=budget_s
    )

    def total_cost(settings, plan=None):
        exact = gridrisk.assess(case.grid, case.outages, settings=settings, plan=plan, exhaustive=True)
        return exact.immediate.cost + exact.risk.cost.estimate

    all_rates = at_end(case, ranges, 0), case.sections, at_end(case, ranges, 1)
    baseline = np.array([total_cost(rates) for rates in all_rates])
    costs = np.array([[total_cost(rates, plan) for rates in all_rates] for plan in advice.plans])
    assert len(advice.plans) > 1
    for plan, own in zip(advice.plans, costs, strict=True):
        found = plan.rate_range
        assert [found.low.total_cost.estimate, found.high.total_cost.estimate] == pytest.approx(
            own[::2], rel=0.02
        )
        assert found.verdict == ("wins" if (own < baseline).all() else "loses")
        assert found.stays_cheapest == (own <= costs.min(axis=0) * (1 + 1e-6)).all()
        assert any("failure rates' range" in note for note in plan.notes)
    assessed = gridrisk.assess(case.grid, case.outages, settings=settings, plan=advice.plans[0], budget_s=60)
    assert assessed.rate_range.high.risk.cost.estimate + assessed.immediate.cost == pytest.approx(
        costs[0, 2], 0.02
    )


def test_plans_are_compared_on_intervals_that_are_not_widened_for_few_rollouts():
    def search_costing(cost):
        def estimate(is_cautious):
            value = np.array([0.0, cost, 0.0])
            error = np.array([0.0, 25.0 if is_cautious else 10.0, 0.0])
            return Estimate(0 * value, value - error, value, value + error, 10 * value)

        return SimpleNamespace(estimate=estimate, immediate=Transition(None, 0.0, 0.0))

    every_outcome_known = SimpleNamespace(outcome=lambda search: search)
    standings = _standings(every_outcome_known, [search_costing(100.0), search_costing(125.0)])
    assert [each.is_beaten for each in standings] == [False, True]


def test_the_command_prints_the_range_and_what_it_leaves_out(run_here):
    arguments = "assess", RTS96, "--outage", INCIDENT[0], "--uncertainty", "--max-transitions", 30
    assert "no rate has a range" in run_here(*arguments).stderr
    printed = " ".join(run_here(*arguments, UNCERTAINTY__BRANCH_RATE_PER_YEAR="0.2,0.8").stdout.split())
    assert "Over the range of the failure rates, the risk is" in printed
    assert "its uncertainty is NOT included" in printed


@pytest.mark.parametrize(
    ("ends", "message"),
    [([0.1, 0.2], "must hold outages.rate_at_limit_per_hour"), (0.1, "two numbers"), ([-1, 1], "0")],
)
def test_a_range_that_cannot_be_meant_is_refused(ends, message):
    with pytest.raises(gridrisk.InputError, match=f"uncertainty.rate_at_limit_per_hour.*{message}"):
        gridrisk.assess(RTS96, settings={"uncertainty": {"enabled": True, "rate_at_limit_per_hour": ends}})
