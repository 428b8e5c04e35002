"""The real daemon, over HTTP."""

import json
import os
import shutil
import signal
from pathlib import Path
from urllib.parse import quote

import pytest

from servers import ADVISING, event, outage, run, until
from support import DATA, INCIDENT, ROOT, RTS96

pytestmark = pytest.mark.slow


def stream(response):
    for line in response:
        if line.startswith(b"data: "):
            published = json.loads(line[6:])
            assert not published["data"].get("cause")
            yield published


def is_running(pid):
    status = Path(f"/proc/{pid}/status")
    return status.exists() and "zombie" not in status.read_text()


def test_an_outage_comes_in_and_risk_and_advice_go_out(start_daemon):
    daemon = start_daemon(SEARCH__TOLERANCE=1e-6, **ADVISING)
    assert daemon.request("/healthz")[0] == 200
    until(lambda: daemon.request("/readyz")[0] == 200)
    with daemon.open("stream") as response:
        assert daemon.post(outage(*INCIDENT)) == (202, {"state_version": 1, "duplicate": False})
        risks = []
        advice = None
        for published in stream(response):
            if published["data"].get("state_version") == 1:
                if published["type"] == "gridrisk.risk":
                    risks.append(published["data"])
                elif published["data"].get("final"):
                    advice = published["data"]
            # Under an overload the advice does not wait for the risk, so either may end first.
            if advice and risks[-1]["final"]:
                break
    assert (published["specversion"], published["subject"]) == ("1.0", "rts96")
    assert [risk["revision"] for risk in risks] == list(range(1, len(risks) + 1))
    assert [risk["final"] for risk in risks] == [False] * (len(risks) - 1) + [True]
    assert risks[0]["coverage"] < risks[-1]["coverage"]
    assert "numba" not in Path(f"/proc/{daemon.process.pid}/maps").read_text()
    assert "numba" in Path(f"/proc/{daemon.logged('worker ready')[0]['pid']}/maps").read_text()
    assert risks[-1]["risk"]["loss_mw"]["estimate"] == pytest.approx(33.7, rel=0.01)
    assert (advice["outages"], advice["stale"]) == (INCIDENT, False)
    assert advice["suggested"]["total_cost"] < advice["baseline"]["total_cost"]
    assert (daemon.request("risk")[1], daemon.request("advice")[1]) == (risks[-1], advice)

    assert daemon.metric("gridrisk_risk_mw", bound="estimate") == risks[-1]["risk"]["loss_mw"]["estimate"]
    assert daemon.metric("gridrisk_events_total", transport="http", outcome="accepted") == 1
    assert daemon.metric("gridrisk_first_risk_seconds_count") == 1
    manual = (ROOT / "docs" / "integrator" / "daemon.md").read_text()
    names = [
        line.split()[2]
        for line in daemon.request("/metrics")[1].split("\n")
        if line.startswith("# TYPE grid")
    ]
    assert "gridrisk_risk_mw" in names
    assert [name for name in names if name not in manual and not name.endswith("_created")] == []

    # What is known already is published again, and not worked out again.
    work = daemon.metric("gridrisk_transitions_total")
    daemon.post(outage("branch:22"))
    assert daemon.result("advice", 2)["suggested"] == advice["suggested"]
    assert daemon.metric("gridrisk_transitions_total") == work > 0

    daemon.post(event("restoration", {"elements": INCIDENT}))
    old = daemon.request("advice")[1]
    assert old["stale"] == (old["state_version"] == 2)
    assert daemon.result("risk", 3)["risk"]["loss_mw"]["estimate"] < 0.01


