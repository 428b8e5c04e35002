"""The plans that advice gives, checked by flows computed independently from their printed actions."""

import math
from dataclasses import replace
from functools import cache
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.explain.ac_check import AcCheck
from gridrisk_engine.network.controls import Controls, DcLink, PhaseShifter
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.few_calls import made_practical
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.relief import relief_without_switching
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import simulator_under
from gridrisk_engine.tasks import AdviceTask
from gridrisk_engine.work import Budget
from oracle import Oracle
from planning import plan_stages
from support import RTS96, Case, awkward_grid, exhaustive, finish, make_grid, simulator

ONE_LEVEL_AFTER_THE_TAKEOVER = {"time": {"horizon_min": 15}, "plans": {"lead_min": 0}}
RTS_INCIDENT = (65, 66)


def plans_for(grid, events, is_exhaustive=False, starts=(), **sections):
    """Without a limit of time, so that no test depends on the machine's speed."""
    engine = simulator(grid, **sections)
    planner = Planner(Situation(engine, events), exhaustive=is_exhaustive, starts=starts)
    finish(plan_stages(planner, is_check=bool(starts)))
    return engine, planner.plans()


def as_request(plan):
    return plan_request({"actions": [vars(action) for action in plan.actions]})


def carried_out(engine, events, actions):
    """The oracle's state after these openings and moves."""
    grid = engine.model.grid
    oracle = Oracle(grid, engine.model.settings)
    state = oracle.given()
    state.branch_on[list(events)] = False
    oracle.protect(state)
    for action in actions:
        row = Names(grid).find(action.element).row
        if action.kind == "open":
            state.branch_on[row] = False
        else:
            powers = state.output if action.element.startswith("gen") else state.demand
            powers[row] += action.to_mw - action.from_mw
    return oracle, state


@cache
def rts_plans():
    sections = ONE_LEVEL_AFTER_THE_TAKEOVER | {"ac": {"check": False}, "search": {"tolerance": 0.2}}
    return plans_for(gridrisk.read_grid(RTS96), RTS_INCIDENT, **sections)


@pytest.mark.slow
def test_every_plan_clears_the_overloads_and_switching_is_far_cheaper():
    engine, plans = rts_plans()
    assert len(plans) == 5
    for plan in plans:
        oracle, state = carried_out(engine, RTS_INCIDENT, plan.actions)
        assert oracle.loading(state).max() == pytest.approx(plan.highest_loading, abs=1e-7)
        assert plan.highest_loading <= 1
        assert plan.cleared_after_min is not None
        assert len(oracle.islands(state)) == 1
        assert state.output.sum() == pytest.approx(state.demand.sum())
    switched = [frozenset(a.element for a in plan.actions if a.kind == "open") for plan in plans]
    assert frozenset() in switched
    assert len(set(switched)) >= 4
    assert [plan.total_cost for plan in plans] == sorted(plan.total_cost for plan in plans)
    # A plain beam search of two openings finds 10,411, against 53,087 without switching.
    assert min(plan.control_cost for plan in plans) < 10_411


@pytest.mark.slow
def test_switching_is_in_the_order_that_keeps_loadings_lowest():
    engine, plans = rts_plans()
    checked = 0
    for plan in plans:
        openings = [action for action in plan.actions if action.kind == "open"]
        assert list(plan.actions[: len(openings)]) == openings

        def highest(actions):
            oracle, state = carried_out(engine, RTS_INCIDENT, actions)
            return oracle.loading(state).max()

        if len(openings) > 1:
            on_the_way = [highest(openings[:count]) for count in range(1, len(openings) + 1)]
            assert plan.peak_loading == pytest.approx(max(on_the_way))
            least_possible = max(
                min(map(highest, combinations(openings, n))) for n in range(1, len(openings) + 1)
            )
            assert plan.peak_loading == pytest.approx(least_possible)
            checked += 1
    assert checked


