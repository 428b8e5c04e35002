"""The hours ahead, and the verdicts on planned outages, on a grid that can be worked out by hand.

Three equal lines of 100 MW feed a town, and a fourth a farm of 10 MW beyond it. With one of the three out,
the loss of another puts the whole import on the last. Above 120 MW that allows no time.
"""

import csv
import json

import pytest

import gridrisk
from gridrisk import InputError
from gridrisk._studies import runner
from gridrisk_engine.ahead.job import AheadJob

LOADS_MW = [60, 70, 80, 150, 180, 160, 90, 50]
SETTINGS = {"ahead": {"max_transitions": 30, "budget_s": 0}, "alarm": {"warning_mw": 50, "alarm_mw": 100}}


def case(town_mw=140, local_mw=0, out=()):
    """The town has a unit of its own, which is stopped unless it is given an output."""
    buses = [(1, 3, 0), (2, 1, town_mw), (3, 1, 10)]
    tables = {
        "bus": [f"{n} {kind} {mw} 0 0 0 1 1 0 230 1 1.1 0.9" for n, kind, mw in buses],
        "gen": [
            *[f"1 {(town_mw + 10 - local_mw) / 2} 0 0 0 1 100 1 1000 0"] * 2,
            f"2 {local_mw} 0 0 0 1 100 {int(local_mw > 0)} 200 0",
        ],
        "branch": [
            f"{ends} 0 0.1 0 100 0 0 0 0 {int(number not in out)}"
            for number, ends in enumerate(["1 2", "1 2", "1 2", "2 3"], 1)
        ],
    }
    return "mpc.baseMVA = 100;\n" + "".join(
        f"mpc.{name} = [{'; '.join(rows)}];\n" for name, rows in tables.items()
    )


def hour(number):
    return f"2030-01-31 {number:02}:00"


@pytest.fixture
def files(tmp_path):
    def files(*outages, grid=None, loads_mw=LOADS_MW):
        """Each outage is its element, its first hour and its end."""
        (tmp_path / "grid.m").write_text(grid or case())
        rows = "".join(f"{hour(n)},{mw},10\n" for n, mw in enumerate(loads_mw))
        (tmp_path / "load.csv").write_text(f"time,system,load:3\n{rows}")
        rows = "".join(f"{element},{hour(start)},{hour(end)}\n" for element, start, end in outages)
        (tmp_path / "planned.csv").write_text(f"element,from,to\n{rows}")
        planned = tmp_path / "planned.csv" if outages else None
        return {"grid": tmp_path / "grid.m", "schedule": tmp_path / "load.csv", "planned": planned}

    return files


def verdicts(result, outage=0):
    name = result.planned[outage].name
    return [each.verdict for step in result.steps for each in step.judgements if each.outage == name]


def test_an_outage_is_refused_at_the_peak_and_given_the_nearest_window(files):
    result = gridrisk.ahead(**files(("branch:1", 3, 5)), settings=SETTINGS)
    assert verdicts(result) == ["yes", "yes", "yes", "no", "no", "no", "yes", "yes"]
    assert [step.level for step in result.steps] == ["normal"] * 3 + ["warning"] * 2 + ["normal"] * 3
    assert [step.highest_loading for step in result.steps[2:6]] == pytest.approx(
        [0.8 / 3, 0.75, 0.9, 1.6 / 3]
    )
    (outage,) = result.planned
    assert (outage.verdict, outage.requested.blocked_h) == ("no", 2)
    assert [(each.contingency, each.element) for each in outage.binds] == [
        ("branch:2", "branch:3"),
        ("branch:3", "branch:2"),
    ]
    assert "1-2 (branch:3) to 150%" in outage.binds[0].text
    assert outage.summary.endswith("It may be out from 2030-01-31 01:00 to 03:00, with no plan.")


def test_a_plan_raises_the_towns_unit_until_the_next_outage_is_curable(files):
    settings = SETTINGS | {"ahead": {"max_transitions": 30, "budget_s": 1e6, "shift_h": 0}}
    given = files(("branch:1", 0, 2), grid=case(town_mw=160, local_mw=20), loads_mw=[85, 170])
    result = gridrisk.ahead(**given, settings=settings)
    (outage,) = result.planned
    assert (verdicts(result), outage.verdict) == (["yes", "with plan"], "with plan")
    (raised,) = (each for each in outage.plan.actions if each.element == "gen:3")
    assert (raised.from_mw, outage.plan.shed_mw) == (pytest.approx(20), 0)
    assert 90 <= 170 - raised.to_mw <= 120
    # Each MW that is moved costs 100, and as much moves down as up.
    assert outage.requested.cost == pytest.approx(2 * 100 * (raised.to_mw - 20))


def test_an_outage_answers_only_for_what_it_adds(files):
    # Two of the lines are out anyway, and the town's unit is stopped, so its outage changes nothing.
    given = files(("gen:3", 3, 5), ("branch:4", 6, 7))
    result = gridrisk.ahead(**given, outages="branch:1", settings=SETTINGS)
    assert result.steps[3].level == "warning"
    assert verdicts(result) == ["yes"] * 8
    assert (result.planned[1].verdict, result.planned[1].best_window.blocked_h) == ("no", 1)
    assert result.planned[1].binds[0].text.endswith("10 MW of load would have no supply.")


