"""Substations and their single-line diagrams, in a real browser."""

import re
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from browsing import downloaded, downloaded_rows, expect_diagram, serious_findings, shoot
from drawn_grids import NASTY, hub_network
from servers import outage
from support import shared

pytestmark = pytest.mark.slow


def device(page, element):
    return page.locator(f'.device[data-key^="{element} "]')


def expect_positions(page, positions):
    for element, position in positions.items():
        expect(device(page, element)).to_have_attribute("aria-label", re.compile(f", {position}(,|$)"))


def expect_steps_marked(page, number, switches):
    """Each of an action's switches must have its step's number beside it, and in its description."""
    for step, each in enumerate(switches, 1):
        text = f"{number}.{step} {each['kind']}"
        expect(device(page, each["element"])).to_have_attribute("aria-label", re.compile(f"step {text}"))
        expect(page.locator(".plan-mark").get_by_text(f"{number}.{step}")).to_be_visible()


def drawn_switches(page):
    """By element, whether each switch of the single-line diagram is drawn as open."""
    script = "all => all.map(each => [each.dataset.key.slice(0, -1), !!each.querySelector('.hollow')])"
    return dict(page.locator(".device:is(.breaker, .disconnector)").evaluate_all(script))


def find(page, text):
    page.locator("#search").fill(text)
    page.keyboard.press("Enter")


def test_a_split_is_shown_switch_by_switch_and_a_breaker_is_tried_and_opens(page, start_daemon, tmp_path):
    errors = []
    page.context.on("console", lambda message: message.type == "error" and errors.append(message.text))
    hub_network(NASTY).save(tmp_path / "hub.xiidm")
    token = "0123456789abcdef"
    settings = {"PROFILE": "control-room", "ADVICE__BUDGET_S": 2, "HTTP__READ_TOKEN": token}
    settings |= {"REDISPATCH__DELAY_MIN": 15}
    daemon = start_daemon(tmp_path / "hub.xiidm", grid="hub", **settings)
    route = f"/console/hub/substation?{urlencode({'name': 'substation:Nowhere'})}"
    assert daemon.request(route)[0] == 401
    daemon.headers = {"Authorization": f"Bearer {token}"}
    (split,) = daemon.result("advice", 0)["plans"][0]["actions"]
    steps = split["switches"]
    assert [each["device"] for each in steps] == ["disconnector", "disconnector", "breaker"]
    before = {each["element"]: "closed" if each["kind"] == "open" else "open" for each in steps}
    after = {each["element"]: "open" if each["kind"] == "open" else "closed" for each in steps}

    page.set_viewport_size({"width": 1366, "height": 768})
    page.add_init_script(f"sessionStorage.setItem('token', '{token}')")
    page.goto(daemon.url)
    expect_diagram(page, "0 out, 0 dark, highest loading 111%")
    card = page.locator(".plan").first
    expect(card.locator(".switching li")).to_have_text(
        [f"1.{n} {each['kind'].title()} {each['device']} {each['label']}" for n, each in enumerate(steps, 1)]
    )
    rows = downloaded_rows(page, "Export as CSV")
    assert [
        (row["step"], row["switch_step"], row["kind"], row["element"], row["device"]) for row in rows
    ] == [
        ("1", "", "split", split["element"], ""),
        *(("1", str(n), each["kind"], each["element"], each["device"]) for n, each in enumerate(steps, 1)),
    ]

    link = card.get_by_role("button", name=f"Show in {NASTY}")
    link.press("Enter")
    expect(page.locator("#substation-title")).to_have_text(f"{NASTY}, live")
    expect_steps_marked(page, 1, steps)
    expect_positions(page, before)
    expect(device(page, "branch:HE")).to_contain_text(re.compile("to East[↑↓]200 · 111%"))
    expect(device(page, "bus:H_BB1")).to_contain_text(re.compile(r"BB1 · 2[23]\d kV"))
    assert serious_findings(page) == []
    shoot(page, "hub-live")
    card.get_by_role("button", name="Try plan").click()
    expect(page.locator("#substation-title")).to_have_text(f"{NASTY}, NOT LIVE")
    expect_positions(page, after)
    expect(device(page, "branch:HE")).to_contain_text(re.compile("to East[↑↓]167 · 93%"))
    expect(device(page, "bus:H_BB2")).to_contain_text("bus B")
    page.get_by_role("button", name="Light or dark").click()
    assert serious_findings(page) == []
    shoot(page, "hub-plan-dark")
    page.get_by_role("button", name="Return to live").click()
    expect_positions(page, before)

    device(page, "branch:HE").click()
    page.get_by_role("button", name="Go to East").click()
    expect(page.locator("#substation-title")).to_have_text("East, live")
    expect(device(page, "branch:WE")).to_contain_text("to Westoff")
    page.keyboard.press("Escape")
    expect(page.locator("#substation")).to_be_hidden()
    expect(link).to_be_focused()

    find(page, "h wh1_b")
    expect(page.locator("#selected")).to_contain_text("(branch:H_WH1_B): closed")
    page.keyboard.press("Enter")
    expect(page.locator("#what-if h2")).to_contain_text("(branch:H_WH1_B) opens")
    expect_diagram(page, "1 out")
    expect(page.locator("#answer")).to_contain_text("0 MW lost at once")
    shoot(page, "hub-what-if")
    page.keyboard.press("Escape")

    find(page, "west")
    page.keyboard.press("Enter")
    expect(device(page, "branch:WH1")).to_contain_text("150")
    page.locator(".device[tabindex='0']").press("ArrowRight")
    expect(page.locator(".device:focus")).to_have_attribute("aria-pressed", "true")
    daemon.headers = {}
    daemon.post(outage("branch:H_WH1_B", subject="hub"))
    expect(device(page, "branch:WH1")).to_have_attribute("aria-label", re.compile("open at </text>"))
    expect(page.locator(".device:focus")).to_have_count(1)
    shoot(page, "hub-open-end")
    assert page.locator("img").count() == 0

    with page.expect_popup() as popup:
        page.get_by_role("link", name="Past incidents").click()
    report = popup.value
    expect(report.locator("#save")).to_be_enabled()
    report.locator(".steps tr", has_text="First plan: Split").get_by_role("button").first.click()
    assert re.search(r"1\.3 <b>Open </b>breaker H +COUPLER", downloaded(report, "Save the report"))
    shoot(report, "hub-report")
    assert errors == []

    daemon.headers = {"Authorization": f"Bearer {token}"}
    assert daemon.request(route) == (400, {"error": "'substation:Nowhere' is not a substation of this grid"})


