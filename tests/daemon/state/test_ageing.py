"""Forecasts and weather that age and expire."""

from dataclasses import replace

import numpy as np
import pytest

from gridrisk_daemon.state.models import Inputs, Lifetimes
from servers import event
from states import INPUTS, START_S, applied, applier_after, at, restarted

RISING = {"minutes": [0, 60, 120], "load": {"system": [100, 100, 130]}}


def conditions(minute, **data):
    return event("conditions", data, time=at(60 * minute))


def given_at(applier, minute):
    return restarted(applier).scenario(START_S + 60 * minute).given


def multiplier(grid):
    return grid.parameter("branch", "rate_multiplier", 1)[0]


def test_a_forecast_moves_on_with_time_and_ends_at_its_last_point():
    applier = applier_after(conditions(0, load_forecast=RISING))
    next_hour = np.array([0.0, 60.0])
    growth = [given_at(applier, minute).load_curves.factors(next_hour)[1, 0] for minute in (0, 30, 60)]
    assert growth == pytest.approx([1, 1.15, 1.3])
    ended = given_at(applier, 120)
    assert (ended.load_curves, "the load forecast has expired" in ended.warnings[-1]) == (None, True)


@pytest.mark.parametrize(
    ("minutes", "load_mw", "expected_mw", "is_used"),
    [([0, 60], [4428, 4930], 8550, False), ([0, 60], [8000, 8800], 9405, True), ([60], [9500], 9500, True)],
)
def test_a_forecast_in_mw_is_followed_only_from_the_present_load(minutes, load_mw, expected_mw, is_used):
    forecast = {"minutes": minutes, "load": {"system": load_mw}}
    given = given_at(applier_after(conditions(0, load_forecast=forecast)), 0)
    in_an_hour_mw = given.load_curves.factors(np.array([0.0, 60.0]))[1] @ given.live_demand_mw
    assert in_an_hour_mw == pytest.approx(expected_mw)
    assert ("is not used" in " ".join(given.warnings)) != is_used


def test_the_present_load_is_the_measured_one():
    loads = INPUTS.grid.loads
    halved = event("state", {"demand_mw": dict(zip(loads.ids, (loads.demand_mw / 2).tolist(), strict=True))})
    forecast = {"minutes": [0, 60], "load": {"system": [4275, 4930]}}
    given = given_at(applier_after(halved, conditions(0, load_forecast=forecast)), 0)
    assert given.load_curves.factors(np.array([0.0, 60.0]))[1] @ given.live_demand_mw == pytest.approx(4930)


def test_conditions_expire_when_their_event_says_and_a_repeat_prolongs_them():
    storm = {"rate_multiplier": {"branch:1": 9}, "rating_mw": {"1": 99}, "valid_for_min": 30}
    applier = applier_after(conditions(0, **storm))
    during, after = given_at(applier, 29), given_at(applier, 30)
    assert (multiplier(during), during.branches.rating_mw[0]) == (9, 99)
    assert (multiplier(after), after.branches.rating_mw[0]) == (1, 175)
    assert "branch:1: the reported rate_multiplier has expired" in " ".join(after.warnings)
    applied(applier, conditions(20, **storm))
    assert (multiplier(given_at(applier, 45)), applier.structure_version) == (9, 1)


def test_weather_without_an_end_holds_and_is_called_old_unless_the_settings_end_it():
    storm = conditions(0, rate_multiplier={"branch:1": 9})
    lasting = given_at(applier_after(storm), 61)
    assert (multiplier(lasting), "over an hour old" in lasting.warnings[-1]) == (9, True)
    stored = Inputs.unpacked(replace(INPUTS, lifetimes=Lifetimes(weather_s=3600)).packed())
    assert [multiplier(given_at(applier_after(storm, inputs=stored), minute)) for minute in (59, 61)] == [
        9,
        1,
    ]