def test_two_outages_that_do_the_same_harm_do_not_excuse_each_other(files):
    result = gridrisk.ahead(**files(("branch:4", 0, 1), ("bus:3", 0, 1), loads_mw=[60]), settings=SETTINGS)
    assert [each.verdict for each in result.planned] == ["no", "no"]


def test_two_harmless_outages_may_expose_the_load_together(files):
    result = gridrisk.ahead(
        **files(("branch:1", 0, 2), ("branch:2", 1, 2), loads_mw=[60, 60]), settings=SETTINGS
    )
    assert [step.judgements[0].exposed_mw for step in result.steps] == pytest.approx([0, 60], abs=10)


def test_an_outage_that_the_file_has_already_is_still_judged(files):
    given = files(("branch:1", 0, 1), grid=case(out=[1]), loads_mw=[150])
    assert verdicts(gridrisk.ahead(**given, settings=SETTINGS)) == ["no"]


def test_hours_without_data_give_no_yes(files):
    result = gridrisk.ahead(**files(("branch:1", 0, 3), loads_mw=[60, "", 60, 60, 60]), settings=SETTINGS)
    (outage,) = result.planned
    assert (outage.verdict, outage.requested.blocked_h, outage.best_window.start) == (
        "unknown",
        1,
        "2030-01-31T02:00:00+00:00",
    )


def test_a_load_that_the_units_cannot_supply_raises_the_level(files):
    grid = case().replace("1000 0", "80 0")
    (step,) = gridrisk.ahead(**files(grid=grid, loads_mw=[165]), settings=SETTINGS).steps
    assert (step.level, step.immediate_mw) == ("warning", pytest.approx(5))
    assert "The units in service lack 5 MW of the load." in step.level_reasons


def test_a_schedule_and_a_folder_of_cases_agree_with_separate_runs(files, tmp_path):
    (folder := tmp_path / "cases").mkdir()
    given = files(("branch:1", 2, 6))
    for number, load_mw in enumerate(LOADS_MW):
        (folder / f"20300131_{number:02}00_FO.m").write_text(case(load_mw - 10))
    scheduled = gridrisk.ahead(**given, settings=SETTINGS)
    forecast = gridrisk.ahead(cases=folder, planned=given["planned"], settings=SETTINGS)

    def figures(result):
        return result.level, {
            c.name: [round(o.loading, 9) for o in c.overloads] for c in result.contingencies
        }

    for path, *steps in zip(sorted(folder.iterdir()), scheduled.steps, forecast.steps, strict=True):
        alone = gridrisk.security(path, steps[0].outages, settings=SETTINGS, budget_s=0)
        assert list(map(figures, steps)) == [figures(alone)] * 2
    (folder / "notes.m").write_text(case())
    with pytest.raises(InputError, match=r"notes\.m: does not tell its time"):
        gridrisk.ahead(cases=folder)


def test_a_study_goes_on_from_its_progress_file(files, tmp_path, monkeypatch):
    given = files(("branch:1", 3, 5)) | {"settings": SETTINGS, "resume": tmp_path / "a.progress"}
    first = gridrisk.ahead(**given)
    monkeypatch.setattr(AheadJob, "run_chunk", None)
    assert gridrisk.ahead(**given).steps == first.steps
    with pytest.raises(TypeError):
        gridrisk.ahead(**given | files(("branch:1", 3, 6)))


@pytest.mark.slow
def test_the_command_writes_its_table_plot_and_report_from_several_processes(
    files, tmp_path, run_here, monkeypatch
):
    given = files(("branch:1", 3, 5))
    given["planned"].write_text(f"name,element,from,to\n<b>$x$,branch:1,{hour(3)},{hour(5)}")
    monkeypatch.setattr(runner, "_SERIAL_WORK_BEFORE_POOL_S", -1)
    words = ["ahead", given["grid"], "--schedule", given["schedule"], "--planned", given["planned"]]
    words += [
        "--zone",
        "Europe/Paris",
        "--to",
        hour(6),
        "--budget",
        0,
        "--shift",
        1,
        "--workers",
        2,
        "--json",
    ]
    words += [word for name in ("csv", "report") for word in (f"--{name}", tmp_path / name)]
    ended = run_here(*words, AHEAD__MAX_TRANSITIONS=30, ALARM__WARNING_MW=50)
    assert ended.returncode == 0, ended.stderr
    assert json.loads(ended.stdout)["steps"][0]["time"] == "2030-01-31T00:00:00+01:00"
    with (tmp_path / "csv").open() as file:
        assert [row["<b>$x$"] for row in csv.DictReader(file)] == ["", "", "yes", "no", "no", "no"]
    page = (tmp_path / "report").read_text()
    assert "NO: &lt;b&gt;$x$: 1-2 (branch:1) may not be out from 2030-01-31 03:00 to 05:00" in page
    assert "<b>" not in page
