"""A plan's summary, notes and times on small grids, against values worked out on paper."""

import math

import pytest

from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.situation import Situation
from planning import plan_stages
from support import finish, make_grid, simulator, with_ac

QUIET = {"rate_at_limit_per_hour": 0, "branch_rate_per_year": 0}


def first_plan(grid, with_rate_range=False, plans=(), **sections):
    """Without switching, and by default with nothing that fails."""
    plans = {"lead_min": 0, "max_switching_actions": 0, **dict(plans)}
    engine = simulator(grid, **{"time": {"horizon_min": 15}, "outages": QUIET, "plans": plans} | sections)
    planner = Planner(Situation(engine, ()), exhaustive=True)
    finish(plan_stages(planner, with_rate_range=with_rate_range))
    return planner.plans()[0]


def feeders(*demands_mw, unit_mw=0):
    """Each load hangs on a line of 100 MW, and has a unit of its own of this size."""
    buses = range(1, len(demands_mw) + 1)
    units = [(0, sum(demands_mw), 0, 1000), *((bus, 0, 0, unit_mw) for bus in buses)]
    return make_grid([0, *demands_mw], units, [(0, bus, 0.01, 100) for bus in buses])


@pytest.mark.parametrize(
    ("demands_mw", "ending"),
    [([125], "then shed 25.1 MW of load at bus 2 (load:2)."), ([125, 115], "then shed 40.2 MW at 2 loads.")],
)
def test_the_summary_names_one_load_that_is_shed_and_counts_more(demands_mw, ending):
    """No load is shed for a margin, so each line is brought to 99.9%."""
    assert first_plan(feeders(*demands_mw)).summary.endswith(ending)


def test_the_summary_counts_the_overloads_that_stay_and_the_voltages_outside_their_bands():
    grid = make_grid([0, 125, 115], [(0, 240, 0, 500)], [(0, 1, 0.14, 100), (0, 2, 0.14, 100)])
    grid = with_ac(grid, demand_mvar=[0, 80, 80])
    plan = first_plan(grid, plans={"forbidden_kinds": ["shed"]}, network={"anchor": False})
    assert "Branch 1-2 (branch:1) stays at 125%. In all, 2 branches stay overloaded." in plan.summary
    assert plan.summary.endswith("In all, 2 buses are outside their bands.")


def test_of_many_assumed_trips_the_summary_names_five():
    grid = make_grid([0, 90], [(0, 90, 0, 100)], [(0, 1, 0.1, 500), *[(0, 1, 0.1, 2)] * 8])
    assert "1-2 (branch:6) and 3 more branches if their relays have not." in first_plan(grid).summary


def test_a_note_warns_that_the_loading_first_rises_and_none_speaks_of_a_large_grid():
    """Line 2 is at 250%. Its trip takes line 3 from 200% to 300%."""
    grid = make_grid([0, 150], [(0, 150, 0, 300)], [(0, 1, 0.1, 200), (0, 1, 0.1, 20), (0, 1, 0.1, 25)])
    assert first_plan(grid).notes == (
        "The model's relays make its first 2 openings at once, with or without this plan.",
        "The highest loading first rises to 300%, so carry it out without a pause.",
    )


@pytest.mark.parametrize("max_units", [2, 3])
def test_a_note_says_when_there_are_more_moves_than_the_limit(max_units):
    plan = first_plan(feeders(125, 115, unit_mw=100), advice={"max_units": max_units})
    is_noted = "It has 3 moves, which is more than the limit of 2." in plan.notes
    assert (is_noted, plan.exceeds_limits) == (max_units == 2,) * 2
    # The baseline's own relief is still waiting at the end of the horizon, and so costs nothing.
    assert plan.notes[0] == "Its total cost is higher than the baseline's."


def test_a_plan_is_void_if_the_overloaded_line_fails_first():
    """The line's rate is that at its limit, since it is only just above it."""
    outages = QUIET | {"rate_at_limit_per_hour": 1}
    time = {"horizon_min": 30, "interval_min": 15}
    plan = first_plan(feeders(100.001, unit_mw=50), plans={"lead_min": 15}, outages=outages, time=time)
    assert plan.void_probability == pytest.approx(1 - math.exp(-0.25), rel=1e-2)
    assert "There is a 22% chance that something else fails before it begins." in plan.notes


def test_a_plan_takes_its_lead_and_the_ramp_of_its_slowest_unit():
    """A unit rises by 1 MW a minute, and 23 MW are planned."""
    plan = first_plan(
        feeders(118, unit_mw=100),
        plans={"lead_min": 5, "max_ramp_min": 60},
        time={"horizon_min": 10, "interval_min": 5},
        redispatch={"ramp_fraction_per_min": 0.01, "delay_min": 600, "target_loading": 0.95},
    )
    assert plan.cleared_after_min == pytest.approx(5 + 23)


@pytest.mark.parametrize(
    ("rates", "verdict", "note"),
    [
        ((0.5, 2), "wins", "It beats the baseline at both ends of the failure rates' range, and no other"),
        ((1e-6, 2), "loses", "It costs more than the baseline at the low end of the failure rates' range."),
    ],
)
def test_a_plan_is_judged_at_both_ends_of_the_rates_range(rates, verdict, note):
    """The baseline's own relief comes too late, so the plan pays only if the line is likely to fail."""
    plan = first_plan(
        feeders(118, unit_mw=100),
        with_rate_range=True,
        outages=QUIET | {"rate_at_limit_per_hour": 1},
        uncertainty={"enabled": True, "rate_at_limit_per_hour": rates},
        redispatch={"delay_min": 600},
    )
    assert plan.rate_range.verdict == verdict
    assert plan.rate_range.low.risk_mw.estimate < plan.risk_mw < plan.rate_range.high.risk_mw.estimate
    assert any(each.startswith(note) for each in plan.notes)


def test_the_exposures_are_the_outages_that_only_the_plan_makes_harmful():
    """Line 3 is opened. That leaves lines 1 and 2 to share 150 MW, and line 4 as the only link to 90 MW.

    The loss of line 5 or 6 overloads the other with or without the plan.
    """
    branches = [*[(0, 1, 0.1, 145)] * 2, (0, 2, 0.05, 50), (1, 2, 0.1, 200), *[(0, 3, 0.1, 50)] * 2]
    grid = make_grid([0, 60, 90, 60], [(0, 210, 0, 300)], branches)
    plan = first_plan(grid, plans={"max_switching_actions": 1, "forbidden_kinds": ["shed"]})
    assert [action.element for action in plan.actions] == ["branch:3"]
    assert [(each.element, each.loading, each.cut_off_mw) for each in plan.exposed_to] == [
        ("branch:1", pytest.approx(150 / 145), 0),
        ("branch:2", pytest.approx(150 / 145), 0),
        ("branch:4", None, pytest.approx(90)),
    ]
    assert plan.notes[-1] == "Afterwards, the loss of 2-3 (branch:4) would cut off 90 MW."
