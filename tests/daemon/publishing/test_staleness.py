"""When a result is stale, degraded or withdrawn, and the status that goes with it, in virtual time."""

import asyncio
import time

import pytest

from gridrisk_adapters.events.outbound import timestamp
from gridrisk_daemon.service import TransportTraits
from gridrisk_daemon.state.store import SharedLog
from servers import event, outage
from support import INCIDENT, RTS96

pytestmark = pytest.mark.looptime

SILENT = "the feed is silent: no measurement for over 60 s"
NOTHING_YET = "the feed has delivered nothing yet, so the state is the file's"


def demand(load_mw, **attributes):
    return event("state", {"demand_mw": {"101": load_mw}}, **attributes)


def standing(result):
    return result["stale"], result["degraded"], result["reasons"]


async def test_a_measurement_makes_advice_stale_and_an_outage_withdraws_it(start_grid):
    grid = await start_grid()
    await asyncio.sleep(1)
    assert standing(grid.latest("advice")) == (False, False, [])

    await grid.post(demand(120))
    advice = grid.latest("advice")
    assert standing(advice) == standing(grid.latest("risk")) == (True, False, ["the state has moved on"])
    assert (advice["withdrawn"], len(advice["suggested"]["actions"]), advice["revision"]) == (False, 1, 2)

    await grid.post(outage("branch:22"))
    advice = grid.latest("advice")
    assert standing(advice) == (True, False, ["the topology has changed"])
    assert (advice["withdrawn"], advice["suggested"]["actions"], advice["front"]) == (True, [], [])

    await asyncio.sleep(1)
    advice = grid.latest("advice")
    assert (advice["state_version"], advice["stale"], advice["revision"]) == (2, False, 1)


async def test_advice_that_an_outage_overtakes_is_never_published(start_grid):
    grid = await start_grid()
    # The worker is in the slice that ends with advice.
    await asyncio.sleep(0.17)
    await grid.post(outage("branch:22"))
    await asyncio.sleep(0.1)
    assert (len(grid.worker.states), "advice" in grid.service.bus.latest) == (2, False)


async def test_a_feed_that_falls_silent_makes_results_stale_until_it_speaks(start_grid):
    grid = await start_grid()
    await grid.post(demand(108))
    await asyncio.sleep(59.9)
    assert standing(grid.latest("risk")) == (False, False, [])
    await asyncio.sleep(0.5)
    assert standing(grid.latest("risk")) == (True, True, [SILENT])
    assert (grid.latest("status")["status"], grid.metric("degraded")) == ("degraded", 1)
    assert grid.metric("ready") == 1
    await grid.post(demand(108))
    assert standing(grid.latest("risk")) == (False, False, [])


@pytest.mark.parametrize(("required", "reasons"), [(True, [SILENT]), (False, [])])
async def test_a_feed_that_has_never_spoken_is_silent_only_if_it_is_required(start_grid, required, reasons):
    grid = await start_grid(feed={"required": required})
    await asyncio.sleep(61)
    assert grid.latest("risk")["reasons"] == reasons


@pytest.mark.parametrize(
    ("source", "sections"),
    [
        ({"snapshot_folder": "se"}, {}),
        ({"point_map": "points.csv"}, {}),
        ({}, {"mqtt": {"url": "mqtt://127.0.0.1:1"}}),
        ({}, {"kafka": {"bootstrap_servers": "127.0.0.1:1"}}),
    ],
)
async def test_a_feed_that_is_configured_is_required_unless_the_user_says_not(start_grid, source, sections):
    sections = sections | {"grids": {"rts96": {"file": RTS96, **source}}}
    optional = await start_grid(data="other", feed={"required": False}, **sections)
    await asyncio.sleep(61)
    assert standing(optional.latest("risk")) == (False, False, [])
    await optional.stop()
    grid = await start_grid(**sections)
    await grid.post(event("conditions", {"rate_multiplier": {"system": 2}}))
    await grid.post(demand({"validity": "INVALID"}))
    await asyncio.sleep(1)
    assert standing(grid.latest("risk")) == (True, True, [NOTHING_YET])
    assert (grid.latest("advice")["plans"], grid.latest("status")["status"]) == ([], "ready")
    await grid.post(outage("branch:22"))
    await asyncio.sleep(1)
    assert standing(grid.latest("risk")) == (False, False, [])


@pytest.mark.parametrize("age_s", [0, 3 * 3600])
async def test_old_measurements_and_a_time_that_stands_still_take_the_plans_away(start_grid, age_s):
    grid = await start_grid()
    stamp = timestamp(time.time() - age_s)
    for _ in range(1 if age_s else 4):
        await grid.post(demand(108, time=stamp))
        await asyncio.sleep(25)
    late = "the newest measurement was over 60 s old when it arrived"
    assert (standing(grid.latest("advice")), grid.latest("advice")["plans"]) == ((True, True, [late]), [])
    await grid.post(demand(108))
    assert grid.latest("advice")["plans"]


