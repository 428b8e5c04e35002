"""A plan that has been taken up, in virtual time. Its rest is solved by the real handler, in this process."""

import asyncio
import shutil
import time
from dataclasses import replace

import pytest

from gridrisk_adapters.events.outbound import timestamp
from gridrisk_adapters.storage.loading_history import LoadingHistoryFile
from gridrisk_daemon.console import incidents
from gridrisk_daemon.console.acknowledgement import Acknowledgement, SeenAlarm
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.taken_up.follower import FORGOTTEN_AFTER_S, NotOnOffer
from gridrisk_daemon.worker.model_cache import ModelCache
from gridrisk_daemon.worker.queries import QueryHandler
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.results.advice import with_plans
from gridrisk_engine.results.common import Overload
from gridrisk_engine.results.plans import BranchAction, PowerAction
from servers import event, outage
from support import DATA, INCIDENT, papers

pytestmark = pytest.mark.looptime

SETTINGS = {"alarm": {"warning_mw": 1e4}, "feed": {"silence_s": 1e9}}
OVERLOAD = Overload(
    element="branch:11", label="", flow_mw=1, loading=1.1, allowed_min=15, short_term_loading=1.2
)


def move(unit, from_mw, to_mw):
    return PowerAction(kind="redispatch", element=f"gen:{unit}", label="", from_mw=from_mw, to_mw=to_mw)


# In DC flows, these take the two overloads of the incident to under 96%.
ACTIONS = (
    BranchAction(kind="open", element="branch:17", label="110-111"),
    move(13, 69, 197),
    move(22, 155, 90),
    move(9, 100, 37),
)


@pytest.fixture
async def start(start_grid, monkeypatch):
    """Start RTS-96 with a worker that always finds an overload, and offers `plans`."""
    handler = QueryHandler.__new__(QueryHandler)
    handler._models = ModelCache(papers())

    async def ask_here(_queue, request, *_):
        await asyncio.sleep(0.05)
        return request(handler)

    monkeypatch.setattr(QueryQueue, "ask_however_busy", ask_here)

    async def start(*plans):
        grid = await start_grid(sends_flows=True, **SETTINGS)
        offer(grid, *plans)
        return grid

    return start


def offer(grid, *plans, overloads=(OVERLOAD,)):
    results = grid.worker.results
    plans = tuple(replace(results.advice.plans[0], actions=each, overloads=()) for each in plans)
    risk = replace(results.risk, overloads=overloads)
    grid.worker.results = replace(results, risk=risk, advice=with_plans(results.advice, plans))


async def report(grid, document):
    await grid.post(document)
    await asyncio.sleep(1)
    return grid.latest("advice")


async def take_up(grid, actions=ACTIONS):
    await grid.service.plan.take_up(plan_request({"actions": list(map(vars, actions))}), "a desk")
    await asyncio.sleep(1)
    return grid.latest("advice")


def output(**by_unit):
    return event("state", {"generation_mw": {unit[1:]: mw for unit, mw in by_unit.items()}})


def first_plan(advice):
    return [action["element"] for action in advice["plans"][0]["actions"]]


def ticks(advice):
    return [step["done_at"] is not None for step in advice["taken_up"]["steps"]]


