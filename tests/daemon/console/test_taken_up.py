"""Carrying a plan out from the console, one step at a time, under a noisy feed."""

import threading
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
from playwright.sync_api import expect

from browsing import serious_findings, shoot
from servers import event, outage, until
from states import GRID
from support import INCIDENT

pytestmark = pytest.mark.slow

SETTINGS = {"PROFILE": "control-room", "REDISPATCH__DELAY_MIN": 5, "TIME__HORIZON_MIN": 15}
SETTINGS |= {"SEARCH__TOLERANCE": 0.3, "ADVICE__BUDGET_S": 0.5, "SECURITY__ENABLED": False, "AC__CHECK": True}


@contextmanager
def noisy_feed(daemon):
    """Yield the true powers by element, which are measured once a second with 0.3% of noise."""
    true_mw = {f"gen:{name}": mw for name, mw in zip(GRID.units.ids, GRID.units.output_mw, strict=True)}
    true_mw |= {f"load:{name}": mw for name, mw in zip(GRID.loads.ids, GRID.loads.demand_mw, strict=True)}
    random = np.random.default_rng(0)
    over, is_due = threading.Event(), threading.Event()

    def feed():
        while not over.is_set():
            is_due.clear()
            measured = {
                field: {name: mw * random.normal(1, 0.003) for name, mw in true_mw.items() if name[0] == kind}
                for field, kind in (("generation_mw", "g"), ("demand_mw", "l"))
            }
            daemon.post(event("state", measured))
            is_due.wait(1)

    def set_power(element, mw):
        true_mw[element] = mw
        is_due.set()

    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        yield set_power
    finally:
        over.set()
        feeder.join()


def level_has_risen(published):
    return ("warning", "alarm") in pairwise(each["level"] for each in list(published) if each.get("level"))


def overload_advised_on(daemon, rating_mw):
    """Lower branch 25's rating, and return its overload once the advice for that is final."""
    daemon.post(event("conditions", {"rating_mw": {"25": rating_mw}}))

    def overloads():
        advice = daemon.request("advice")[1]
        is_current = advice["final"] and not advice["stale"]
        return [each for each in advice["overloads"] if is_current and each["element"] == "branch:25"]

    return until(overloads)[0]


def test_the_steps_that_are_left_stay_first_to_the_end(page, start_daemon):
    daemon = start_daemon(**SETTINGS)
    page.set_viewport_size({"width": 1366, "height": 768})
    page.goto(daemon.url)
    to_do = page.locator("#first-advice")
    with noisy_feed(daemon) as set_power:
        daemon.post(outage(*INCIDENT))
        expect(to_do).to_contain_text("AC agrees")
        expect(to_do).not_to_contain_text("A better plan may follow")
        page.get_by_role("button", name="Acknowledge").click()
        shoot(page, "plan-on-offer")
        to_do.get_by_role("button", name="Take up plan 1").click()
        expect(to_do).to_contain_text("The rest of the plan holds")
        actions = daemon.latest("advice")["taken_up"]["plan"]["actions"]
        assert len(actions) > 1
        published = []
        daemon.follow(published)

        for number, action in enumerate(actions, 1):
            expect(to_do).to_contain_text(f"Step {number} of {len(actions)}: ")
            expect(to_do).to_contain_text(f"({action['element']})")
            expect(to_do).to_contain_text("The rest of the plan holds")
            expect(page.locator("#taken-up .done")).to_have_count(number - 1)
            # A unit that moves ahead of the others can truly raise the level, and only that asks again.
            until(lambda: page.locator("#acknowledge").is_hidden() or level_has_risen(published))
            assert ("units together" in to_do.inner_text()) == (action["kind"] == "redispatch")
            if number == 2:
                page.reload()
                expect(page.locator("#wrong-detail")).to_contain_text("3 elements out")
                expect(page.locator("#taken-up .done")).to_be_in_viewport()
                assert page.evaluate("document.documentElement.scrollHeight") == 768
                assert serious_findings(page) == []
                shoot(page, "plan-under-way")
            if action["kind"] == "open":
                daemon.post(outage(action["element"]))
            elif action["kind"] == "voltage":
                daemon.post(event("state", {"voltage_pu": {action["element"]: action["to_pu"]}}))
            else:
                set_power(action["element"], action.get("to_mw", 0))
        expect(page.locator("#taken-up")).to_contain_text("The plan has been carried out")
        expect(page.locator("#overloads")).to_contain_text("No branch is above its limit")
        shoot(page, "plan-carried-out")

    advices = [each for each in published if each.get("taken_up")]
    assert {each["taken_up"]["status"] for each in advices} == {"checking", "holds", "complete"}
    for advice in advices:
        steps = advice["taken_up"]["steps"]
        left = [action for action, step in zip(actions, steps, strict=True) if not step["done_at"]]
        assert advice["stale"] or not left or advice["plans"][0]["actions"] == left

    assert daemon.post({"actions": actions}, "plan")[0] == 409
    assert daemon.post({"actions": [{"kind": "weld"}]}, "plan")[0] == 400

    # Another plan is taken up, and a further trip spoils it.
    # The flow depends on which plan was carried out, so the ratings follow it.
    flow_mw = abs(overload_advised_on(daemon, 330)["flow_mw"])
    overload_advised_on(daemon, 0.9 * flow_mw)
    to_do.get_by_role("button", name="Take up plan 1").click()
    expect(to_do).to_contain_text("The rest of the plan holds")
    daemon.post(event("conditions", {"rating_mw": {"25": 0.7 * flow_mw}}))
    expect(to_do).to_contain_text(
        "STOP. The rest of the plan no longer holds: it would leave 114-116 (branch:25)"
    )
    expect(to_do.get_by_role("button", name="Take up plan 1")).to_be_visible()
    shoot(page, "plan-fails")
    page.get_by_role("button", name="Put the plan down").click()
    expect(page.locator("#taken-up")).to_have_count(0)

    page.goto(f"{daemon.url}/console/incidents.html")
    expect(page.locator(".steps")).to_contain_text("The plan has been put down")