def test_the_french_grid_opens_in_alarm_and_a_plan_with_a_split_is_tried(page, start_daemon, tmp_path):
    from pypowsybl import loadflow, network

    grid = network.load(shared("reference/french-grid/january.xiidm.gz"))
    start = loadflow.VoltageInitMode.DC_VALUES
    loadflow.run_ac(grid, loadflow.Parameters(distributed_slack=True, voltage_init_mode=start))
    (tmp_path / "france.xiidm").write_text(grid.save_to_string("XIIDM"))
    (tmp_path / "accepted.csv").write_text("element,up_to\nbranch:M.PONL65PONTE,140%\n")
    (tmp_path / "splits.toml").write_text('[plans]\nforbidden_kinds = ["open", "close", "shift", "dc"]')
    arguments = tmp_path / "france.xiidm", "--config", tmp_path / "splits.toml"
    settings = {"NETWORK__ACCEPTED_VIOLATIONS": tmp_path / "accepted.csv", "SEARCH__BUDGET_S": 1}
    daemon = start_daemon(*arguments, grid="france", base={"STRATEGIES__AHEAD": 0}, **settings)
    daemon.post(outage("branch:MAROLL61REVIG", subject="france"))
    page.set_viewport_size({"width": 1366, "height": 768})
    page.goto(daemon.url)
    plans = daemon.result("advice", 1)["plans"]
    number, plan = next((n, each) for n, each in enumerate(plans, 1) if each["actions"][0]["kind"] == "split")
    steps = plan["actions"][0]["switches"]

    expect(page.locator("#level")).to_have_text("◆ ALARM")
    # Thousands of its disconnectors are open, and none of them is out.
    expect_diagram(page, "Diagram: 1 out, 0 dark")
    expect(page.locator(".overloads tbody tr").first).to_contain_text("branch:CRENEY766")
    expect(page.locator("#overloads summary")).to_contain_text(re.compile(r"\d+ voltages: .* \d+ kV busbar"))
    for part in "#first-advice", ".overloads", "#overloads summary", ".plan:first-child h3", "#canvas":
        expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
    assert page.evaluate("document.documentElement.scrollHeight") == 768
    shoot(page, "french-alarm")

    card = page.locator(".plan").nth(number - 1)
    card.locator("details").first.evaluate("details => details.open = true")
    card.get_by_role("button", name="Show in").first.click()
    expect_steps_marked(page, 1, steps)
    switches = grid.get_switches(all_attributes=True).query("not fictitious")
    substation_of = grid.get_voltage_levels()["substation_id"]
    substation = substation_of[switches["voltage_level_id"][steps[0]["element"].removeprefix("branch:")]]
    is_open = switches["open"][switches["voltage_level_id"].map(substation_of) == substation]
    in_file = {f"branch:{name}": state for name, state in is_open.items()}
    assert drawn_switches(page) == in_file
    assert serious_findings(page) == []
    shoot(page, "french-substation")

    card.get_by_role("button", name=f"Try plan {number}").click()
    expect(page.locator("#substation-title")).to_have_text(f"{substation}, NOT LIVE")
    expect(page.locator("#caption")).to_contain_text(re.compile(r"loading (\d\d|100)% besides 1 accepted"))
    assert drawn_switches(page) == in_file | {each["element"]: each["kind"] == "open" for each in steps}
    shoot(page, "french-split")
