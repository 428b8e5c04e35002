"""How much sooner than a cold start a kept tree regains its width, after a change of load or of rates.

The width is the one that an earlier search has reached, with default settings.
"""

import math
import statistics
import time
from dataclasses import replace

import numpy as np

from common import finished, precision, ratios, show, spread, task, with_load
from honesty import CONVERGING

SEEDS = range(3)
INTERVALS_BEFORE = 3000
# A search is cut off after this many times the intervals of the earlier one.
MOST_EFFORT = 2
# A tolerance must be below 1.
WIDEST = 0.99


def more_load(grid):
    return with_load(grid, 1.003)


def worse_weather(grid):
    return replace(grid, parameters={("branch", "rate_multiplier"): np.full(len(grid.branches.ids), 1.5)})


def seconds_to_width(scenario, seed, width, most_intervals, earlier=None, **options):
    """It counts the handing over of the `earlier` search. Past the cut-off, width goes as 1 / √time."""
    started_s = time.perf_counter()
    warm_start = earlier.warm_start() if earlier else None
    handing_over_s = time.perf_counter() - started_s
    assessing = task(scenario, seed, width, warm_start=warm_start, **options)
    search = assessing.search
    assessing.stopwatch.run(
        search.work, math.inf, lambda: search.was_converged or search.transitions >= most_intervals
    )
    search.work.close()
    return handing_over_s + assessing.stopwatch.elapsed_s * max(precision(assessing) / width, 1) ** 2


def cold_and_warm_s(scenario, change, seed):
    before = finished(task(scenario, seed, max_transitions=INTERVALS_BEFORE))
    width = min(precision(before), WIDEST)
    most_intervals = MOST_EFFORT * INTERVALS_BEFORE
    # Both have the factorisation, as they would in the daemon.
    options = {"grid": change(scenario.grid), "network": before.search.model.network}
    warm_s = seconds_to_width(scenario, seed + 100, width, most_intervals, before.search, **options)
    before.search.work.close()
    return seconds_to_width(scenario, seed + 200, width, most_intervals, **options), warm_s


def run():
    for change in more_load, worse_weather:
        sooner = {}
        for scenario in CONVERGING:
            cold, warm = zip(*(cold_and_warm_s(scenario, change, seed) for seed in SEEDS), strict=True)
            sooner[scenario.name] = statistics.median(cold) / statistics.median(warm)
            show(scenario.name, f"cold {spread(cold)}; kept {spread(warm)}")
        show(f"{change.__name__}, times sooner than from cold", ratios(sooner))
