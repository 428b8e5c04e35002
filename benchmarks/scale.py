"""Grids of 73 to 25,000 buses through the real command: time and memory."""

from common import CALM, command, show
from speed import scenario_of

# None has an initial outage, so that only the size differs.
SIZES = [
    CALM,
    *(
        scenario_of(grid, ())
        for grid in ("pegase1354", "case_ACTIVSg2000", "case6515rte", "pegase9241", "case_ACTIVSg25k")
    ),
]
TOLERANCE = 0.1
MOST_S = 30


def run():
    settings = {"SEARCH__TOLERANCE": TOLERANCE, "SEARCH__TOLERANCE_MW": 0, "SEARCH__BUDGET_S": MOST_S}
    for scenario in filter(lambda scenario: scenario.is_here(), SIZES):
        result, peak_mb = command("assess", scenario, **settings)
        risk = result["risk"]["loss_mw"]
        width = max(abs(end / risk["estimate"] - 1) for end in risk["ci95"])
        show(
            f"{scenario.name}, {len(scenario.grid.buses.ids):,} buses",
            f"first estimate in {result['convergence'][0]['elapsed_s']:.2g} s; {risk['estimate']:.3g} MW "
            f"±{width:.0%} in {result['elapsed_s']:.3g} s; {peak_mb:.0f} MB",
        )
