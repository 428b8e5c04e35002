"""The real daemon: advice under a feed, the strategy store, and what-if."""

import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import gridrisk
from servers import ADVISING, QUICK, event, outage, until
from support import INCIDENT, PAPERS, RTS96

pytestmark = pytest.mark.slow
# A suggestion is found only if there is time, and with these the plans leave it most of the budget.
SUGGESTING = {"ADVICE__BUDGET_S": 6, "TIME__HORIZON_MIN": 45, "SEARCH__TOLERANCE": 0.1}


def first_advice(daemon, trip, is_wanted=lambda advice: advice["suggested"]["actions"]):
    """The first advice after a trip that has a suggestion, or whatever else is wanted."""
    with daemon.open("stream") as response:
        version = daemon.post(trip)[1]["state_version"]
        for line in response:
            if (
                line.startswith(b"data: ")
                and (published := json.loads(line[6:]))["type"] == "gridrisk.advice"
            ):
                data = published["data"]
                if data["state_version"] == version and is_wanted(data):
                    return data
    raise AssertionError("the stream ended")


def test_advice_outlasts_a_feed_is_for_the_newest_state_and_is_withdrawn_by_an_outage(start_daemon):
    # Neither the risk nor the advice could be finished between two measurements.
    no_dead_band = {"FEED__DEAD_BAND_MW": 0, "FEED__DEAD_BAND_SHARE": 0}
    daemon = start_daemon(SEARCH__BUDGET_S=600, SEARCH__TOLERANCE=1e-4, ADVICE__BUDGET_S=20, **no_dead_band)
    daemon.result("risk", 0, final=False)
    daemon.post(outage(*INCIDENT))
    outputs = {}
    totals = []
    for step in itertools.count(1):
        assert step < 70
        measured = {"generation_mw": {"13": 69 + step / 10, "33": 350 - step / 10}}
        outputs[daemon.post(event("state", measured))[1]["state_version"]] = 69 + step / 10
        time.sleep(2)
        status, advice = daemon.request("advice")
        if status == 200 and advice["suggested"]["actions"] and not advice["stale"]:
            action = next(
                action for action in advice["suggested"]["actions"] if action["element"] == "gen:13"
            )
            assert action["from_mw"] == pytest.approx(outputs[advice["state_version"]])
            totals.append(advice["suggested"]["total_cost"])
            # No starting point comes near this, so the loop has gone on across measurements.
            if len(totals) > 1 and totals[-1] < 75_000:
                break
    assert not advice["withdrawn"]

    with daemon.open("stream") as response:
        daemon.post(outage("branch:1"))
        published = (json.loads(line[6:])["data"] for line in response if line.startswith(b"data: "))
        withdrawn = next(data for data in published if data.get("withdrawn"))
    assert (withdrawn["stale"], withdrawn["suggested"]["actions"], withdrawn["front"]) == (True, [], [])


def test_advice_prepared_offline_goes_out_first_and_is_then_refined(start_daemon, tmp_path, run_here):
    (tmp_path / "list.txt").write_text(f"{', '.join(INCIDENT)}\nbranch:1\n")
    filled = run_here(
        "prepare",
        RTS96,
        "--contingencies",
        tmp_path / "list.txt",
        "--data-dir",
        tmp_path / "data",
        "--json",
        **QUICK | SUGGESTING,
    )
    report = json.loads(filled.stdout)
    assert (report["stored"], len(report["contingencies"])) == (1, 2)

    daemon = start_daemon(**SUGGESTING)
    advice = first_advice(daemon, outage(*INCIDENT))
    assert (advice["prepared"], advice["final"], advice["rounds"]) == (True, False, [])
    assert advice["suggested"]["actions"] == report["contingencies"][0]["suggested"]["actions"]
    assert advice["benefit"]["total_cost"]["ci95"][0] > 0
    assert daemon.result("advice", 1)["rounds"]


def test_stored_advice_that_no_longer_helps_is_not_published(start_daemon, tmp_path, run_here):
    (tmp_path / "list.txt").write_text(", ".join(INCIDENT))
    arguments = RTS96, "--contingencies", tmp_path / "list.txt", "--data-dir", tmp_path / "data", "--json"
    report = json.loads(run_here("prepare", *arguments, **QUICK | SUGGESTING).stdout)
    assert report["stored"] == 1
    stored = report["contingencies"][0]["suggested"]
    # Overloaded lines no longer trip, so the stored re-dispatch costs more than it averts.
    advice = first_advice(start_daemon(OUTAGES__RATE_AT_LIMIT_PER_HOUR=0, **SUGGESTING), outage(*INCIDENT))
    assert stored["control_cost"] > advice["baseline"]["total_cost"]
    # The first advice is a cheaper relief from a new search, and not the failed check with no actions.
    assert not advice["prepared"]
    assert advice["suggested"]["actions"] not in ([], stored["actions"])


def test_in_idle_time_it_prepares_for_the_riskiest_next_outage(start_daemon):
    daemon = start_daemon(STRATEGIES__AHEAD=1, REDISPATCH__DELAY_MIN=15, **SUGGESTING)
    daemon.post(outage(*INCIDENT[:2]))
    daemon.result("advice", 1)
    riskiest = daemon.result("risk", 1)["breakdown"]["by_first_outage"][0]["element"]
    until(lambda: daemon.metric("gridrisk_strategies_prepared_total"))
    assert first_advice(daemon, outage(riskiest))["prepared"]


