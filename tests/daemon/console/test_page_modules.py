"""The page's modules in a browser, given results directly. No daemon runs."""

import mimetypes
from dataclasses import asdict, replace
from pathlib import Path
from typing import get_args

import pytest

from gridrisk_daemon import console
from gridrisk_engine.results.plans import (
    BranchAction,
    PowerAction,
    ShiftAction,
    SplitAction,
    StepAction,
    TripAction,
    VoltageAction,
)
from gridrisk_engine.settings import ActionKind
from gridrisk_engine.tasks import AssessmentTask
from servers import browser_page
from support import make_grid, simulator

pytestmark = pytest.mark.slow

PAGE = Path(console.__file__).with_name("page")


@pytest.fixture(scope="module")
def blank():
    """An empty page that can import the modules. Every request is answered here, and none goes out."""

    def serve(route):
        name = route.request.url.rpartition("/")[2]
        if name:
            route.fulfill(body=(PAGE / name).read_bytes(), content_type=mimetypes.guess_type(name)[0])
        else:
            route.fulfill(body="<div id=box style='width: 400px; height: 200px'>", content_type="text/html")

    with browser_page() as page:
        page.route("**", serve)
        page.goto("http://127.0.0.1/")
        yield page


def test_every_kind_of_action_has_an_instruction_and_a_mark(blank):
    actions = [
        BranchAction(kind="open", element="branch:1", label="A"),
        BranchAction(kind="close", element="branch:2", label="B"),
        SplitAction(kind="split", element="bus:3", label="C", moved=("gen:4",)),
        ShiftAction(
            kind="shift", element="branch:5", label="D", from_deg=0, to_deg=-4.5, from_tap=1, to_tap=0
        ),
        PowerAction(kind="dc", element="dc:6", label="E", from_mw=100, to_mw=-20),
        PowerAction(kind="redispatch", element="gen:7", label="F", from_mw=50, to_mw=20),
        PowerAction(kind="shed", element="load:8", label="G", from_mw=40, to_mw=25),
        TripAction(kind="trip", element="gen:9", label="I", from_mw=80),
        VoltageAction(kind="voltage", element="gen:10", label="J", from_pu=1, to_pu=1.025),
        StepAction(kind="tap", element="branch:11", label="K", from_step=3, to_step=5),
        StepAction(kind="shunt", element="shunt:12", label="L", from_step=0, to_step=1),
    ]
    assert {action.kind for action in actions} == set(get_args(ActionKind))
    script = """async (actions) => {
        const { instruction, markOf } = await import("/actions.js");
        const { paragraph } = await import("/dom.js");
        const text = (action) => paragraph(instruction(action, () => "H")).textContent;
        return actions.map((action) => [text(action), markOf(action).text]);
    }"""
    assert blank.evaluate(script, list(map(asdict, actions))) == [
        ["Open A (branch:1)", "OPEN"],
        ["Close B (branch:2)", "CLOSE"],
        ["Split C (bus:3), with H (gen:4) on the second busbar", "SPLIT"],
        ["Set D (branch:5) from 0° to -4.5°, which is tap 0", "SET -4.5°"],
        ["Set E (dc:6) from 100.0 MW to -20.0 MW", "SET -20 MW"],
        ["Lower F (gen:7) from 50.0 MW to 20.0 MW", "▼ 30 MW"],
        ["Shed 15.0 MW of G (load:8)", "SHED 15 MW"],
        ["Shut down I (gen:9), from 80.0 MW", "SHUT DOWN"],
        ["Set the voltage of J (gen:10) from 1.000 to 1.025 p.u.", "SET 1.025 p.u."],
        ["Set K (branch:11) from tap 3 to tap 5", "TAP 5"],
        ["Set L (shunt:12) from step 0 to step 1", "STEP 1"],
    ]


