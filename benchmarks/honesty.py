"""How often the 95% interval and the bounds hold the true risk, on small budgets.

The truth of a large grid is a plain Monte Carlo that shares only the model with the search. Two processes
share the work, so each search has one thread. That does not change its result.
"""

import json
import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import gridrisk
from common import CALM, INCIDENT, PEGASE1354, ROOT, finished, show, task, true_risk_mw
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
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
]
LARGE_SEEDS = 100
LARGE_TRANSITIONS = 600
# The searches that stop by themselves do so at this tolerance. The reference must be several times finer.
LARGE_TOLERANCE = 0.2
REFERENCE_PATHS = 250_000


def trials(path, outages, sections, warm=False):
    """For each seed and budget: lower bound, interval's low end, estimate, high end, upper bound."""
    grid = gridrisk.read_grid(path)
    simulator = CascadeSimulator(SystemModel(grid, Settings(**sections | {"search": {"threads": 1}})))
    events, rows = simulator.model.events_of(Names(grid).outages(outages)), []
    lighter = replace(grid, loads=replace(grid.loads, demand_mw=grid.loads.demand_mw / 1.01))
    warm_start = finished(task(INCIDENT, grid=lighter)).search.warm_start() if warm else None
    for seed in range(SEEDS):
        search = TreeSearch(simulator, events, [seed], warm_start=warm_start)
        for most in TRANSITIONS:
            next((None for _ in search.work if search.transitions >= most), None)
            rows.append(np.array(search.estimate())[:, 0])
    return np.array(rows).reshape(SEEDS, len(TRANSITIONS), 5)


def plain_monte_carlo_mw(scenario):
    """The mean loss of whole cascades, and its standard error."""
    search = task(scenario, method="monte-carlo", threads=1).search
    count = 0
    while count < REFERENCE_PATHS:
        next(search.work)
        count = sum(batch.count for batch in search.batch_moments)
    # These are plain sums over the cascades. The search's own estimate and interval are not used.
    mean_mw, mean_square = sum(batch.power_sums[:2, 0] for batch in search.batch_moments) / count
    return mean_mw, ((mean_square - mean_mw**2) / count) ** 0.5


def large_trials(scenario):
    """For each seed, the interval in MW after a short search, and where a search stops by itself."""
    intervals = []
    for seed in range(LARGE_SEEDS):
        for assessing in (
            task(scenario, seed, threads=1, max_transitions=LARGE_TRANSITIONS),
            task(scenario, seed, LARGE_TOLERANCE, threads=1),
        ):
            estimate = finished(assessing).search.estimate()
            intervals.append((estimate.low[0], estimate.high[0]))
    return np.reshape(intervals, (LARGE_SEEDS, 2, 2))


def run_large():
    scenarios = [scenario for scenario in LARGE_INCIDENTS if scenario.is_here()]
    with ProcessPoolExecutor(2) as pool:
        references = pool.map(plain_monte_carlo_mw, scenarios)
        for scenario, (truth_mw, error_mw), intervals in zip(
            scenarios, references, pool.map(large_trials, scenarios), strict=True
        ):
            # Where the interval is finer than the reference, the reference's own error must be allowed for.
            middle_mw = intervals.mean(axis=2)
            half_width_mw = intervals[..., 1] - middle_mw
            show(scenario.name, f"{truth_mw:.4g} MW, standard error {error_mw:.2g}; {LARGE_SEEDS} seeds")
            for title, allowed_mw in (
                ("covered, with the reference taken as exact", half_width_mw),
                ("covered, allowing for its error", np.hypot(half_width_mw, 1.96 * error_mw)),
            ):
                short, stopped = (np.abs(middle_mw - truth_mw) <= allowed_mw).mean(axis=0)
                show(
                    f"  {title}",
                    f"{short:.0%} at {LARGE_TRANSITIONS} transitions, "
                    f"{stopped:.0%} on stopping at ±{LARGE_TOLERANCE:.0%}",
                )
            short_mw, stopped_mw = np.median(half_width_mw, axis=0)
            show("  median half-width", f"{short_mw:.2g} MW; {stopped_mw:.2g} MW")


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
    run_small()
    run_large()
