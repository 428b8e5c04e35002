"""`make bench` runs every benchmark; `make bench ARGS="plans reuse"` runs some. Keep the machine idle."""

import gc
import importlib
import subprocess
import sys
from pathlib import Path

from gridrisk_engine.warmup import warm_up

NAMES = [
    *("levels", "security", "preventive", "plans", "openrao", "ahead"),
    *("real_loadings", "real_plans", "real_grid", "snapshots"),
    *("ac_solver", "ac_cascades", "interval_length", "honesty", "scale", "threads", "reuse"),
    *("currency", "steady", "full_feed", "soak", "kills", "console", "startup"),
    *("baselines", "advice", "fronts", "nk", "maintain", "ac", "calibration", "cases", "fuzz"),
    *("grid2op_survival", "grid2op_foresight"),
]


def run(name):
    # The daemon is driven with the same servers and clients as in the tests.
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    warm_up()
    # As the command line has it.
    gc.set_threshold(10_000, 20, 100)
    print(f"\n## {name}", flush=True)
    importlib.import_module(name).run()


if __name__ == "__main__":
    if len(sys.argv) == 2:
        run(sys.argv[1])
    else:
        # Each in a process of its own, so that none pays for another's garbage.
        for name in sys.argv[1:] or NAMES:
            subprocess.run([sys.executable, __file__, name], check=True)