def test_flows_that_could_not_be_anchored_are_the_first_caution(blank):
    grid = replace(make_grid([0, 50], [(0, 50, 0, 100)], [(0, 1, 0.1, 100)]), warnings=("a doubt",))
    task = AssessmentTask(simulator(grid, profile="control-room"), [], method="exhaustive")
    task.extend()
    script = "async (risk) => (await import('/cautions.js')).cautionsOf(risk)"
    plain_dc, note = blank.evaluate(script, task.result().to_dict())
    assert plain_dc["heading"] == "PLAIN DC"
    assert plain_dc["texts"][0].startswith("The grid has no AC data")
    assert note == {"heading": "Note", "texts": ["A doubt"]}


@pytest.mark.parametrize(
    ("doubt", "status", "advice"),
    [
        ({}, "ready", "Nothing is needed."),
        ({"stale": True}, "ready", "Being assessed."),
        ({"stale": True, "degraded": True}, "degraded", "Not known"),
        ({}, "standby", "Not known"),
    ],
)
def test_only_a_current_result_says_that_nothing_is_needed(blank, doubt, status, advice):
    script = "async (state) => (await import('/plans.js')).firstAdvice(state).textContent"
    state = {"risk": {"level": "normal", **doubt}, "status": {"status": status}}
    assert blank.evaluate(script, state).startswith(advice)


def test_the_axis_of_chances_never_passes_certainty(blank):
    script = """async () => {
        const { showExceedance } = await import("/charts.js");
        const box = document.getElementById("box");
        const ticks = [];
        for (const highest of [1, 0.9, 0.05]) {
            for (let power = 0; power < 12; power++) {
                const exceedance = [[1, highest], [9, highest / 10 ** power]]
                    .map(([loss_mw, probability]) => ({ loss_mw, probability }));
                showExceedance(box, { distribution: { exceedance } });
                ticks.push(...[...box.querySelectorAll("text")].map((text) => text.textContent));
            }
        }
        return ticks;
    }"""
    ticks = blank.evaluate(script)
    assert max(float(tick[:-1].replace(",", "")) for tick in ticks if tick.endswith("%")) == 100


def test_troubles_that_lie_apart_are_shown_one_by_one_and_the_incident_first(blank):
    script = """async (risk) => {
        const { troubleSpots } = await import("/trouble.js");
        const buses = { x: [0, 5000, 50000, 90000, 99000], y: [0, 0, 0, 0, 0] };
        return troubleSpots(risk, { buses, isLarge: true, busesOf: (names) => names.map(Number) });
    }"""
    overloads = [{"element": "2", "accepted": True}, {"element": "0"}, {"element": "3"}]
    risk = {"overloads": overloads, "voltages": [{"element": "1"}], "initial_outages": ["4"]}
    assert blank.evaluate(script, risk) == [["3", "4"], ["0", "1"]]


def test_a_large_grid_opens_on_its_trouble_where_one_click_finds_the_branch(blank):
    script = """async () => {
        const { Diagram } = await import("/diagram.js");
        const { Network } = await import("/network.js");
        const rows = [...Array(1000).keys()];
        const named = (kind, rows) => ({
            element: rows.map((row) => `${kind}:${row}`),
            label: rows.map(String),
        });
        const none = { element: [], label: [], bus: [], from: [], to: [] };
        const buses = { ...named("bus", rows), x: rows.map((row) => 100 * row), y: rows.map(() => 0) };
        const branches = { ...named("branch", rows.slice(1)), from: rows.slice(0, -1), to: rows.slice(1) };
        const canvas = document.createElement("canvas");
        document.getElementById("box").replaceChildren(canvas);
        const diagram = new Diagram(canvas);
        const others = { busbars: none, breakers: none, units: none, loads: none, links: none };
        diagram.load(new Network({ buses, branches, ...others }));
        const middle = [200, 100];
        const whole = diagram.branchAt(middle).element;
        diagram.goTo(["branch:77"]);
        return [whole, diagram.branchAt(middle).element, diagram.branchAt([200, 20])];
    }"""
    assert blank.evaluate(script) == ["branch:500", "branch:77", None]