@pytest.mark.parametrize(("alive", "extent"), [(1, "most"), (60, "a part"), (72, None)])
async def test_tags_that_are_alive_do_not_hide_those_that_are_silent(start_grid, results, alive, extent):
    loads = list(zip(results.grid.loads.ids, results.grid.loads.demand_mw.tolist(), strict=True))
    grid = await start_grid()
    await grid.post(event("state", {"demand_mw": dict(loads)}))
    for _ in range(3):
        assert not grid.service.bus.latest.get("risk") or not grid.latest("risk")["reasons"]
        await asyncio.sleep(25)
        await grid.post(event("state", {"demand_mw": dict(loads[:alive])}))
    reasons = [
        f"{extent} of the feed has been silent for over 60 s, load:{118 if alive == 1 else 318} among it"
    ]
    assert standing(grid.latest("risk")) == (extent == "most", bool(extent), reasons if extent else [])
    await grid.post(event("state", {"demand_mw": dict(loads)}))
    assert standing(grid.latest("risk")) == (False, False, [])


async def test_a_trip_that_is_stamped_before_the_last_snapshot_is_taken_and_named(start_grid):
    grid = await start_grid()
    await grid.post(event("state", {"complete": True}, source="estimator"))
    await grid.post(outage("branch:22", "branch:23", "branch:24", time=timestamp(time.time() - 2)))
    await asyncio.sleep(1)
    risk = grid.latest("risk")
    assert (risk["outages"], risk["stale"], risk["degraded"]) == (INCIDENT, True, True)
    assert risk["reasons"][0].startswith("branch:22, branch:23, branch:24: the status is in doubt")
    assert (len(grid.worker.states[-1][1].outages), grid.latest("advice")["plans"]) == (3, [])
    snapshot = {"complete": True, "in_service": dict.fromkeys(INCIDENT, False)}
    await grid.post(event("state", snapshot, source="estimator"))
    await asyncio.sleep(1)
    assert (grid.latest("risk")["outages"], standing(grid.latest("risk"))) == (INCIDENT, (False, False, []))


@pytest.mark.parametrize("status", [{"validity": "INVALID"}, {"value": True, "validity": "QUESTIONABLE"}])
async def test_a_breaker_without_telemetry_is_named_and_no_plan_may_operate_it(start_grid, status):
    grid = await start_grid()
    await grid.post(event("state", {"in_service": {"branch:22": status}}))
    await grid.post(event("state", {"complete": True}, source="estimator"))
    await asyncio.sleep(1)
    lost = "branch:22: the telemetry of the status is lost or questionable, so the last usable report stands"
    assert standing(grid.latest("risk")) == (False, True, [lost])
    assert grid.worker.states[-1][1].given.controls.forbidden == (("branch", 21),)
    await grid.post(event("state", {"in_service": {"branch:22": True}}))
    await asyncio.sleep(1)
    assert standing(grid.latest("risk")) == (False, False, [])
    assert grid.worker.states[-1][1].given.controls.forbidden == ()


async def test_a_gap_degrades_results_and_leaves_them_current(start_grid):
    grid = await start_grid()
    await asyncio.sleep(1)
    await grid.post(demand(108, sequence="001"))
    await grid.post(demand(108, sequence="004"))
    gap = "sequence 2 to 3 from 'test' is missing, so the state may be wrong until a complete snapshot"
    assert standing(grid.latest("risk")) == (False, True, [gap])
    await grid.post(event("state", {"complete": True}, sequence="005"))
    assert standing(grid.latest("risk")) == (False, False, [])


async def test_after_a_restart_the_last_results_are_shown_as_stale(start_grid):
    grid = await start_grid()
    await asyncio.sleep(1)
    before = {kind: grid.latest(kind) for kind in ("risk", "advice")}
    await grid.stop()
    grid = await start_grid()
    for kind, data in before.items():
        marks = {"stale": True, "reasons": ["the daemon has restarted"], "revision": data["revision"] + 1}
        if kind == "advice":
            assert data["plans"]
            lead = data["plans"][0]["summary"]
            assert data["summary"].startswith(lead)
            marks |= {"plans": [], "summary": data["summary"][len(lead) + 1 :]}
        assert grid.latest(kind) == data | marks | {"age_s": pytest.approx(1), "drift": None}


async def test_a_grid_with_a_shared_log_says_that_it_is_being_rebuilt(start_grid):
    grid = await start_grid(TransportTraits("log", shared_log=SharedLog("log", "the log")))
    await asyncio.sleep(1)
    status = grid.latest("status")
    assert (status["status"], status["cause"]) == ("starting", "the state is being rebuilt from the log")
    assert "risk" not in grid.service.bus.latest


@pytest.mark.parametrize(("is_fed", "period_s"), [(False, 5), (True, 1)])
async def test_the_status_is_a_heartbeat_that_is_faster_under_a_feed(start_grid, is_fed, period_s):
    grid = await start_grid()
    await asyncio.sleep(1)
    beats = set()
    for _ in range(120):
        if is_fed:
            await grid.post(demand(108))
        await asyncio.sleep(0.25)
        beats.add(grid.service.bus.latest["status"].number)
    # Each beat may wait for the next review, which is a quarter of a second later.
    assert 30 / (period_s + 0.25) <= len(beats) <= 30 / period_s + 1
