"""What the data folder keeps, and what can be worked out again from it."""

import json
import shutil
from contextlib import closing
from dataclasses import replace

import pytest

import gridrisk
from gridrisk_adapters.events.outbound import stored_data
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Journal
from gridrisk_adapters.storage.loading_history import LoadingHistoryFile
from gridrisk_adapters.storage.packing import unpack
from gridrisk_adapters.storage.results import Results
from gridrisk_adapters.storage.strategies import StrategyStore
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs, network_digest
from servers import ADVISING, event, outage, until
from support import DATA, INCIDENT

pytestmark = pytest.mark.slow


@pytest.fixture
def recomputed(run_here):
    def recomputed(result, folder):
        (folder.parent / "result.json").write_text(json.dumps(result))
        return run_here("recompute", folder.parent / "result.json", "--data-dir", folder, "--json")

    return recomputed


def test_a_data_folder_of_format_1_opens_whole(start_daemon, tmp_path, recomputed):
    folder = shutil.copytree(DATA / "folder-format-1", tmp_path / "data")
    published = json.loads((folder / "published.json").read_text())
    with closing(Database(folder, read_only=True)) as database:
        assert Results(database, "grid").undelivered("mqtt")
    report = json.loads(recomputed(published, folder).stdout)
    # Its stored settings name no profile.
    assert (report["agrees"], report["settings"]["profile"]) == (True, "papers")
    assert (report["settings"]["network"]["anchor"], report["settings"]["redispatch"]["replan"]) == (
        False,
        False,
    )

    daemon = start_daemon(folder / "grid.m", grid="grid", FEED__SILENCE_S=1e12)
    risk = daemon.result("risk", 6)
    assert (risk["outages"], risk["initial_outages"]) == (["branch:3", "branch:8"], ["branch:8"])
    assert "sequence 2 from 'test' is missing" in " ".join(risk["reasons"])
    assert daemon.post(outage("branch:1", id="first", subject="grid"))[1]["duplicate"]
    # The stored forecast was for the hour after it came, so the same risk needs it again.
    forecast = {"minutes": [0, 60], "load": {"system": [100, 104]}}
    daemon.post(event("conditions", {"load_forecast": forecast}, subject="grid"))
    cost = daemon.result("risk", 7)["risk"]["cost"]["estimate"]
    assert cost == pytest.approx(published["risk"]["cost"]["estimate"], rel=0.02)


def stored_inputs(database):
    """The oldest first."""
    with database.reading() as db:
        rows = db.execute("SELECT content FROM inputs ORDER BY replaced_s NULLS LAST")
        return [Inputs.unpacked(content) for (content,) in rows]


def test_a_journal_of_format_2_opens_whole(tmp_path):
    """Its folder brought a model with a tenth branch (versions 1, 2), and then other taps and ratings (3, 6).

    A measured voltage and a reactive limit came between these, and the state was saved at version 5.
    """
    folder = shutil.copytree(DATA / "folder-format-2", tmp_path / "data")
    with closing(Database(folder)) as database:
        journal = Journal(database, "grid")
        assert unpack(journal.snapshot(6))["version"] == 5
        stored = stored_inputs(database)[0]
        for inputs in stored, replace(stored, grid=gridrisk.read_grid(folder / "grid.m")):
            grids = [EventApplier.replayed(inputs, journal, each).scenario().given for each in (3, 5, 6)]
            assert [(each.ac.tap[0], each.branches.rating_mw[1], each.ac.max_mvar[1]) for each in grids] == [
                (1.025, 200, 300),
                (1.025, 200, 40),
                (1.05, 180, 40),
            ]
            assert (len(grids[2].branches.ids), grids[1].measured_magnitudes.voltage_pu[4]) == (10, 0.88)


@pytest.fixture
def folder_of_80d37be(tmp_path):
    """That release wrote it with no settings but a broker that never answered.

    `prepare` was run for branch:1 and branch:4. Then came a measurement, a rate and the outage of branch:4.
    """
    return shutil.copytree(DATA / "folder-80d37be", tmp_path / "data")


