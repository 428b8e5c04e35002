"""The N-1 list, against other people's AC solvers and cases worked out by hand."""

import json
from dataclasses import replace

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.ahead.state import AssessedState
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.analysis import N1Analysis
from gridrisk_engine.n_minus_1.flows import as_rows
from gridrisk_engine.network.contingency_list import Contingency
from gridrisk_engine.network.elements import Element, MeasuredFlows
from gridrisk_engine.network.limits import Interface
from gridrisk_engine.network.measurements import MeasuredMagnitudes
from gridrisk_engine.network.second_busbar import with_elements_moved
from gridrisk_engine.settings import Settings
from gridrisk_engine.work import finish
from security_cases import MAINTENANCE, TEXAS, listed_wrongly
from support import RTS96, make_grid, with_ac


def listed(grid, *outages, budget_s=0, **settings):
    result = gridrisk.security(grid, outages, budget_s=budget_s, settings=settings)
    return result, {each.name: each for each in result.contingencies}


def two_lines(demand_mw, rating_mw=100):
    """Two circuits with a unit at each end, and 5 MW on a spur."""
    branches = [(0, 1, 0.001, rating_mw), (0, 1, 0.001, rating_mw), (1, 2, 0.001, 100)]
    units = [(0, demand_mw, 0, 1000), (1, 0, 0, 1000)]
    return with_ac(make_grid([0, demand_mw - 5, 5], units, branches))


@pytest.mark.slow
def test_no_violation_of_the_reference_is_missed_and_none_is_made_up():
    texas = gridrisk.read_grid(TEXAS)
    for case in MAINTENANCE:
        result, by_name = listed(texas, f"branch:{case['maintenance']}")
        assert listed_wrongly(result.to_dict(), case) == ([], [])
        if case["maintenance"] == 141:
            # This is PYPOWER's figure.
            assert by_name["branch:163"].voltages[0].voltage_pu == pytest.approx(1.1260, abs=1e-3)


@pytest.mark.parametrize(
    ("demand_mw", "level", "allowed_min", "curable"),
    [(110, "normal", 15, None), (130, "warning", 0, False)],
)
def test_only_a_contingency_that_is_not_curable_raises_the_level(demand_mw, level, allowed_min, curable):
    result, by_name = listed(two_lines(demand_mw))
    assert (result.level, result.checked, list(by_name)[2:]) == (level, 5, ["branch:3"])
    (overload,) = by_name["branch:1"].overloads
    assert (overload.element, overload.loading) == ("branch:2", pytest.approx(demand_mw / 100, abs=1e-3))
    assert (by_name["branch:1"].allowed_min, by_name["branch:1"].curable) == (allowed_min, curable)
    assert (
        gridrisk.assess(two_lines(demand_mw), max_transitions=1, settings={"alarm": {"warning_mw": 50}}).level
        == level
    )


def test_load_on_a_single_branch_is_listed_and_raises_no_level():
    result, by_name = listed(two_lines(50))
    spur = by_name["branch:3"]
    assert (list(by_name), result.level) == (["branch:3"], "normal")
    assert (spur.loss_mw, spur.radial_loss_mw, spur.allowed_min) == (pytest.approx(5), pytest.approx(5), None)


def test_a_unit_that_the_others_cannot_replace_is_not_curable():
    grid = with_ac(make_grid([0, 100], [(0, 100, 0, 100), (1, 0, 0, 100)], [(0, 1, 0.001, 500)] * 2))
    result, by_name = listed(grid)
    assert (by_name["gen:1"].loss_mw, by_name["gen:1"].radial_loss_mw) == (pytest.approx(70), 0)
    assert [each.name for each in result.not_curable] == ["gen:1"]


def test_a_standing_overload_is_listed_only_for_the_contingencies_that_worsen_it():
    result, by_name = listed(two_lines(110, rating_mw=50))
    assert [each.element for each in result.overloads] == ["branch:1", "branch:2"]
    assert {name for name, each in by_name.items() if each.overloads} == {"branch:1", "branch:2"}


def test_a_listed_contingency_has_the_risk_of_an_assessment_and_a_plan_in_time():
    settings = {"time": {"horizon_min": 15}}
    _, by_name = listed(two_lines(110), budget_s=60, **settings)
    found = by_name["branch:1"]
    exact = gridrisk.assess(two_lines(110), ["branch:1"], exhaustive=True, settings=settings).risk.loss_mw
    assert found.risk_mw == pytest.approx(exact.estimate, rel=0.03)
    assert found.curable
    assert found.plan.cleared_after_min <= found.allowed_min
    assert by_name["branch:3"].immediate_mw == pytest.approx(5)


