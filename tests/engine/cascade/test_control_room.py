"""Replanning, common-mode outages and anchored flows, against exact values and a second implementation."""

import json
from dataclasses import replace

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.explain.overloads import overloads
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.network.elements import CommonModeOutage, Element, MeasuredFlows
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AssessmentTask
from oracle_control_room import ControlRoomOracle
from support import (
    DATA,
    INCIDENT,
    PLAN_CASES,
    RTS96,
    Case,
    awkward_grid,
    exhaustive,
    make_grid,
    papers,
    simulator,
)

TOWER = CommonModeOutage("tower 12", (Element("branch", 1), Element("branch", 5)), 400.0)
STUCK_BREAKER = CommonModeOutage("breaker 7", (Element("branch", 4), Element("gen", 1)), 150.0)


def with_listed_outages(grid):
    return replace(grid, common_mode_outages=(TOWER, STUCK_BREAKER))


def exact_risk(engine, events):
    search = exhaustive(engine, events)
    return [search.immediate.loss_mw, search.immediate.cost, *search.evaluation.lower[:2]]


@pytest.mark.parametrize("name", PLAN_CASES)
def test_the_cases_of_replanning_and_plans_are_exact(name):
    case = Case(name)
    file = case.folder / "plan.json"
    plan = plan_request(json.loads(file.read_text())) if file.exists() else None
    task = AssessmentTask(
        case.simulator, Names(case.grid).outages(case.outages), plan=plan, method="exhaustive"
    )
    task.extend()
    result = task.result()
    found = (
        result.immediate.loss_mw,
        result.immediate.cost,
        result.risk.loss_mw.estimate,
        result.risk.cost.estimate,
    )
    expected = [case.expected[key] for key in ("immediate_mw", "immediate_cost", "risk_mw", "risk_cost")]
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-6)


def test_the_profile_changes_its_defaults_and_a_given_key_wins():
    of_papers = papers().model_dump()
    room = Settings(profile=" Control-Room", time={"horizon_min": 150}).model_dump()
    assert {
        f"{section}.{key}": value
        for section in of_papers.keys() - {"profile"}
        for key, value in room[section].items()
        if value != of_papers[section][key]
    } == {
        "time.interval_min": 5,
        "time.continuous": True,
        "ac.cascades": True,
        "ac.regional_collapse": True,
        "redispatch.replan": True,
        "network.anchor": True,
        "limits.raise_rates": True,
        "limits.file_interfaces": True,
        "security.enabled": True,
        "redispatch.by_kind": True,
        "costs.call_cost": 1000,
        "outages.common_mode_share": 0.1,
        "outages.generator_rate_per_year": 4,
        "outages.dc_link_rate_per_year": 6,
        "protection.reserve_fraction": 0.3,
        "protection.dead_islands": True,
        "protection.external_support": True,
        "protection.excitation_limiters": True,
    }
    assert Settings().model_dump() == room
    own = Settings(profile="control-room", time={"interval_min": 15}, redispatch={"replan": False})
    assert (own.time.interval_min, own.redispatch.replan, own.network.anchor) == (15, False, True)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "is_listed"), [(0.3, False), (0, True), (1, True)])
def test_common_mode_risk_is_that_of_a_separate_enumeration(share, is_listed):
    alter = with_listed_outages if is_listed else lambda grid: grid
    outages = {"common_mode_share": share, "branch_rate_per_year": 300}
    case = Case("replan", alter, outages=outages, time={"horizon_min": 30}, redispatch={"delay_min": 60})
    expected = ControlRoomOracle(case.grid, case.model.settings).risk(case.events)
    assert exact_risk(case.simulator, case.events) == pytest.approx(expected, rel=1e-7)
    alone = Case("replan", outages=outages | {"common_mode_share": 0}, time={"horizon_min": 30})
    assert abs(exact_risk(alone.simulator, alone.events)[2] / expected[2] - 1) > 1e-3


@pytest.mark.parametrize("seed", range(20))
def test_each_events_probability_is_the_oracles_on_awkward_grids(seed):
    grid = awkward_grid(seed)
    engine = simulator(grid, outages={"common_mode_share": 0.25, "generator_rate_per_year": 5})
    oracle = ControlRoomOracle(grid, engine.model.settings)
    initial = tuple(range(0, len(grid.branches.ids), 4))
    state = oracle.one_interval(oracle.given(), 0, set(initial), None)[1]
    probability = outage_probabilities(engine.model, engine.root(initial).state.stress)[0]
    found = {
        frozenset(engine.model.events.members(event)): probability[event]
        for event in np.flatnonzero(probability)
    }
    assert found == pytest.approx(dict(oracle.events(state)), rel=1e-7)


def test_switches_join_their_nodes_and_never_fail_with_a_branch():
    grid = make_grid([0, 0, 0, 50], [(0, 50, 0, 99)], [(0, 1, 0.1, 99), (1, 2, 0, 0), (2, 3, 0.1, 99)])
    grid = replace(grid, branches=replace(grid.branches, switches=(1,)))
    assert simulator(grid, outages={"common_mode_share": 0.1}).model.events.pairs.tolist() == [[0, 2]]


