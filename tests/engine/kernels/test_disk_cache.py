"""A kept kernel is compiled again for every change to what it holds, and for no other."""

import importlib
import sys

import pytest

pytestmark = pytest.mark.slow

CALLED = """
from typing import NamedTuple
import numpy as np
from gridrisk_engine.kernels.decorators import inner_kernel
from gridrisk_engine.kernels.records import record

OFFSET = 1000
STEPS = np.array([10, 20])

class Ends(NamedTuple):
    start: int
    end: int

@record
class Line:
    rating: int
    flow: int

@record
class Corridor:
    line: Line

@inner_kernel
def step(factor=1):
    return factor * STEPS[0]

def unused():
    return 1
"""
CALLER = '''
import called
from called import Corridor, Ends, Line, step
from gridrisk_engine.kernels.decorators import kernel

SCALE = 2

@kernel
def total(corridor: Corridor, ends):
    """Return a sum."""
    if ends.end is None:
        return 0
    return corridor.line.flow + sum([SCALE * step() for _ in range(1)]) + called.OFFSET + ends.end

def run():
    return total(Corridor(Line(100, 200)), Ends(1, 2))
'''
FIRST_TOTAL = 200 + 2 * 10 + 1000 + 2


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import the modules afresh, with some text replaced. Give the sum, and whether it was compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "kept"))

    def run(*replacements):
        for name, source in ("called", CALLED), ("caller", CALLER):
            for old, new in replacements:
                source = source.replace(old, new)
            (tmp_path / f"{name}.py").write_text(source)
        caller = importlib.import_module("caller")
        try:
            return caller.run(), bool(caller.total.stats.cache_misses)
        finally:
            del sys.modules["called"], sys.modules["caller"]

    return run


def test_comments_docstrings_lines_and_unused_code_compile_nothing(run, tmp_path):
    assert run() == (FIRST_TOTAL, True)
    kept = set(tmp_path.rglob("*.nbc"))
    assert run(
        ("import ", "import  "),
        ("@", "# A comment.\n\n@"),
        ('    """Return a sum."""\n', ""),
        ("def step(factor=1):\n", 'def step(factor=1):\n    """Return a step."""\n'),
        ("class Line:\n", 'class Line:\n    """A line."""\n'),
        ("return 1\n", "return 2\n"),
        ("SCALE = 2\n", "SCALE = 2\nOTHER = 3\n"),
    ) == (FIRST_TOTAL, False)
    assert set(tmp_path.rglob("*.nbc")) == kept


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("SCALE = 2", "SCALE = 3", 10),
        ("SCALE = 2", "SCALE = 2.0", 0),
        ("OFFSET = 1000", "OFFSET = 2000", 1000),
        ("[10, 20]", "[15, 20]", 10),
        ("STEPS[0]", "STEPS[1]", 20),
        ("factor=1", "factor=2", 20),
        ("import inner_kernel", "import leaf_kernel as inner_kernel", 0),
        ("rating: int\n    flow: int", "flow: int\n    rating: int", -100),
        ("start: int\n    end: int", "end: int\n    start: int", -1),
    ],
)
def test_a_change_to_what_a_kernel_holds_compiles_it_again(run, old, new, change):
    assert run() == (FIRST_TOTAL, True)
    assert run((old, new)) == (FIRST_TOTAL + change, True)


def test_outdated_files_are_removed_and_those_of_other_machines_stay(run, tmp_path):
    run()
    (first,) = tmp_path.rglob("caller.total.*")
    other_machine = first.with_name("caller.total.machine.code.arguments.nbc")
    outdated = ["caller.gone.a.b.c.nbc", "gone.total.a.b.c.nbc", "caller.total_0a1b-8.py311.nbi"]
    for path in other_machine, *map(first.with_name, outdated):
        path.touch()
    count = len(list(tmp_path.rglob("*.nb?")))
    run(("rating: int", "rating: float"))
    assert (first.exists(), other_machine.exists()) == (False, True)
    assert len(list(tmp_path.rglob("*.nb?"))) == count - len(outdated)


@pytest.mark.parametrize("kept_bytes", [0, 1000])
def test_a_file_that_was_cut_short_is_compiled_again(run, tmp_path, kept_bytes):
    run()
    (kept,) = tmp_path.rglob("caller.total.*")
    kept.write_bytes(kept.read_bytes()[:kept_bytes])
    assert [run(), run()] == [(FIRST_TOTAL, True), (FIRST_TOTAL, False)]


@pytest.mark.filterwarnings("error")
def test_what_an_installation_has_compiled_serves_a_user_who_can_write_nowhere(run, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    assert run() == (FIRST_TOTAL, True)
    monkeypatch.setattr("gridrisk_engine.kernels.disk_cache._folder", lambda _: None)
    assert run() == (FIRST_TOTAL, False)


def test_a_caller_is_compiled_again_around_a_kernel_that_was_kept(run):
    kept = ("inner_kernel", "kernel"), ("step(factor=1)", "step(factor)"), ("step()", "step(1)")
    assert run(*kept) == (FIRST_TOTAL, True)
    assert run(*kept, ("SCALE = 2", "SCALE = 3")) == (FIRST_TOTAL + 10, True)
    assert run(*kept, ("SCALE = 2", "SCALE = 3")) == (FIRST_TOTAL + 10, False)
