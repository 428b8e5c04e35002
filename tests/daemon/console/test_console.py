"""The console, in a real browser."""

import re
import signal
from contextlib import closing

import pytest
from playwright.sync_api import expect

from browsing import downloaded_rows, expect_diagram, is_struck, serious_findings
from security_cases import LiveTexas
from servers import ADVISING, event, free_port, outage
from support import DATA, INCIDENT, RTS96

pytestmark = pytest.mark.slow

NASTY = "=<img src=x onerror=document.title='run'>"
DOUBLE_CIRCUIT = ["branch:66", "branch:67"]


def test_from_calm_to_alarm_to_a_plan_tried_to_restoration_and_its_report(page, start_daemon):
    errors = []
    page.context.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.context.on("weberror", lambda error: errors.append(error.error))
    daemon = start_daemon(
        PROFILE="control-room",
        SECURITY__ENABLED=False,
        PROTECTION__RESERVE_FRACTION=0.05,
        REDISPATCH__DELAY_MIN=5,
        TIME__HORIZON_MIN=60,
        AC__CHECK=True,
        **ADVISING,
    )
    page.set_viewport_size({"width": 1366, "height": 768})
    page.goto(daemon.url)
    expect(page.locator("#level")).to_have_text("● NORMAL")
    expect(page.locator("#model")).to_have_text("control-room profile, flows from AC, illustrative rates")
    expect_diagram(page, "0 out")
    assert serious_findings(page) == []

    daemon.post(outage(*DOUBLE_CIRCUIT))
    plan = daemon.result("advice", 1)["plans"][0]
    overloads = daemon.result("risk", 1)["overloads"]
    loadings = [f"{overload['loading']:.0%}" for overload in overloads]
    expect(page.locator("#level")).to_have_text("◆ ALARM")
    expect(page.locator("#trend")).to_have_text("↑ rising")
    expect(page.locator("#overloads td b")).to_have_text(loadings)
    expect(page.locator("#first-advice")).to_contain_text(plan["summary"])
    expect_diagram(page, f"2 out, 0 dark, highest loading {loadings[0]}")
    for part in "#wrong", "#risk", "#soon", "#first-advice", "#overloads", "#canvas":
        expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
    assert page.evaluate("document.documentElement.scrollHeight") == 768

    page.get_by_role("button", name="Acknowledge").press("Enter")
    expect(page.locator("#acknowledged")).to_contain_text("Acknowledged")
    page.add_init_script(
        "new MutationObserver(() => window.hasBlinked ||= document.body?.matches('.unacknowledged'))"
        ".observe(document, {attributes: true, subtree: true})"
    )
    page.reload()
    expect(page.locator("#acknowledged")).to_contain_text("Acknowledged")
    assert page.evaluate("window.hasBlinked") is False

    page.locator("#first-advice").get_by_role("button", name="Try plan").press("Enter")
    expect(page.locator("#caption")).to_contain_text("PLAN 1, not live")
    expect_diagram(page, f"highest loading {plan['highest_loading']:.0%}, {len(plan['actions'])} marked")
    assert serious_findings(page) == []
    rows = downloaded_rows(page, "Export as CSV")
    assert [row["element"] for row in rows] == [action["element"] for action in plan["actions"]]

    daemon.post(event("restoration", {"elements": DOUBLE_CIRCUIT}))
    expect(page.locator("#level")).to_have_text("● NORMAL")
    expect(page.locator("#trend")).to_have_text("↓ falling")
    expect(page.locator("#scene")).to_be_hidden()
    expect(page.locator("#acknowledged")).to_be_empty()
    expect_diagram(page, "0 out")
    marks = [f"{kind} {' '.join(DOUBLE_CIRCUIT)}" for kind in ("outage", "restoration")]
    expect(page.locator("#history title")).to_have_text(marks)

    with page.expect_popup() as popup:
        page.get_by_role("link", name="Past incidents").click()
    report = popup.value
    expect(report.locator("#save")).to_be_enabled()
    expect(report.locator("#state .overloads td b")).to_have_text(loadings)
    expect(report.locator("#state")).to_contain_text(plan["summary"])
    expect(report.locator(".steps")).to_contain_text("Acknowledged the alarm")
    assert errors == []


