"""The plans that an operator is shown on a real grid while the advice is still being worked out."""

from dataclasses import replace

import pytest

import gridrisk
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import AcceptedViolation
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.settings import Settings
from openloadflow import as_estimated
from planning import plan_stages
from support import shared

pytestmark = pytest.mark.slow


def test_shedding_never_displaces_an_opening_that_only_lacks_its_tap():
    grid = gridrisk.read_grid(as_estimated(shared("reference/french-grid/january.xiidm.gz")))
    standing, tripped = (
        Names(grid).outages(["branch:M.PONL65PONTE"]),
        Names(grid).outages(["branch:MAROLL61REVIG"]),
    )
    grid = replace(grid, accepted_violations=(AcceptedViolation(*standing, 1.45),))
    grid, outages = process_topology(grid, tripped)
    model = SystemModel(grid, Settings(), outages=outages)
    planner = Planner(Situation(CascadeSimulator(model), model.events_of(outages), outages))
    first_plans = {}
    for _ in plan_stages(planner):
        if planner.revision and planner.revision not in first_plans:
            first = first_plans[planner.revision] = planner.plans()[0]
            if first.cleared_after_min and not first.shed_mw:
                break
    _, opening, *later = first_plans.values()
    assert [action.kind for action in opening.actions] == ["open"]
    assert opening.voltages
    assert [plan.shed_mw for plan in later] == [0] * len(later)
    assert later[-1].cleared_after_min
