"""Profiles and plans as users meet them, on the command line and in Python."""

import json
import re
import subprocess
import sys

import pytest

import gridrisk
from support import DATA, INCIDENT, RTS96

CASES = sorted((DATA / "conformance-plans").iterdir())
PLANNED = DATA / "conformance-plans" / "open-and-target"
OUTAGES = [word for name in INCIDENT for word in ("--outage", name)]


def arguments_of(folder):
    expected = json.loads((folder / "expected.json").read_text())
    outages = [word for name in expected["outages"] for word in ("--outage", name)]
    return [
        folder / "grid.m",
        "--config",
        folder / "settings.toml",
        "--profile",
        "papers",
        *outages,
    ], expected


def flowing(text):
    return " ".join(text.split())


@pytest.mark.slow
@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder.name)
def test_each_plan_case_is_exact_from_the_command_line(run_here, folder):
    arguments, expected = arguments_of(folder)
    if (folder / "plan.json").exists():
        arguments += ["--plan", folder / "plan.json"]
    result = json.loads(run_here("assess", *arguments, "--exhaustive", "--json").stdout)
    assert result["immediate"]["loss_mw"] == pytest.approx(expected["immediate_mw"], abs=1e-6)
    assert result["immediate"]["cost"] == pytest.approx(expected["immediate_cost"], rel=1e-6)
    assert result["risk"]["loss_mw"]["estimate"] == pytest.approx(expected["risk_mw"], rel=1e-6)
    assert result["risk"]["cost"]["estimate"] == pytest.approx(expected["risk_cost"], rel=1e-6)


