"""How much sooner than a cold start a kept tree regains its width, after a change of load or of rates.

The width is the one that an earlier search has reached. On the cases of `speed`, that search has their width
and their budget. On eight other incidents it has a fixed number of intervals.
"""

import math
import statistics
import time
from dataclasses import replace

import numpy as np

from common import INCIDENT, PEGASE1354, finished, precision, show, spread, task, with_load
from honesty import LARGE_INCIDENTS
from release import speed_ups
from speed import ordinary_cases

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


def cold_and_warm_s(scenario, change, seed, before, least_width):
    width = min(max(precision(before), least_width), WIDEST)
    most_intervals = MOST_EFFORT * max(before.search.transitions, INTERVALS_BEFORE)
    # Both have the factorisation, as they would in the daemon.
    options = {"grid": change(scenario.grid), "network": before.search.model.network}
    warm_s = seconds_to_width(scenario, seed + 100, width, most_intervals, before.search, **options)
    before.search.work.close()
    return seconds_to_width(scenario, seed + 200, width, most_intervals, **options), warm_s


def after_fixed_intervals(scenario, change):
    for seed in SEEDS:
        before = finished(task(scenario, seed, max_transitions=INTERVALS_BEFORE))
        yield cold_and_warm_s(scenario, change, seed, before, 0.0)


def after_ordinary_search(scenario, width, budget_s):
    for seed in SEEDS:
        before = task(scenario, seed, width)
        before.extend(budget_s)
        yield cold_and_warm_s(scenario, more_load, seed, before, width)


def compare(title, trials):
    """`trials` has each scenario with the cold and the warm time of each seed."""
    cold_s = {}
    warm_s = {}
    for scenario, times_s in trials:
        if scenario.is_here():
            cold, warm = zip(*times_s, strict=True)
            cold_s[scenario.name] = statistics.median(cold)
            warm_s[scenario.name] = statistics.median(warm)
            show(scenario.name, f"cold {spread(cold)}; kept {spread(warm)}")
    show(f"{title}: sooner than from cold", speed_ups(cold_s, warm_s))
    show("  a kept tree takes", spread(warm_s.values()))


def run():
    incidents = INCIDENT, PEGASE1354, *LARGE_INCIDENTS
    for change in more_load, worse_weather:
        trials = ((scenario, after_fixed_intervals(scenario, change)) for scenario in incidents)
        compare(f"{change.__name__}, after {INTERVALS_BEFORE} intervals", trials)
    trials = ((case[0], after_ordinary_search(*case)) for case in ordinary_cases())
    compare("more_load, on the ordinary cases", trials)
