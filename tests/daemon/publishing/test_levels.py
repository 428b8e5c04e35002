"""The live level: its hysteresis, each overload's clock, and when it is unknown."""

import asyncio
import math
from dataclasses import replace

import pytest

import gridrisk
from gridrisk_daemon.publishing.levels import LiveLevel
from gridrisk_daemon.state.applier import Scenario
from gridrisk_daemon.state.held_branches import HeldBranches, as_assessed
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.limits import ProtectionScheme, SchemeAction, TimedLimits
from gridrisk_engine.settings import Settings
from servers import event
from support import make_grid, with_ac

NO_STAKE = {"alarm": {"warning_mw": 1e4}}


def loaded(*demand_mw, reactance=1e-4, min_pu=0.9):
    """The assessment of loads that each hang on a line of 100 MW."""
    lines = [(0, bus + 1, reactance, 100) for bus in range(len(demand_mw))]
    grid = make_grid([0, *demand_mw], [(0, sum(demand_mw), 0, 900)], lines)
    grid = with_ac(grid, min_pu=[0.9, *[min_pu] * len(demand_mw)])
    return gridrisk.assess(grid, settings=NO_STAKE | {"time": {"horizon_min": 5}}, max_transitions=1)


def initials(risks):
    live = LiveLevel(Settings(**NO_STAKE))
    found = ""
    for risk in risks:
        live.follow(risk, 0, 100, final=True)
        found += live.standing(0).level[0]
    return found


def test_a_level_rises_at_once_and_falls_only_when_the_risk_is_well_clear(results):
    def initials_of_levels(*steps):
        live = LiveLevel(Settings(alarm={"warning_mw": 1, "alarm_mw": 10}))
        found = ""
        for estimate_mw, high_mw, final, lost_mw in steps:
            bounds = replace(results.risk.risk.loss_mw, estimate=estimate_mw, ci95=(0, high_mw))
            assessment = replace(
                results.risk,
                risk=replace(results.risk.risk, loss_mw=bounds),
                immediate=replace(results.risk.immediate, loss_mw=lost_mw),
            )
            live.follow(assessment, 0, 100, final=final)
            found += live.standing(0).level[0]
        return found

    finals = [(mw, mw, True, 0) for mw in (0.9, 1, 0.9, 11, 8.5, 7.9, 9.9, 0.7)]
    assert initials_of_levels(*finals) == "nwwaawwn"
    assert initials_of_levels((0, 0, True, 50), (0.1, 30, False, 0), (0.1, 0.2, False, 0)) == "aan"


def test_noise_about_a_limit_does_not_flap_the_level():
    assert initials(map(loaded, (99, 101, 99, 99, 97, 99, 121, 119, 117, 119))) == "nwwwnnaaww"
    # The bus is at 0.9987 p.u., and its limit moves.
    limits_pu = 0.997, 1.0, 0.997, 0.99, 1.05, 1.046, 1.04
    assert initials(loaded(50, reactance=0.1, min_pu=each) for each in limits_pu) == "nwwnaaw"


def test_another_branch_near_its_limit_does_not_keep_the_level():
    assert initials([loaded(105, 99), loaded(90, 99)]) == "wn"


def test_an_overloads_time_runs_out_and_stands_still_near_the_limit():
    live = LiveLevel(Settings(**NO_STAKE))

    def at(minute, demand_mw=None):
        if demand_mw:
            live.follow(loaded(demand_mw), 60 * minute, 100, final=True)
        standing = live.standing(60 * minute)
        return standing.level, standing.left_min.get(("branch:1", 15))

    assert [at(0, 105), at(4.5), at(10, 99), at(30, 105), at(34.9)] == [
        ("warning", m) for m in (15, 11, 5, 5, 1)
    ]
    assert at(35) == ("alarm", 0)
    assert "has used up the assumed 15 min" in live.standing(60 * 35).reasons[0]
    assert [at(36, 90), at(37, 105)] == [("normal", None), ("warning", 15)]