@pytest.mark.slow
def test_the_new_exposures_are_those_of_a_brute_force_n_1():
    engine, plans = rts_plans()
    plan = max(plans, key=lambda plan: len(plan.exposed_to))
    oracle, before = carried_out(engine, RTS_INCIDENT, ())
    _, after = carried_out(engine, RTS_INCIDENT, plan.actions)

    def without(state, branch):
        return replace(state, branch_on=state.branch_on & (np.arange(120) != branch))

    overloads, cut_offs = [], []
    for branch in np.flatnonzero(after.branch_on):
        if len(oracle.islands(without(after, branch))) == 1:
            loading = oracle.loading(without(after, branch))
            loading[(loading <= 1) | (oracle.loading(without(before, branch)) > 1)] = 0
            overloads.append((loading.max(), f"branch:{branch + 1}"))
        elif len(oracle.islands(without(before, branch))) == 1:
            cut_offs.append(abs(oracle.flows(after)[branch]))
    worst = [each for each in sorted(overloads, reverse=True)[:3] if each[0]]
    assert worst
    assert [each.loading for each in plan.exposed_to if each.loading] == pytest.approx([w[0] for w in worst])
    assert [each.cut_off_mw for each in plan.exposed_to if each.cut_off_mw] == pytest.approx(
        sorted(cut_offs)[::-1][:2]
    )
    assert any(note.startswith("Afterwards, the loss of") for note in plan.notes)


@pytest.mark.parametrize("name", ["open-later", "open-and-target", "replan-rising-load"])
def test_a_plans_figures_are_those_of_assessing_its_printed_actions(name):
    case = Case(name, time={"horizon_min": 45}, ac={"check": False})
    engine, plans = plans_for(case.grid, case.events, is_exhaustive=True, **case.sections)
    baseline = exhaustive(engine, case.events)
    assert plans
    for plan in plans:
        search = exhaustive(simulator_under(as_request(plan), engine, case.events), case.events)
        total = search.immediate.cost + search.evaluation.lower[1]
        assert (plan.risk_mw, plan.total_cost) == pytest.approx((search.evaluation.lower[0], total), rel=1e-6)
        assert plan.confirmed == (total < baseline.immediate.cost + baseline.evaluation.lower[1] - 1e-3)


def test_on_awkward_grids_an_overload_always_gets_a_plan_that_tells_the_truth():
    overloaded = cleared = 0
    for seed in range(80):
        engine, plans = plans_for(awkward_grid(seed), (), is_exhaustive=True, **ONE_LEVEL_AFTER_THE_TAKEOVER)
        oracle, present = carried_out(engine, (), ())
        if oracle.loading(present).max(initial=0) > 1 + 1e-6:
            assert plans, seed
            overloaded += 1
            cleared += plans[0].cleared_after_min is not None
        for plan in plans:
            oracle, state = carried_out(engine, (), plan.actions)
            assert oracle.loading(state).max() == pytest.approx(plan.highest_loading, abs=1e-6), seed
            assert len(oracle.islands(state)) == len(oracle.islands(present)), seed
            assert (
                bool(plan.overloads) == (plan.cleared_after_min is None) == (plan.highest_loading > 1 + 1e-6)
            )
    assert overloaded >= 10
    assert cleared >= 0.8 * overloaded


def triangle(**controls):
    """Line 1 carries 100 MW against its 80. The far way round has room, and the load's bus has a unit."""
    branches = [(0, 1, 0.1, 80), (0, 2, 0.1, 200), (2, 1, 0.1, 200), (0, 1, 0.1, 80)]
    grid = make_grid([0, 150, 0, 0], [(0, 150, 0, 300), (1, 0, 0, 100)], branches)
    grid.branches.in_service[3] = False
    return replace(grid, controls=Controls(**controls))


