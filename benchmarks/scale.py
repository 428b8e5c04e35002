"""The large grids through the real command: time, memory, and a second worker."""

import statistics

from common import PEGASE1354, PEGASE9241, command, show, spread


def run():
    for scenario, tolerance in (PEGASE1354, 0.01), (PEGASE9241, 0.1):
        if not scenario.is_here():
            continue
        medians = []
        for workers in 1, 2:
            settings = {"SEARCH__TOLERANCE": tolerance, "SEARCH__BUDGET_S": 120}
            runs = [
                command("assess", scenario, "--workers", workers, "--seed", seed, **settings)
                for seed in range(3)
            ]
            first = [result["convergence"][0]["elapsed_s"] for result, _ in runs]
            last = [result["elapsed_s"] for result, _ in runs]
            rate = statistics.median(result["transitions"] / result["elapsed_s"] for result, _ in runs)
            risks_mw = [result["risk"]["loss_mw"]["estimate"] for result, _ in runs]
            medians.append((statistics.median(last), rate))
            show(
                f"{scenario.name}, {workers} worker(s)",
                f"first estimate {spread(first)}; ±{tolerance:.0%} {spread(last)}; {spread(risks_mw, 'MW')}; "
                f"peak {max(peak_mb for _, peak_mb in runs):.0f} MB a process",
            )
        (one_s, one_rate), (two_s, two_rate) = medians
        show(
            "two workers",
            f"{one_s / two_s:.2f} times sooner, {two_rate / one_rate:.2f} times the intervals a second",
        )
