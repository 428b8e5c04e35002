"""The studies' commands, on local processes and on a real Dask cluster."""

import csv
import json
import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from multiprocessing import popen_spawn_posix
from pathlib import Path

import numpy as np
import pytest

import gridrisk
from gridrisk import assess, read_grid
from gridrisk._studies.inputs import SweptValues, grid_for, maintenance_candidates, parse_values, sweep_cases
from gridrisk_adapters.formats.contingencies import read_contingencies
from gridrisk_adapters.platform.cluster import local_pool
from gridrisk_adapters.reports.exports import write_csv
from gridrisk_engine.network.demand import scaled_load
from gridrisk_engine.opf.dispatch import dispatched
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.loading import load
from references import MATPOWER
from servers import GRIDRISK, free_port, listens, until
from support import DATA, INCIDENT, PAPERS, RTS96, Case, make_grid, shared

OUTAGES = [word for name in INCIDENT for word in ("--outage", name)]
LONG = "simulate", RTS96, *OUTAGES, "--samples", 8000, "--profile", "papers", "--json"


def report_of(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"elapsed_s": 0}


def saved(path):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        return db.execute("SELECT count(*) FROM pieces").fetchone()[0]
    return 0


def started(*arguments, **options):
    return subprocess.Popen(
        [GRIDRISK, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def test_ctrl_c_while_a_worker_starts_leaves_no_process_behind(monkeypatch, request):
    # A shell makes its background jobs ignore Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    launch = popen_spawn_posix.Popen._launch
    launched = []

    def interrupted_launch(self, process):
        launch(self, process)
        launched.append(self)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(popen_spawn_posix.Popen, "_launch", interrupted_launch)
    with pytest.raises(KeyboardInterrupt), local_pool(2) as pool:
        pool.submit(b"", 0)
    assert [each.poll() for each in launched] == [-signal.SIGKILL]


@pytest.mark.slow
def test_a_study_is_the_same_alone_resumed_and_on_a_cluster_that_loses_a_worker(tmp_path, run_here):
    alone = report_of(run_here(*LONG, "--workers", 1))
    assert alone["loss_mw"] == pytest.approx(201.42, abs=alone["loss_mw_ci95"][1] - alone["loss_mw_ci95"][0])

    with started(*LONG, "--workers", 2, "--resume", tmp_path / "local") as study:
        until(lambda: saved(tmp_path / "local") > 8)
        study.send_signal(signal.SIGINT)
        assert ("--resume" in study.communicate()[1], study.returncode) == (True, 130)
    assert saved(tmp_path / "local") < 32
    assert report_of(run_here(*LONG, "--workers", 2, "--resume", tmp_path / "local")) == alone

    port, dask = free_port(), Path(sys.executable).with_name("dask")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [
        dask,
        "worker",
        f"127.0.0.1:{port}",
        *local,
        "--nthreads",
        "1",
        "--no-nanny",
        "--local-directory",
        tmp_path,
    ]
    with ExitStack() as stack:
        for command in [dask, "scheduler", "--port", str(port), *local], worker, worker:
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
            stack.callback(process.kill)
            until(lambda: listens(port))
        assert any("Registered to" in line for line in process.stderr)
        study = stack.enter_context(
            started(*LONG, "--scheduler", f"127.0.0.1:{port}", "--resume", tmp_path / "far")
        )
        until(lambda: saved(tmp_path / "far") > 6)
        os.kill(process.pid, signal.SIGKILL)
        assert saved(tmp_path / "far") < 30
        assert json.loads(study.communicate()[0]) | {"elapsed_s": 0} == alone


@pytest.mark.slow
def test_nk_saves_a_contingency_list_and_takes_new_rates_without_simulating_again(tmp_path, run_here):
    grid, files = (
        shared("reference/relay-cascades/rts96_100.m"),
        {n: tmp_path / n for n in ("list", "a.csv", "a.png", "p")},
    )
    rates = "--rates", grid.with_name("rts96_100_branches.csv")
    common = "nk", grid, "--exhaustive", "--resume", files["p"]
    report = report_of(
        run_here(
            *common,
            *rates,
            "--json",
            "--csv",
            files["a.csv"],
            "--plot",
            files["a.png"],
            "--save-contingencies",
            files["list"],
        )
    )
    assert len(read_contingencies(files["list"], read_grid(grid))[0]) == len(report["malignancies"]) == 10
    rows = list(csv.DictReader(files["a.csv"].read_text().splitlines()))
    assert sum(float(row["loss_mw"]) * float(row["probability"]) for row in rows) == pytest.approx(
        report["risk_mw"]
    )
    assert files["a.png"].read_bytes().startswith(b"\x89PNG")
    pieces, printed = saved(files["p"]), run_here(*common, "--new-rates", rates[1]).stdout
    assert (saved(files["p"]), f"With the new rates: {report['risk_mw']:.4g} MW" in printed) == (pieces, True)


@pytest.mark.slow
def test_maintain_and_simulate_print_write_and_draw(tmp_path, run_here):
    case = Case("delayed-command")
    (tmp_path / "c.csv").write_text("Branch;Heat factor\r\n2;0,1\r\n3;0,1\r\n5;0,5", "utf-16")
    common = (
        case.folder / "grid.m",
        "--config",
        case.folder / "settings.toml",
        "--outage",
        case.outages[0],
        "--workers",
        1,
    )
    files = "--csv", tmp_path / "out.csv", "--plot", tmp_path / "out.svg"
    chosen = run_here(
        "maintain", *common, "--max", 2, "--candidates", tmp_path / "c.csv", "--plan", "branch:5", *files
    )
    assert "your plan" in chosen.stdout, chosen.stderr
    assert [row["chosen"] for row in csv.DictReader(files[1].read_text().splitlines())] == [
        "True",
        "True",
        "False",
    ]
    drawn = run_here("simulate", RTS96, "--model", "ac", *OUTAGES, "--samples", 20, *files)
    assert "the expected demand not supplied" in drawn.stdout, drawn.stderr
    assert ("initial,branch:22" in files[1].read_text(), "By stage" in files[3].read_text()) == (True, True)


@pytest.mark.slow
def test_a_sweep_gives_what_single_assessments_do(tmp_path, run_here):
    report = report_of(
        run_here(
            "sweep",
            RTS96,
            *OUTAGES,
            "--delay",
            "0,30",
            "--profile",
            "papers",
            "--workers",
            1,
            "--json",
            "--plot",
            tmp_path / "a.png",
        )
    )
    assert [point["risk_mw"] for point in report["points"]] == pytest.approx([33.75, 201.42], rel=0.015)

    case = Case("delayed-command")

    def swept(outages=(), **values):
        result = gridrisk.sweep(case.grid, outages, settings=case.sections, max_transitions=9999, **values)
        return {point.value: point.immediate_mw + point.risk_mw for point in result.points}

    def exact(grid, outages, **changes):
        result = assess(grid, outages, settings=case.sections | changes, exhaustive=True)
        return pytest.approx(result.immediate.loss_mw + result.risk.loss_mw.estimate, rel=0.02)

    ranking = swept(contingencies=[["branch:1"], ["branch:8"], ["gen:1"]])
    assert ranking == {name: exact(case.grid, name) for name in ("branch:1", "branch:8", "gen:1")}
    assert list(ranking.values()) == sorted(ranking.values(), reverse=True)
    assert swept(case.outages, interval_min=[30]) == {
        30: exact(case.grid, case.outages, time=case.sections["time"] | {"interval_min": 30})
    }
    secure = {load: dispatched(scaled_load(case.grid, load), secure=True) for load in (0.8, 1)}
    assert swept(case.outages, load=parse_values("--load", "0.8:1:0.2"), dispatch="scopf") == {
        load: exact(grid, case.outages) for load, grid in secure.items()
    }
    assert swept(case.outages, load=[1, 0.8], dispatch="proportional")[0.8] == exact(
        scaled_load(secure[1], 0.8), case.outages
    )


@pytest.mark.parametrize("text", ["", "a", "1:2", "1:0:1", "0:1:0", "nan", "0:1e9:1", "90"])
def test_bad_values_of_a_sweep_are_refused(run_here, text):
    done = run_here("sweep", RTS96, "--load", text)
    assert (done.returncode, done.stderr[:14]) == (2, "error: --load:")


def test_a_sweep_keeps_the_keys_that_the_user_set_against_the_profile():
    settings = Settings(profile="control-room", network={"anchor": False}, time={"interval_min": 15})
    (case,) = sweep_cases(settings, SweptValues("delay", [30.0], "--delay"), ())
    assert case.settings.model_dump() == settings.model_dump()


def test_a_name_is_no_formula_in_a_csv(tmp_path):
    write_csv(tmp_path / "a.csv", ["label", "=2+2"], [["=1+1", -2.5], ['a,"b"', 0]])
    assert (tmp_path / "a.csv").read_text().splitlines() == ["label,'=2+2", "'=1+1,-2.5", '"a,""b""",0']


def test_a_sweep_of_relay_cascades_gives_the_risk_that_nk_does(run_here):
    grid = shared("reference/relay-cascades/rts96_100.m")
    swept = report_of(
        run_here("sweep", grid, "--model", "relay", "--load", "1,0.5", "--json", "--workers", 1)
    )
    exact = report_of(run_here("nk", grid, "--exhaustive", "--json", "--workers", 1))
    risks = {point["value"]: point["risk_mw"] for point in swept["points"]}
    assert risks[1] == pytest.approx(exact["risk_mw"])
    assert risks[0.5] < risks[1]


@pytest.mark.parametrize(("rating_b", "expected"), [("0", 175), ("208", 208)])
def test_relays_fall_back_on_rating_a(tmp_path, rating_b, expected):
    (tmp_path / "two.m").write_text(
        "mpc.baseMVA = 100;\nmpc.bus = [1 3 0 0 0 0 1 1 0 138 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 138 1 1.1 0.9];\n"
        "mpc.gen = [1 50 0 0 0 1 100 1 90 0];\n"
        f"mpc.branch = [1 2 0 0.1 0 175 {rating_b} 0 0 0 1 -360 360];\n"
    )
    grid, warnings = grid_for("relay", read_grid(tmp_path / "two.m"), load())
    assert grid.branches.rating_mw.tolist() == [expected]
    assert bool(warnings) == (rating_b == "0")


def test_a_branch_that_alone_lacks_rating_b_can_still_trip():
    """After the first circuit's outage the second carries 100 MW, on a rating of 60 MW."""
    grid = make_grid([0, 100], [(0, 100, 0, 200)], [(0, 1, 0.1, 60), (0, 1, 0.1, 60)])
    grid = replace(grid, branches=replace(grid.branches, other_ratings_mw={"B": np.array([70, np.inf])}))
    result = gridrisk.simulate(grid, ["branch:1"], model="relay")
    assert result.loss_mw == pytest.approx(100)
    assert "branch:2: no rating B, so its relay uses rating A" in result.warnings


def test_nk_does_not_call_a_grid_secure_that_reactive_power_overloads(tmp_path):
    """Either circuit alone would carry 80 MW and 80 Mvar, which is 113 MVA on a rating of 100."""
    (tmp_path / "two.m").write_text(
        "mpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 138 1 1.1 0.9; 2 1 80 80 0 0 1 1 0 138 1 1.1 0.9];\n"
        "mpc.gen = [1 80 0 200 -200 1 100 1 200 0];\n"
        f"mpc.branch = [{'1 2 0.001 0.01 0 100 100 0 0 0 1 -360 360;' * 2}];\n"
    )
    assert gridrisk.nk(tmp_path / "two.m", exhaustive=True, settings=PAPERS).n1_secure
    result = gridrisk.nk(tmp_path / "two.m", exhaustive=True)
    assert not result.n1_secure
    assert [outage.loading for outage in result.insecure] == pytest.approx([1.13, 1.13], abs=0.015)


@pytest.mark.parametrize("profile", ["control-room", "papers"])
def test_a_faulted_bus_loses_its_load_in_the_studies_too(profile):
    """The bus has 100 MW of load, and an infeed that used to go on supplying 60 MW of it."""
    grid = DATA / "wrong-answers" / "bus-fault.raw"
    settings = {"profile": profile, "time": {"horizon_min": 15}}
    (point,) = gridrisk.sweep(grid, contingencies=[["bus:3"]], settings=settings, max_transitions=5).points
    assert point.immediate_mw == pytest.approx(100)
    assert gridrisk.simulate(grid, ["bus:3"], settings=settings).loss_mw == pytest.approx(100)


@pytest.mark.slow
def test_the_studies_do_not_pass_over_a_state_with_no_ac_solution():
    """Branches 141 and 142 leave no solution, which DC flows do not see."""
    grid = read_grid(MATPOWER / "case_ACTIVSg2000.m")
    collapse = ["branch:141", "branch:142"]
    result = gridrisk.sweep(grid, contingencies=[["branch:1"], collapse], max_transitions=20)
    assert [point.level for point in result.points] == ["alarm", "normal"]
    assert result.points[0].value == ", ".join(collapse)
    sinking = gridrisk.simulate(grid, ["branch:26", "branch:27"])
    assert "undervoltage shedding" in [each.cause for each in sinking.events]
    linear = gridrisk.simulate(grid, collapse, settings={"ac": {"cascades": False}})
    assert "no AC solution" in linear.warnings[0]


def test_a_sweep_counts_the_load_that_the_units_cannot_supply():
    """The third bus has no supply at any load, so it is no loss."""
    grid = make_grid([0, 100, 7], [(0, 100, 0, 120)], [(0, 1, 0.1, 500)])
    result = gridrisk.sweep(grid, load=[1, 1.2, 1.5], max_transitions=10)
    assert [point.immediate_mw for point in result.points] == pytest.approx([0, 0, 30])
    assert "not counted" not in " ".join(result.points[-1].warnings)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_files_are_written_though_nobody_reads_the_output(tmp_path, flags):
    reader, writer = os.pipe()
    os.close(reader)
    command = GRIDRISK, "simulate", RTS96, "--model", "relay", *OUTAGES, "--csv", tmp_path / "a.csv", *flags
    with os.fdopen(writer) as pipe:
        assert subprocess.run(command, stdout=pipe, timeout=180).returncode == 0
    assert "branch:24" in (tmp_path / "a.csv").read_text()


def test_a_blank_factor_leaves_that_rate_as_it_is(tmp_path):
    (tmp_path / "c.csv").write_text("branch,rate_factor,heat_factor\n2,0.3,\n5,,0.1")
    events, factors = maintenance_candidates(Case("delayed-command").model, tmp_path / "c.csv")
    assert events.tolist() == [1, 4]
    assert factors.tolist() == [[0.3, 1], [1, 0.1]]
