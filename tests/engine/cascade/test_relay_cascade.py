"""The relay cascade on grids small enough to work out on paper. A unit ramps by 5% of Pmax, or by 1 MW."""

from dataclasses import replace

import numpy as np
import pytest

from gridrisk_engine.cascade.relay import RelayCascade
from gridrisk_engine.model.system import SystemModel
from support import make_grid, papers

LINE = [(0, 1, 0.1, 0)]


def lost_mw(grid, events):
    return pytest.approx(RelayCascade(SystemModel(grid, papers())).run(events))


@pytest.mark.parametrize(("ramp_mw_per_min", "expected_mw"), [(0, 30), (0.5, 39.5), (25, 15)])
def test_a_lost_unit_is_made_up_for_by_one_minute_of_the_others(ramp_mw_per_min, expected_mw):
    grid = make_grid([0, 100], [(0, 60, 0, 200), (0, 40, 0, 200)], LINE)
    grid = replace(grid, units=replace(grid.units, ramp_mw_per_min=np.full(2, ramp_mw_per_min, float)))
    assert lost_mw(grid, [2]) == expected_mw


@pytest.mark.parametrize("bus", [0, 1])
def test_a_lost_unit_feeds_in_nothing(bus):
    grid = make_grid([0, 100], [(0, 60, 0, 200), (bus, 40, 0, 200)], LINE)
    assert RelayCascade(SystemModel(grid, papers())).start([2])[0] == pytest.approx([70])


def test_no_more_units_trip_than_the_surplus_needs():
    assert lost_mw(make_grid([60, 40], [(0, 40, 40, 100), (0, 60, 60, 100)], LINE), [0]) == 40


def test_a_unit_that_trips_on_a_surplus_stays_off():
    # The first line's loss trips the first unit. Then the second line trips, and only the second unit ramps.
    units = [(0, 30, 30, 100), (0, 60, 60, 100), (2, 50, 50, 50)]
    grid = make_grid([120, 20, 0], units, [(0, 1, 0.1, 0), (0, 2, 0.1, 40)])
    assert lost_mw(grid, [0]) == 140 - 70


def test_less_than_one_mw_is_balanced_like_any_other():
    grid = make_grid([0.5, 0.25], [(0, 0.75, 0, 10)], LINE)
    assert lost_mw(grid, [0]) == 0.25
    assert lost_mw(make_grid([0.6, 0.4], [(0, 0.4, 0.4, 1), (0, 0.6, 0.6, 1)], LINE), [0]) == 0.4


def test_of_two_overloaded_branches_the_second_keeps_its_own_time():
    grid = make_grid([0, 150, 110], [(0, 260, 0, 9000)], [(0, 1, 0.1, 100), (0, 2, 0.1, 100)])
    event_log = []
    RelayCascade(SystemModel(grid, papers())).run([], event_log=event_log)
    trips = [each for each in event_log if each.cause == "relay"]
    assert [each.event for each in trips] == [0, 1]
    assert [each.loading for each in trips] == pytest.approx([1.5, 1.1])
    assert [60 * each.at_min for each in trips] == pytest.approx([16, 76])
