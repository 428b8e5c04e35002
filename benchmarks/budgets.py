"""What a fixed budget gives, and by how much it is overrun."""

import time

from common import INCIDENT, PEGASE1354, PEGASE9241, SEEDS, finished, show, spread, task


def run():
    for scenario, budget_s, seeds in (
        (INCIDENT, 0.1, SEEDS),
        (INCIDENT, 1, SEEDS),
        (PEGASE1354, 10, [0]),
        (PEGASE9241, 2, [0, 1]),
    ):
        if not scenario.is_here():
            continue
        risks_mw, overruns_ms = [], []
        for seed in seeds:
            assessing = task(scenario, seed, budget_s=budget_s)
            started_s = time.perf_counter() - assessing.stopwatch.elapsed_s
            risks_mw.append(finished(assessing).result().risk.loss_mw.estimate)
            overruns_ms.append(1000 * (time.perf_counter() - started_s - budget_s))
        risk = f"{min(risks_mw):.2f} to {max(risks_mw):.2f} MW"
        show(
            f"{scenario.name}, {budget_s} s",
            f"{risk}; overrun, read-out included, {spread(overruns_ms, 'ms')}",
        )
