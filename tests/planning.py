"""Running the plans' stages of an advice alone."""

import math
from unittest.mock import MagicMock

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.stages import Stages
from gridrisk_engine.settings import Settings
from gridrisk_engine.work import Budget, Stopwatch, finish


def plan_stages(planner, budget=None, is_check=False, **options):
    """Those of IRM and prevention do nothing. By default time has no limit, so speed cannot matter."""
    irm = MagicMock(is_check=is_check, confirmed=None)
    stages = Stages(
        planner,
        MagicMock(is_needed=False, candidates=[]),
        irm,
        budget or Budget(Stopwatch(), math.inf),
        **options,
    )
    yield from stages.work()
    for error in stages.failures.values():
        raise error


def curative_plans(grid, out=(), for_contingency=False, **sections):
    """The plans under default settings, but for a short horizon."""
    elements = Names(grid).outages(out)
    model = SystemModel(grid, Settings(**{"time": {"horizon_min": 10}} | sections), outages=elements)
    planner = Planner(
        Situation(CascadeSimulator(model), model.events_of(elements), elements), exhaustive=True
    )
    finish(plan_stages(planner, for_contingency=for_contingency))
    return planner.plans()
