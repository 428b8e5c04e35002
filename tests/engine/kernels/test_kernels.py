"""Compiled kernels, with and without a folder for numba's cache, and on several threads."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba import njit

from gridrisk_engine.kernels.shared_cache import new_cache, recall, remember

pytestmark = pytest.mark.slow

PROGRAM = """
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel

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
    assert any(tmp_path.rglob("*.nbc")) == can_write


CONTENDED_CACHE = """
import numpy as np
from gridrisk_engine.arrays import Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.kernels.keys import mixed
from gridrisk_engine.kernels.records import record
from gridrisk_engine.kernels.shared_cache import SharedCache, new_cache, recall, remember
from gridrisk_engine.kernels.threads import map_slices

@record
class Shared:
    cache: SharedCache[Ints]

@kernel
def four_slots():
    return Shared(new_cache(4, np.zeros(3, np.int64)))

@kernel
def use(shared, stream):
    known_count = wrong_count = 0
    for turn in range(300_000):
        key = mixed(stream, turn) % 12
        is_known, value = recall(shared.cache, key)
        if not is_known:
            value = remember(shared.cache, key, np.full(3, key))
        known_count += is_known
        wrong_count += value[2] != key
    return known_count, wrong_count

shared = four_slots()
use(shared, 0)
print(*np.sum(map_slices(lambda part: use(shared, part.start), 8, 1, 4), axis=0))
"""


@njit
def values_after_filling(keys):
    cache = new_cache(keys.size, np.full(1, -1))
    for key in keys:
        remember(cache, key, np.full(1, key))
    return [recall(cache, key)[1][0] for key in keys]


@pytest.mark.parametrize("keys", [np.arange(23), np.array([0, -(2**62), 2**40, 7])])
def test_a_cache_replaces_nothing_while_a_keys_group_has_room(keys):
    assert values_after_filling(keys) == keys.tolist()


def test_threads_that_fight_for_the_slots_of_a_cache_never_get_a_wrong_value(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(CONTENDED_CACHE)
    known_count, wrong_count = map(int, subprocess.check_output([sys.executable, program]).split())
    assert known_count > 200_000
    assert wrong_count == 0
