"""The N-1 list on the bus, and its part in the level, in virtual time."""

import asyncio
import math
from dataclasses import replace
from functools import cache

import pytest

import gridrisk
from gridrisk_engine.level import not_curable
from gridrisk_engine.results.advice import with_plans
from gridrisk_engine.results.plans import PlanSecurity
from servers import event, outage
from support import make_grid, with_ac

pytestmark = pytest.mark.looptime


@cache
def listed(flow_mw, curable="as at first"):
    """The list of a double circuit of 100 MW lines. Past 120 MW, the loss of either allows no time."""
    grid = with_ac(make_grid([0, flow_mw], [(0, flow_mw / 2, 0, 900)] * 2, [(0, 1, 1e-4, 100)] * 2))
    found = gridrisk.security(grid, settings={"security": {"budget_s": 0}})
    if curable == "as at first":
        return found
    contingencies = tuple(replace(each, curable=curable) for each in found.contingencies)
    return replace(found, contingencies=contingencies, not_curable=not_curable(contingencies))


@pytest.fixture
async def grid(start_grid, results):
    grid = await start_grid(security={"enabled": True}, alarm={"warning_mw": 1e4}, feed={"silence_s": 1e6})
    grid.worker.lists = [listed(50)]
    grid.worker.refinements = 10
    demands_mw = iter(range(200, 10_000, 20))

    async def levels(*lists, document=None, wait_s=2):
        """Change the state, and return the initials of the risk's levels as they follow each other."""
        grid.worker.lists = list(lists)
        with grid.service.bus.listen() as queue:
            await grid.post(document or event("state", {"demand_mw": {"114": next(demands_mw)}}))
            await asyncio.sleep(wait_s)
            published = [queue.get_nowait().data for _ in range(queue.qsize())]
        initials = [each.level[0] for each in published if each.kind == "risk"]
        return "".join(now for now, before in zip(initials, ["", *initials], strict=False) if now != before)

    grid.levels = levels
    return grid


def shown(grid):
    levels = {grid.latest(kind)["level"] for kind in ("risk", "advice", "security", "status")}
    return *levels, grid.metric("risk_level")


async def test_a_contingency_that_is_not_curable_raises_the_level_everywhere(grid):
    await asyncio.sleep(0.3)
    assert (grid.latest("risk")["not_curable"], grid.latest("status")["level"]) == (None, None)
    assert math.isnan(grid.metric("risk_level"))
    await asyncio.sleep(2)
    assert shown(grid) == ("normal", 0)
    assert await grid.levels(listed(150)) == "nw"
    assert shown(grid) == ("warning", 1)
    assert "would load 1-2 (branch:2) to 150%" in " ".join(grid.latest("advice")["level_reasons"])
    assert {each["name"] for each in grid.latest("risk")["not_curable"]} == {"branch:1", "branch:2"}
    assert grid.metric("contingencies", verdict="not_curable") == 2


async def test_noise_about_the_short_term_limit_does_not_flap_the_level(grid):
    await grid.levels(listed(121))
    for flow_mw in 119.5, 120.5, 119, 120.2, 119:
        assert await grid.levels(listed(flow_mw, flow_mw < 120)) == "w"
    assert "only just" in grid.latest("risk")["level_reasons"][0]
    await asyncio.sleep(301)
    assert shown(grid) == ("normal", 0)
    assert await grid.levels(listed(121)) == "nw"
    assert await grid.levels(listed(117, True)) == "wn"


async def test_the_level_does_not_fall_while_a_list_or_a_verdict_is_awaited(grid):
    await grid.levels(listed(110, False))
    assert await grid.levels(listed(105), listed(105, False), document=outage("branch:1")) == "w"
    assert await grid.levels(*[listed(105)] * 100, listed(105, True), document=outage("branch:2")) == "w"
    assert "is being worked out again" in grid.latest("risk")["level_reasons"][0]
    await asyncio.sleep(5)
    assert shown(grid) == ("normal", 0)


async def test_the_end_of_an_overload_is_not_normal_before_the_new_list_says_so(grid, results):
    overloads = listed(110).contingencies[0].overloads
    grid.worker.results = replace(results, risk=replace(results.risk, overloads=overloads))
    await grid.levels(listed(50), document=outage("branch:1"))
    grid.worker.results = results
    assert await grid.levels(listed(150), document=outage("branch:2")) == "w"


async def test_a_stale_list_has_no_plans_and_a_preventive_plan_goes_once_it_is_not_needed(grid, results):
    plan = replace(
        results.advice.plans[0], purpose="preventive", security=PlanSecurity(before=2, after=0, new=())
    )
    grid.worker.results = replace(results, advice=with_plans(results.advice, (plan,)))
    one, other = listed(150).contingencies
    mild = replace(listed(110).contingencies[0], name="branch:3", curable=True, plan=plan)
    await grid.levels(replace(listed(150), contingencies=(replace(one, plan=plan), other, mild)))
    assert [each["purpose"] for each in grid.latest("advice")["plans"]] == ["preventive"]
    assert grid.latest("security")["contingencies"][0]["plan"]

    assert await grid.levels(listed(50), document=outage("branch:1"), wait_s=0) == "w"
    stale = grid.latest("security")
    assert (stale["stale"], [each["plan"] for each in stale["contingencies"]]) == (True, [None, None])
    assert grid.metric("result_stale", kind="security") == 1
    await asyncio.sleep(2)
    advice = grid.latest("advice")
    assert (advice["stale"], advice["plans"], advice["level"]) == (False, [], "normal")
