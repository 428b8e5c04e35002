import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import gridrisk
from gridrisk._cli.replay import read_log
from servers import GRIDRISK, environment, free_port, run, until
from support import DATA, INCIDENT, ROOT, RTS96

SMALL = DATA / "conformance" / "no-delay"
SMALL_INCIDENT = SMALL / "grid.m", "--outage", "branch:8", "--config", SMALL / "settings.toml"


def test_check(run_here):
    result = json.loads(run_here("check", RTS96, "--json").stdout)
    assert [result[key] for key in ("buses", "branches", "generators", "load_mw")] == [73, 120, 99, 8550]
    assert (len(result["flows_mw"]), result["warnings"]) == (120, [])
    untidy = run_here("check", DATA / "conformance" / "untidy-input" / "grid.m")
    assert "7 buses, 11 branches and 5 units" in untidy.stdout
    assert "warning: gen:3: Pmax is raised to the output" in untidy.stderr


@pytest.mark.slow
def test_cascades_that_differ_only_in_timing_are_printed_once(run_here):
    outages = ("--outage", "branch:22", "--outage", "branch:23", "--outage", "branch:24")
    arguments = ("assess", RTS96, *outages, "--profile", "control-room", "--max-transitions", 300)
    paths = json.loads(run_here(*arguments, "--json").stdout)["paths"]
    printed = run_here(*arguments).stdout
    cascades = re.findall(r"^\d\. At ", printed, re.MULTILINE)
    repeats = map(int, re.findall(r"and (\d) more like it", printed))
    assert len(cascades) < len(paths) == len(cascades) + sum(repeats)


@pytest.mark.slow
def test_assess_and_advise_print_for_a_person(run_here):
    arguments = *SMALL_INCIDENT, "--profile", "papers"
    assert re.search(
        r"Load, MW +0 +9\.612 .*Exact", run_here("assess", *arguments, "--exhaustive").stdout, re.DOTALL
    )
    assert re.search(r"Baseline .*Suggested .*gen:\d", run_here("advise", *arguments).stdout, re.DOTALL)


@pytest.mark.slow
def test_a_plot_shows_convergence_and_exceedance(run_here, tmp_path):
    assert run_here("assess", *SMALL_INCIDENT, "--plot", tmp_path / "a.svg").returncode == 0
    assert all(title in (tmp_path / "a.svg").read_text() for title in ("Convergence", "Exceedance"))


@pytest.mark.slow
def test_ctrl_c_gives_the_best_advice_so_far(tmp_path):
    outages = [word for element in INCIDENT for word in ("--outage", element)]
    command = [
        GRIDRISK,
        "advise",
        RTS96,
        *outages,
        "--budget",
        "9999",
        "--json",
        "--plot",
        tmp_path / "front.png",
    ]
    # So tight a tolerance keeps it busy for as long as the test takes.
    settings = environment({"SEARCH__TOLERANCE": 1e-9, "SEARCH__TOLERANCE_MW": 0, "PROFILE": "papers"})
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=settings) as process:
        stat = Path(f"/proc/{process.pid}/stat")
        until(lambda: int(stat.read_text().split()[13]) > 8 * os.sysconf("SC_CLK_TCK"))
        process.send_signal(signal.SIGINT)
        advice = json.loads(process.stdout.read())
    assert advice["suggested"]["actions"] and advice["benefit"]["total_cost"]["ci95"][0] > 0
    assert (process.returncode, (tmp_path / "front.png").read_bytes()[1:4]) == (0, b"PNG")


@pytest.mark.slow
def test_the_actions_of_an_advice_can_be_assessed_as_they_are_printed(run_here):
    suggested = json.loads(run_here("advise", *SMALL_INCIDENT, "--exhaustive", "--json").stdout)["suggested"]
    assert suggested["actions"]
    words = [word for a in suggested["actions"] for word in ("--set-point", f"{a['element']}={a['to_mw']}")]
    result = json.loads(run_here("assess", *SMALL_INCIDENT, *words, "--exhaustive", "--json").stdout)
    assert result["immediate"]["cost"] + result["risk"]["cost"]["estimate"] == pytest.approx(
        suggested["total_cost"]
    )


def test_a_rough_result_says_so(run_here):
    assert "ROUGH" in run_here("assess", RTS96, "--budget", 1e-6).stdout