def test_what_if_answers_without_touching_the_live_state(start_daemon):
    daemon = start_daemon(SEARCH__BUDGET_S=5)
    daemon.post(outage(*INCIDENT[:2]))
    status, answer = daemon.post({"outages": ["branch:24"]}, "what-if")
    assert (status, answer["state_version"], answer["outages"], answer["initial_outages"]) == (
        200,
        1,
        INCIDENT[:2],
        INCIDENT,
    )
    assert answer["risk"]["loss_mw"]["estimate"] == pytest.approx(33.7, rel=0.02)

    own = {"13": 197, "gen:12": 197, "33": 184, "31": 65}
    answer = daemon.post({"outages": ["branch:24"], "generation_mw": own}, "what-if")[1]
    set_points = {f"gen:{name.removeprefix('gen:')}": mw for name, mw in own.items()}
    offline = gridrisk.assess(
        RTS96, INCIDENT, set_points=set_points, settings=PAPERS | {"redispatch": {"delay_min": 0}}
    )
    assert answer["risk"]["cost"]["estimate"] == pytest.approx(offline.risk.cost.estimate, rel=0.02)

    for question, cause in (
        ({"outages": ["gen:0"]}, "gen:0"),
        ({"outage": []}, "outage:"),
        ({"generation_mw": {"13": 99}}, "balance"),
    ):
        status, answer = daemon.post(question, "what-if")
        assert (status, cause in answer["error"]) == (400, True)
    risk = daemon.result("risk", 1)
    assert (risk["outages"], risk["stale"]) == (INCIDENT[:2], False)


def test_under_the_profile_a_plan_can_be_tried_replayed_and_recomputed(start_daemon, run_here, tmp_path):
    daemon = start_daemon(PROFILE="control-room", TIME__HORIZON_MIN=30, AC__CHECK=True, **ADVISING)
    daemon.post(outage(*INCIDENT))
    advice = daemon.result("advice", 1)
    plan = advice["plans"][0]
    assert (advice["profile"], plan["highest_loading"] <= 1) == ("control-room", True)
    assert daemon.metric("gridrisk_overloads") == len(advice["overloads"]) > 0
    assert daemon.metric("gridrisk_plans", clears="true") > 0
    verdict = until(lambda: (ac := daemon.result("risk", 1)["ac"])["status"] != "pending" and ac)
    assert verdict["status"] != "failed"

    # This plan is a bad one, so its risk is far from the baseline's.
    plan = {"actions": [{"kind": "open", "element": "branch:25"}]}
    answer = daemon.post({"plan": plan}, "what-if")[1]
    assert answer["risk"]["loss_mw"]["estimate"] > 2 * advice["baseline"]["risk_mw"]
    wrong = daemon.post({"plan": {"actions": [{"kind": "open", "element": "branch:999"}]}}, "what-if")
    assert (wrong[0], "action 1" in wrong[1]["error"]) == (400, True)
    frames = daemon.post({"plan": plan, "until_min": 10}, "/console/rts96/frames")[1]["frames"]
    assert "plan" in [frame["what"] for frame in frames]

    advice["plans"] = [plan | {"risk_mw": 1e4, "risk_mw_ci95": [1e4, 1e4]}]
    (tmp_path / "forged.json").write_text(json.dumps(advice))
    report = json.loads(
        run_here("recompute", tmp_path / "forged.json", "--data-dir", daemon.data, "--json").stdout
    )
    check = report["checks"][-1]
    assert (check["of"], check["agrees"], report["settings"]["profile"]) == ("plan 1", False, "control-room")
    assert check["assessment"]["risk"]["loss_mw"]["estimate"] == pytest.approx(
        answer["risk"]["loss_mw"]["estimate"], rel=0.1
    )


def test_a_flood_of_questions_is_turned_away_and_live_results_go_on(start_daemon):
    daemon = start_daemon(SEARCH__BUDGET_S=600, SEARCH__TOLERANCE=1e-9, SEARCH__TOLERANCE_MW=0)
    with ThreadPoolExecutor(6) as pool:
        questions = [pool.submit(daemon.post, {"outages": INCIDENT}, "what-if") for _ in range(6)]
        until(lambda: sum(question.done() for question in questions) == 2)
        assert [question.result()[0] for question in questions if question.done()] == [429, 429]
        daemon.post(outage("branch:1"))
        assert daemon.result("risk", 1, final=False)["outages"] == ["branch:1"]
        assert daemon.stop() == 0


def test_final_results_carry_the_rates_range_and_a_stop_saves_the_loadings(start_daemon):
    ranged = {"UNCERTAINTY__ENABLED": "true", "UNCERTAINTY__RATE_AT_LIMIT_PER_HOUR": "0.01,0.25"}
    small = {"TIME__HORIZON_MIN": 45, "SEARCH__TOLERANCE": 0.3, "PLANS__MAX_SWITCHING_ACTIONS": 0}
    # Both tasks come to their end long before these budgets, however slow the machine.
    daemon = start_daemon(
        SEARCH__BUDGET_S=100, ADVICE__BUDGET_S=100, ADVICE__MAX_CONTROL_COST=0, **small, **ranged
    )
    daemon.post(event("state", {"demand_mw": {"101": 108}}))
    daemon.result("risk", 1)
    advice = first_advice(daemon, outage(*INCIDENT), lambda advice: advice["final"])
    risk = daemon.result("risk", 2)
    assert (
        risk["rate_source"]
        == advice["rate_source"]
        == dict.fromkeys(["background", "at_limit"], "illustrative")
    )
    low, high = risk["rate_range"]["loss_mw"]
    assert 2 * low < risk["risk"]["loss_mw"]["estimate"] < high / 2
    ends = advice["plans"][0]["rate_range"]
    assert ends["low"]["risk_mw"]["estimate"] < ends["high"]["risk_mw"]["estimate"]
    daemon.stop()
    assert gridrisk.calibrate(data_dir=daemon.data).outages == len(INCIDENT)