def test_a_common_mode_outage_has_a_name_in_paths_and_breakdowns():
    case = Case(
        "calm-start", with_listed_outages, outages={"common_mode_share": 0.1}, time={"horizon_min": 15}
    )
    result = gridrisk.assess(case.grid, settings=case.sections, exhaustive=True)
    labels = [f"{case.grid.label(element)} ({case.grid.name(element)})" for element in TOWER.elements]
    tower = ("common-mode:tower 12", f"tower 12: {labels[0]} and {labels[1]}")
    assert tower in [(each.element, each.label) for each in result.breakdown.by_first_outage]
    path = next(path for path in result.paths if path.events and path.events[0].element == tower[0])
    assert [each.element for each in path.timeline[0].elements] == ["branch:2", "branch:6"]
    events = case.model.events
    names = Names(case.grid)
    assert [events.find(events.name(event), names) for event in range(events.count)] == [*range(events.count)]


def test_the_search_finds_the_exact_risk_with_common_mode_outages():
    case = Case("replan", with_listed_outages, outages={"common_mode_share": 0.2}, time={"horizon_min": 30})
    exact_mw = exact_risk(case.simulator, case.events)[2]
    for method in "tree", "paper", "monte-carlo":
        risk = gridrisk.assess(
            case.grid, case.outages, settings=case.sections, method=method, max_transitions=800
        ).risk
        assert risk.loss_mw.ci95[0] * (1 - 1e-9) <= exact_mw <= risk.loss_mw.ci95[1] * (1 + 1e-9)


def anchored(path):
    engine = simulator(gridrisk.read_grid(path), network={"anchor": True})
    reference = engine.model.reference
    assert reference.source == "ac"
    return engine, ControlRoomOracle(
        engine.model.grid, engine.model.settings, (reference.flow_mw, reference.flow_mvar)
    )


@pytest.mark.parametrize("out", [(), (21, 22, 23), (0, 6, 30, 44, 100)])
def test_anchored_flows_are_the_real_ones_spread_over_what_is_left(out):
    engine, oracle = anchored(RTS96)
    model = engine.model
    point = OperatingPoint(out, (), model.given_mw)
    state = oracle.given()
    state.branch_on[list(out)] = False
    assert model.flows(point) == pytest.approx(oracle.flows(state), abs=1e-6)
    assert model.loading(point) == pytest.approx(oracle.loading(state), abs=1e-8)
    assert abs(model.loading(point) - simulator(model.grid).model.loading(point)).max() > 0.05


def test_anchored_flows_are_the_same_when_a_topology_has_its_own_factorisation(monkeypatch):
    out = (21, 22, 23, 51)
    updated = anchored(RTS96)[0].model
    point = OperatingPoint(out, (), updated.balanced(updated.given_mw, updated.network.without(out), ()))
    expected = updated.signed_loading(point)
    monkeypatch.setattr("gridrisk_engine.powerflow.topology._MOST_UPDATES", 0)
    factorised = anchored(RTS96)[0].model
    assert factorised.topology(point).power_flow is not factorised.network.power_flow
    assert factorised.topology(point).island_count == 2
    assert factorised.signed_loading(point) == pytest.approx(expected, abs=1e-8)


def test_the_operator_relieves_the_apparent_power_and_overloads_are_listed_worst_first():
    engine, oracle = anchored(RTS96)
    present, target_mw = engine.before_control((21, 22, 23))
    assert engine.model.loading(present.with_power(target_mw)).max() == pytest.approx(0.95)
    state = oracle.given()
    state.branch_on[[21, 22, 23]] = False
    loading = oracle.loading(state)
    expected = sorted(np.flatnonzero(loading > 1), key=lambda branch: -loading[branch])
    result = gridrisk.assess(RTS96, INCIDENT, settings={"profile": "control-room"}, max_transitions=1)
    assert (result.profile, result.flow_source, len(expected) > 1) == ("control-room", "ac", True)
    assert [each.element for each in result.overloads] == [f"branch:{branch + 1}" for branch in expected]
    # The result has the AC solution's flows, and the model of the given state only comes near them.
    listed = overloads(engine.model, present)
    assert [each.loading for each in listed] == pytest.approx(loading[expected])
    assert [each.flow_mw for each in listed] == pytest.approx(oracle.flows(state)[expected])


def test_without_ac_data_the_result_is_plain_dc_and_says_so_first():
    case = Case("no-delay", lambda grid: replace(grid, ac=None), time={"horizon_min": 15})
    plain = gridrisk.assess(case.grid, case.outages, settings=case.sections, exhaustive=True)
    settings = case.sections | {"network": {"anchor": True}}
    result = gridrisk.assess(case.grid, case.outages, settings=settings, exhaustive=True)
    assert (result.flow_source, result.risk) == ("dc", plain.risk)
    assert "plain DC" in result.warnings[0]


def test_a_kept_tree_is_told_apart_by_everything_that_the_profile_changes():
    grid = gridrisk.read_grid(DATA / "conformance" / "no-delay" / "grid.m")
    flow_mw = simulator(grid).model.flows(simulator(grid).model.given_point)
    measured = replace(grid, ac=None, measured_flows=MeasuredFlows(flow_mw, 0.1 * flow_mw))
    models = [
        simulator(grid).model,
        simulator(grid, redispatch={"replan": True}).model,
        simulator(grid, outages={"common_mode_share": 0.1}).model,
        simulator(with_listed_outages(grid)).model,
        simulator(measured, network={"anchor": True}).model,
    ]
    assert len({model.fingerprint for model in models}) == len(models)
    other_share = simulator(grid, outages={"common_mode_share": 0.2}).model
    assert other_share.fingerprint == models[2].fingerprint
    assert not np.array_equal(other_share.rates, models[2].rates)
