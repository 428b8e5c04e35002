"""Which state the worker gets, and when, in virtual time."""

import asyncio

import numpy as np
import pytest

from gridrisk_shared.child_process import RequestFailed, WorkerLost
from servers import event, outage

pytestmark = pytest.mark.looptime


def demand(load_mw):
    return event("state", {"demand_mw": {"101": load_mw}})


def demands_assessed(grid):
    return [scenario.given.loads.demand_mw[0] for _, scenario in grid.worker.states]


async def test_noise_within_the_dead_band_costs_no_work_until_the_refresh(start_grid):
    grid = await start_grid(feed={"refresh_s": 30})
    await asyncio.sleep(1)
    for load_mw in 108.2, 107.9, 108.3:
        await grid.post(demand(load_mw))
    await asyncio.sleep(28)
    risk = grid.latest("risk")
    assert (risk["state_version"], risk["trace"]["state_version"], risk["stale"]) == (3, 0, False)
    assert demands_assessed(grid) == [108]

    await asyncio.sleep(3)
    assert demands_assessed(grid) == [108, 108.3]
    await asyncio.sleep(40)
    assert demands_assessed(grid) == [108, 108.3]


async def test_an_idle_worker_gets_a_new_state_at_once(start_grid):
    grid = await start_grid()
    await asyncio.sleep(1.5)
    await grid.post(demand(112))
    await asyncio.sleep(1)
    assert demands_assessed(grid) == [108, 112]
    assert grid.metric("first_risk_seconds_sum") == pytest.approx(grid.worker.first_risk_s)


async def test_under_a_fast_feed_first_risks_take_a_quarter_of_the_time_and_the_newest_state_wins(start_grid):
    grid = await start_grid()
    grid.worker.refinements = 1000
    for step in range(200):
        await grid.post(demand(110 + step))
        await asyncio.sleep(0.02)
    assert 0.2 <= len(grid.worker.states) * grid.worker.first_risk_s / 4 <= 0.26
    assert grid.worker.interrupts == 0
    await asyncio.sleep(1)
    assert demands_assessed(grid)[-1] == 309


async def test_an_outage_interrupts_the_worker_and_waits_for_one_slice_at_most(start_grid):
    grid = await start_grid()
    grid.worker.refinements = 1000
    await asyncio.sleep(0.12)
    await grid.post(outage("branch:22"))
    assert grid.worker.interrupts == 1
    await asyncio.sleep(grid.worker.slice_s)
    assert [len(scenario.outages) for _, scenario in grid.worker.states] == [0, 1]


async def test_a_worker_that_dies_while_idle_is_found_and_replaced(start_grid):
    grid = await start_grid()
    await asyncio.sleep(1)
    grid.worker.failure = WorkerLost("worker process 0 ended")
    await asyncio.sleep(0.4)
    assert grid.latest("risk")["reasons"] == ["worker process 0 ended"]
    await asyncio.sleep(1)
    assert (grid.worker.starts, grid.metric("worker_restarts_total")) == (2, 1)
    assert grid.latest("status")["status"] == "ready"


async def test_a_state_on_which_the_engine_fails_is_not_tried_again(start_grid):
    grid = await start_grid()
    await asyncio.sleep(1)
    grid.worker.failure = RequestFailed("Traceback\nZeroDivisionError")
    await grid.post(outage("branch:22"))
    await asyncio.sleep(10)
    risk = grid.latest("risk")
    assert (risk["stale"], risk["reasons"]) == (True, ["the topology has changed", "ZeroDivisionError"])
    assert (grid.worker.starts, len(grid.worker.states)) == (1, 1)


async def test_a_daemon_that_stands_by_does_no_work(start_grid):
    grid = await start_grid()
    grid.service.health.set_role("standby")
    await asyncio.sleep(10)
    assert grid.worker.states == []
    grid.service.health.set_role("serving")
    await asyncio.sleep(1)
    assert grid.latest("risk")["final"]


async def test_measurements_that_outdate_the_first_risk_of_an_outage_do_not_wait(start_grid):
    grid = await start_grid()
    await asyncio.sleep(1.5)
    grid.worker.refinements = 100
    await grid.post(outage("branch:22"))
    await asyncio.sleep(grid.worker.first_risk_s / 2)
    for step in range(5):
        await grid.post(demand(150 + 20 * step))
        await asyncio.sleep(grid.worker.first_risk_s)
    await asyncio.sleep(1)
    waits = np.diff([time_s for time_s, _ in grid.worker.states[1:]]) / grid.worker.first_risk_s
    assert waits[:4] == pytest.approx(1)
    assert waits[4] >= 4
