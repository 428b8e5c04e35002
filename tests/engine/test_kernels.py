"""Compiled kernels, with and without a folder for numba's cache."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PROGRAM = """
from gridrisk_engine.arrays import inner_kernel, kernel, leaf_kernel

@inner_kernel
def square(x):
    return x * x

@kernel
def cube(x):
    return x * square(x)

@leaf_kernel
def halved(x):
    return x / 2

@kernel
def half(x):
    return halved(x)

print(cube(3), half(3), len(cube.signatures))
"""


@pytest.mark.parametrize("can_write", [True, False])
def test_kernels_run_whether_or_not_they_can_be_cached(tmp_path, can_write):
    program = tmp_path / "program.py"
    program.write_text(PROGRAM)
    # A file in a folder's place stops even root, who ignores permissions.
    home = tmp_path / "__pycache__"
    if not can_write:
        home.touch()
    environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    ran = subprocess.run(
        [sys.executable, program], env=environment, capture_output=True, text=True, check=True
    )
    assert ran.stdout == "27 1.5 1\n"
    assert "Traceback" not in ran.stderr
    assert ran.stderr.count("Set NUMBA_CACHE_DIR") == (0 if can_write else 1)
    assert any(tmp_path.rglob("*.nbi")) == can_write
