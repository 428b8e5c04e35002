"""The manual's way from public files to a verdict."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT

PAGE = (ROOT / "docs" / "planner" / "ahead.md").read_text()


@pytest.mark.slow
def test_the_commands_of_the_page_give_its_verdict(tmp_path):
    (commands,), (shown,) = (re.findall(rf"```{kind}\n(.*?)```", PAGE, re.DOTALL) for kind in ("sh", "text"))
    # Which plans are found depends on the speed of the machine, and what binds does not.
    quick = {"GRIDRISK_AHEAD__BUDGET_S": "0", "GRIDRISK_AHEAD__MAX_TRANSITIONS": "10"}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    ended = subprocess.run(
        ["sh", "-ec", commands],
        cwd=tmp_path,
        env=os.environ | quick | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    printed = " ".join(ended.stdout.split())
    assert "insulators: ARTHUR-ATTLEE (branch:27) may not be out from 2020-07-15 11:00 to 15:00" in printed
    assert " ".join(shown.split()) in printed
    assert "ASSER-ASTON (branch:30)" in (tmp_path / "day.html").read_text()
