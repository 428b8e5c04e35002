"""The demonstration, run as a user runs it."""

import re
from pathlib import Path

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gridrisk_daemon import demo
from servers import run

pytestmark = pytest.mark.slow


def highest_loading(branches_out, steps):
    """By PYPOWER, as a share of rating A, on the demo's grid after these printed steps."""
    text = re.sub(r"%.*", "", Path(demo.__file__).with_name("rts96_night.m").read_text())
    case = {"version": "2", "baseMVA": 100.0}
    for name in "bus", "gen", "branch":
        rows = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1].split(";")
        case[name] = np.array([row.split() for row in rows if row.strip()], float)
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 11)))
    opened = map(int, re.findall(r"done: open .*\(branch:(\d+)\)", steps))
    case["branch"][np.array([*branches_out, *opened]) - 1, 10] = 0
    for column, pattern in (1, r"from \S+ to (\S+) MW"), (5, r"to (\S+) p\.u"):
        for unit, value in re.findall(rf"done: .*\(gen:(\d+)\) {pattern}", steps):
            case["gen"][int(unit) - 1, column] = float(value)
    solved, has_converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert has_converged
    branch = solved["branch"]
    return (np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T)) / branch[:, 5]).max()


def test_the_story_is_true_and_ends_calmly(tmp_path):
    result = run("demo", "--once", "--no-browser", "--port", 0, cwd=tmp_path)
    assert (result.returncode, result.stderr, list(tmp_path.iterdir())) == (0, "", [])
    calm, insecure, secured, tripped, _, restored = re.findall(r"Level: (\w+)", result.stdout)
    assert [calm, insecure, secured, tripped, restored] == [
        "normal",
        "warning",
        "normal",
        "warning",
        "normal",
    ]
    assert "The loss of 215-221 (branch:67) would load" in result.stdout
    assert result.stdout.splitlines()[-1].startswith("Nothing is left to do.")

    # The short-term limit of these lines is 120%.
    preventive = result.stdout.partition("The other circuit trips")[0]
    assert highest_loading([66], "") < 1
    assert highest_loading([66, 67], "") > 1.2 > highest_loading([66, 67], preventive) > 1
    assert highest_loading([66, 67], result.stdout) < 1
