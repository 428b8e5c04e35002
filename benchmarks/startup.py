"""How soon a command that does little has finished, and how much of that its libraries take to import."""

import resource
import subprocess
import sys
import time

from common import INCIDENT, show, spread

REPEATS = 7
_GRIDRISK = "-m", "gridrisk"
# By name, the interpreter's arguments and the target in seconds.
CASES = {
    "gridrisk --help": ((*_GRIDRISK, "--help"), 0.3),
    "gridrisk check on RTS-96": ((*_GRIDRISK, "check", INCIDENT.path), None),
    "importing numba and scipy's sparse solvers alone": (("-c", "import numba, scipy.sparse.linalg"), None),
}


def _processor_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _timed(arguments):
    """Return the seconds that a new interpreter takes, on the clock and on the processor."""
    started_s = time.perf_counter()
    used_s = _processor_s()
    subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
    return time.perf_counter() - started_s, _processor_s() - used_s


def run(repeats=REPEATS):
    for name, (arguments, target_s) in CASES.items():
        # The first run fills the caches of Python and of numba.
        _timed(arguments)
        clock_s, processor_s = zip(*(_timed(arguments) for _ in range(repeats)), strict=True)
        target = f"; the target is {target_s} s" if target_s else ""
        show(name, f"{spread(clock_s)}, with {spread(processor_s)} on the processor{target}")