async def test_steps_are_ticked_off_across_a_restart_and_raise_no_alarm(start, tmp_path):
    other = (move(13, 69, 150),)
    grid = await start(other, ACTIONS)
    await report(grid, output(g13=69))
    await report(grid, outage(*INCIDENT))
    with pytest.raises(NotOnOffer):
        await take_up(grid, (*ACTIONS[:3], move(9, 100, 60)))
    advice = await take_up(grid)
    assert (advice["taken_up"]["status"], first_plan(advice)) == ("holds", [each.element for each in ACTIONS])
    acknowledgement = Acknowledgement(grid.service.bus)
    assert acknowledgement.give(SeenAlarm(level="warning", outages=INCIDENT, overloads=["branch:11"]))

    offer(grid, other, overloads=(replace(OVERLOAD, loading=1.19), replace(OVERLOAD, element="branch:25")))
    opened_at = timestamp(time.time() - 0.5)
    with grid.service.bus.listen() as queue:
        advice = await report(grid, outage("branch:17", time=opened_at))
        meanwhile = [queue.get_nowait().data for _ in range(queue.qsize())]
    assert all(each.plans[0].actions != other for each in meanwhile if getattr(each, "plans", ()))
    assert [step["done_at"] for step in advice["taken_up"]["steps"]] == [opened_at, None, None, None]
    assert (first_plan(advice), grid.latest("risk")["advised"]) == (
        ["gen:13", "gen:22", "gen:9"],
        ["branch:17"],
    )
    assert advice["summary"].startswith("Go on with the plan: 3 steps are left")
    assert acknowledgement.time_s
    assert ticks(await report(grid, output(g13=130, g22=154))) == [True, False, False, False]
    assert ticks(await report(grid, output(g13=196, g22=110))) == [True, True, False, False]

    await grid.stop()
    loadings = LoadingHistoryFile(tmp_path / "data").read("rts96")
    assert loadings.outages.sum() + loadings.outages_without_loading == len(INCIDENT)
    grid = await start(other)
    advice = await report(grid, output(g13=194))
    assert (advice["taken_up"]["status"], first_plan(advice)) == ("holds", ["gen:22", "gen:9"])
    offer(grid, overloads=())
    advice = await report(grid, output(g22=90.5))
    assert advice["taken_up"]["text"].endswith("The level is normal, so it may not be needed.")
    advice = await report(grid, output(g9=37))
    assert (advice["taken_up"]["status"], advice["plans"]) == ("complete", [])
    advice = await report(grid, outage("branch:1"))
    assert (advice["taken_up"], grid.latest("risk")["advised"]) == (None, ["branch:17"])
    await report(grid, event("restoration", {"elements": ["branch:17"]}))
    assert (await report(grid, outage("branch:17")))["advised"] == []

    (part,) = (await incidents.listed(grid.service, None, only_alarms=False))["parts"]
    entries = (await incidents.report(grid.service, part.number))["entries"]
    told = [each.get("step") or each.get("text") or each["kind"] for each in entries]
    assert [each for each in told if each not in ("risk", "advice")] == [
        *("taken up", 1, 2, "stopped", "started", 3, 4, "The plan has been carried out.")
    ]
    assert [each["element"] for entry in entries for each in entry.get("went_out", ())] == INCIDENT


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [
        (outage("gen:13"), "it cannot be carried out, because unit at bus 113 (gen:13) is out of service."),
        (event("conditions", {"rating_mw": {"25": 450}}), "it would leave 114-116 (branch:25) at 10"),
        (event("conditions", {"max_mw": {"13": 75}}), "it would leave "),
        (outage("branch:16", "branch:15", "branch:14"), "it "),
    ],
)
async def test_it_says_plainly_when_the_rest_no_longer_holds(start, trouble, cause):
    other = (move(12, 69, 197),)
    grid = await start(ACTIONS, other)
    await report(grid, outage(*INCIDENT))
    await take_up(grid)
    acknowledgement = Acknowledgement(grid.service.bus)
    assert acknowledgement.give(SeenAlarm(level="warning", outages=INCIDENT, overloads=["branch:11"]))
    offer(grid, other)
    advice = await report(grid, trouble)
    assert advice["taken_up"]["text"].startswith(f"The rest of the plan no longer holds: {cause}")
    assert (advice["taken_up"]["status"], first_plan(advice), acknowledgement.time_s) == (
        "fails",
        ["gen:12"],
        None,
    )
    assert (await take_up(grid, other))["taken_up"]["plan"]["actions"] == [vars(other[0])]
    await grid.service.plan.put_down(None)
    assert grid.latest("advice")["taken_up"] is None


async def test_a_plan_that_is_forgotten_ends_once_the_level_is_normal(start, monkeypatch):
    grid = await start(ACTIONS)
    await report(grid, outage(*INCIDENT))
    await take_up(grid)
    clock = time.time
    monkeypatch.setattr(time, "time", lambda: clock() + FORGOTTEN_AFTER_S)
    assert (await report(grid, output(g1=10)))["taken_up"]["status"] == "holds"
    offer(grid, overloads=())
    assert (await report(grid, event("restoration", {"elements": INCIDENT})))["taken_up"] is None


async def test_a_record_of_format_1_opens_whole_and_its_incident_and_plan_go_on(start, tmp_path):
    """It is from the first test here, at its restart."""
    (tmp_path / "data").mkdir()
    shutil.copy(DATA / "incidents-format-1.sqlite", tmp_path / "data" / "incidents.sqlite")
    grid = await start()
    await grid.post(outage(*INCIDENT, "branch:17"))
    advice = await report(grid, output(g13=196, g22=110))
    assert advice["taken_up"]["plan"]["actions"][1:] == list(map(vars, ACTIONS[1:]))
    assert (advice["taken_up"]["status"], ticks(advice)) == ("holds", [True, True, False, False])
    assert advice["advised"] == ["branch:17"]
    (part,) = (await incidents.listed(grid.service, None, only_alarms=False))["parts"]
    entries = (await incidents.report(grid.service, part.number))["entries"]
    kinds = [each["kind"] for each in entries if each["kind"] not in ("risk", "advice")]
    assert (kinds[:5], part.loading) == (["taken up", "step", "step", "stopped", "started"], 1.19)
