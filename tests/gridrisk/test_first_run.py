"""What a command shows while it compiles, and the process that helps it."""

import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

import gridrisk
from gridrisk._cli import first_run
from gridrisk_engine.kernels.progress import Compiling, report
from support import RTS96


@pytest.mark.parametrize(("cores", "helpers"), [(1, 0), (2, 1)])
def test_a_long_compilation_is_shown_every_few_seconds_and_helped_once(monkeypatch, capsys, cores, helpers):
    start = Mock()
    monkeypatch.setattr(
        first_run, "time", SimpleNamespace(monotonic=iter([100, 101, 103, 105, 109]).__next__)
    )
    monkeypatch.setattr(subprocess, "Popen", start)
    monkeypatch.setattr("gridrisk_engine.kernels.threads.core_count", lambda: cores)
    with first_run.compiling_shown():
        for ready in range(5):
            report(Compiling(ready, 9))
    shown = "".join(f"Compiling for the first run: {n} of at most 9 kernels are ready.\n" for n in (2, 4))
    assert capsys.readouterr() == ("", shown)
    assert (start.call_count, start.return_value.kill.call_count) == (helpers, helpers)


@pytest.mark.parametrize(
    ("is_terminal", "modules", "lines"), [(True, {}, 1), (False, {"ipykernel": None}, 1), (False, {}, 0)]
)
def test_a_library_call_shows_it_in_a_terminal_or_a_notebook(
    monkeypatch, capsys, is_terminal, modules, lines
):
    def compile_and_fail(_):
        report(Compiling(0, 9))
        report(Compiling(1, 9))
        raise LookupError

    stderr = SimpleNamespace(isatty=lambda: is_terminal)
    monkeypatch.setattr(first_run, "sys", SimpleNamespace(modules=modules, stderr=stderr))
    monkeypatch.setattr(first_run, "time", SimpleNamespace(monotonic=iter([100, 103]).__next__))
    monkeypatch.setattr("gridrisk_engine.kernels.threads.core_count", lambda: 1)
    monkeypatch.setattr("gridrisk._api.as_grid", compile_and_fail)
    with pytest.raises(LookupError):
        gridrisk.assess(RTS96)
    assert capsys.readouterr().err.count("1 of at most 9 kernels") == lines


HELPED = """
from gridrisk_engine import warmup
from gridrisk_engine.kernels.keys import rounded_key
from gridrisk_engine.powerflow.lodf import flows_after_each
import numpy as np
warmup.KERNELS[:] = rounded_key, flows_after_each
warmup.compile_ahead()
ahead = rounded_key.signatures
rounded_key(np.zeros(3))
print(len(ahead), rounded_key.signatures == ahead)
"""


@pytest.mark.slow
def test_the_helper_compiles_a_kernel_for_the_types_that_it_is_called_with():
    assert subprocess.check_output([sys.executable, "-c", HELPED], text=True) == "1 True\n"


@pytest.mark.slow
def test_nothing_is_shown_once_the_kernels_are_kept():
    command = [sys.executable, "-m", "gridrisk", "check", RTS96, "--profile", "papers"]
    assert "Compiling" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr
