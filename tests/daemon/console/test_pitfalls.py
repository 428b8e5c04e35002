"""What could mislead or hinder an operator at the console. The tests share one daemon and one browser."""

import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from browsing import expect_diagram, serious_findings, shoot
from servers import Daemon, browser_page, event, outage
from support import INCIDENT, RTS96

pytestmark = pytest.mark.slow

NAMES = "bus,name\n215,Odessa 2\n216,Mídland 1\n"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pitfalls")
    (folder / "names.csv").write_text(NAMES, "utf-8")
    (folder / "two.toml").write_text(f"[grids.other]\nfile = '{RTS96}'")
    settings = {"NETWORK__TABLES": folder / "names.csv", "REDISPATCH__DELAY_MIN": 30, "ADVICE__BUDGET_S": 1}
    daemon = Daemon(folder, RTS96, "--config", folder / "two.toml", **settings)
    try:
        yield daemon.listening()
    finally:
        daemon.stop()


@pytest.fixture(scope="module")
def tab():
    with browser_page() as tab:
        tab.set_viewport_size({"width": 1366, "height": 768})
        yield tab


@pytest.fixture
def page(daemon, tab):
    """The console of a calm RTS-96, newly loaded."""
    errors = []
    tab.goto("about:blank")
    tab.on("pageerror", lambda error: errors.append(error))
    tab.goto(f"{daemon.url}/#grid=rts96")
    expect(tab).to_have_title("● NORMAL · rts96")
    expect_diagram(tab, "Diagram: 0 out")
    yield tab
    assert not errors


@contextmanager
def out_of_service(daemon, *elements):
    daemon.post(outage(*elements))
    try:
        yield daemon.latest("risk", outages=sorted(elements), stale=False, final=True)
    finally:
        daemon.post(event("restoration", {"elements": elements}))


def ask_what_if(page, text):
    page.locator("#search").fill(text)
    page.keyboard.press("Enter")
    page.keyboard.press("Enter")
    expect(page.locator("#answer")).to_be_visible()


def test_another_grid_closes_the_search_and_an_unknown_one_is_not_replaced(page, daemon):
    page.locator("#search").fill("odessa")
    expect(page.locator("#matches button").first).to_be_visible()
    page.select_option("#grids", "other")
    expect(page).to_have_title(re.compile("· other"))
    expect(page.locator("#matches")).to_be_empty()

    page.goto(f"{daemon.url}/#grid=South")
    expect(page.locator("#banner")).to_contain_text('NO SUCH GRID: this daemon serves no grid named "South"')
    expect(page.locator("#risk")).to_have_text("–")
    expect_diagram(page, "no flows")
    shoot(page, "unknown-grid")
    page.select_option("#grids", "rts96")
    expect(page).to_have_title("● NORMAL · rts96")


def test_the_incidents_page_follows_its_address(page, daemon):
    page.goto(f"{daemon.url}/console/incidents.html#grid=South")
    expect(page.locator("#progress")).to_contain_text("The record cannot be read")
    page.goto(f"{daemon.url}/console/incidents.html#grid=other")
    expect(page.locator("#progress")).to_contain_text("The record of other holds no incident")


def test_a_line_is_found_by_its_ends_in_any_order_and_escape_closes_the_list(page):
    first = page.locator("#matches button").first
    for text in "odessa midland", "Midland to Odessa", "215-216", "216-215", "216 215", "branch:65":
        page.locator("#search").fill(text)
        expect(first).to_have_text("Odessa 2-Mídland 1 (branch:65)")
    page.keyboard.press("ArrowDown")
    expect(first).to_be_focused()
    page.keyboard.press("Escape")
    expect(page.locator("#matches")).to_be_empty()
    expect(page.locator("#search")).to_be_focused()


def test_the_focus_goes_to_a_what_if_and_comes_back(page):
    ask_what_if(page, "branch:65")
    expect(page.locator("#what-if-title")).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#what-if")).to_be_hidden()
    expect(page.locator("#search")).to_be_focused()


def test_a_real_alarm_closes_a_what_if_with_or_without_an_outage(page, daemon):
    ask_what_if(page, "branch:1")
    daemon.post(event("conditions", {"rating_mw": {"25": 60}}))
    try:
        expect(page.locator("#what-if")).to_be_hidden()
        expect(page.locator("#scene")).to_be_hidden()
        expect(page.locator("#plans")).to_be_visible()
    finally:
        daemon.post(event("conditions", {"rating_mw": {"25": 500}}))
    expect(page).to_have_title("● NORMAL · rts96")
    ask_what_if(page, "branch:1")
    with out_of_service(daemon, "branch:2"):
        expect(page.locator("#what-if")).to_be_hidden()


def test_a_what_if_has_its_own_shares_of_the_risk_and_names_what_relays_open(page, daemon):
    labels = """() => {
        const write = CanvasRenderingContext2D.prototype.fillText;
        CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
            if (text.endsWith("% of risk")) window.written.push(text);
            write.call(this, text, ...place);
        };
        window.written = [];
        document.getElementById("whole").click();
        CanvasRenderingContext2D.prototype.fillText = write;
        return window.written;
    }"""
    with out_of_service(daemon, *INCIDENT[:2]):
        expect_diagram(page, "2 out")
        page.select_option("#colouring", "risk")
        live = page.evaluate(labels)
        with page.expect_response(re.compile("what-if$")) as asked:
            ask_what_if(page, INCIDENT[2])
        answer = asked.value.json()
        expect_diagram(page, "3 out")
        parts_mw = [
            each["loss_mw"] for each in answer["breakdown"]["by_element"] if "branch:" in each["element"]
        ]
        largest = f"{min(max(parts_mw) / answer['risk']['loss_mw']['estimate'], 1):.0%}"
        assert page.evaluate(labels)[0] == f"{largest} of risk"
        assert page.evaluate(labels) != live
        shoot(page, "rts96-what-if")
        page.keyboard.press("Escape")

    with out_of_service(daemon, "branch:11"):
        daemon.post(event("conditions", {"rating_mw": {"66": 150}}))
        try:
            daemon.latest("risk", stale=False, final=True)
            expect_diagram(page, "1 out")
            ask_what_if(page, "branch:67")
            expect(page.locator("#what-if")).to_contain_text(re.compile(r"Relays open [^(]+\(branch:66\) at"))
            assert serious_findings(page) == []
        finally:
            daemon.post(event("conditions", {"rating_mw": {"66": 500}}))


def test_an_element_has_one_name_and_the_risk_one_figure(page, daemon):
    with out_of_service(daemon, *INCIDENT) as risk:
        plan = daemon.result("advice", risk["state_version"])["plans"][0]
        expect(page.locator("#first-advice")).to_contain_text(plan["summary"])
        before = page.inner_text("#risk").removesuffix(" MW")
        expect(page.locator("#first-advice")).to_contain_text(f"Risk {before} →")
        shoot(page, "rts96-alarm")
        # Wherever two buses are joined into a label, the ID follows, since parallel circuits share the label.
        text = page.locator("body").text_content()
        assert len(re.findall(r"\d{3}-\d{3} \(branch:\d+\)", text)) > 10
        assert not re.findall(r"\d{3}-\d{3}(?! \(branch:)|\(\d{3} to \d{3}\)|\d \(unit at", text)


def test_a_cascade_ends_on_the_loss_of_its_button_although_load_is_lost_at_once(page, daemon):
    with out_of_service(daemon, *INCIDENT, "bus:106") as risk:
        at_once_mw = risk["immediate"]["loss_mw"]
        assert at_once_mw > 100
        expect(page.locator("#wrong")).to_contain_text("dark")
        page.locator("#cascades-tab").click()
        button = page.locator(".cascade").first
        button.click()
        loss = button.locator("b").first.inner_text().removeprefix("▶ ")
        ending = re.compile(rf"Step (\d+) of \1, .*, {loss} besides {at_once_mw:,.0f} MW lost at once")
        expect(page.locator("#caption")).to_contain_text(ending)
        shoot(page, "rts96-cascade")
