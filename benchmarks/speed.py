"""Time to a first estimate and to a given precision."""

from common import CALM, INCIDENT, PEGASE1354, SEEDS, finished, seconds_until, show, spread, task


def run():
    for scenario, tolerance in (INCIDENT, 0.01), (PEGASE1354, 0.01), (CALM, 0.05):
        first, last = [], []
        for seed in SEEDS:
            assessing = task(scenario, seed, tolerance)
            first.append(seconds_until(assessing, lambda search: search.rounds))
            last.append(finished(assessing).stopwatch.elapsed_s)
        show(scenario.name, f"first estimate {spread(first)}; ±{tolerance:.0%} {spread(last)}")
