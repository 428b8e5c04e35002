"""When the AC checks of plans end, and how much more load a repair may shed."""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from gridrisk_engine.plans import ac_review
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
    monkeypatch.setattr("gridrisk_engine.plans.planner.is_alike", lambda *_: False)
    monkeypatch.setattr(planner._beam, "best", lambda: found)
    monkeypatch.setattr(planner, "_is_promising_in_ac", lambda _: at_once(is_promising))
    budget = Budget(Stopwatch(), seconds)
    finish(planner.check_in_ac(budget, budget))
    assert len({candidate.relief.switching for candidate in planner.candidates}) == checked


class Shedding(NamedTuple):
    shed_mw: float
    loading_limit: None = None


@pytest.mark.parametrize(
    ("before_mw", "after_mw", "voltage_pu", "overloads", "is_repaired"),
    [
        (100, 109.9, 0.019, 0, True),
        (100, 110.1, 0.019, 0, False),
        (0, 0, 0.019, 0, True),
        (0, 0.1, 0.02, 0, False),
        (0, 500, 0.021, 0, True),
        (0, 500, 0.0, 1, True),
        (0, 0, 0.051, 0, False),
    ],
)
def test_a_slight_fault_of_voltage_is_worth_only_a_tenth_more_shedding(
    monkeypatch, before_mw, after_mw, voltage_pu, overloads, is_repaired
):
    review = object.__new__(ac_review.AcReview)
    review._whole, review._longest_s = Budget(Stopwatch(), math.inf), 0.0
    review._examine = lambda _: at_once(SimpleNamespace(findings=list, outside=None))
    monkeypatch.setattr(ac_review, "_voltage_rows", lambda *_: [])
    monkeypatch.setattr(ac_review, "_lowered_limits", lambda *_: None)
    monkeypatch.setattr(ac_review, "practical_relief", lambda *_, **__: at_once(Shedding(after_mw)))
    found = SimpleNamespace(
        is_solved=True, voltage_excess_pu=np.array([voltage_pu]), branches=np.arange(overloads)
    )
    repair = finish(review._repaired(Shedding(before_mw), found, review._whole))
    assert (repair and repair.relief) == (Shedding(after_mw) if is_repaired else None)