def test_bad_events_and_duplicates_change_nothing(start_daemon):
    daemon = start_daemon()
    first = outage("branch:22")
    assert daemon.post(first)[0] == 202
    assert daemon.post(outage("branch:1", id=first["id"])) == (202, {"state_version": 1, "duplicate": True})
    for (status, answer), expected, cause in [
        (daemon.post(outage("branch:23", "branch:999")), 400, "branch:999"),
        (daemon.post(b"{"), 400, "not JSON"),
        (daemon.post(outage("branch:23", subject="other")), 400, "subject"),
        (daemon.post(outage("branch:23"), "/v1/grids/other/events"), 404, "serves rts96"),
        (daemon.post(b" " * (8 * 2**20 + 2)), 413, "limit"),
        (daemon.post(outage("branch:23"), headers={"Origin": "http://page.example"}), 403, "origin"),
        (daemon.post(outage("branch:23"), headers={"Host": "page.example"}), 403, "Host"),
    ]:
        assert status == expected
        assert cause in answer["error"]
    assert daemon.result("risk", 1, final=False)["outages"] == ["branch:22"]
    assert (
        len(daemon.logged("event rejected"))
        == daemon.metric("gridrisk_events_total", outcome="rejected")
        == 4
    )


def test_the_newest_state_wins_over_a_long_search(start_daemon):
    daemon = start_daemon(SEARCH__BUDGET_S=3600, SEARCH__TOLERANCE=1e-9, SEARCH__TOLERANCE_MW=0)
    daemon.result("risk", 0, final=False)
    for element in INCIDENT:
        daemon.post(outage(element))
    risk = daemon.result("risk", 3, final=False)
    assert (risk["outages"], risk["stale"], risk["final"], risk["converged"]) == (
        INCIDENT,
        False,
        False,
        False,
    )


