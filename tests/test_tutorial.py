"""The tutorial's own commands, run with the wheel installed outside the checkout."""

import json
import re
import signal
import subprocess

import pytest

from gridrisk_engine.warmup import warm_up_plans
from installed_wheel import Installation, build_wheel
from servers import DIRECT, PATIENCE_S, free_port, program, until
from support import ROOT

pytestmark = pytest.mark.slow
PAGE = (ROOT / "docs" / "tutorial.md").read_text()
# A block of commands, and the output that the page shows before the next such block, if any.
STEP = re.compile(r"```sh\n(.*?)```\n(?:(?:(?!```).)*```text\n(.*?)```)?", re.DOTALL)

WITHOUT_EXTRAS = """
import gridrisk, importlib.util, json
assert not any(map(importlib.util.find_spec, ["matplotlib", "pandas", "pypowsybl"]))
result = gridrisk.assess("grid.raw", ["branch:112-123"], budget_s=0.05)
messages = [gridrisk.__file__, result.flow_source]
for method in result.to_frame, result.plot:
    try:
        method()
    except gridrisk.InputError as error:
        messages.append(str(error))
print(json.dumps(messages))
"""


def run(commands, installation, folder):
    ended = subprocess.run(
        ["sh", "-ec", commands], cwd=folder, env=installation.environment(), capture_output=True, text=True
    )
    assert ended.returncode == 0, f"{commands}\n{ended.stdout}\n{ended.stderr}"
    return ended.stdout


def check_plain_installation(installation, folder):
    """Without extras a RAW file is assessed in AC, and each message names what is missing."""
    folder.mkdir()
    (folder / "plain.py").write_text(WITHOUT_EXTRAS)
    printed = run("gridrisk example grid.raw > /dev/null; python plain.py", installation, folder)
    source, flow_source, *messages = json.loads(printed)
    assert source.startswith(str(installation.packages))
    assert flow_source == "ac"
    for message, extra in zip(messages, ["pandas", "plot"], strict=True):
        assert f"pip install 'gridrisk[{extra}]'" in message


def assert_shown(shown, printed):
    """The page's words are printed, and its figures to within 5%."""
    number = r"\d[\d,]*(?:\.\d+)?"
    shown = " ".join(shown.split())
    if " with this plan" in shown:
        # Which plan comes first depends on how far the search gets in its time.
        assert re.search(r"Plan 1 .* agrees", printed), printed
        shown = shown[shown.rindex(" and ") :]
    found = re.search(f"({number})".join(map(re.escape, re.split(number, shown))), " ".join(printed.split()))
    assert found, printed
    for figure, expected in zip(found.groups(), re.findall(number, shown), strict=True):
        assert float(figure.replace(",", "")) == pytest.approx(float(expected.replace(",", "")), rel=0.05)


def test_the_installed_wheel_runs_the_tutorial(tmp_path):
    program("curl")
    warm_up_plans()
    wheel = build_wheel(tmp_path)
    installation = Installation(wheel, tmp_path / "venv")
    check_plain_installation(installation, tmp_path / "plain")

    assert f"pip install {wheel.name}\n" in PAGE
    folder = tmp_path / "tutorial"
    folder.mkdir()
    port = str(free_port())
    steps = STEP.findall(PAGE.replace(":8750", f":{port}"))
    assert sum(bool(shown) for _, shown in steps) == PAGE.count("```text") > 0

    def has_only_its_next_outages():
        with DIRECT.open(f"http://127.0.0.1:{port}/v1/grids/north/risk") as answer:
            risk = json.load(answer)
        return (risk["level"], risk["outages"], risk["stale"]) == ("warning", [], False)

    daemon = None
    try:
        for commands, shown in steps:
            if commands.startswith("gridrisk serve"):
                environment = installation.environment() | {"GRIDRISK_HTTP__PORT": port}
                daemon = subprocess.Popen(["sh", "-c", f"exec {commands}"], cwd=folder, env=environment)
                continue
            printed = run(commands, installation, folder)
            assert '"error"' not in printed
            if shown:
                assert_shown(shown, printed)
        until(has_only_its_next_outages)
        daemon.send_signal(signal.SIGINT)
        assert daemon.wait(PATIENCE_S) == 0
    finally:
        if daemon:
            daemon.kill()
            daemon.wait()
