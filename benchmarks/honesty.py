"""How often the 95% interval and the bounds hold the true risk, on small budgets.

The truth of a large grid is a plain Monte Carlo that shares only the model with the search. Two processes
share the work, so each search has one thread. That does not change its result. `PROFILE` in the environment
chooses the large incidents of one profile, and leaves out the small cases.
"""

import json
import os
import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import gridrisk
from common import CALM, INCIDENT, PAPERS, PEGASE1354, ROOT, finished, show, task, true_risk_mw, with_load
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.search.graph.evaluation import MONEY, MW
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.settings import Settings
from speed import scenario_of

SEEDS = 200
TRANSITIONS = 130, 450
LARGE_INCIDENTS = [
    scenario_of("pegase1354", (1009, 1147)),
    scenario_of("case_ACTIVSg2000", (940, 1382)),
    scenario_of("case_ACTIVSg2000", (2821, 2823)),
    # Of the incidents that stop after a few rollouts, this is the one whose interval misses most often.
    scenario_of("case_ACTIVSg2000", (595, 596)),
    scenario_of("polish2383_100", (90, 96)),
    scenario_of("polish2383_100", (250, 279)),
    # Here ramps cost fifty times as much as the lost load, so cost steers the search least.
    scenario_of("pegase1354", (297, 299)),
]
CONTROL_ROOM_INCIDENTS = [
    scenario._replace(name=f"{scenario.name}, control-room", profile="control-room")
    for scenario in (*LARGE_INCIDENTS[:3], LARGE_INCIDENTS[4], LARGE_INCIDENTS[6])
]
LARGE_SEEDS = {"papers": 100, "control-room": 40}
LARGE_TRANSITIONS = 600
# The searches that stop by themselves do so at this tolerance. The reference must be several times finer.
LARGE_TOLERANCE = 0.2
REFERENCE_PATHS = {"papers": 250_000, "control-room": 20_000}
# A feed leads up to the incident's own state in so many scans. In each the load moves by this share, the same
# way throughout, and every load has as much noise besides. Each scan is searched for so many intervals.
SCANS = 3
FEED_SEEDS = {"papers": 25, "control-room": 5}
LOAD_STEP = 0.003
SCAN_TRANSITIONS = {"papers": 2000, "control-room": 3000}


def trials(path, outages, sections, warm=False):
    """For each seed and budget: lower bound, interval's low end, estimate, high end, upper bound."""
    grid = gridrisk.read_grid(path)
    simulator = CascadeSimulator(
        SystemModel(grid, Settings(**PAPERS | sections | {"search": {"threads": 1}}))
    )
    events, rows = simulator.model.events_of(Names(grid).outages(outages)), []
    lighter = replace(grid, loads=replace(grid.loads, demand_mw=grid.loads.demand_mw / 1.01))
    warm_start = finished(task(INCIDENT, grid=lighter)).search.warm_start() if warm else None
    for seed in range(SEEDS):
        search = TreeSearch(simulator, events, [seed], warm_start=warm_start)
        for most in TRANSITIONS:
            next((None for _ in search.work if search.transitions >= most), None)
            rows.append(np.array(search.estimate())[:, 0])
    return np.array(rows).reshape(SEEDS, len(TRANSITIONS), 5)


def plain_monte_carlo(scenario):
    """The mean outcome of whole cascades, and its standard error, by measure."""
    search = task(scenario, method="monte-carlo", threads=1).search
    count = 0
    while count < REFERENCE_PATHS[scenario.profile]:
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
    most = SCAN_TRANSITIONS[scenario.profile]
    for scans_left in range(SCANS, 0, -1):
        factor = random.normal(1 - scans_left * step, LOAD_STEP, scenario.grid.loads.demand_mw.size)
        grid = with_load(scenario.grid, factor)
        search = finished(task(scenario, seed, grid=grid, max_transitions=most, **options)).search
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


def large_trials(scenario):
    """The title of each trial, with the `interval_of` the search of each seed."""
    seeds = range(LARGE_SEEDS[scenario.profile])
    short = (task(scenario, seed, threads=1, max_transitions=LARGE_TRANSITIONS) for seed in seeds)
    stopping = (task(scenario, seed, LARGE_TOLERANCE, threads=1) for seed in seeds)
    searches_by_title = {
        f"at {LARGE_TRANSITIONS} transitions": (finished(each).search for each in short),
        f"on stopping at ±{LARGE_TOLERANCE:.0%}": (finished(each).search for each in stopping),
        "first after a feed": (
            first_result_after_feed(scenario, seed) for seed in range(FEED_SEEDS[scenario.profile])
        ),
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


def run_large(profile):
    scenarios = [each for each in LARGE_INCIDENTS + CONTROL_ROOM_INCIDENTS if profile in (None, each.profile)]
    scenarios = [scenario for scenario in scenarios if scenario.is_here()]
    with ProcessPoolExecutor(2) as pool:
        jobs = [(pool.submit(plain_monte_carlo, each), pool.submit(large_trials, each)) for each in scenarios]
        for scenario, (reference, rows_by_title) in zip(scenarios, jobs, strict=True):
            show_coverage(scenario, *reference.result(), rows_by_title.result())


def run_small():
    with ProcessPoolExecutor(2) as pool:
        cases = {
            scenario.name: (
                pool.submit(true_risk_mw, scenario),
                pool.submit(trials, scenario.path, scenario.outages, {}),
            )
            for scenario in (PEGASE1354, INCIDENT, CALM)
        }
        warm = pool.submit(trials, INCIDENT.path, INCIDENT.outages, {}, warm=True)
        cases["RTS-96 incident, after a change of load"] = cases[INCIDENT.name][0], warm
        for name in "calm-start", "slow-ramp", "untidy-input", "rts96-two-levels":
            folder = ROOT / "tests/data/conformance" / name
            expected = json.loads((folder / "expected.json").read_text())
            sections = tomllib.loads((folder / "settings.toml").read_text())
            exact = pool.submit(float, expected["risk_mw"])
            cases[name] = exact, pool.submit(trials, folder / "grid.m", expected["outages"], sections)
        for name, (truth, rows) in cases.items():
            lower, low, _, high, upper = (rows.result() / truth.result()).transpose(2, 0, 1)
            covered = ((low <= 1 + 1e-9) & (high >= 1 - 1e-9)).mean(axis=0)
            missed = np.count_nonzero((lower > 1 + 1e-9) | (upper < 1 - 1e-9))
            shares = ", ".join(
                f"{share:.1%} at {most}" for share, most in zip(covered, TRANSITIONS, strict=True)
            )
            show(
                f"{name} ({truth.result():.6g} MW)",
                f"covered {shares} transitions; bounds missed {missed} times",
            )


def run():
    run_large(profile := os.environ.get("PROFILE"))
    if not profile:
        run_small()
