"""How often the 95% interval holds the true risk, with default settings and on small budgets.

The truth is a plain Monte Carlo that shares only the model with the search. Two processes share the work, so
each search has one thread. That does not change its result.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from common import finished, show, task, with_load
from gridrisk_engine.search.graph.evaluation import MONEY, MW
from incidents import scenario_of

COLLAPSING = scenario_of("case_ACTIVSg2000", (940, 1382))
"""Its risk is that of rare collapses of a third of the grid. It would take minutes to converge."""
INCIDENTS = [
    scenario_of("pegase1354", (1009, 1147)),
    # Here ramps cost far more than the lost load, so cost steers the search least.
    scenario_of("pegase1354", (297, 299)),
    COLLAPSING,
    scenario_of("case_ACTIVSg2000", (2821, 2823)),
    scenario_of("polish2383_100", (90, 96)),
]
CONVERGING = [each for each in INCIDENTS if each != COLLAPSING]
SEEDS = range(40)
SHORT_SEEDS = range(100, 140)
"""The allowance of a short search was chosen on other seeds."""
TRANSITIONS = 600
# The searches that stop by themselves do so at this tolerance. The reference must be several times finer.
TOLERANCE = 0.2
REFERENCE_PATHS = 20_000
# A feed leads up to the incident's own state in so many scans. In each the load moves by this share, the same
# way throughout, and every load has as much noise besides. Each scan is searched for so many intervals.
SCANS = 3
FEED_SEEDS = range(10)
LOAD_STEP = 0.003
SCAN_TRANSITIONS = 3000


def plain_monte_carlo(scenario):
    """The mean outcome of whole cascades, and its standard error, by measure."""
    search = task(scenario, method="monte-carlo", threads=1).search
    count = 0
    while count < REFERENCE_PATHS:
        next(search.work)
        count = sum(batch.count for batch in search.batch_moments)
    # These are plain sums over the cascades. The search's own estimate and interval are not used.
    mean, mean_square = sum(batch.power_sums[:2] for batch in search.batch_moments) / count
    return mean, ((mean_square - mean**2) / count) ** 0.5


def first_result_after_feed(scenario, seed):
    """The search of the incident's own state after one round, with an estimate carried from scan to scan."""
    random = np.random.default_rng(seed)
    step = LOAD_STEP if seed % 2 else -LOAD_STEP
    options = {"threads": 1}
    for scans_left in range(SCANS, 0, -1):
        factor = random.normal(1 - scans_left * step, LOAD_STEP, scenario.grid.loads.demand_mw.size)
        grid = with_load(scenario.grid, factor)
        search = finished(task(scenario, seed, grid=grid, max_transitions=SCAN_TRANSITIONS, **options)).search
        options |= {"warm_start": search.warm_start(), "network": search.model.network}
        search.work.close()
    search = task(scenario, seed, **options).search
    next((None for _ in search.work if search.rounds), None)
    return search


def interval_of(search):
    """The interval by measure, and the share of the estimate that was carried over."""
    search.work.close()
    estimate = search.estimate()
    return estimate.low, estimate.high, search.carried_share()


def trials(scenario):
    """The title of each trial, with the `interval_of` the search of each seed."""
    short = (task(scenario, seed, threads=1, max_transitions=TRANSITIONS) for seed in SHORT_SEEDS)
    searches_by_title = {f"at {TRANSITIONS} transitions": (finished(each).search for each in short)}
    if scenario in CONVERGING:
        stopping = (task(scenario, seed, TOLERANCE, threads=1) for seed in SEEDS)
        searches_by_title |= {
            f"on stopping at ±{TOLERANCE:.0%}": (finished(each).search for each in stopping),
            "first after a feed": (first_result_after_feed(scenario, seed) for seed in FEED_SEEDS),
        }
    return {title: list(map(interval_of, searches)) for title, searches in searches_by_title.items()}


def show_coverage(scenario, truth, error, rows_by_title):
    show(scenario.name, f"{truth[MW]:.4g} MW, standard error {error[MW]:.2g}")
    for title, rows in rows_by_title.items():
        low, high, carried_share = map(np.array, zip(*rows, strict=True))
        half_width = (high - low) / 2
        miss = np.abs(low + half_width - truth)
        covered = np.mean(miss <= half_width, axis=0)
        # Where the interval is finer than the reference, the reference's own error must be allowed for.
        nearly_covered = np.mean(miss <= np.hypot(half_width, 1.96 * error), axis=0)
        show(
            f"  {title}, {len(rows)} seeds",
            f"covered {covered[MW]:.0%} in MW and {covered[MONEY]:.0%} in money, or {nearly_covered[MW]:.0%} "
            f"and {nearly_covered[MONEY]:.0%} allowing for the reference's error; "
            f"median half-width {np.median(half_width[:, MW]):.2g} MW; "
            f"carried in {np.mean(carried_share > 0):.0%}",
        )


def run():
    with ProcessPoolExecutor(2) as pool:
        jobs = [(pool.submit(plain_monte_carlo, each), pool.submit(trials, each)) for each in INCIDENTS]
        for scenario, (reference, rows_by_title) in zip(INCIDENTS, jobs, strict=True):
            show_coverage(scenario, *reference.result(), rows_by_title.result())
