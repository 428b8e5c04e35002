"""The tree beside the paper's search and plain Monte Carlo, on the RTS-96 incident under `papers`."""

import statistics

import common
from common import SEEDS, finished, seconds_until, show, spread, task, true_risk_mw

INCIDENT = common.INCIDENT.under_papers
PAPER_BUDGET_S = 20


def run():
    truth_mw = true_risk_mw(INCIDENT)
    show("risk", f"{truth_mw:.2f} MW")

    def reaches(share):
        return lambda search: search.evaluation.lower[0] >= share * truth_mw

    ours = [seconds_until(task(INCIDENT, seed, budget_s=5), reaches(0.99)) for seed in SEEDS]
    show("tree, lower bound at 99%", spread(ours))
    paper = task(INCIDENT, method="paper", budget_s=PAPER_BUDGET_S)
    for share in 0.9, 0.95, 0.99:
        taken_s = seconds_until(paper, reaches(share), slice_s=0.05 if share < 0.99 else 0.5)
        spent_s, found = paper.stopwatch.elapsed_s, paper.search.evaluation.lower[0] / truth_mw
        show(
            f"paper, lower bound at {share:.0%}",
            f"{spent_s:.3g} s" if taken_s else f"only {found:.1%} in {spent_s:.3g} s",
        )
    show("tree sooner to 99%", f"{'' if taken_s else 'over '}{spent_s / statistics.median(ours):.0f} times")

    ours = [finished(task(INCIDENT, seed)).stopwatch.elapsed_s for seed in SEEDS]
    sampling = finished(task(INCIDENT, method="monte-carlo"))
    estimate, spent_s = sampling.search.estimate(), sampling.stopwatch.elapsed_s
    show("tree, ±1%", spread(ours))
    show("monte-carlo, ±1%", f"{spent_s:.3g} s, {estimate.low[0]:.1f} to {estimate.high[0]:.1f} MW")
    show("tree sooner to ±1%", f"{spent_s / statistics.median(ours):.0f} times")
