"""The studies in Python, and results as a notebook uses them."""

import inspect
import json
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import pytest

import gridrisk
from support import DATA, ROOT, RTS96

SMALL = DATA / "conformance" / "delayed-command"
GRID = SMALL / "grid.m"
SETTINGS = SMALL / "settings.toml"
OUTAGE = json.loads((SMALL / "expected.json").read_text())["outages"][0]
CALLS = {
    "check": {},
    "assess": {"outages": OUTAGE, "max_transitions": 100},
    "advise": {"outages": [OUTAGE, "branch:1"], "budget_s": 0.3},
    "simulate": {"outages": OUTAGE, "samples": 200, "seed": 3},
    "nk": {"exhaustive": True},
    "maintain": {"outages": OUTAGE, "max_elements": 2, "max_samples": 200, "own_plan": ["branch:2"]},
    "sweep": {"outages": OUTAGE, "delay_min": (30, 0), "max_transitions": 50},
}
FLAGS = {
    "simulate": f"--outage {OUTAGE} --samples 200 --seed 3",
    "nk": "--exhaustive",
    "maintain": f"--outage {OUTAGE} --max 2 --max-samples 200 --plan branch:2",
    "sweep": f"--outage {OUTAGE} --delay 0,30 --max-transitions 50",
}


def call(name, grid=GRID, **changes):
    return getattr(gridrisk, name)(grid, settings=SETTINGS, **CALLS[name] | changes)


@pytest.mark.slow
@pytest.mark.parametrize("name", FLAGS)
def test_a_study_gives_what_its_command_does_from_the_same_progress_file(run_here, tmp_path, name):
    flags = *FLAGS[name].split(), "--workers", 1, "--resume", tmp_path / "saved", "--json"
    printed = json.loads(run_here(name, GRID, "--config", SETTINGS, *flags).stdout) | {"elapsed_s": 0}
    assert call(name).to_dict() | {"elapsed_s": 0} == printed
    assert call(name, resume=tmp_path / "saved").to_dict() | {"elapsed_s": 0} == printed


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_result_gives_its_documented_tables_its_html_and_its_plot(name):
    grid = gridrisk.read_grid(GRID)
    hostile = replace(grid.buses, names=("<b>$x^$&",) * len(grid.buses.ids))
    result = call(name, replace(grid, buses=hostile, warnings=("<i>",)))
    assert type(result) is getattr(gridrisk, type(result).__name__)
    assert pickle.loads(pickle.dumps(result)) == result

    tables = re.findall(r'"(\w+)"', type(result).__doc__)
    assert len(tables) == len(result._tables)
    assert result.to_frame().equals(result.to_frame(tables[0]))
    assert all(len(result.to_frame(table).columns) > 1 for table in tables)
    assert len(result.to_frame()) > 0

    page = ElementTree.fromstring(result._repr_html_())
    assert page[0][0].tag == "strong"
    assert not {"b", "i"} & {element.tag for element in page.iter()}
    if name != "check":
        assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_table_holds_the_results_own_values():
    result = call("sweep")
    frame = result.to_frame()
    assert frame["value"].tolist() == [0, 30]
    assert frame["risk_mw_ci95_high"].tolist() == [point.risk_mw_ci95[1] for point in result.points]
    assert list(replace(result, points=()).to_frame().columns) == list(frame.columns)
    with pytest.raises(gridrisk.InputError, match="not one of the tables points"):
        result.to_frame("paths")


def test_contingencies_may_be_lists_of_names():
    result = call("sweep", delay_min=None, outages=(), contingencies=[["branch:1", "gen:1"], "branch:8"])
    assert {point.value for point in result.points} == {"branch:1, gen:1", "branch:8"}


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("simulate", {"samples": 0}, "samples: should be a whole number from 1"),
        ("simulate", {"model": "pq"}, "model: 'pq' is not one of"),
        ("simulate", {"outages": [22]}, "22 is not an element's name"),
        ("simulate", {"contingencies": []}, "the list is empty"),
        ("simulate", {"workers": 1.5}, "workers: should be a whole number"),
        ("nk", {"runs": 5}, "only one of"),
        ("maintain", {"tolerance": float("nan")}, "tolerance: should be a number"),
        ("sweep", {"load": [1]}, "exactly one of"),
        ("sweep", {"delay_min": 30}, "delay_min: should be a list"),
        ("sweep", {"delay_min": None, "load": [90]}, "load: 90 is not above 0"),
        ("sweep", {"dispatch": "opf"}, "for a sweep of the load"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(name, changes, message):
    with pytest.raises(gridrisk.InputError, match=message):
        call(name, **changes)


@pytest.mark.parametrize("name", CALLS)
def test_every_argument_is_documented(name):
    function = getattr(gridrisk, name)
    documented = re.findall(r"^    ([a-z_]+): ", inspect.getdoc(function), re.MULTILINE)
    assert documented == list(inspect.signature(function).parameters)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "pydantic"}),
        (["check", GRID], {"gridrisk_engine.search", "grid2op", "matplotlib", "pandas"}),
    ],
)
def test_a_command_that_does_little_imports_little(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "gridrisk", *arguments]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "typer" in imported
    assert not unwanted & imported


@pytest.mark.slow
def test_check_shows_the_reactive_flow_that_an_anchored_loading_counts(run_here):
    lines = run_here("check", RTS96, "--profile", "control-room").stdout.splitlines()
    first_row = next(line for line in lines if "(branch:" in line)
    flow_mw, flow_mvar, rating_mva, per_cent = map(float, first_row.removesuffix("%").split()[-4:])
    assert abs(complex(flow_mw, flow_mvar)) / rating_mva == pytest.approx(per_cent / 100, abs=1e-3)


@pytest.mark.slow
def test_the_manuals_example_runs(tmp_path, monkeypatch, capsys, run_here):
    example = re.search(
        r"```python\n(.*?)```", (ROOT / "docs" / "reference" / "commands.md").read_text(), re.DOTALL
    )[1]
    monkeypatch.chdir(tmp_path)
    assert run_here("example", "grid.raw").returncode == 0
    assert "exists already" in run_here("example", "grid.raw").stderr
    exec(example, {})
    assert "branch:L-114-116-1" in capsys.readouterr().out
    assert (tmp_path / "risk.png").read_bytes().startswith(b"\x89PNG")