def summaries(grid, advice=None, **plans):
    sections = {"time": {"horizon_min": 15}, "plans": {"lead_min": 0} | plans, "advice": advice or {}}
    # Nothing fails, so IRM has no reason to move more than it must, which is to 99.9%.
    outages = {"rate_at_limit_per_hour": 0, "branch_rate_per_year": 0}
    found = plans_for(grid, (), is_exhaustive=True, **sections, outages=outages)[1]
    return [plan.summary for plan in found], found


def test_a_summary_can_be_read_over_the_telephone():
    assert summaries(triangle())[0] == [
        "Open 1-2 (branch:1). No load is shed.",
        "Raise unit at bus 2 (gen:2) to 36 MW and lower unit at bus 1 (gen:1) to 114 MW. No load is shed.",
    ]


def test_forbidden_elements_and_kinds_are_never_used():
    def used(grid, **limits):
        return {
            (action.kind, action.element) for plan in summaries(grid, **limits)[1] for action in plan.actions
        }

    redispatch = {("redispatch", "gen:1"), ("redispatch", "gen:2")}
    assert used(triangle()) == redispatch | {("open", "branch:1")}
    assert used(triangle(), forbidden_elements=["branch:1"]) == redispatch
    assert used(triangle(forbidden=(Element("branch", 0),))) == redispatch
    assert used(triangle(), max_switching_actions=0) == redispatch
    shedding = {("redispatch", "gen:1"), ("shed", "load:2")}
    assert used(triangle(), forbidden_kinds="OPEN", forbidden_elements="gen:2") == shedding
    with pytest.raises(gridrisk.InputError, match=r"plans\.forbidden_elements: 'gen:9' is not in this grid"):
        summaries(triangle(), forbidden_elements="gen:9")


def test_if_nothing_can_clear_an_overload_the_plan_says_what_stays():
    found, (plan,) = summaries(triangle(), forbidden_kinds=["open", "shed"], forbidden_elements=["gen:2"])
    assert found == ["No action that is allowed helps. Branch 1-2 (branch:1) stays at 125%."]
    assert (plan.cleared_after_min, plan.confirmed, plan.overloads[0].element) == (None, False, "branch:1")


def test_a_plan_exceeds_the_limits_on_advice_only_to_clear_an_overload_and_says_so():
    _, plans = summaries(triangle(), advice={"max_control_cost": 5000}, forbidden_kinds=["open"])
    assert (plans[0].exceeds_limits, plans[0].highest_loading) == (True, pytest.approx(0.95))
    assert "It costs 7,200, which is more than the limit of 5,000." in plans[0].notes


def test_only_listed_equipment_is_closed_or_set():
    def first(**controls):
        return summaries(triangle(**controls), forbidden_kinds=["open"])[1][0].actions[0]

    assert first().kind == "redispatch"
    assert (first(closable=(3,)).kind, first(closable=(3,)).element) == ("close", "branch:4")
    assert first(closable=(3,), forbidden=(Element("branch", 3),)).kind == "redispatch"
    taps = PhaseShifter(0, 0, math.radians(6), (0, 1, 2), tuple(np.radians([0, 3, 6])))
    shift = first(phase_shifters=(taps,))
    assert (shift.kind, shift.from_tap, shift.to_tap, shift.to_deg) == ("shift", 0, 2, 6)


def test_a_dc_link_is_set_only_where_its_range_is_known():
    def first(*limits):
        grid = triangle(dc_links=(DcLink("L", 0, 3, *limits),))
        grid = replace(grid, loads=replace(grid.loads, bus=np.array([0, 1, 2, 1]), exchanges=(0, 3)))
        return summaries(grid, forbidden_kinds=["open"])[1][0]

    assert first().actions[0].kind == "redispatch"
    (link,) = first(-50, 50).actions
    assert (link.kind, link.element, link.from_mw) == ("dc", "dc:L", 0)
    assert first(-50, 50).highest_loading == pytest.approx((150 - link.to_mw) * 2 / 3 / 80)


