"""The demonstration, run as a user runs it."""

import re

import pytest

from servers import run

pytestmark = pytest.mark.slow


def test_the_incident_ends_with_a_plan_that_ac_agrees_with_and_a_normal_level(tmp_path):
    result = run("demo", "--once", "--no-browser", "--port", 0, cwd=tmp_path)
    assert (result.returncode, result.stderr, list(tmp_path.iterdir())) == (0, "", [])
    incident, plan = result.stdout.split("Plan: ")
    assert plan.splitlines()[0].endswith("An AC power flow agrees.")
    assert "is loaded to" in incident
    assert "is loaded to" not in plan
    calm, _, peak, relieved = re.findall(r"Level: (\w+)\. Risk: \S+ MW", result.stdout)
    assert (calm, peak, relieved) == ("normal", "alarm", "normal")