def test_the_results_of_80d37be_are_recalled_and_recomputed_with_their_settings(
    folder_of_80d37be, recomputed
):
    with closing(Database(folder_of_80d37be, read_only=True)) as database:
        results = Results(database, "grid")
        latest = {data.kind: data for data in map(stored_data, results.latest())}
        waiting = [stored_data(text).kind for text in results.undelivered("mqtt").values()]
    assert {"risk", "advice"} <= set(waiting)
    published = {kind: json.loads((folder_of_80d37be / f"{kind}.json").read_text()) for kind in latest}
    assert latest["risk"].risk.loss_mw.estimate == published["risk"]["risk"]["loss_mw"]["estimate"]
    assert len(latest["advice"].plans) == len(published["advice"]["plans"]) == 5
    for result in published.values():
        ended = recomputed(result, folder_of_80d37be)
        report = json.loads(ended.stdout)
        assert (report["agrees"], report["settings"]["profile"]) == (True, "papers")
        assert report["settings"]["protection"]["reserve_fraction"] == 0.05
        assert report["recomputed_by"] == gridrisk.__version__
        assert "gridrisk 0.1.0 published this result" in ended.stderr


@pytest.mark.parametrize("profile", [None, "papers"])
def test_a_daemon_goes_on_from_the_folder_of_80d37be(folder_of_80d37be, start_daemon, profile):
    folder = folder_of_80d37be
    loadings = LoadingHistoryFile(folder).read("grid")
    base = {"PROFILE": profile} if profile else {}
    daemon = start_daemon(
        folder / "grid.m", grid="grid", base=base, FEED__SILENCE_S=1e12, STRATEGIES__AHEAD=0
    )
    risk = daemon.result("risk", 3)
    assert (risk["profile"], risk["outages"]) == (profile or "control-room", ["branch:4"])
    if profile:
        published = json.loads((folder / "risk.json").read_text())["risk"]["loss_mw"]
        assert risk["risk"]["loss_mw"]["estimate"] == pytest.approx(published["estimate"], rel=0.02)
    assert daemon.post(outage("branch:4", id="first", subject="grid"))[1]["duplicate"]
    daemon.post(event("restoration", {"elements": ["branch:4"]}, subject="grid"))
    daemon.result("risk", 4, final=False)
    assert (daemon.stop(), daemon.logged("store failed")) == (0, [])

    store = StrategyStore(folder, network_digest(gridrisk.read_grid(folder / "grid.m")), risk["profile"])
    prepared = store.find(["branch:1", "branch:11"])
    assert (prepared.set_points["gen:1"], len(prepared.plans)) == (136.1, 1)
    later = LoadingHistoryFile(folder).read("grid")
    assert (later.seconds >= loadings.seconds).all()
    assert (later.start_s, loadings.outages.sum()) == (loadings.start_s, 1)
    with closing(Database(folder, read_only=True)) as database:
        first, *_, last = (each.settings.profile for each in stored_inputs(database))
        assert Results(database, "grid").undelivered("mqtt")
    assert (first, last) == ("papers", profile or "control-room")


def test_a_result_is_recomputed_from_its_trace_and_a_forged_one_is_not(start_daemon, recomputed):
    daemon = start_daemon(**ADVISING)
    daemon.post([event("conditions", {"rate_multiplier": {"area:1": 2}}), outage(*INCIDENT)])
    advice = daemon.result("advice", 2)
    risk = daemon.result("risk", 2)
    daemon.post(event("restoration", {"elements": INCIDENT}))
    for result in risk, advice:
        report = json.loads(recomputed(result, daemon.data).stdout)
        assert (report["agrees"], report["outages"]) == (True, INCIDENT)
        assert report["settings"]["redispatch"]["delay_min"] == 0
    risk["trace"]["state_version"] = 3
    assert recomputed(risk, daemon.data).returncode == 1
    risk["trace"]["state_version"] = 4
    assert "does not hold that state" in recomputed(risk, daemon.data).stderr


def test_retention_bounds_the_disk_and_keeps_the_state(start_daemon):
    daemon = start_daemon(STORE__MAX_MB=1)
    daemon.post(outage("branch:22"))
    for _ in range(40):
        daemon.post(event("state", {"demand_mw": {"101": 108}}, padding="x" * 2**17))
    daemon.result("risk", 41)
    until(lambda: 0 < daemon.metric("gridrisk_journal_bytes") < 2**20)
    daemon.stop()
    assert start_daemon().result("risk", 41)["outages"] == ["branch:22"]