def test_each_limit_counts_down_from_when_the_flow_passed_the_one_below():
    def at(minute, demand_mw=None):
        if demand_mw:
            grid = make_grid([0, demand_mw], [(0, demand_mw, 0, 400)], [(0, 1, 0.001, 100)])
            grid = replace(grid, table_limits=TimedLimits.of([(0, 1.2, 20), (0, 1.5, 10)]))
            risks.append(gridrisk.assess(grid, max_transitions=1))
            live.follow(risks[-1], 60 * minute, 100, final=True)
        shown = live.standing(60 * minute).applied_to(risks[-1])
        return shown.level[0], shown.overloads[0].allowed_min

    live, risks = LiveLevel(Settings(**NO_STAKE)), []
    assert [at(0, 110), at(3, 130), at(6), at(7, 119), at(8, 130)] == [
        *zip("waaaa", (20, 10, 7, 13, 6), strict=True)
    ]
    # Well back from the second limit, its clock is reset. That of the first has run all along.
    assert [at(9, 110), at(10, 130), at(12, 110), at(14, 130), at(20)] == [
        *zip("wawaa", (11, 10, 8, 6, 0), strict=True)
    ]


def test_a_scheme_is_spent_once_the_feed_has_had_time_to_show_what_it_did():
    def assessed(time_s, demand_mw=110):
        grid = make_grid([0, demand_mw], [(0, demand_mw, 0, 400)], [(0, 1, 0.001, 100)])
        shed = SchemeAction("shed", (Element("load", 1),), by_mw=30)
        grid = replace(
            grid, schemes=(ProtectionScheme("relief", (shed,), (), Element("branch", 0), 105, False, 20),)
        )
        scenario = as_assessed(Scenario(grid, (), "", 0), time_s, held.at(time_s))
        risk = gridrisk.assess(scenario.given, max_transitions=1)
        held.follow(risk, time_s)
        return round(risk.immediate.loss_mw), risk.spent_schemes

    held = HeldBranches(10)
    assert [assessed(each_s) for each_s in (0, 29, 30, 99)] == [(30, ())] * 2 + [(0, ("relief",))] * 2
    assert [assessed(100, 80), assessed(101)] == [(0, ()), (30, ())]


@pytest.mark.looptime
async def test_the_published_time_left_counts_down_across_a_restart(start_grid, results):
    async def started():
        grid = await start_grid(**NO_STAKE)
        grid.worker.results = replace(results, risk=loaded(105))
        return grid

    grid = await started()
    await asyncio.sleep(5 * 60 + 5)
    assert (grid.latest("risk")["overloads"][0]["allowed_min"], grid.metric("risk_level")) == (10, 1)
    await grid.stop()
    grid = await started()
    await asyncio.sleep(10 * 60 + 5)
    assert [grid.latest(kind)["level"] for kind in ("risk", "advice", "status")] == ["alarm"] * 3
    assert grid.metric("risk_level") == 2


@pytest.mark.looptime
async def test_the_level_is_unknown_until_the_feed_has_delivered_and_once_it_is_silent(start_grid):
    grid = await start_grid(feed={"required": True})

    async def shown(after_s):
        await asyncio.sleep(after_s)
        gauge = grid.metric("risk_level")
        return grid.latest("status")["level"], None if math.isnan(gauge) else gauge

    assert await shown(2) == (None, None)
    await grid.post(event("state", {"demand_mw": {"114": 194}}))
    assert await shown(2) == ("normal", 0)
    assert await shown(70) == (None, None)


@pytest.mark.looptime
async def test_a_rough_result_that_raises_the_level_does_not_wait_behind_a_finished_one(start_grid, results):
    grid = await start_grid(sends_flows=True, **NO_STAKE)
    await asyncio.sleep(1)
    grid.worker.refinements = 100
    grid.worker.results = replace(results, risk=loaded(101))
    await grid.post(event("state", {"demand_mw": {"114": 200}}))
    await asyncio.sleep(1)
    assert (grid.latest("risk")["level"], grid.latest("risk")["final"]) == ("warning", False)
