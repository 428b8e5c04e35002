"""The N-1 list in the console, in a real browser."""

import re

import pytest
from playwright.sync_api import expect

from browsing import expect_diagram, serious_findings, shoot
from servers import event, outage, until

pytestmark = pytest.mark.slow


def test_a_calm_grid_leads_with_its_next_outages_and_one_click_shows_each(page, start_daemon):
    daemon = start_daemon(
        PROFILE="control-room",
        REDISPATCH__DELAY_MIN=5,
        TIME__HORIZON_MIN=15,
        SEARCH__TOLERANCE=0.2,
        SECURITY__BUDGET_S=1,
    )
    page.set_viewport_size({"width": 1366, "height": 768})
    page.goto(daemon.url)
    expect(page.locator("#level")).to_have_text("▲ WARNING")
    expect(page.locator("#wrong")).to_have_text("Not N-1 secure")
    expect(page.locator(".outage").first).to_contain_text("NOT CURABLE")
    expect(page.locator(".outage").first).to_be_in_viewport(ratio=0.99)
    expect(page.locator(".outage")).to_have_count(25)
    assert page.evaluate("document.documentElement.scrollHeight") == 768
    expect_diagram(page, "0 out")
    assert serious_findings(page) == []
    shoot(page, "next-outages")

    # Parallel circuits share a label, so an overloaded branch has its ID too.
    assert not re.findall(r"\d{3}-\d{3}(?! \(branch:)", page.inner_text("#outages"))
    page.locator(".outage", has=page.locator(".row", has_text="(branch:10)")).press("Enter")
    expect(page.locator("#answer")).to_contain_text("Voltage collapse near bus 106")
    expect_diagram(page, "1 out")
    page.keyboard.press("Escape")
    expect(page.locator("#what-if")).to_be_hidden()

    def with_a_ready_plan():
        listed = daemon.request("security")[1].get("contingencies", ())
        return next((each for each in listed if each["curable"] and each["overloads"]), None)

    curable = until(with_a_ready_plan)
    # Measurements move on, and the plan is still drawn.
    moved = [each for each in curable["plan"]["actions"] if each["kind"] == "redispatch"]
    outputs = {each["element"]: each["from_mw"] - 0.7 for each in moved[:1]}
    daemon.post(event("state", {"generation_mw": outputs, "demand_mw": {"101": 107.3}}))
    page.get_by_role("button", name="Show more").click()
    page.locator(".outage", has=page.locator(".row", has_text=f"({curable['name']})")).click()
    expect(page.locator("#what-if .overloads")).to_contain_text(curable["overloads"][0]["element"])
    expect(page.locator("#what-if .badges")).to_contain_text(
        re.compile(r"30 min allowed; this plan takes \d")
    )
    page.get_by_role("button", name="Try it").click()
    expect(page.locator("#caption")).to_contain_text(re.compile(r"READY PLAN.*loading (\d\d|100)%"))
    assert serious_findings(page) == []
    shoot(page, "ready-plan")

    daemon.post(outage(*curable["elements"]))
    expect(page.locator("#what-if")).to_be_hidden()
    expect(page.locator("#plans .plan").first).to_be_visible()
    expect(page.locator("#first-advice")).to_contain_text(re.compile(r"\d+ min left; this plan takes \d"))
    shoot(page, "it-has-happened")
