"""A study goes on from its progress file, whichever release wrote that, and never mixes two models."""

import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from dataclasses import field, fields, make_dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import gridrisk
from gridrisk._studies import job_key, resuming
from gridrisk._studies.job_key import record_of
from gridrisk._studies.runner import ChunkRunner
from gridrisk_adapters.platform import cluster
from gridrisk_adapters.storage.progress import ProgressFile
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.demand import scaled_load
from gridrisk_engine.network.elements import CommonModeOutage, Element, Grid, MeasuredFlows
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.simulation import SimulationJob
from released_surface import LAST_RELEASE
from support import DATA, PAPERS, RTS96

slow = pytest.mark.slow
GRID = gridrisk.read_grid(DATA / "studies-80d37be" / "grid.m")
FOUR_STUDIES = "simulate", "nk", "maintain", "sweep"
WRITTEN_WITH_DEFAULTS = [
    *(("studies-format-1", study) for study in FOUR_STUDIES),
    *(("studies-80d37be", study) for study in (*FOUR_STUDIES, "simulate-relay", "simulate-ac")),
]
PROFILE_FLAGS = pytest.mark.parametrize("flags", [(), ("--profile", "papers")], ids=["no settings", "papers"])


@pytest.fixture
def released(tmp_path, monkeypatch):
    """Go to a copy of what a release wrote, and return a study's command, its report and its file."""

    def released(folder, study):
        shutil.copytree(DATA / folder, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)
        recorded = json.loads(Path(f"{study}.json").read_text())
        return recorded["command"], recorded["report"], Path(f"{study}.progress")

    return released


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the chunks that are worked out, and not read."""
    numbers = []
    run = ChunkRunner._run_here
    monkeypatch.setattr(ChunkRunner, "_run_here", lambda *given: numbers.append(given[-1]) or run(*given))
    return numbers


def assert_holds_all_of(report, recorded, tolerance=1e-9):
    """A report may have gained fields."""
    if isinstance(recorded, dict) and recorded.get("model") == "ac":
        # A unit at its reactive limit now shares the losses too, which moves the flows a little.
        tolerance = 1e-3
        # Equal losses of two releases then differ in their last digits, and give two points of this curve.
        recorded = recorded | {"exceedance": {}}
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            # The same samples now give a narrower interval.
            assert_holds_all_of(report[key], value, 0.01 if key.endswith("ci95") else tolerance)
    elif isinstance(recorded, list):
        for item, recorded_item in zip(report, recorded, strict=True):
            assert_holds_all_of(item, recorded_item, tolerance)
    elif isinstance(recorded, float):
        assert report == pytest.approx(recorded, rel=tolerance)
    else:
        assert report == recorded


def simulated(path, **options):
    return gridrisk.simulate(GRID, ["branch:1"], resume=path, **{"samples": 3} | options)


@PROFILE_FLAGS
@pytest.mark.parametrize(("folder", "study"), WRITTEN_WITH_DEFAULTS)
def test_a_finished_study_of_a_release_gives_the_result_of_then(folder, study, flags, released, run_here):
    command, report, file = released(folder, study)
    ended = run_here(*command, *flags)
    assert ended.returncode == 0, ended.stderr
    assert file.read_bytes() == (DATA / folder / file).read_bytes()
    assert_holds_all_of(json.loads(ended.stdout), report | {"profile": "papers"})
    assert ("under the profile papers, so the study goes on under it" in ended.stderr) == (not flags)


@slow
@PROFILE_FLAGS
@pytest.mark.parametrize("study", [*FOUR_STUDIES, "simulate-relay", "simulate-ac"])
def test_an_unfinished_one_ends_as_that_release_would_have(study, flags, released, run_here, computed):
    """This also holds that today's chunks under `papers` are that release's, so that they may be joined."""
    command, report, file = released("studies-80d37be", study)
    with closing(sqlite3.connect(file)) as db, db:
        (last,) = db.execute("SELECT max(number) FROM pieces").fetchone()
        db.execute("DELETE FROM pieces WHERE number = ?", (last,))
    for _ in range(2):
        assert_holds_all_of(json.loads(run_here(*command, *flags).stdout), report)
        assert computed == [last]
    with closing(ProgressFile(file)) as saved:
        assert [(job.release, job.settings["profile"]) for job in saved.jobs()] == [("0.1.0", "papers")]


def test_python_goes_on_under_the_old_default_too(released):
    _, report, file = released("studies-80d37be", "nk")
    result = gridrisk.nk("grid.m", runs=30, resume=file)
    assert (result.profile, result.risk_mw) == ("papers", pytest.approx(report["risk_mw"]))
    assert "goes on under it" in result.warnings[-1]


def test_a_profile_that_is_named_wins_and_the_old_chunks_stay(released, run_here, computed):
    command, report, _ = released("studies-80d37be", "sweep")
    ended = run_here(*command, "--profile", "control-room")
    assert (json.loads(ended.stdout)["profile"], computed) == ("control-room", [0, 1])
    assert "began anew" in ended.stderr
    assert_holds_all_of(json.loads(run_here(*command).stdout), report)
    assert computed == [0, 1]


@pytest.mark.parametrize("settings", [{}, {"PROTECTION__RESERVE_FRACTION": 0.05}])
def test_a_control_room_study_of_that_release_is_not_joined_with_todays(released, run_here, settings):
    command, _, file = released("studies-80d37be", "control-room")
    ended = run_here(*command, **settings)
    assert ended.returncode == 2
    assert "Finish it with 0.1.0, or begin anew with another file" in " ".join(ended.stderr.split())
    assert file.read_bytes() == (DATA / "studies-80d37be" / file).read_bytes()


def test_its_relay_cascades_serve_under_either_profile(released, run_here, computed):
    command, report, _ = released("studies-80d37be", "control-room-nk")
    # The N-1 loadings are now those of anchored flows.
    del report["insecure"]
    assert_holds_all_of(json.loads(run_here(*command).stdout), report)
    assert computed == []


def test_a_file_of_format_2_serves_a_later_release(released, run_here, computed, monkeypatch):
    command, report, file = released("studies-format-2", "simulate")
    for module in job_key, resuming:
        monkeypatch.setattr(module, "RELEASE", "99")
    assert_holds_all_of(json.loads(run_here(*command).stdout), report)
    assert (computed, file.read_bytes()) == ([], (DATA / "studies-format-2" / file).read_bytes())


def test_a_later_release_stops_at_a_study_that_it_may_have_corrected(tmp_path, monkeypatch):
    simulated(tmp_path / "p")
    for module in job_key, resuming:
        monkeypatch.setattr(module, "RELEASE", "99")
    with pytest.raises(InputError, match=f"gridrisk {gridrisk.__version__} began this study"):
        simulated(tmp_path / "p")


def test_a_fault_on_a_bus_with_an_infeed_is_not_joined_even_under_papers(tmp_path, monkeypatch):
    def resumed(outage):
        grid = DATA / "wrong-answers" / "bus-fault.raw"
        return gridrisk.simulate(grid, [outage], settings=PAPERS, resume=tmp_path / "p").loss_mw

    before_mw = resumed("bus:2")
    resumed("bus:3")
    for module in job_key, resuming:
        monkeypatch.setattr(module, "RELEASE", "99")
    assert resumed("bus:2") == before_mw
    with pytest.raises(InputError, match="cannot be joined"):
        resumed("bus:3")


def test_a_study_that_begins_anew_says_why(tmp_path, computed):
    file = tmp_path / "p"
    assert "anew" not in " ".join(simulated(file, settings=PAPERS).warnings)
    by_default = simulated(file)
    assert by_default.profile == "control-room"
    assert "holds this study with profile = papers, time.interval_min = 15.0" in by_default.warnings[-1]
    assert "holds this study with search.seed = 0. That is kept" in simulated(file, seed=1).warnings[-1]
    assert "for another grid or question" in simulated(file, samples=4).warnings[-1]
    assert "anew" not in " ".join(simulated(file, settings={"alarm": {"alarm_mw": 5}}).warnings)
    assert computed == [0] * 4


def test_the_question_covers_all_of_the_grid_and_of_the_job():
    flows_mw = np.ones(len(GRID.branches.ids))
    grids = [
        GRID,
        scaled_load(GRID, 0.9),
        replace(GRID, common_mode_outages=(CommonModeOutage("a", (Element("bus", 0),), 1.0),)),
        replace(GRID, measured_flows=MeasuredFlows(flows_mw, flows_mw)),
        replace(GRID, branches=replace(GRID.branches, current_limited=(0,))),
    ]
    jobs = [SimulationJob(grid, Settings(), "dc", ((),), 0, False, 1) for grid in grids]
    jobs += [replace(jobs[0], count=2), replace(jobs[0], contingencies=((1,),))]
    assert len({record_of(job).question for job in jobs}) == len(jobs)


def test_a_field_that_the_grid_gains_leaves_the_question_as_it_was():
    later = make_dataclass("Grid", [("gained", int, field(default=0))], bases=(Grid,), frozen=True)
    values = {each.name: getattr(GRID, each.name) for each in fields(GRID)}
    first, same, other = (
        record_of(SimulationJob(grid, Settings(), "dc", ((),), 0, False, 1)).question
        for grid in (GRID, later(**values), later(**values, gained=1))
    )
    assert first == same != other


def test_a_worker_refuses_a_study_of_the_last_release():
    job = pickle.dumps(SimulationJob(GRID, Settings(), "relay", ((0,),), 0, False, 1))
    assert cluster.run_chunk(gridrisk.__version__, job, 0)["stage_mw"].shape == (1, 3)
    with pytest.raises(InputError, match=f"this study is run with {LAST_RELEASE}"):
        cluster.run_chunk(LAST_RELEASE, job, 0)


def test_chunks_of_format_1_are_read_and_another_programs_file_is_left_alone(tmp_path):
    with closing(ProgressFile(shutil.copy(DATA / "format-1.progress", tmp_path))) as progress:
        assert progress.load("job", *progress.numbers("job"))["sets"].tolist() == [[3, 4, -1]]
    with pytest.raises(InputError, match="cannot be used"):
        ProgressFile(shutil.copy(RTS96, tmp_path))
    assert (tmp_path / RTS96.name).read_bytes() == RTS96.read_bytes()


@slow
def test_the_chunks_of_the_uncorrected_ac_model_are_kept_but_not_used(tmp_path, computed):
    """The first release saved this file, by `simulate --model ac --samples 2` on a calm RTS-96."""
    file = shutil.copy(DATA / "ac-format-1.progress", tmp_path)
    resumed = gridrisk.simulate(RTS96, model="ac", samples=2, resume=file)
    assert ("began anew" in resumed.warnings[-1], computed) == (True, [0])
    with closing(ProgressFile(file)) as saved:
        assert (len(saved.keys_without_record()), len(saved.jobs())) == (1, 1)
