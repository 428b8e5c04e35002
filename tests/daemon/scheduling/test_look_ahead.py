"""The hours ahead in a real daemon, from events and from files, and in its console."""

import math
import time
from datetime import datetime

import jsonschema
import pytest
from playwright.sync_api import expect

from browsing import serious_findings, shoot
from gridrisk_adapters.events.outbound import timestamp
from gridrisk_adapters.storage.packing import pack, unpack
from gridrisk_daemon.contracts import json_schema
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.coming_steps import Timetable, coming
from gridrisk_engine.errors import InputError
from servers import event, outage, until
from states import INPUTS, applied, applier_after, at

# Two lines of 100 MW feed one load of 80 MW.
CASE = """mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 80 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 40 0 300 -300 1 100 1 500 0; 1 40 0 300 -300 1 100 1 500 0];
mpc.branch = [1 2 0 0.01 0 100 0 0 0 0 1 -360 360; 1 2 0 0.01 0 100 0 0 0 0 1 -360 360];
"""
PLANNED = {"elements": ["branch:1"], "from": at(0), "to": at(3600)}


def table(times, **columns):
    return {"schedule": {"times": times, "columns": columns}}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"schedules": None}, "has neither schedule nor planned"),
        (table([at(0), at(0)], system=[1, 2]), "a time appears twice"),
        (table([at(0)], system=[1, 2]), "one value for each of the times"),
        (table(["2030-01-01T00:00"], system=[1]), "has no time zone"),
        (table([at(0)], wind=[1]), "'wind' is not a column"),
        (table([at(0)], **{"rating:1": [0]}), "rating:1 cannot be 0 MW"),
        ({"planned": [PLANNED | {"to": at(0)}]}, "to must be after from"),
        ({"planned": [PLANNED | {"elements": ["branch:999"]}]}, "data.planned.0.elements: .*branch:999"),
    ],
)
def test_a_bad_schedule_event_is_refused_with_its_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        applier_after(event("schedule", data))


def test_the_newest_of_each_field_holds_and_outlasts_a_snapshot_without_touching_the_present():
    applier = applier_after(
        event("schedule", table([at(0), at(1800)], system=[8000, 9000]), time=at(5)),
        event("schedule", table([at(0)], system=[7000]) | {"planned": [PLANNED]}, time=at(1)),
    )
    assert (applier.version, applier.structure_version, applier.has_delivered) == (2, 0, False)
    again = EventApplier(INPUTS)
    again.load(unpack(pack(applier.dump())))
    now_s = datetime.fromisoformat(at(2000)).timestamp()
    found = coming(Timetable(), again.schedules.report, now_s, now_s + 7200)
    assert (found.schedule.values.tolist(), [each.name for each in found.planned]) == ([[9000]], ["branch:1"])

    applied(again, event("schedule", {"schedule": None}, time=at(6)))
    found = coming(Timetable(), again.schedules.report, now_s, now_s + 7200)
    assert (found.schedule.columns, set(found.schedule.lengths_s)) == ((), {3600})
    assert "present load" in found.warnings[0]


@pytest.mark.slow
def test_the_daemon_looks_ahead_from_files_and_events_and_the_console_shows_it(page, start_daemon, tmp_path):
    start_s = 60 * math.floor(time.time() / 60)
    times = [timestamp(start_s + 3600 * hour) for hour in range(5)]

    def write(*loads_mw):
        rows = "".join(f"{each},{load_mw}\n" for each, load_mw in zip(times, loads_mw, strict=False))
        (tmp_path / "draft.csv").write_text(f"time,system\n{rows}")
        (tmp_path / "draft.csv").replace(tmp_path / "load.csv")

    def with_levels(*levels):
        def found():
            ahead = daemon.latest("ahead", stale=False, steps_to_come=0)
            return tuple(step["level"][0] for step in ahead["steps"]) == levels and ahead

        return until(found)

    write(80, 90, 150, 250)
    (tmp_path / "two.m").write_text(CASE)
    (tmp_path / "two.toml").write_text("[grids.rts96]\nfile = 'two.m'\nschedule = 'load.csv'\n")
    quick = {
        "PROFILE": "control-room",
        "TIME__HORIZON_MIN": 10,
        "AHEAD__BUDGET_S": 0,
        "ALARM__WARNING_MW": 1e4,
    }
    daemon = start_daemon("--config", tmp_path / "two.toml", **quick)
    # At 150 MW the loss of a line allows no time, and at 250 MW both are above their short-term limits.
    ahead = with_levels(*"nnwa")
    assert [step["highest_loading"] for step in ahead["steps"]] == pytest.approx(
        [0.4, 0.45, 0.75, 1.25], abs=0.01
    )
    assert (ahead["rises_at"], daemon.metric("gridrisk_level_ahead")) == (ahead["steps"][2]["time"], 2)
    jsonschema.validate(event("ahead", ahead), json_schema("gridrisk.ahead"))

    page.set_viewport_size({"width": 1366, "height": 768})
    page.goto(daemon.url)
    expect(page.locator("#due")).to_contain_text("WARNING due at")
    widths = page.locator(".strip span").evaluate_all("all => all.map(each => each.offsetWidth)")
    assert [width / widths[1] for width in widths] == pytest.approx([2, 1, 1], abs=0.1)

    planned = {"name": "painting", "elements": ["branch:1"], "from": times[2], "to": times[3]}
    daemon.post(event("schedule", {"planned": [planned]}))
    (verdict,) = with_levels(*"nnaa")["planned"]
    assert (verdict["verdict"], verdict["best_window"]["verdict"]) == ("no", "yes")
    page.locator("#ahead summary").click()
    expect(page.locator("#ahead")).to_contain_text("painting: 1-2 (branch:1) may not be out")
    assert page.evaluate("document.documentElement.scrollHeight") == 768
    assert serious_findings(page) == []
    shoot(page, "hours-ahead")

    write(80, "much", 150)
    assert "load.csv: line 3" in daemon.latest("ahead", stale=True)["reasons"][0]
    # The line is out already, and it is due back after the second step.
    daemon.post(event("schedule", {"planned": [planned | {"from": times[0], "to": times[2]}]}))
    daemon.post(outage("branch:1"))
    write(80, 130, 90)
    with_levels(*"nan")
    daemon.post(event("schedule", {"planned": []} | table(times[:2], system=[80, 110])))
    with_levels(*"nw")
