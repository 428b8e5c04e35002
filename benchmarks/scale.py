"""Grids of 73 to 25,000 buses through the real command, with default settings: time and memory."""

from common import CALM, command, show
from incidents import scenario_of

# None has an initial outage, so that only the size differs.
GRIDS = "case1354pegase", "case_ACTIVSg2000", "case6515rte", "case9241pegase", "case_ACTIVSg25k"
SIZES = [CALM, *(scenario_of(grid, ()) for grid in GRIDS)]


def run():
    for scenario in SIZES:
        result, peak_mb = command("assess", scenario)
        risk = result["risk"]["loss_mw"]
        width = max(abs(end / risk["estimate"] - 1) for end in risk["ci95"])
        interval = f"±{width:.0%}" if risk["ci95"][1] < risk["upper"] else "with only its bounds"
        show(
            f"{scenario.name}, {len(scenario.grid.buses.ids):,} buses",
            f"first estimate in {result['convergence'][0]['elapsed_s']:.2g} s; {risk['estimate']:.3g} MW "
            f"{interval} in {result['elapsed_s']:.3g} s; {peak_mb:.0f} MB",
        )