def test_an_earlier_plan_is_checked_on_the_new_state_unless_it_is_not_allowed():
    start = [plan_request({"actions": [{"kind": "open", "element": "branch:1"}]})]
    for forbidden, kinds in ([], ["open", "redispatch"]), (["branch:1"], ["redispatch"]):
        sections = {"time": {"horizon_min": 15}, "plans": {"lead_min": 0, "forbidden_elements": forbidden}}
        plans = plans_for(triangle(), (), is_exhaustive=True, starts=start, **sections)[1]
        assert sorted(plan.actions[0].kind for plan in plans) == kinds


def test_the_first_plan_comes_before_its_risk_however_short_the_budget():
    task = AdviceTask(simulator(triangle(), advice={"budget_s": 1e-9}), ())
    task.extend()
    (plan,) = task.result().plans
    assert (plan.highest_loading, plan.risk_mw, plan.confirmed) == (pytest.approx(0.95), None, None)


@pytest.mark.slow
def test_a_plan_that_fails_in_ac_is_repaired_or_ranked_below_those_that_pass():
    sections = ONE_LEVEL_AFTER_THE_TAKEOVER | {"profile": "control-room", "search": {"tolerance": 0.5}}
    events = (99, 100)
    engine, plans = plans_for(gridrisk.read_grid(RTS96), events, **sections)
    verdicts = [plan.ac.status for plan in plans]
    assert (verdicts[0], verdicts) == ("agrees", sorted(verdicts))
    assert any(plan.ac.repaired for plan in plans)
    present = engine.present(events)
    for plan in plans:
        planned = simulator_under(as_request(plan), engine, events)
        point = planned.takeover.switched(planned.model, present, 0)
        point = point if planned.takeover.target_mw is None else point.with_power(planned.takeover.target_mw)
        findings = AcCheck(engine.model, present).of_plan(point, planned.model, None).findings()
        assert [each.element for each in findings] == [each.element for each in plan.ac.findings]


def test_no_plan_moves_a_unit_further_than_it_ramps_in_the_time_allowed():
    grid = gridrisk.read_grid(RTS96)
    reach_mw = 0.02 * 2 * grid.units.max_mw

    def furthest(**plans):
        situation = Situation(simulator(grid, plans=plans), RTS_INCIDENT)
        relief = finish(made_practical(relief_without_switching(situation, 0.95)[0]))
        move_mw = relief.move_mw[: reach_mw.size]
        return (np.abs(move_mw) - reach_mw).max()

    assert furthest() > 10
    assert furthest(max_ramp_min=2) == pytest.approx(0, abs=0.1)


def test_time_spent_elsewhere_after_the_first_plan_does_not_use_up_the_search_for_switching():
    clock = SimpleNamespace(elapsed_s=0.0)
    engine = simulator(gridrisk.read_grid(RTS96), ac={"check": False}, plans={"max_switching_actions": 1})
    planner = Planner(Situation(engine, RTS_INCIDENT))
    work = plan_stages(planner, Budget(clock, 1.0))
    while not planner.revision:
        next(work)
    clock.elapsed_s = 0.5
    for _ in work:
        if planner.revision > 2:
            break
    assert any(action.kind == "open" for plan in planner.plans() for action in plan.actions)


@pytest.mark.slow
def test_the_baseline_is_refined_before_irm_can_use_up_the_time(monkeypatch):
    engine = simulator(gridrisk.read_grid(RTS96))
    outages = [Element("branch", branch) for branch in RTS_INCIDENT]
    task = AdviceTask(engine, outages, budget_s=600)

    def endless(_budget):
        task.stopwatch._spent_s += 600
        while True:
            yield

    monkeypatch.setattr(task.irm, "try_start", endless)
    while not task.done:
        task.extend(0.01)
    advice = task.result()
    assert advice.plans
    low_mw, high_mw = advice.baseline.risk_mw_ci95
    assert high_mw - low_mw <= 2 * engine.model.settings.search.tolerance * advice.baseline.risk_mw