@pytest.mark.parametrize(("signum", "code"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_the_state_survives_a_stop_and_no_worker_does(start_daemon, signum, code):
    daemon = start_daemon()
    trip = outage(*INCIDENT)
    worker = until(lambda: daemon.logged("worker ready"))[0]["pid"]
    with daemon.open("stream"):
        daemon.post(trip)
        assert daemon.stop(signum) == code
    assert bool(daemon.logged("stopped")) == (code == 0)
    until(lambda: not is_running(worker))
    again = start_daemon()
    assert again.post(trip)[1]["duplicate"]
    assert again.result("risk", 1)["risk"]["loss_mw"]["estimate"] == pytest.approx(33.7, rel=0.02)


def test_a_daemon_that_is_still_starting_is_not_ready_and_stops_cleanly(start_daemon, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cold"))
    daemon = start_daemon()
    assert daemon.request("/readyz") == (503, {"ready": False, "causes": {"rts96": ["starting"]}})
    assert daemon.request("risk")[0] == 404
    until(lambda: daemon.logged("compiling"))
    progress = daemon.logged("compiling")[0]
    assert 0 < progress["kernels_ready"] < progress["kernels_at_most"]
    assert daemon.stop() == 0


def test_the_tree_lives_across_events_and_restarts_and_a_damaged_one_is_rebuilt(start_daemon, tmp_path):
    def risk_mw(result):
        return result["risk"]["loss_mw"]["estimate"]

    daemon = start_daemon(SEARCH__BUDGET_S=60)
    daemon.post(outage(*INCIDENT))
    first = daemon.result("risk", 1)
    daemon.result("advice", 1)
    until(lambda: list(daemon.data.glob("tree-*.npz")))
    daemon.stop()

    daemon = start_daemon(SEARCH__BUDGET_S=60)
    again = daemon.result("risk", 1)
    assert (again["reused"], risk_mw(again)) == ("tree", pytest.approx(risk_mw(first), rel=0.01))
    daemon.post(event("conditions", {"rate_multiplier": {"area:1": 0.5}}))
    calmer = daemon.result("risk", 2)
    assert (calmer["reused"], calmer["transitions"] < first["transitions"]) == ("tree", True)
    assert risk_mw(calmer) < 0.55 * risk_mw(first)
    daemon.post(event("state", {"demand_mw": {"101": 110}}))
    moved = daemon.result("risk", 3)
    assert moved["reused"] == "sequences"
    daemon.stop()

    (checkpoint,) = (tmp_path / "data").glob("tree-*.npz")
    damaged = bytearray(checkpoint.read_bytes())
    damaged[len(damaged) // 2] ^= 0xFF
    checkpoint.write_bytes(damaged)
    daemon = start_daemon(SEARCH__BUDGET_S=60)
    cold = daemon.result("risk", 3)
    assert (cold["reused"], risk_mw(cold)) == ("none", pytest.approx(risk_mw(moved), rel=0.02))
    assert "rebuilt" in daemon.logged("store failed")[0]["cause"]


def test_a_dead_worker_is_replaced(start_daemon):
    daemon = start_daemon()
    os.kill(until(lambda: daemon.logged("worker ready"))[0]["pid"], signal.SIGKILL)
    daemon.post(outage(*INCIDENT))
    assert daemon.result("risk", 1)["outages"] == INCIDENT
    assert daemon.metric("gridrisk_worker_restarts_total") == 1


def test_a_hung_worker_is_replaced(start_daemon):
    daemon = start_daemon(WORKERS__PATIENCE_S=2)
    daemon.result("advice", 0)
    os.kill(hung := daemon.logged("worker ready")[-1]["pid"], signal.SIGSTOP)
    daemon.post(outage(*INCIDENT))
    assert daemon.result("risk", 1)["outages"] == INCIDENT
    assert "stopped answering" in daemon.logged("worker failed")[-1]["cause"]
    assert not is_running(hung)


def test_a_grid_that_fails_spares_the_others(start_daemon, tmp_path):
    (tmp_path / "two.toml").write_text("[grids.broken]\nfile = 'missing.m'")
    daemon = start_daemon(RTS96, "--config", tmp_path / "two.toml")
    assert daemon.result("risk", 0)["level"] == "normal"
    status, answer = daemon.post(outage("branch:1", subject="broken"), "/v1/grids/broken/events")
    assert (status, "missing.m" in answer["error"]) == (503, True)
    assert list(daemon.request("/readyz")[1]["causes"]) == ["broken"]
    assert daemon.metric("gridrisk_ready", grid="broken") == 0


def test_two_grids_with_awkward_names_stay_apart(start_daemon, tmp_path):
    name = '<b>"n/ö#+{x}'
    shutil.copy(DATA / "conformance" / "no-delay" / "grid.m", tmp_path / "small.m")
    (tmp_path / "two.toml").write_text(f"[grids.'{name}']\nfile = 'small.m'")
    daemon = start_daemon(RTS96, "--config", tmp_path / "two.toml", grid=quote(name, safe=""))
    assert daemon.post(outage("branch:8", subject=name))[0] == 202
    assert daemon.result("risk", 1)["outages"] == ["branch:8"]
    assert [daemon.metric("gridrisk_state_version", grid=grid) for grid in (name, "rts96")] == [1, 0]
    assert [grid["name"] for grid in daemon.request("/v1/grids")[1]["grids"]] == [name, "rts96"]


def test_replay_sends_a_log_and_reports_what_is_rejected(start_daemon, tmp_path, run_here):
    daemon = start_daemon()
    sent = run_here(
        "replay", ROOT / "config" / "incident.jsonl", "--to", daemon.url, "--speed", 100, "--json"
    )
    assert (sent.returncode, json.loads(sent.stdout)) == (0, {"sent": 3, "rejected": 0})
    assert daemon.result("risk", 3, final=False)["outages"] == INCIDENT

    log = tmp_path / "log.jsonl"
    log.write_text(f"{json.dumps(outage('branch:1'))}\r\n\r\n{{oops\r\n", "utf-16")
    assert "log.jsonl: line 3: the event is not JSON" in run_here("replay", log, "--to", daemon.url).stderr
    log.write_text(f"{json.dumps(outage('gen:0'))}\n{json.dumps(outage('branch:2'))}")
    rejected = run_here("replay", log, "--to", daemon.url)
    assert (rejected.returncode, "line 1" in rejected.stderr, "'gen:0'" in rejected.stderr) == (2, True, True)
    assert daemon.result("risk", 4, final=False)["outages"] == ["branch:2", *INCIDENT]

    taken = run("serve", RTS96, "--port", daemon.url.rpartition(":")[2], "--data-dir", tmp_path / "other")
    assert (taken.returncode, "already in use" in taken.stderr) == (2, True)
