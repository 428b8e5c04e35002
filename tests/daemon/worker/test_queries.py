"""The workers' handling of common-mode events and of platforms, in the test's own process."""

import ctypes
import os
import sys
from dataclasses import replace
from unittest.mock import Mock

import pytest

from gridrisk_adapters.storage.strategies import Strategy
from gridrisk_daemon.worker.adviser import LiveState
from gridrisk_daemon.worker.moved_plan import with_same_moves
from gridrisk_daemon.worker.queries import QueryHandler
from gridrisk_daemon.worker.ready_plans import ReadyPlans
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import CommonModeOutage, Element
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AssessmentTask
from gridrisk_shared.child_process import lower_priority
from states import GRID, INPUTS, applier_after
from support import INCIDENT, make_grid, simulator

SETTINGS = Settings(profile="control-room", time={"horizon_min": 15}, advice={"budget_s": 0.01})


@pytest.mark.slow
def test_a_common_mode_outage_is_checked_in_ac_and_prepared_for(monkeypatch):
    monkeypatch.setattr("gridrisk_daemon.worker.queries.lower_priority", Mock())
    members = tuple(Element("branch", row) for row in (21, 22, 23))
    grid = replace(GRID, common_mode_outages=(CommonModeOutage("corridor", members, 500),))
    settings = SETTINGS.model_copy(update={"ac": SETTINGS.ac.model_copy(update={"cascades": False})})
    scenario = applier_after(inputs=replace(INPUTS, grid=grid, settings=settings)).scenario()
    task = AssessmentTask(CascadeSimulator(SystemModel(scenario.given, settings)), (), max_transitions=1000)
    task.extend()
    result = task.result()
    findings = QueryHandler(settings).check_in_ac(scenario, result)
    paths = [result.paths[finding.path] for finding in findings if finding.of == "path"]
    assert "common-mode:corridor" in {path.events[0].element for path in paths}

    strategies = Mock(find=Mock(return_value=Strategy({})))
    state = LiveState(1, task.search, (), False)
    ready = ReadyPlans(strategies, state, 1, ())
    while ready.has_work(is_assessed=True):
        ready.advance(state)
    assert strategies.save.call_args.args[0] == INCIDENT


@pytest.mark.slow
def test_a_what_if_answer_counts_the_contingencies(monkeypatch):
    monkeypatch.setattr("gridrisk_daemon.worker.queries.lower_priority", Mock())
    settings = Settings(time={"horizon_min": 5}, search={"tolerance": 0.5})
    scenario = applier_after(inputs=replace(INPUTS, settings=settings)).scenario()
    answer, _ = QueryHandler(settings).assess(scenario, {}, None)
    assert (answer.level, answer.overloads) == ("warning", ())
    assert "106-110" in [each.label for each in answer.not_curable]


def test_a_worker_lowers_its_priority_on_windows_too(monkeypatch):
    windows = Mock()
    with monkeypatch.context() as patch:
        patch.delattr(os, "nice")
        patch.setattr(ctypes, "windll", windows, raising=False)
        patch.setattr(sys, "platform", "win32")
        lower_priority()
    assert windows.kernel32.SetPriorityClass.call_args.args[1] == 0x4000


def test_a_plan_is_drawn_with_the_same_moves_on_a_newer_state_as_far_as_the_limits_allow():
    grid = make_grid([0, 120], [(0, 108, 0, 300), (1, 12, 0, 30)], [(0, 1, 0.001, 100)])
    moves = ("gen:1", 110, 90), ("gen:2", 10, 30)
    actions = [{"kind": "redispatch", "element": name, "from_mw": a, "to_mw": b} for name, a, b in moves]
    plan = with_same_moves(plan_request({"actions": actions}), simulator(grid), ())
    assert [each.to_mw for each in plan.actions] == pytest.approx([90, 30])
    grid.units.max_mw[1] = 50
    plan = with_same_moves(plan_request({"actions": actions}), simulator(grid), ())
    assert [each.to_mw for each in plan.actions] == pytest.approx([88, 32])