def test_the_command_line_and_the_library_agree(run_here):
    printed = json.loads(run_here("assess", *SMALL_INCIDENT, "--seed", 7, "--json").stdout)
    returned = gridrisk.assess(
        SMALL / "grid.m", ["branch:8"], settings=SMALL / "settings.toml", seed=7
    ).to_dict()
    timings = {"elapsed_s": 0, "convergence": 0}
    assert printed | timings == returned | timings


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("check", "missing.m"), "missing.m: cannot be read"),
        (("assess", RTS96, "--outage", "branch:[red]0"), "'branch:[red]0' is not in this grid"),
        (("assess", RTS96, "--budget", "nan"), "--budget: search.budget_s"),
        (("assess", RTS96, "--budget", 1, "--exhaustive"), "not both"),
        (("advise", RTS96, "--config", RTS96), "rts96.m: is not valid TOML"),
        (("assess", RTS96, "--method", "guess"), "not tree, paper or monte-carlo"),
        (("assess", RTS96, "--plot", "a.txt"), "must end in"),
        (("assess", RTS96, "--set-point", "gen:12"), "should be like gen:12=120.5"),
        (("replay", ROOT / "config" / "incident.jsonl", "--to", "ftp://localhost"), "--to"),
    ],
)
def test_bad_input_exits_2_with_its_cause(run_here, arguments, message):
    result = run_here(*arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [((), "no grid to serve"), ((RTS96, "--data-dir", RTS96), "cannot be used as the data folder")],
)
def test_a_daemon_that_cannot_start_exits_2_with_its_cause(arguments, message):
    result = run("serve", *arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["http", "mqtt"])
def test_replay_to_nobody_exits_1_and_keeps_the_password_to_itself(scheme):
    result = run(
        "replay", ROOT / "config" / "incident.jsonl", "--to", f"{scheme}://me:s3cret@127.0.0.1:{free_port()}"
    )
    assert (result.returncode, result.stderr[:6], "s3cret" in result.stderr) == (1, "error:", False)


@pytest.mark.slow
def test_the_readmes_python_example_runs():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    printed = subprocess.run(
        [sys.executable, "-c", example], cwd=ROOT, capture_output=True, text=True, check=True
    )
    risk, plan = printed.stdout.splitlines()
    assert float(risk.removesuffix(" MW")) == pytest.approx(233, rel=0.1)
    assert "re-dispatch" in plan.lower()


@pytest.mark.slow
def test_names_neither_steer_the_terminal_nor_fail_to_print(tmp_path, monkeypatch):
    (tmp_path / "names.csv").write_text("bus,name\n106,\x1b[2JA\n110,Łódź\n")
    (tmp_path / "s.toml").write_text('[network]\ntables = ["names.csv"]')
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    monkeypatch.setenv("COLUMNS", "200")
    done = run("check", RTS96, "--config", tmp_path / "s.toml")
    assert done.returncode == 0, done.stderr
    assert "\\x1b[2JA" in done.stdout
    assert "\\u0141\\xf3d\\u017a" in done.stdout


def test_ctrl_c_within_a_kernel_is_no_crash_and_a_crash_is_not_hidden(run_here, monkeypatch):
    def kernel(*_):
        raise SystemError from cause

    monkeypatch.setattr("gridrisk_engine.model.layout.balance", kernel)
    cause = KeyboardInterrupt()
    assert run_here("assess", *SMALL_INCIDENT).returncode == 130
    cause = ValueError()
    with pytest.raises(SystemError):
        run_here("assess", *SMALL_INCIDENT)


def test_a_log_may_be_one_indented_document(tmp_path):
    log = ROOT / "config" / "incident.jsonl"
    events = [json.loads(line) for line in log.read_text().splitlines()]
    (tmp_path / "log.json").write_text(json.dumps(events, indent=2))
    read = read_log(tmp_path / "log.json", needs_subject=True)
    assert [json.loads(line.event.text) for line in read] == events


@pytest.mark.slow
def test_compile_loads_every_kernel_of_the_search_and_the_plans():
    script = (
        "from gridrisk._cli.compile import compile; compile()\n"
        "from gridrisk_engine.kernels.disk_cache import KERNELS\n"
        "print(*{each.py_func.__module__.split('.')[1] for each in KERNELS if each.signatures})"
    )
    said, loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout.splitlines()
    assert said == "The engine is compiled."
    assert {"cascade", "search", "n_minus_1", "powerflow", "explain"} <= set(loaded.split())
