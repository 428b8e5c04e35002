"""When the AC checks of plans end."""

import math

import numpy as np
import pytest

from gridrisk_engine.plans.actions.branches import OpenBranch
from gridrisk_engine.plans.candidates import MOST_PLANS
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.relief import least_relief
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.work import Budget, Stopwatch
from support import finish, make_grid, simulator


def at_once(result):
    yield
    return result


@pytest.mark.parametrize(
    ("seconds", "is_promising", "checked"), [(math.inf, True, MOST_PLANS), (0, True, 2), (math.inf, False, 2)]
)
def test_the_checks_end_when_enough_plans_pass_or_the_time_is_up(monkeypatch, seconds, is_promising, checked):
    """The plan without switching and the cheapest are checked in any case."""
    lines = [(0, 1, 0.1, 80), *[(0, 2, 0.1, 50)] * 9]
    situation = Situation(simulator(make_grid([0, 100, 9], [(0, 109, 0, 300), (1, 0, 0, 99)], lines)), ())
    found = [least_relief(Switching(situation, [OpenBranch(row)]), np.ones(10)) for row in range(1, 9)]
    planner = Planner(situation)
    finish(planner.relieve())
    monkeypatch.setattr("gridrisk_engine.plans.finder.is_alike", lambda *_: False)
    monkeypatch.setattr(planner._beam, "best", lambda: found)
    monkeypatch.setattr(planner, "_is_promising_in_ac", lambda _: at_once(is_promising))
    budget = Budget(Stopwatch(), seconds)
    finish(planner.check_without_switching(budget))
    finish(planner.check_in_ac(budget, budget))
    assert len({candidate.relief.switching for candidate in planner.candidates}) == checked
