"""With default settings: the time to an interval of a given width, beside plain Monte Carlo and DC flows.

A search that has not reached its width within the budget is extrapolated, with a width that falls as
1 / √time. Monte Carlo runs on the same simulator, and always is.
"""

import resource
import statistics
import time
from dataclasses import replace

import numpy as np

import gridrisk
from common import PEGASE9241, show
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.search.baselines.monte_carlo import MonteCarloSearch
from gridrisk_engine.settings import Settings
from incidents import grid_of, listed_incidents
from references import MATPOWER

WIDTH, LARGE_WIDTH = 0.1, 0.2
BUDGET_S = 8
MONTE_CARLO_S = 2
DC_BUDGET_S = 2


def pegase9241_with_set_points():
    """PGLib's set-points are all 1 p.u., at which there is no solution. These are MATPOWER's voltages."""
    grid = PEGASE9241.grid
    solved_pu = gridrisk.read_grid(MATPOWER / "case9241pegase.m").ac.start_pu
    voltage_pu = np.where(np.isfinite(grid.ac.voltage_pu), np.abs(solved_pu[grid.units.bus]), np.nan)
    return replace(grid, ac=replace(grid.ac, voltage_pu=voltage_pu))


def seconds_of_monte_carlo(grid, outages, risk_mw, width):
    """From the spread of whole cascades about the search's estimate. It is too low if they miss the tail."""
    elements = Names(grid).outages(outages)
    model = SystemModel(grid, Settings(), None, elements)
    search = MonteCarloSearch(CascadeSimulator(model), model.events_of(elements))
    started_s = time.perf_counter()
    while time.perf_counter() - started_s < MONTE_CARLO_S:
        rounds = search.rounds
        next(None for _ in search.work if search.rounds > rounds)
    count = sum(batch.count for batch in search.batch_moments)
    mean, mean_square = sum(batch.power_sums[:2, 0] for batch in search.batch_moments) / count
    variance = mean_square - 2 * mean * risk_mw + risk_mw**2
    return (time.perf_counter() - started_s) / count * variance * (1.96 / (width * risk_mw)) ** 2


def relative_width(result):
    """The wider side of the interval over the estimate, in the worst of the three measures."""
    risks = result.risk.loss_mw, result.risk.cost, result.risk.energy_mwh
    return max(max(abs(end - risk.estimate) for end in risk.ci95) / risk.estimate for risk in risks)


def figure(result):
    risk = result.risk.loss_mw
    return f"{risk.estimate:.4g} MW ({risk.ci95[0]:.4g} to {risk.ci95[1]:.4g})"


def measure(name, grid, branches, width):
    outages = [f"branch:{branch}" for branch in branches]
    search = {"tolerance": width, "tolerance_mw": 0, "budget_s": BUDGET_S}
    result = gridrisk.assess(grid, outages, settings={"search": search})
    seconds = result.elapsed_s * max(relative_width(result) / width, 1) ** 2
    in_dc = {"search": search | {"budget_s": DC_BUDGET_S}, "ac": {"cascades": False}}
    linear = gridrisk.assess(grid, outages, settings=in_dc)
    sampling_s = seconds_of_monte_carlo(grid, outages, result.risk.loss_mw.estimate, width)
    show(
        f"{name}, {' and '.join(map(str, branches))}",
        f"{seconds:.3g} s{'' if result.converged else ' (extrapolated)'}; Monte Carlo {sampling_s:.3g} s; "
        f"AC {figure(result)}, of it by voltage {result.breakdown.by_cause.voltage:.3g}, "
        f"at once {result.immediate.loss_mw:.4g}; DC {figure(linear)}, "
        f"at once {linear.immediate.loss_mw:.4g}",
    )
    return seconds, sampling_s / seconds, result.risk.loss_mw.estimate / linear.risk.loss_mw.estimate


def show_memory():
    show("  peak memory so far", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def run():
    rows = [measure(each.grid, grid_of(each.grid), each.outages, WIDTH) for each in listed_incidents()]
    titles = f"seconds to ±{WIDTH:.0%}", "times sooner than Monte Carlo", "risk in AC over that in DC"
    for title, values in zip(titles, zip(*rows, strict=True), strict=True):
        show(
            f"{title}: median; least; most",
            f"{statistics.median(values):.3g}; {min(values):.3g}; {max(values):.3g}",
        )
    show_memory()
    if PEGASE9241.is_here():
        measure("pegase9241 as given, with no AC solution", PEGASE9241.grid, PEGASE9241.branches, LARGE_WIDTH)
        measure("pegase9241 with set-points", pegase9241_with_set_points(), PEGASE9241.branches, LARGE_WIDTH)
        show_memory()
