"""What goes into the record of incidents, in virtual time."""

import asyncio
import random
import time
from dataclasses import replace

import pytest

from gridrisk_adapters.events.outbound import timestamp
from gridrisk_daemon.console import incidents
from gridrisk_daemon.record.news import advice_change
from gridrisk_daemon.record.parts import MOST_ENTRIES, QUIET_S
from gridrisk_engine.results.common import Overload
from gridrisk_engine.results.present import NotCurable, VoltageViolation
from servers import event, outage

pytestmark = pytest.mark.looptime

NO_STAKE = {"alarm": {"warning_mw": 1e4}, "feed": {"silence_s": 1e9}}
INSECURE = (NotCurable(name="branch:9", label="C-D", consequence="load A-B (branch:5) to 150%"),)


async def assess(grid, loading=None, report=None, **fields):
    """Have the worker find this loading, and these fields, for the state after a report."""
    overload = Overload(
        element="branch:5", label="A-B", flow_mw=1, loading=loading, allowed_min=15, short_term_loading=1.2
    )
    results = grid.worker.results
    fields = {"overloads": (overload,) if loading else (), "not_curable": None} | fields
    grid.worker.results = replace(results, risk=replace(results.risk, **fields))
    version = grid.service.store.applier.version
    await grid.post(report or event("conditions", {"rate_multiplier": {"branch:1": 2 + version}}))
    await asyncio.sleep(1)


async def parts_of(grid, **filters):
    return (await incidents.listed(grid.service, None, **{"only_alarms": False} | filters))["parts"]


async def entries_of(grid, kinds=None):
    (part,) = await parts_of(grid)
    entries = (await incidents.report(grid.service, part.number))["entries"]
    return [each for each in entries if not kinds or each["kind"] in kinds]


def loadings(entries):
    return [next((each["loading"] for each in entry["result"]["overloads"]), None) for entry in entries]


async def test_an_incident_runs_from_leaving_normal_until_the_return_with_the_fields_times(start_grid):
    grid = await start_grid(**NO_STAKE)
    await asyncio.sleep(100)
    opened_s, measured_s = time.time() - 40, time.time() - 20
    await assess(grid, None, outage("branch:1", time=timestamp(opened_s)))
    assert await parts_of(grid) == []

    await assess(grid, 1.1, event("state", {"demand_mw": {"101": 200}}, time=timestamp(measured_s)))
    for loading in 1.3, 1.45, 1.31, None:
        await assess(grid, loading)
    await assess(grid, None, outage("branch:2"))
    entries = await entries_of(grid, ["risk"])
    changes = [each for each in entries if each["change"] != "figures"]
    assert [each["result"]["level"] for each in changes] == ["normal", "warning", "alarm", "normal"]
    assert [each["field_s"] for each in changes[:2]] == pytest.approx([opened_s, measured_s], abs=1e-3)
    assert changes[0]["went_out"] == [{"element": "branch:1", "label": "101-102"}]
    assert list(dict.fromkeys(loadings(entries))) == [None, 1.1, 1.3, 1.45, 1.31]
    (part,) = await parts_of(grid)
    assert (part.level, part.loading, part.is_last) == ("alarm", 1.45, True)
    assert (part.incident_s, part.last_s) == (changes[1]["time_s"], changes[-1]["time_s"])
    advice = (await entries_of(grid, ["advice"]))[0]
    assert advice["plan"]["summary"] == grid.worker.results.advice.plans[0].summary


async def test_accepted_violations_do_not_crowd_the_cause_of_an_incident_out_of_its_record(start_grid):
    def low(name, voltage_pu, accepted):
        return VoltageViolation(
            element=name, label=name, voltage_pu=voltage_pu, limit_pu=0.95, accepted=accepted
        )

    grid = await start_grid(**NO_STAKE)
    standing = (low(f"bus:{n}", 0.9, True) for n in range(40))
    await assess(grid, voltages=(*standing, low("bus:new", 0.94, False)))
    entry = (await entries_of(grid, ["risk"]))[-1]
    assert (entry["result"]["voltages"][0]["element"], entry["counts"]["voltages"]) == ("bus:new", 41)


