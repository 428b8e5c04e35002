"""Every MATPOWER and PGLib case up to 30,000 buses against PYPOWER's flows; and the time to read a case.

The reference reads each file with a reader of its own, so a fault in ours cannot hide.
"""

import time

import numpy as np

import gridrisk
from common import PAPERS, show
from references import MATPOWER, PGLIB, pypower_flows

MOST_BUSES = 30_000
MOST_ASSESSED = 3_000


def run():
    for name, paths in ("MATPOWER", MATPOWER.glob("case*.m")), ("PGLib", PGLIB.rglob("*.m")):
        errors_mw = {}
        assessed = 0
        for path in sorted(paths):
            grid = gridrisk.read_grid(path)
            if len(grid.buses.ids) <= MOST_BUSES:
                errors_mw[path.stem] = np.nanmax(
                    np.abs(gridrisk.check(grid, settings=PAPERS).flows_mw - pypower_flows(path, grid))
                )
            if len(grid.buses.ids) <= MOST_ASSESSED:
                assessed += np.isfinite(
                    gridrisk.assess(grid, settings=PAPERS, budget_s=0.5).risk.loss_mw.upper
                )
        worst = max(errors_mw, key=errors_mw.get)
        off = [case for case, error_mw in errors_mw.items() if not error_mw <= 1e-6]
        show(name, f"{len(errors_mw)} cases, {assessed} assessed; worst {errors_mw[worst]:.1e} MW in {worst}")
        show("over 1e-6 MW", off)
    for path in sorted(MATPOWER.glob("case_ACTIVSg*.m"), key=lambda path: path.stat().st_size)[2:]:
        started_s = time.perf_counter()
        buses = len(gridrisk.read_grid(path).buses.ids)
        show(f"reading {buses:,} buses", f"{(time.perf_counter() - started_s) / buses * 1e6:.0f} µs a bus")
