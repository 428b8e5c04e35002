"""Whether OpenLoadFlow finds that the first plan clears each listed incident of the French grid.

The standing violations are accepted, the budget is 5 s, and all else is default. The plan is carried out
switch by switch. `MONTH=january` takes one grid, and `EVERY=5` takes every fifth incident.
"""

import csv
import math
import os
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

import gridrisk
from common import ROOT, show
from gridrisk_engine.warmup import warm_up_plans
from openloadflow import Judge, as_estimated

FOLDER = ROOT.parent / "shared/reference/french-grid"
BUDGET_S = 5
ACCEPTED_RISE = 0.1


class Verdict(NamedTuple):
    difficulty: str
    is_cleared: bool
    actions: int
    sheds: bool
    ac: str


class Month:
    """A month's grid as a state estimator would export it, with a table of its standing violations."""

    def __init__(self, month, folder):
        network = as_estimated(FOLDER / f"{month}.xiidm.gz")
        self._judge = Judge(network)
        self.path = folder / f"{month}.xiidm"
        network.save(self.path)
        loadings = self._judge.loadings()
        self._accepted = {name: loading + ACCEPTED_RISE for name, loading in loadings.items() if loading > 1}
        self.table = folder / f"{month}-accepted.csv"
        overloads = [(f"branch:{name}", up_to) for name, up_to in self._accepted.items()]
        with self.table.open("w", newline="") as file:
            csv.writer(file).writerows([("element", "up_to"), *overloads, *voltages_and_dark_load(network)])

    def highest_loading(self, branch, actions=()):
        """As a share of the rating or of what is accepted. It is infinite without a solution."""
        loadings = self._judge.loadings(branch, actions) or {"": math.inf}
        return max(loading / self._accepted.get(name, 1) for name, loading in loadings.items())


def voltages_and_dark_load(network):
    levels = network.get_voltage_levels()
    for busbar in network.get_busbar_sections().itertuples():
        level = levels.loc[busbar.voltage_level_id]
        if busbar.v > level.high_voltage_limit or busbar.v < level.low_voltage_limit:
            outwards = math.ceil if busbar.v > level.high_voltage_limit else math.floor
            yield f"bus:{busbar.Index}", outwards(1000 * busbar.v / level.nominal_v) / 1000
    for load in network.get_loads().itertuples():
        if load.p0 > 0 and not load.p > 0:
            yield f"load:{load.Index}", math.ceil(load.p0)


def overloaded_incidents(month, judge, every):
    with (FOLDER / f"{month}-incidents.csv").open() as file:
        rows = list(csv.DictReader(file))[::every]
    for row in rows:
        if 1 < (loading := judge.highest_loading(row["branch"])) < math.inf:
            yield row["branch"], row["difficulty"], loading
        elif loading > 1:
            show(f"  {row['branch']}, {row['difficulty']}", "OpenLoadFlow finds no solution")


def verdicts(month, folder, every):
    judge = Month(month, folder)
    grid = gridrisk.read_grid(judge.path)
    settings = {"network": {"accepted_violations": str(judge.table)}}
    for branch, difficulty, before in overloaded_incidents(month, judge, every):
        plans = gridrisk.advise(grid, [f"branch:{branch}"], settings=settings, budget_s=BUDGET_S).plans
        actions = plans[0].actions if plans else ()
        after = judge.highest_loading(branch, actions)
        kinds = [action.kind for action in actions]
        ac = plans[0].ac.status if plans else "has no plan to check"
        counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
        show(f"  {branch}, {difficulty}", f"{before:.1%} to {after:.1%} by {counts or 'nothing'}; AC {ac}")
        yield Verdict(difficulty, after <= 1, len(actions), "shed" in kinds, ac)


def report(name, found):
    cleared = [each for each in found if each.is_cleared]
    actions = [each.actions for each in found]
    show(
        name,
        f"{len(cleared)} of {len(found)} cleared ({len(cleared) / len(found):.0%}), "
        f"{sum(each.sheds for each in cleared)} of them by shedding load; "
        f"{statistics.median(actions):g} actions in the median and {max(actions)} at most; "
        f"AC agrees with {sum(each.ac == 'agrees' for each in found)}, "
        f"wrongly with {sum(each.ac == 'agrees' and not each.is_cleared for each in found)}",
    )


def run():
    if not FOLDER.exists():
        show("the French grid", "skipped: it is not in ../shared/reference")
        return
    warm_up_plans()
    for month in os.environ.get("MONTH", "january november").split():
        with tempfile.TemporaryDirectory() as folder:
            found = list(verdicts(month, Path(folder), int(os.environ.get("EVERY", 1))))
        for grades in ("easy", "medium"), ("hard",):
            if graded := [each for each in found if each.difficulty in grades]:
                report(f"{month}, {' and '.join(grades)}", graded)
