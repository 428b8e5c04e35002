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

import numpy as np
from pypowsybl import loadflow, network

import gridrisk
from carried_out import carry_out, take_out
from common import ROOT, show
from gridrisk_engine.settings import Settings
from gridrisk_engine.warmup import warm_up_plans

FOLDER = ROOT.parent / "shared/reference/french-grid"
BUDGET_S = 5
ACCEPTED_RISE = 0.1
SIDES = "ONE", "TWO"


class Verdict(NamedTuple):
    difficulty: str
    is_cleared: bool
    actions: int
    sheds: bool
    ac: str


def solve(grid, balance="PROPORTIONAL_TO_GENERATION_PARTICIPATION_FACTOR"):
    """Say whether there is a solution."""
    parameters = loadflow.Parameters(
        balance_type=getattr(loadflow.BalanceType, balance),
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
    )
    return loadflow.run_ac(grid, parameters)[0].status == loadflow.ComponentStatus.CONVERGED


class Judge:
    """A month's grid in OpenLoadFlow, solved as a state estimator would export it."""

    def __init__(self, month, folder):
        self.grid = grid = network.load(FOLDER / f"{month}.xiidm.gz")
        assert solve(grid, "PROPORTIONAL_TO_GENERATION_P_MAX")
        units = grid.get_generators(attributes=["p"]).dropna()
        grid.update_generators(id=units.index, target_p=-units.p)
        self.path = folder / f"{month}.xiidm"
        grid.save(self.path)
        self._share_slack_alike()
        self._base = grid.get_working_variant_id()
        limits = grid.get_operational_limits().reset_index()
        limits = limits[(limits.acceptable_duration == -1) & (limits.type == "CURRENT")]
        self._limits_a = [limits[limits.side == side].set_index("element_id").value for side in SIDES]
        loading = self._loading()
        self._accepted = (loading + ACCEPTED_RISE).where(loading > 1, 1.0)
        self.table = folder / f"{month}-accepted.csv"
        with self.table.open("w", newline="") as file:
            csv.writer(file).writerows([("element", "up_to"), *self._standing_violations()])

    def highest_loading(self, branch, actions=()):
        """As a share of the rating or of what is accepted. It is infinite without a solution."""
        grid = self.grid
        grid.clone_variant(self._base, "trial")
        grid.set_working_variant("trial")
        take_out(grid, branch)
        carry_out(grid, actions)
        return (self._loading() / self._accepted).max() if solve(grid) else math.inf

    def _share_slack_alike(self):
        """In gridrisk, units share a deficit by their margins, each up to its reserve."""
        units = self.grid.get_generators()
        reserve_mw = Settings().protection.reserve_fraction * units.max_p
        share = np.minimum(units.max_p - units.target_p, reserve_mw).clip(lower=0)
        controls = self.grid.get_extensions("activePowerControl")
        participates = controls.participate.reindex(units.index, fill_value=True)
        self.grid.create_extensions(
            "activePowerControl", id=units.index, participate=participates, participation_factor=share
        )

    def _loading(self):
        currents = self.grid.get_branches(attributes=["i1", "i2"])
        return np.fmax(*(currents[f"i{end}"] / limit_a for end, limit_a in enumerate(self._limits_a, 1)))

    def _standing_violations(self):
        for branch, loading in self._accepted[self._accepted > 1].items():
            yield f"branch:{branch}", loading
        levels = self.grid.get_voltage_levels()
        for busbar in self.grid.get_busbar_sections().itertuples():
            level = levels.loc[busbar.voltage_level_id]
            if busbar.v > level.high_voltage_limit or busbar.v < level.low_voltage_limit:
                outwards = math.ceil if busbar.v > level.high_voltage_limit else math.floor
                yield f"bus:{busbar.Index}", outwards(1000 * busbar.v / level.nominal_v) / 1000
        for load in self.grid.get_loads().itertuples():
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
    judge = Judge(month, folder)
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