def test_what_if_cascades_and_redispatch_with_names_that_look_like_markup(page, start_daemon, tmp_path):
    names = "".join(f'{bus},"{NASTY}"\n' for bus in (113, 114, 116))
    (tmp_path / "names.csv").write_text(f"bus,name\n{names}")
    daemon = start_daemon(NETWORK__TABLES=tmp_path / "names.csv", PLANS__MAX_SWITCHING_ACTIONS=0, **ADVISING)
    daemon.post(outage(*INCIDENT[:2]))
    page.goto(daemon.url)
    page.get_by_role("button", name="Light or dark").click()
    expect_diagram(page, "2 out, 0 dark")
    live_mw = daemon.result("risk", 1)["risk"]["loss_mw"]["estimate"]

    page.locator("#search").press_sequentially("branch:24")
    page.keyboard.press("Enter")
    expect(page.locator("#selected")).to_contain_text(f"{NASTY}-215 (branch:24)")
    page.keyboard.press("Enter")
    expect(page.locator("#answer")).to_contain_text(re.compile(r"risk of 3[34](\.\d)? MW"))
    expect(page.locator("#caption")).to_contain_text("WHAT-IF, not live")
    expect_diagram(page, "3 out, 0 dark")
    assert float(page.inner_text("#risk").removesuffix(" MW")) == pytest.approx(live_mw, rel=0.01)
    assert serious_findings(page) == []
    page.keyboard.press("Escape")
    expect(page.locator("#what-if")).to_be_hidden()

    daemon.post(outage(INCIDENT[2]))
    advice = daemon.result("advice", 2)
    paths = daemon.result("risk", 2)["paths"]
    page.locator("#plans-tab").press("ArrowRight")
    starts = page.locator("#cascades h3").all_inner_texts()
    assert len(set(starts)) == len(starts) < len(paths)
    expect(page.locator("#cascades")).to_contain_text(NASTY)
    loss = f"{paths[0]['loss_mw']:,.0f} MW lost"
    page.get_by_text(f"▶ {loss}").first.click()
    expect(page.locator("#caption")).to_contain_text(loss)
    page.get_by_text("Return to live").click()

    def exported():
        rows = downloaded_rows(page, "Export the moves")
        return [(row["element"], float(row["to_mw"])) for row in rows], rows[0]["status"]

    def moves(option):
        return [(action["element"], action["to_mw"]) for action in option["actions"]]

    page.locator("#cascades-tab").press("ArrowRight")
    assert exported() == (moves(advice["suggested"]), "confirmed")
    page.locator("#front .point[aria-pressed=false]").first.press("Enter")
    actions, status = exported()
    assert actions in map(moves, advice["front"])
    assert actions != moves(advice["suggested"])
    assert status == "not confirmed"
    assert page.locator("img").count() == 0
    assert page.title() == "▲ WARNING · rts96"

    parts = [page.locator(each) for each in (".overloads td b", ".plan li", ".cascade", "#moves td")]
    parts += page.locator("#cautions summary").all()
    assert not any(map(is_struck, parts))
    daemon.stop(signal.SIGKILL)
    expect(page.locator("#first-advice")).to_contain_text("Not known")
    assert all(map(is_struck, parts))


def test_a_token_a_second_grid_a_restart_and_a_silent_feed(page, start_daemon, tmp_path):
    (tmp_path / "two.toml").write_text(f"[grids.'a/b']\nfile = '{DATA}/conformance/no-delay/grid.m'")
    arguments = (RTS96, "--config", tmp_path / "two.toml")
    token = "0123456789abcdef"
    settings = {"port": free_port(), "HTTP__READ_TOKEN": token, "FEED__SILENCE_S": 2}
    settings |= {"REDISPATCH__DELAY_MIN": 30}
    daemon = start_daemon(*arguments, **settings)
    page.goto(daemon.url)
    for attempt in "wrong", token:
        page.get_by_label("Token", exact=True).click()
        page.get_by_label("Token", exact=True).press_sequentially(attempt)
        page.keyboard.press("Enter")
    expect(page).to_have_title(re.compile("(NORMAL|WARNING|ALARM) · a/b"))
    page.select_option("#grids", "rts96")
    expect(page).to_have_title("● NORMAL · rts96")
    for route in "incidents", "incidents/1", "incidents/1/1/again", "acknowledgement":
        assert daemon.request(f"/console/rts96/{route}")[0] == 401

    daemon.stop(signal.SIGKILL)
    expect(page.locator("#banner")).to_contain_text("NO CONNECTION")
    expect(page.locator("#level")).to_have_text("✕ NO DATA")
    daemon = start_daemon(*arguments, **settings)
    daemon.post(outage(*INCIDENT))
    expect(page.locator("#level")).to_have_text("◆ ALARM")
    # The warning about fast cascades ends in advice on a setting, which is not for the operator.
    expect(page.locator("#cautions")).to_contain_text("understates fast cascades")
    expect(page.locator("#cautions")).not_to_contain_text("interval_min")
    page.locator("#cascades-tab").click()
    page.get_by_text("▶ 1,135 MW lost").first.click()
    expect_diagram(page, "12 out, 2 dark")
    daemon.post(event("state", {"demand_mw": {"101": 108}}))
    expect(page.locator("#banner")).to_contain_text(re.compile("STALE.*the feed is silent"))
    expect(page.locator("#level")).to_have_text("✕ UNKNOWN")
    for part in "#first-advice", "#plans", "#suggestion":
        expect(page.locator(part)).to_contain_text("Not known: the state of the grid is not current")
    expect(page.locator("body")).not_to_contain_text(re.compile("being worked out", re.IGNORECASE))
    assert serious_findings(page) == []


def test_voltages_a_collapse_assumed_trips_and_an_alarm_that_gets_worse(page, tmp_path):
    with closing(LiveTexas(tmp_path, "event")) as texas:
        page.set_viewport_size({"width": 1366, "height": 768})
        texas.daemon.latest("risk")
        page.goto(texas.daemon.url)
        expect(page.locator("#level")).to_have_text("✕ UNKNOWN")
        expect(page.locator("#first-advice")).not_to_contain_text("Nothing is needed")

        texas.risk_after([142, 164])
        expect(page.locator("#level")).to_have_text("◆ ALARM")
        expect(page.locator("#wrong")).to_have_text("0.80 p.u.")
        expect(page.locator("#first-advice")).to_contain_text("Set the voltage of")
        expect(page.locator(".voltages td b").first).to_have_text("0.795 p.u.")
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator("#acknowledged")).to_contain_text("Acknowledged")

        texas.risk_after([141, 142])
        expect(page.locator("#wrong")).to_have_text("Voltage collapse")
        expect(page.locator("#risk")).to_have_text("Not known")
        expect(page.locator("#overloads")).to_contain_text("there is no AC solution")
        expect(page.get_by_role("button", name="Acknowledge")).to_be_visible()

        texas.risk_after([2300, 2356])
        expect(page.locator("#wrong")).to_have_text("260% loading")
        expect(page.locator("#cautions")).to_contain_text("Assumed relay trips (2)")
        expect(page.locator("#risk-parts")).to_contain_text("MW shed")
        assert page.evaluate("document.documentElement.scrollHeight") == 768
        assert serious_findings(page) == []
