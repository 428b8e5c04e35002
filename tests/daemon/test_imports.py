"""What the processes that compute no flows load. Each library that they need not load would cost memory."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PROGRAM = """
import importlib, pkgutil, sys
import gridrisk_adapters.formats as formats
import gridrisk_daemon.server, gridrisk_daemon.worker.single_line
import gridrisk_daemon.transports.feeds.file_reader
for module in pkgutil.walk_packages(formats.__path__, "gridrisk_adapters.formats."):
    importlib.import_module(module.name)
print(*sys.modules)
"""


def test_neither_the_daemon_nor_any_reader_of_files_loads_numba():
    loaded = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True
    ).stdout
    assert "gridrisk_adapters.formats.solved_state" in loaded.split()
    assert "numba" not in loaded.split()