async def test_a_plans_risk_is_recorded_once_it_is_shown_though_the_advice_goes_on(start_grid):
    grid = await start_grid(**NO_STAKE)
    await assess(grid, 1.1)
    final = grid.service.bus.latest["advice"].data

    def advice(risk_mw, *, is_final=False):
        return replace(final, final=is_final, plans=(replace(final.plans[0], risk_mw=risk_mw),))

    assert advice_change(advice(None), advice(None)) is None
    assert advice_change(advice(247), advice(None)) == "refined"
    assert advice_change(advice(240), advice(247)) is None
    assert advice_change(advice(240, is_final=True), advice(247)) == "refined"


async def test_noise_makes_few_entries_and_its_peak_is_one_of_them(start_grid):
    grid = await start_grid(**NO_STAKE)
    noisy = [random.Random(n).gauss(1.1, 0.008) for n in range(120)]
    for loading in noisy:
        await assess(grid, loading)
    entries = await entries_of(grid, ["risk"])
    assert len(entries) <= 6
    assert round(max(loadings(entries)), 2) == round(max(noisy), 2)


async def test_an_incident_goes_on_across_a_restart_and_says_when_the_level_was_unknown(start_grid):
    grid = await start_grid(**NO_STAKE)
    await assess(grid, 1.1)
    results = grid.worker.results
    await grid.stop()
    grid = await start_grid(alarm={"warning_mw": 2e4}, feed={"silence_s": 10})
    grid.worker.results = results
    await assess(grid, 1.1, event("state", {"demand_mw": {"101": 200}}))
    await asyncio.sleep(20)
    await assess(grid, None, event("state", {"demand_mw": {"101": 100}}))
    entries = [each for each in await entries_of(grid) if each.get("change") != "figures"]
    kinds = ["risk", "advice", "stopped", "started", "risk", "advice", "unknown", "risk", "risk"]
    assert [each["kind"] for each in entries][: len(kinds) - 1] == kinds[:-1]
    assert [each.get("has_new_inputs", False) for each in entries].count(True) == 1
    assert entries[6]["reasons"] == ["the feed is silent: no measurement for over 10 s"]
    assert entries[-1]["result"]["level"] == "normal"


async def test_an_alarm_within_days_of_a_standing_warning_is_a_part_of_its_own(start_grid, monkeypatch):
    grid = await start_grid(**NO_STAKE)

    def skip(seconds):
        clock = time.time
        monkeypatch.setattr(time, "time", lambda: clock() + seconds)

    async def routine_switching(count):
        for n in range(count):
            skip(QUIET_S + 1)
            report = event("state", {"in_service": {"branch:1": bool(n % 2)}})
            await assess(grid, None, report, not_curable=INSECURE)

    await routine_switching(60)
    await assess(grid, 1.5, outage("branch:2"), not_curable=INSECURE)
    await routine_switching(3)
    parts = await parts_of(grid)
    assert [part.level for part in parts] == ["warning", "alarm", "warning", "warning"]
    assert max(part.entries for part in parts) == MOST_ENTRIES
    (alarm,) = await parts_of(grid, only_alarms=True)
    assert alarm.headline.startswith("A-B (branch:5) is loaded to 150.0%")
    report = await incidents.report(grid.service, alarm.number)
    assert report["entries"][0]["went_out"][0]["element"] == "branch:2"
    incident = report["incident"]
    assert (incident.parts, incident.ended_s, incident.level, incident.loading) == (4, None, "alarm", 1.5)
    older = await incidents.listed(grid.service, alarm.number, only_alarms=False)
    assert older["parts"] == parts[2:]


async def test_a_record_that_cannot_be_written_is_reported_and_its_entries_wait(start_grid, tmp_path):
    grid = await start_grid(**NO_STAKE)
    path = tmp_path / "data" / "incidents.sqlite"
    path.write_bytes(b"something else" * 100)
    await assess(grid, 1.1)
    assert grid.latest("risk")["reasons"] == ["incidents are not being recorded: see the log"]
    assert (grid.latest("risk")["stale"], path.read_bytes()) == (False, b"something else" * 100)
    path.unlink()
    await asyncio.sleep(11)
    assert grid.latest("risk")["reasons"] == []
    assert loadings(await entries_of(grid, ["risk"]))[0] == 1.1
