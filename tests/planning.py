"""Running the plans' stages of an advice alone."""

import math
from unittest.mock import MagicMock

from gridrisk_engine.plans.stages import Stages
from gridrisk_engine.work import Budget, Stopwatch


def plan_stages(planner, budget=None, is_check=False, **options):
    """IRM's stages do nothing. By default there is no limit of time, so the machine's speed cannot matter."""
    irm = MagicMock(is_check=is_check, confirmed=None)
    stages = Stages(planner, irm, budget or Budget(Stopwatch(), math.inf), **options)
    yield from stages.work()
    for error in stages.failures.values():
        raise error
