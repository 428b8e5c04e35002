"""What 5-minute intervals cost beside 15-minute ones, for the same width, on the cases of `speed`.

It runs with the papers' operator, and with one who replans, as the control-room profile has it.
"""

import statistics

from common import show
from release import THIS_TREE, run_on
from speed import PROGRAM, described, ordinary_cases, request_for


def compare(title, **sections):
    cases = list(ordinary_cases())
    long, short = (
        run_on(
            THIS_TREE,
            PROGRAM,
            request_for(cases, profile="papers", time={"interval_min": minutes}, **sections),
        )
        for minutes in (15, 5)
    )
    ratios = {name: short[name]["seconds"] / long[name]["seconds"] for name in long}
    for name in long:
        show(name, f"15 min: {described(long[name])}; 5 min: {described(short[name])}")
    worst = max(ratios, key=ratios.get)
    show(
        f"5 min over 15 min, {title}",
        f"{statistics.geometric_mean(ratios.values()):.2f} times in the geometric mean of {len(ratios)}, "
        f"median {statistics.median(ratios.values()):.2f}, worst {ratios[worst]:.2f} ({worst})",
    )


def run():
    compare("without replanning")
    compare("with replanning", redispatch={"replan": True})