def test_a_preventive_plan_shows_its_cost_beside_its_risk_and_the_contingencies_before_and_after(blank):
    plan = {"purpose": "preventive", "risk_mw": 2, "control_cost": 4500, "ac": {"status": "agrees"}}
    plan |= {"overloads": [], "highest_loading": 0.8, "security": {"before": 10, "after": 2, "new": ["a"]}}
    script = """async ([plan, risk]) =>
        [...(await import("/plans.js")).badges(plan, { risk }).children].map((each) => each.textContent)"""
    shown = blank.evaluate(script, [plan, {"overloads": [], "risk": {"loss_mw": {"estimate": 30}}}])
    assert {"PREVENTIVE", "Risk 30 → 2 MW, for 4,500 ¤", "▲ Not curable: 10 → 2, 1 of them new"} <= set(shown)


@pytest.mark.parametrize(
    ("allowed_min", "left_min", "said"),
    [
        (0, 5, "▲ No time allowed; this plan takes 5 min"),
        (15, 30, "15 min allowed; this plan takes 5"),
        (15, 3, "▲ 3 min left; this plan takes 5"),
        (15, None, "15 min allowed; this plan takes 5"),
    ],
)
def test_a_plans_time_is_set_against_the_most_pressing_violation(blank, allowed_min, left_min, said):
    plan = {"risk_mw": None, "ac": {"status": "agrees"}, "overloads": []}
    plan |= {"allowed_min": allowed_min, "cleared_after_min": 5}
    script = (
        "async ([plan, risk]) => (await import('/plans.js')).badges(plan, { risk }).firstChild.textContent"
    )
    assert blank.evaluate(script, [plan, {"overloads": [{"allowed_min": left_min}]}]) == said


def test_accepted_voltages_do_not_crowd_the_others_out_of_their_table(blank):
    def voltage(name, voltage_pu, accepted):
        return {"element": name, "label": name, "voltage_pu": voltage_pu, "limit_pu": 1, "accepted": accepted}

    voltages = [*(voltage(f"bus:{n}", 0.9, True) for n in range(40)), voltage("bus:new", 0.94, False)]
    script = """async (voltages) => (await import("/overloads.js"))
        .voltageTable({ voltages, overloads: [] })[0].querySelector("tbody tr").textContent"""
    assert "bus:new" in blank.evaluate(script, voltages)


def test_accepted_violations_are_not_said_to_have_happened(blank):
    script = "async (risk) => (await import('/header.js')).howSoon(risk, null, 'live')[0]"
    risk = {"level": "warning", "overloads": [], "voltages": [{"accepted": True}], "not_curable": [{}]}
    risk |= {"unsupplied_mw": 55, "accepted_unsupplied_mw": 55}
    assert blank.evaluate(script, risk) == "At one outage"
    assert blank.evaluate(script, risk | {"accepted_unsupplied_mw": 50}) == "Now"
    assert blank.evaluate(script, risk | {"voltages": [{"accepted": False}]}) == "Now"


@pytest.mark.parametrize(
    ("earlier", "now_s", "said"),
    [
        ((45, 45, 48_000), 40, "? not clear"),
        ((45, 45, 48_000), 100, "→ steady"),
        ((220, 45, 48_000), 40, "→ steady"),
        ((45, 40, 50), 40, "↑ rising"),
    ],
)
def test_a_risk_is_not_called_steady_beside_a_rough_estimate_that_is_far_from_it(blank, earlier, now_s, said):
    script = "async ([state, now]) => (await import('/header.js')).trend(state, now)[0]"
    points = [
        {"time_s": 0, "mw": earlier[0], "ci95": earlier[1:]},
        {"time_s": 30, "mw": 231, "ci95": [221, 245]},
    ]
    risk = {"risk": {"loss_mw": {"estimate": 231, "ci95": [221, 245]}}}
    assert blank.evaluate(script, [{"risk": risk, "points": points}, now_s]) == said
