"""Timed limits, interfaces and protection schemes with default settings, against cases worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest

import gridrisk
from gridrisk_adapters.formats.tables.schemes import with_schemes
from gridrisk_engine.cascade.ac.simulator import AcSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.settings import Settings
from support import make_grid, with_ac

LIMITS = "element,minutes,loading\nbranch:1,20,120%\nbranch:1,10,150%\nbranch:2,20,1.2\nbranch:2,10,1.5\n"
SCHEME = "name,when_out,when_flow,above_mw,above_loading,delay_s,action,elements,by_mw,to_mw\n"
# Nothing fails at random but what a test gives a rate, and the model's operator comes too late.
CALM = {
    "outages": {"branch_rate_per_year": 0, "generator_rate_per_year": 0, "common_mode_share": 0},
    "redispatch": {"delay_min": 1000},
    "time": {"horizon_min": 10},
}


def two_lines(sent_mw, local_mw=None):
    """Unit 1 sends this over two lines of 100 MW. Beside the load there may be unit 2, of up to 200 MW."""
    units = [(0, sent_mw, 0, 400)] + ([] if local_mw is None else [(1, local_mw, 0, 200)])
    return with_ac(make_grid([0, sent_mw + (local_mw or 0)], units, [(0, 1, 0.001, 100)] * 2))


@pytest.fixture
def tables(tmp_path):
    def settings(**texts):
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
        return CALM | {"network": {name: tmp_path / name for name in texts}}

    return settings


def contingencies(grid, settings, *outages, budget_s=0):
    result = gridrisk.security(grid, outages, settings=settings, budget_s=budget_s)
    return {each.name: each for each in result.contingencies}


def exact(grid, settings, *outages):
    return gridrisk.assess(grid, outages, settings=settings, exhaustive=True)


@pytest.mark.parametrize(
    ("sent_mw", "allowed_min", "level", "per_hour"),
    # At 170% the curve gives 0.05 · (0.9 / 0.2)³ = 4.6 an hour, and at 190% it gives 8.32.
    [(110, 20, "warning", 3), (130, 10, "alarm", 6), (170, 0, "alarm", 6), (190, 0, "alarm", 8.31875)],
)
def test_a_timed_limit_sets_the_time_the_level_and_the_risk(tables, sent_mw, allowed_min, level, per_hour):
    grid, settings = two_lines(sent_mw), tables(timed_limits=LIMITS)
    after = contingencies(grid, settings)["branch:1"]
    assert (after.allowed_min, after.level, after.overloads[0].limits_from) == (allowed_min, level, "stated")
    result = exact(grid, settings, "branch:1")
    assert result.overloads[0].allowed_min == allowed_min
    assert ("short-term limit of 120%" in result.level_reasons[0]) == (level == "alarm")
    assert result.risk.loss_mw.estimate == pytest.approx(sent_mw * -math.expm1(-per_hour / 6), rel=1e-4)


def test_ratings_b_and_c_last_as_long_as_the_settings_say_and_raise_no_rate():
    def overload(sent_mw, **limits):
        grid = two_lines(sent_mw)
        others_mw = {"B": np.full(2, 115.0), "C": np.full(2, 135.0)}
        grid = replace(grid, branches=replace(grid.branches, other_ratings_mw=others_mw))
        result = exact(grid, CALM | {"limits": limits}, "branch:1")
        per_hour = 0.05 * ((sent_mw - 80) / 20) ** 3
        assert result.risk.loss_mw.estimate == pytest.approx(sent_mw * -math.expm1(-per_hour / 6), rel=1e-3)
        assert any("assumed" in reason for reason in result.level_reasons)
        (found,) = result.overloads
        return found.allowed_min, round(found.short_term_loading, 2), found.limits_from

    assert [overload(110), overload(118), overload(140)] == [(each, 1.15, "ratings") for each in (30, 5, 0)]
    assert overload(118, rating_c_min=15) == (15, 1.35, "ratings")


def test_a_run_back_saves_the_other_line_at_the_price_of_some_load(tables):
    """Unit 1 falls from 150 to 75 MW and takes no part in the balance. Unit 2 adds 60, so 15 MW are shed."""
    grid = replace(two_lines(150, 50), parameters={("branch", "rate_per_year"): np.array([8760.0, 0])})
    settings = tables(schemes=SCHEME + "west,branch:1,,,,0.2,run back,gen:1,,75\n")
    listed = contingencies(grid, settings)
    saved, unsaved = listed["branch:1"], listed["branch:2"]
    assert (saved.schemes, saved.overloads, saved.loss_mw) == (("west",), (), pytest.approx(15))
    assert (unsaved.schemes, unsaved.overloads[0].loading) == ((), pytest.approx(1.5, abs=1e-4))

    before = exact(grid, settings)
    assert before.risk.loss_mw.estimate == pytest.approx(15 * -math.expm1(-1 / 6))
    assert [(each.what, each.schemes) for each in before.paths[0].timeline] == [
        ("outage", ()),
        ("scheme", ("west",)),
    ]

    after = exact(grid, settings, "branch:1")
    (trip,) = after.assumed_trips
    assert (trip.scheme, trip.action, trip.element, trip.cut_mw) == (
        "west",
        "run back",
        "gen:1",
        pytest.approx(75),
    )
    assert (after.immediate.loss_mw, after.assumed_loss_mw) == pytest.approx((15, 15))
    assert (after.level, after.overloads[0].element, after.risk.loss_mw.estimate) == ("alarm", "branch:2", 0)
    assert "The scheme west should run back 75 MW of unit at bus 1 (gen:1)." in after.level_reasons


@pytest.mark.parametrize("is_in_ac", [True, False])
@pytest.mark.parametrize("condition", ["branch:2,110,", "branch:2,,110%", "interface:west,110,"])
def test_a_scheme_acts_once_although_its_flow_stays_too_high(tables, condition, is_in_ac):
    """It sheds 30 of 150 MW. At 120% the line then fails 0.4 times an hour, which loses the rest."""
    grid = two_lines(150) if is_in_ac else replace(two_lines(150), ac=None)
    settings = tables(
        schemes=SCHEME + f"relief,,{condition},5,shed,bus:2,30,\n",
        interfaces="name,branches\nwest,branch:2\n",
    )
    after = contingencies(grid, settings)["branch:1"]
    assert (after.schemes, after.loss_mw) == (("relief",), pytest.approx(30))
    assert after.overloads[0].loading == pytest.approx(1.2, abs=1e-4)
    result = exact(grid, settings, "branch:1")
    assert result.immediate.loss_mw == pytest.approx(30)
    assert result.risk.loss_mw.estimate == pytest.approx(120 * -math.expm1(-0.4 / 6), rel=1e-4)


@pytest.mark.parametrize(("delay_s", "schemes", "lost_mw"), [(0.5, ("fast",), 130), (2, (), 220)])
def test_relays_come_before_a_slower_scheme(tables, delay_s, schemes, lost_mw):
    settings = tables(schemes=SCHEME + f"fast,branch:1,,,,{delay_s},shed,load:2,,90\n")
    assert contingencies(two_lines(220), settings)["branch:1"].schemes == schemes
    assert exact(two_lines(220), settings, "branch:1").immediate.loss_mw == pytest.approx(lost_mw)


def test_a_scheme_does_not_act_again_on_a_state_that_shows_what_it_did(tables):
    settings = tables(schemes=SCHEME + "west,branch:1,,,,0,shed,load:2,30,\n")
    grid = two_lines(70)
    saved = replace(grid, branches=replace(grid.branches, in_service=np.array([False, True])))
    assert [exact(*each).immediate.loss_mw for each in ((grid, settings, "branch:1"), (saved, settings))] == [
        30,
        0,
    ]


def test_an_interface_raises_the_level_now_and_in_the_list_and_cannot_fail(tables):
    """Unit 2 is at the load, so its loss adds its 50 MW to the 60 that are sent."""
    grid = two_lines(60, 50)

    def limited(min_mw):
        return tables(interfaces=f"name,branches,min_mw\nin,-branch:1 + branch:2-1-2,{min_mw}\n")

    listed = contingencies(grid, limited(-100))
    (overload,) = listed["gen:2"].overloads
    assert (overload.element, overload.allowed_min, "branch:1" in listed) == ("interface:in", 15, False)
    assert (overload.flow_mw, overload.loading) == pytest.approx((-110, 1.1))
    assert [
        exact(grid, limited(each) | {"security": {"enabled": False}}).level for each in (-61, -55, -45)
    ] == [
        "normal",
        "warning",
        "alarm",
    ]
    with pytest.raises(gridrisk.InputError, match="cannot fail"):
        exact(grid, limited(-100), "interface:in")


def test_a_scheme_acts_in_the_multi_timescale_cascade_and_after_a_listed_change(tables, tmp_path):
    grid, settings = two_lines(150), tables(schemes=SCHEME + "relief,,branch:2,110,,5,shed,bus:2,70,\n")
    simulator = AcSimulator(SystemModel(with_schemes(grid, tmp_path / "schemes"), Settings(**CALM)))
    simulator.root((0,), event_log := [])
    assert [(each.cause, each.loss_mw) for each in event_log if each.loss_mw] == [
        ("relay", pytest.approx(70))
    ]

    # With 80 MW more, each line carries 115 MW.
    (listed := tmp_path / "list.con").write_text("CONTINGENCY more\nINCREASE BUS 2 LOAD BY 80 MW\nEND\nEND\n")
    (after,) = gridrisk.security(grid, contingencies=listed, settings=settings, budget_s=0).contingencies
    assert (after.schemes, after.overloads, after.loss_mw) == (("relief",), (), pytest.approx(70))