@pytest.mark.slow
def test_a_script_with_no_main_guard_assesses_a_plan_and_runs_a_study_on_two_workers(tmp_path):
    script = f"""
import gridrisk, tomllib
print("started")
case = {str(PLANNED)!r}
with open(case + "/settings.toml", "rb") as file:
    settings = tomllib.load(file) | dict(profile="papers")
result = gridrisk.assess(
    case + "/grid.m", "branch:4", settings=settings, plan=case + "/plan.json",
    method="monte-carlo", max_transitions=8000, workers=2,
)
print(*result.risk.loss_mw.ci95)
print(len(gridrisk.sweep(case + "/grid.m", delay_min=[0, 15, 30], max_transitions=50, workers=2).points))
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    started, interval, points = done.stdout.splitlines()
    low_mw, high_mw = map(float, interval.split())
    assert (started, points) == ("started", "3")
    assert (low_mw + high_mw) / 2 == pytest.approx(arguments_of(PLANNED)[1]["risk_mw"], abs=high_mw - low_mw)
    assert high_mw - low_mw < 12


@pytest.mark.slow
def test_a_plan_from_advice_can_be_assessed_as_an_object_a_mapping_or_a_file(tmp_path):
    case = {"grid": PLANNED / "grid.m", "outages": "branch:4", "settings": PLANNED / "settings.toml"}
    advice = gridrisk.advise(**case, exhaustive=True, budget_s=0.01)
    printed = advice.to_dict()["plans"][0]
    (tmp_path / "plan.json").write_text(json.dumps(printed, indent=1).replace("\n", "\r\n"), "utf-16")
    assert printed["actions"]
    for plan in advice.plans[0], printed, printed["actions"], tmp_path / "plan.json":
        result = gridrisk.assess(**case, plan=plan, exhaustive=True)
        assert result.risk.loss_mw.estimate == pytest.approx(printed["risk_mw"], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"actions": [\n{"kind": "open",}]}', "line 2, column 1[67]: is not valid JSON"),
        ('{"actions": [{"kind": "open", "kind": "close"}]}', "the key 'kind' is given twice"),
        ('{"actions": [{"kind": "open", "element": "branch:99"}]}', "action 1: 'branch:99' is not in this"),
        ('{"actions": [{"kind": "lift", "element": "branch:1"}]}', "action 1: kind"),
        ('{"plans": []}', "should be an object like .* give one of its plans"),
        ("[" * 100_000, "is nested too deeply"),
    ],
    ids=range(6),
)
def test_a_faulty_plan_is_refused_with_its_file_and_its_place(run_here, tmp_path, text, message):
    (tmp_path / "mine.json").write_text(text)
    done = run_here("assess", *arguments_of(PLANNED)[0], "--plan", tmp_path / "mine.json")
    assert (done.returncode, done.stdout) == (2, "")
    assert re.search(f"mine.json: {message}", done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "check",
        "assess --max-transitions 20",
        "advise --budget 0.01",
        "simulate --samples 20 --random-outages 1",
        "simulate --model relay --random-outages 2",
        "simulate --model ac",
        "nk --runs 1",
        "maintain --max 1 --max-samples 10",
        "sweep --load 0.9,1 --max-transitions 20 --workers 1",
        "sweep --load 0.9 --model relay --workers 1",
    ],
)
def test_every_result_names_its_profile_and_says_what_it_leaves_out(run_here, tmp_path, command):
    (tmp_path / "t.csv").write_text("name,elements,rate_per_year\ntower,branch:27 branch:28,50")
    name, *flags = command.split()
    done = run_here(
        name, RTS96, *flags, "--profile", "control-room", "--json", NETWORK__COMMON_MODE=tmp_path / "t.csv"
    )
    assert json.loads(done.stdout)["profile"] == "control-room"
    is_relay = name == "nk" or "relay" in flags
    assert done.stderr.count("the relay model uses plain DC flows") == is_relay
    assert done.stderr.count("no common-mode outages") == (is_relay or "ac" in flags)


@pytest.mark.slow
def test_the_relay_model_gives_the_same_under_both_profiles():
    results = [
        gridrisk.nk(RTS96, exhaustive=True, settings={"profile": each}) for each in ("papers", "control-room")
    ]
    assert results[0].malignancies
    assert results[0].malignancies == results[1].malignancies


def test_the_flag_overrides_the_file_and_a_given_key_overrides_the_profile(run_here, tmp_path):
    (tmp_path / "s.toml").write_text('profile = "papers"\n[network]\nanchor = false')
    printed = run_here("check", RTS96, "--config", tmp_path / "s.toml", "--profile", "Control-Room").stdout
    assert "Profile: control-room, with plain DC flows." in printed
    assert "PLAIN DC" not in printed
    assert "--profile: profile:" in run_here("check", RTS96, "--profile", "controlroom").stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", [("check",), ("assess", "--budget", 0.01), ("advise", "--budget", 0.01)])
def test_a_result_that_could_not_be_anchored_says_so_at_its_top(run_here, tmp_path, command):
    # No AC flow can carry 900 MW over this reactance.
    (tmp_path / "two.m").write_text(
        "mpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 138 1 1.1 0.9; 2 1 900 0 0 0 1 1 0 138 1 1.1 0.9];\n"
        "mpc.gen = [1 900 0 999 -999 1 100 1 990 0];\nmpc.branch = [1 2 0 0.5 0 1000 0 0 0 0 1 -360 360];\n"
    )
    printed = run_here(command[0], tmp_path / "two.m", *command[1:], "--profile", "control-room").stdout
    assert any(line.startswith("PLAIN DC") for line in printed.splitlines()[:8])


@pytest.mark.slow
def test_printed_advice_leads_with_its_level_and_plan_and_fits_80_columns(run_here):
    printed = run_here("advise", RTS96, *OUTAGES, "--profile", "control-room", "--budget", 1).stdout
    assert max(map(len, printed.splitlines())) <= 80
    level, rest = printed.split("\n\n", 1)
    assert level.startswith("ALARM: 107-108 (branch:11)")
    summary = flowing(rest).partition(" The risk is ")[0]
    assert f"Plan 1: {summary} 1. " in flowing(printed)
    assert re.search(
        r"Overloaded .* 107-108 \(branch:11\) \S+ 121\.\d% 5 min, assumed \S+ \(branch:25\)", flowing(printed)
    )


@pytest.mark.slow
def test_a_printed_assessment_leads_with_its_level_and_cuts_no_number_on_a_narrow_terminal(
    run_here, monkeypatch
):
    arguments = "assess", RTS96, *OUTAGES, "--max-transitions", 300
    printed = run_here(*arguments).stdout
    assert printed.startswith("ALARM: 107-108 (branch:11)")
    assert printed.split("\n\n")[1].startswith("The expected loss of load is ")
    assert max(map(len, printed.splitlines())) <= 80
    assert re.search(r"voltage fails near bus \d+", flowing(printed))
    monkeypatch.setattr("gridrisk._cli.terminal.out._width", 30)
    cost_row = flowing(re.search("^Cost .*", printed, re.MULTILINE)[0])
    assert cost_row in flowing(run_here(*arguments).stdout)