def test_an_overload_that_nothing_clears_does_not_count_against_another_contingency():
    grid = two_lines(110)
    grid = replace(grid, branches=replace(grid.branches, rating_mw=np.array([100, 100, 4.5])))
    settings = {"advice": {"allow_shedding": False}, "time": {"horizon_min": 10}}
    result, by_name = listed(grid, budget_s=60, **settings)
    assert [each.element for each in result.overloads] == ["branch:3"]
    assert by_name["branch:1"].curable


def with_an_interface_past_its_limit():
    return replace(two_lines(110), interfaces=(Interface("spur", (2,), (1.0,), max_mw=4.5),))


def test_nor_does_an_interface_that_nothing_brings_within_its_limit():
    settings = {"advice": {"allow_shedding": False}, "time": {"horizon_min": 10}}
    result, by_name = listed(with_an_interface_past_its_limit(), budget_s=60, **settings)
    assert [each.element for each in result.overloads] == ["interface:spur"]
    assert by_name["branch:1"].curable


def test_a_step_ahead_can_accept_a_standing_overload_of_an_interface():
    state = AssessedState(with_an_interface_past_its_limit(), (), Settings(time={"horizon_min": 5}))
    finish(state.assess())
    assert state.with_violations_accepted().accepted("interface", 1.0) == pytest.approx(5 / 4.5 + 0.02)


def test_a_plan_for_its_overload_does_not_cure_a_contingency_that_loses_much_load():
    """The other unit picks up 60 MW, so 40 MW are shed at once, and the lines carry 160 of their 150."""
    grid = with_ac(make_grid([0, 200], [(1, 100, 0, 100), (0, 100, 0, 200)], [(0, 1, 0.001, 75)] * 2))
    grid = replace(grid, contingencies=(Contingency((Element("gen", 0),), name="gen:1"),))
    result, by_name = listed(grid, budget_s=60, time={"horizon_min": 10})
    assert by_name["gen:1"].plan.clears_within(by_name["gen:1"].allowed_min)
    assert (result.level, by_name["gen:1"].curable) == ("warning", False)
    assert result.not_curable[0].consequence == "cut off 40 MW of load, and load 1-2 (branch:1) to 107%"


def test_a_measured_voltage_still_counts_once_a_plan_has_split_a_bus():
    measured = MeasuredMagnitudes(np.array([np.nan, np.nan, 0.95]), np.full((3, 2), np.nan), np.zeros(3))
    grid = replace(two_lines(50), measured_magnitudes=measured)
    split = with_elements_moved(grid, 1, [Element("branch", 0), Element("branch", 2)])
    model = SystemModel(grid, Settings()).with_switching(split)
    analysis = N1Analysis(model, model.given_point._replace(is_switched=True))
    assert analysis.flows.present.voltage_pu == pytest.approx([1, 1, 0.95, 1], abs=1e-3)
    without_a_unit = analysis.flows.after(analysis.cases[-1:])
    assert without_a_unit.voltage_pu[0] == pytest.approx([1, 1, 0.95, 1], abs=1e-3)


def test_nothing_is_checked_in_a_state_without_a_solution():
    result, _ = listed(gridrisk.read_grid(RTS96), "branch:10")
    assert (result.level, result.checked) == ("alarm", 0)
    assert "no contingency was checked" in result.warnings[0]


@pytest.mark.parametrize("is_measured", [False, True])
def test_each_state_is_the_one_that_the_outage_would_bring(is_measured):
    grid = gridrisk.read_grid(RTS96)
    if is_measured:
        flow_mva = SystemModel(grid, Settings()).given_ac.solution.from_mva * 1.03
        grid = replace(grid, measured_flows=MeasuredFlows(flow_mva.real, flow_mva.imag))
    model = SystemModel(grid, Settings())
    analysis = N1Analysis(model, model.present_flows([20]).point)
    cases = analysis.cases[::9]
    states = analysis.flows.after(cases)
    for row, case in enumerate(cases):
        flows = model.present_flows(sorted([20, *case.members]))
        assert flows.has_solution == (not (states.voltage_pu[row] < 0).any())
        if flows.has_solution:
            loading, _, voltage_pu = as_rows(model, flows)
            np.testing.assert_allclose(states.loading[row], loading, atol=2e-3)
            np.testing.assert_allclose(states.voltage_pu[row], voltage_pu, atol=5e-4)


def test_the_command_prints_the_list_and_its_json(run_here):
    printed = " ".join(run_here("security", RTS96, "--budget", 0, PROFILE="control-room").stdout.split())
    assert printed.startswith(
        "WARNING: The loss of 106-110 (branch:10) would collapse the voltage near bus 106"
    )
    result = json.loads(run_here("security", RTS96, "--budget", 0, "--json", PROFILE="control-room").stdout)
    assert (result["checked"], result["contingencies"][0]["has_solution"]) == (219, False)
