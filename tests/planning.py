"""Running the plans' stages of an advice alone."""

import math
from unittest.mock import MagicMock

from gridrisk_engine.plans.stages import Stages
from gridrisk_engine.work import Budget, Stopwatch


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
