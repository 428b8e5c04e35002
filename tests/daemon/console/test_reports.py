"""The report of an incident, in a real browser, against what the daemon published."""

import re
import time
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from browsing import downloaded, expect_diagram, serious_findings, shoot
from servers import event, outage, until

pytestmark = pytest.mark.slow

LEVELS = {"normal": "● NORMAL", "warning": "▲ WARNING", "alarm": "◆ ALARM"}
SETTINGS = {"ALARM__WARNING_MW": 1e4, "TIME__HORIZON_MIN": 30, "REDISPATCH__DELAY_MIN": 15}
ROWS = "(rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))"


def worst(risk):
    return f"{risk['overloads'][0]['loading']:.0%}" if risk["overloads"] else "none"


def test_a_saved_report_is_what_was_published_across_a_restart_a_new_setting_and_an_expired_rating(
    page, start_daemon
):
    published = []
    daemon = start_daemon(**SETTINGS).follow(published)
    daemon.result("risk", 0)
    daemon.post(
        event("conditions", {"rating_mw": {"66": 160}, "valid_for_min": 1}, time=stamp(time.time() - 57))
    )
    derated = daemon.result("risk", 1, final=False)
    until(lambda: daemon.latest("risk", stale=False)["level"] == "normal")

    tripped_s = time.time() - 2
    daemon.post(outage("branch:22", "branch:23", "branch:24", time=stamp(tripped_s)))
    tripped = daemon.result("risk", 2)
    plan = daemon.result("advice", 2)["plans"][0]
    seen = {"level": tripped["level"], "outages": tripped["outages"]}
    seen["overloads"] = [each["element"] for each in tripped["overloads"]]
    assert daemon.post(seen, "/console/rts96/acknowledgement")[0] == 200
    daemon.post(event("state", {"demand_mw": {"114": 300}}))
    peak = daemon.result("risk", 3)
    daemon.post(event("state", {"demand_mw": {"114": 194}}))
    daemon.result("risk", 4)
    assert worst(peak) not in (worst(tripped), worst(derated))

    daemon.stop()
    daemon = start_daemon(**SETTINGS | {"REDISPATCH__DELAY_MIN": 0}).follow(published)
    daemon.result("risk", 4)
    daemon.post(event("restoration", {"elements": tripped["outages"]}))
    assert daemon.result("risk", 5)["level"] == "normal"

    page.set_viewport_size({"width": 1366, "height": 768})
    page.goto(f"{daemon.url}/console/incidents.html")
    expect(page.locator("#incident option")).to_have_count(2)
    expect(page.locator("#state")).to_contain_text(worst(peak))
    assert serious_findings(page) == []
    shoot(page, "report")
    saved = downloaded(page, "Save the report")
    assert "<script" not in saved and "AGAIN" not in saved
    assert not re.findall(r"\b\d{3}-\d{3}(?! \(branch:)|Branch:", page.inner_text("#report"))
    copy = page.context.browser.new_page()
    copy.set_content(saved)
    rows = copy.eval_on_selector_all(".steps tbody tr", ROWS)

    # Every row of a risk is a publication, in their order, and every change of level has a row.
    risks = [each for each in published if "risk" in each and not each["stale"] and each["state_version"] > 1]
    remaining = iter(risks)
    states = [row for row in rows if row[6]]
    for _, _, level, _, overload, _, risk_mw in states:
        shown_mw = pytest.approx(float(risk_mw.split()[0].replace(",", "")), rel=5e-3)
        assert any(
            (LEVELS[each["level"]], worst(each), each["risk"]["loss_mw"]["estimate"])
            == (level, overload, shown_mw)
            for each in remaining
        )
    assert changes(row[2] for row in states) == changes(LEVELS[each["level"]] for each in risks)
    assert changes(row[4] for row in states) == changes(map(worst, risks))
    field_time = page.evaluate("(s) => new Date(1000 * s).toLocaleTimeString('en-GB')", tripped_s)
    assert states[0][1] == field_time

    texts = [row[3] for row in rows]
    offered = {each["plans"][0]["summary"] for each in published if each.get("plans")}
    plans = [text for text in texts if text.startswith("First plan")]
    assert all(any(summary in text for summary in offered) for text in plans)
    expected = (
        plan["summary"],
        "Acknowledged the warning",
        "daemon stopped",
        "settings have changed",
        "Back: ",
    )
    places = [next(n for n, text in enumerate(texts) if each in text) for each in expected]
    assert places == sorted(places)

    # The rating had expired by then, so working the state out again must not apply it.
    page.get_by_role("button", name="Work this state out again").click()
    expect_diagram(page, f"3 out, 0 dark, highest loading {worst(peak)}")
    expect(page.locator("#findings .overloads td b")).to_have_count(len(peak["overloads"]))
    assert serious_findings(page) == []
    page.locator("#again").scroll_into_view_if_needed()
    shoot(page, "report-again")
    saved = downloaded(page, "Save the report")
    assert "WORKED OUT AGAIN" in saved and 'src="data:image/png' in saved

    # An alarm with no switching is an incident too, and its end had no report from the field.
    page.select_option("#incident", index=1)
    expect(page.locator("#state")).to_contain_text(worst(derated))
    *_, last = page.eval_on_selector_all(".steps tbody tr", ROWS)
    assert last[1:3] == ["", "● NORMAL"]
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="Letter"))) == 1
    assert daemon.request("/console/rts96/incidents/1") == (400, {"error": "the record does not hold part 1"})


def stamp(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def changes(values):
    values = list(values)
    return [value for n, value in enumerate(values) if not n or value != values[n - 1]]
