"""The time that searches take to reach a width. `release.run_on` runs this on either version of gridrisk."""

import gc
import json
import statistics
import sys
from functools import cache

import gridrisk

SEEDS = range(5)
read_grid = cache(gridrisk.read_grid)


def relative_width(result):
    """The wider side of the interval over the estimate, in the worst of the three measures."""
    risks = result.risk.loss_mw, result.risk.cost, result.risk.energy_mwh
    return max(
        max(risk.ci95[1] - risk.estimate, risk.estimate - risk.ci95[0]) / risk.estimate
        for risk in risks
        if risk.estimate
    )


def seconds_to_width(path, branches, width, budget_s, sections):
    """The median over the seeds that fit the budget. Past its end, width is taken to go as 1 / √time."""
    outages = [f"branch:{branch}" for branch in branches]
    times_s = []
    spent_s = 0.0
    for seed in SEEDS:
        search = {"seed": seed, "tolerance": width, "tolerance_mw": 0, "budget_s": budget_s}
        settings = sections | {"search": sections.get("search", {}) | search}
        result = gridrisk.assess(read_grid(path), outages, settings=settings)
        times_s.append(result.elapsed_s * max(relative_width(result) / width, 1) ** 2)
        spent_s += result.elapsed_s
        if spent_s + result.elapsed_s > budget_s:
            break
    return {"seconds": statistics.median(times_s), "is_reached": result.converged}


if __name__ == "__main__":
    gc.set_threshold(10_000, 20, 100)
    cases = json.load(sys.stdin)
    # This compiles and loads the kernels.
    seconds_to_width(**next(iter(cases.values())))
    print(json.dumps({name: seconds_to_width(**case) for name, case in cases.items()}))
