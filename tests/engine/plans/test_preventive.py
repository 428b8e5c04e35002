"""Preventive plans, on cases that can be worked out by hand and against PYPOWER."""

from dataclasses import replace

import pytest

import gridrisk
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AdviceTask
from support import make_grid, with_ac

SHORT = {"time": {"horizon_min": 10}, "search": {"tolerance": 0.3}}


def two_circuits(demand_mw, local_max_mw=1000):
    """A load behind two circuits of 100 MW. Each end has two units, so none of those is ever missed."""
    units = [(0, demand_mw / 2, 0, 1000)] * 2 + [(1, 0, 0, local_max_mw / 2)] * 2
    return with_ac(make_grid([0, demand_mw], units, [(0, 1, 0.001, 100)] * 2))


def advice_for(grid, *starts, curable=None, **sections):
    simulator = CascadeSimulator(SystemModel(grid, Settings(**SHORT | sections)))
    task = AdviceTask(simulator, (), None, starts, budget_s=1e4, curable=curable)
    task.extend()
    assert not task.failures
    return task.result()


def raised_at_the_load_mw(plan):
    return sum(each.to_mw - each.from_mw for each in plan.actions if each.element in ("gen:3", "gen:4"))


def test_the_redispatch_holds_both_contingencies_just_within_the_short_term_limit():
    advice = advice_for(two_circuits(150))
    plan = advice.plans[0]
    assert (advice.level, [each.name for each in advice.not_curable]) == ("warning", ["branch:1", "branch:2"])
    assert (plan.purpose, plan.security.before, plan.security.after, plan.shed_mw) == ("preventive", 2, 0, 0)
    # The circuit that is left may carry 98% of 120 MW.
    assert raised_at_the_load_mw(plan) == pytest.approx(150 - 117.6, abs=0.2)
    assert plan.control_cost == pytest.approx(2 * 100 * raised_at_the_load_mw(plan))
    assert plan.risk_mw is not None
    assert advice.summary.startswith(plan.summary)


def test_a_contingency_that_no_plan_cures_is_made_harmless():
    assert advice_for(two_circuits(110)).not_curable == ()
    advice = advice_for(two_circuits(110), curable={"branch:1": False})
    assert raised_at_the_load_mw(advice.plans[0]) == pytest.approx(110 - 98, abs=0.2)


def test_one_that_is_known_to_be_curable_draws_no_plan():
    advice = advice_for(two_circuits(125), curable={"branch:1": True, "branch:2": True})
    assert advice.not_curable == ()


def test_where_only_shedding_would_help_it_says_so_and_what_would_be_lost():
    advice = advice_for(two_circuits(150, local_max_mw=10), protection={"trip_loading": 1.4})
    assert (advice.level, advice.plans) == ("warning", ())
    assert "No action that is allowed was found to secure the loss of 1-2 (branch:1)" in advice.summary
    # The relay opens the other circuit, and the local units pick up 30% of their 10 MW.
    assert "to 150%, and lose 147 MW of load at once." in advice.summary


def test_switching_takes_the_place_of_a_dear_redispatch():
    """A weak path lies beside two strong circuits. It overloads only once one of those is lost."""
    branches = [(0, 1, 0.001, 300)] * 2 + [(0, 1, 0.004, 40)]
    grid = with_ac(make_grid([0, 280], [(0, 140, 0, 1000)] * 2 + [(1, 0, 0, 500)] * 2, branches))
    first = advice_for(grid).plans[0]
    assert [(each.kind, each.element) for each in first.actions] == [("open", "branch:3")]
    assert (first.security.before, first.security.after) == (2, 0)

    again = advice_for(grid, plan_request(vars(first) | {"actions": [vars(first.actions[0])]}))
    assert again.plans[0].actions == first.actions


def test_a_contingency_that_needs_two_openings_gets_both():
    """Two weak paths each overload, and no unit can help."""
    branches = [(0, 1, 0.001, 300)] * 2 + [(0, 1, 0.004, 29), (0, 1, 0.005, 32)]
    first = advice_for(with_ac(make_grid([0, 280], [(0, 70, 0, 1000)] * 4, branches))).plans[0]
    assert sorted(each.element for each in first.actions) == ["branch:3", "branch:4"]
    assert first.security.after == 0


def test_a_set_point_is_raised_before_a_contingency_would_sink_the_voltage():
    grid = make_grid([0, 100], [(0, 50, 0, 1000)] * 2, [(0, 1, 0.2, 500)] * 2)
    grid = with_ac(grid, demand_mvar=[0, 55])
    advice = advice_for(grid)
    assert [each.name for each in advice.not_curable] == ["branch:1", "branch:2"]
    plan = advice.plans[0]
    assert {each.kind for each in plan.actions} == {"voltage"}
    raised = replace(grid, ac=replace(grid.ac, voltage_pu=grid.ac.voltage_pu * plan.actions[0].to_pu))
    assert gridrisk.security(raised, budget_s=0).not_curable == ()


def test_the_papers_profile_has_no_preventive_plans():
    advice = gridrisk.advise(two_circuits(150), settings=SHORT | {"profile": "papers"}, budget_s=0.2)
    assert (advice.not_curable, {plan.purpose for plan in advice.plans} - {"curative"}) == (None, set())
