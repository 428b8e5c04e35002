"""The present state and its level, with default settings, against other people's AC solvers."""

from dataclasses import replace

import numpy as np
import pytest

import gridrisk
from gridrisk._summaries.present import violation_blocks
from gridrisk_engine.network.elements import AcceptedViolation, Element, MeasuredFlows
from gridrisk_engine.results.present import VoltageViolation
from security_cases import STATES, TEXAS, assert_agrees, outages_of
from support import DATA, RTS96, make_grid, shared, with_ac

TWO_LINES = with_ac(make_grid([0, 110], [(0, 110, 0, 400)], [(0, 1, 0.01, 100)] * 2))


@pytest.fixture(scope="module")
def texas():
    return gridrisk.read_grid(TEXAS)


def assess(grid, *branches, transitions=1, **settings):
    outages = [f"branch:{each}" for each in branches]
    return gridrisk.assess(grid, outages, settings=settings, max_transitions=transitions)


@pytest.mark.slow
def test_every_listed_state_has_its_level_its_overloads_and_its_lowest_voltage(texas):
    for state in STATES:
        result = gridrisk.assess(texas, outages_of(state), max_transitions=1)
        assert_agrees(result.to_dict(), state)
        if state["kind"] == "no solution":
            assert result.immediate.loss_mw > result.unsupplied_mw + 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["no solution", "voltage", "overload", "calm"])
def test_a_file_that_was_saved_with_the_branches_out_says_the_same(texas, kind):
    for state in [each for each in STATES if each["kind"] == kind][:3]:
        in_service = texas.branches.in_service.copy()
        in_service[np.array(state["outages"]) - 1] = False
        saved = replace(texas, branches=replace(texas.branches, in_service=in_service))
        assert_agrees(assess(saved).to_dict(), state)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        lambda: TEXAS,
        lambda: RTS96,
        lambda: TEXAS.with_name("case_RTS_GMLC.m"),
        lambda: TEXAS.with_name("case33bw.m"),
        lambda: shared("reference/formats/RTS-GMLC.RAW"),
    ],
)
def test_only_its_contingencies_can_raise_the_level_of_an_intact_grid(path):
    """Without the cable from bus 106 to 110, the RTS's reactor there collapses the voltage."""
    result = assess(path(), transitions=3000)
    is_rts = "rts" in path().name.lower()
    assert (result.level, bool(result.not_curable)) == (("warning", True) if is_rts else ("normal", False))
    assert all("ontingencies that" in each or each.startswith("The loss of") for each in result.level_reasons)


@pytest.mark.slow
def test_a_voltage_that_runs_away_upwards_loses_only_its_own_corner(texas):
    """Capacitors at Iowa Park are left behind a weak line. Shedding for that would spread across the grid."""
    result = assess(texas, 142, 191)
    assert result.has_solution is False
    assert 0 < result.immediate.loss_mw < 200


@pytest.mark.slow
def test_the_worst_overloads_are_listed_although_the_model_opens_them(texas):
    result = assess(texas, 2300, 2356)
    worst = {"branch:2358": 2.59, "branch:2348": 2.04}
    assert {each.element: each.loading for each in result.overloads} == pytest.approx(worst, abs=0.02)
    assert {each.element: each.loading for each in result.assumed_trips} == pytest.approx(worst, abs=0.02)
    assert [each.allowed_min for each in result.overloads] == [0, 0]
    assert "(branch:2358) is loaded to 260" in result.level_reasons[0]


@pytest.mark.slow
def test_the_cascade_starts_from_the_ac_flows_where_anchored_flows_miss_them(texas):
    """Most of this flow is reactive, and anchored flows would have the branch below its trip loading."""
    result = assess(texas, 2774, 2775)
    assert result.overloads[0].loading == pytest.approx(2.37, abs=0.02)
    assert result.assumed_trips[0].element == "branch:2776"
    assert result.assumed_trips[0].loading == pytest.approx(result.overloads[0].loading, rel=1e-9)


@pytest.mark.slow
def test_plans_start_from_the_ac_flows_after_the_assumed_trips(texas):
    """Once 2776 has opened, AC has no overload. Its reactive flow, spread by LODFs, would make two."""
    assert assess(texas, 2774, 2775, 2776).overloads == ()
    plan = gridrisk.advise(texas, ["branch:2774", "branch:2775"], budget_s=0.5).plans[0]
    assert [(each.kind, each.element) for each in plan.actions] == [("open", "branch:2776")]


@pytest.mark.slow
def test_advice_says_what_it_cannot_mend(texas):
    collapse = gridrisk.advise(texas, ["branch:141", "branch:142"], budget_s=0.2)
    assert (collapse.level, collapse.has_solution) == ("alarm", False)
    assert (collapse.plans, collapse.summary[:32]) == ((), "No action that is allowed helps.")
    assert "no AC solution" in collapse.warnings[0]
    low = gridrisk.advise(texas, ["branch:142", "branch:164"], budget_s=0.2)
    assert (low.level, low.voltages[0].voltage_pu) == ("alarm", pytest.approx(0.795, abs=0.005))
    assert low.plans[0].clears_within(15)


@pytest.mark.slow
def test_the_headline_tells_shedding_from_uncontrolled_loss(run_here):
    printed = run_here("assess", TEXAS, "--outage", "branch:850", "--outage", "branch:851", "--budget", 0.5)
    text = " ".join(printed.stdout.split())
    assert text.startswith("ALARM:")
    assert "MW of uncontrolled loss in cascades" in text
    assert "of the risk is shedding by the model's own operator" in text


def test_the_parts_of_the_risk_are_those_worked_out_by_hand():
    """The operator sheds 110 − 95 MW in the only interval, unless the line fails first."""
    settings = {
        "time": {"horizon_min": 5},
        "redispatch": {"delay_min": 5},
        "outages": {"branch_rate_per_year": 8760, "generator_rate_per_year": 0, "rate_at_limit_per_hour": 0},
    }
    grid = replace(TWO_LINES, ac=None)
    parts = gridrisk.assess(grid, ["branch:1"], settings=settings, exhaustive=True).risk_parts
    survives = np.exp(-1 / 12)
    assert parts.uncontrolled_mw == pytest.approx(110 * (1 - survives))
    assert parts.shedding_mw == pytest.approx(15 * survives)


def test_the_reserve_is_named_where_it_causes_the_loss():
    grid = make_grid([200], [(0, 100, 0, 100), (0, 100, 0, 200)], [])
    tripped = gridrisk.assess(grid, ["gen:1"], max_transitions=1)
    assert (tripped.unsupplied_mw, tripped.level) == (pytest.approx(40), "alarm")
    assert tripped.risk_parts.assumptions[0].startswith("40 MW of the load lost at once rests on the reserve")
    short = {"time": {"horizon_min": 5}, "alarm": {"warning_mw": 1e-3}}
    assert "risk rests on the reserve" in gridrisk.assess(grid, settings=short).risk_parts.assumptions[0]
    full = make_grid([200], [(0, 100, 0, 100), (0, 100, 0, 100)], [])
    assert gridrisk.assess(full, ["gen:1"], settings=short).risk_parts.assumptions == ()


@pytest.mark.parametrize(
    ("demand_mw", "level", "allowed_min"), [(99, "normal", []), (101, "warning", [15]), (121, "alarm", [0])]
)
def test_an_overload_is_a_warning_up_to_the_short_term_limit(demand_mw, level, allowed_min):
    grid = with_ac(make_grid([0, demand_mw], [(0, demand_mw, 0, 400)], [(0, 1, 0.01, 100)] * 2))
    result = assess(grid, 1, alarm={"warning_mw": 1e3})
    assert (result.level, [each.allowed_min for each in result.overloads]) == (level, allowed_min)


@pytest.mark.parametrize(("min_pu", "level"), [(0.94, "normal"), (0.96, "warning"), (1.0, "alarm")])
def test_a_voltage_is_an_alarm_far_outside_its_band(min_pu, level):
    """V⁴ − V² + (P·x)² = 0 gives V² = 0.9 for P·x = 0.3."""
    grid = with_ac(make_grid([0, 100], [(0, 100, 0, 400)], [(0, 1, 0.3, 0)] * 2), min_pu=[0.9, min_pu])
    result = assess(grid, 1, alarm={"warning_mw": 1e3})
    assert result.level == level
    expected = [] if level == "normal" else [("bus:2", pytest.approx(0.9**0.5), min_pu)]
    assert [(each.element, each.voltage_pu, each.limit_pu) for each in result.voltages] == expected


def test_a_state_that_needs_more_reactive_power_than_the_units_have_has_no_solution():
    grid = make_grid([0, 100], [(0, 100, 0, 400)], [(0, 1, 0.3, 0)])
    assert assess(with_ac(grid, max_mvar=[34])).has_solution
    assert assess(with_ac(grid, max_mvar=[33])).has_solution is False
    assert assess(grid).has_solution is None


def test_what_was_measured_above_the_power_flow_follows_the_outage():
    measured = replace(TWO_LINES, measured_flows=MeasuredFlows(np.array([58.0, 57.0]), np.full(2, np.nan)))
    assert assess(measured, 1).overloads[0].flow_mw == pytest.approx(115, abs=1e-3)


@pytest.mark.parametrize("profile", ["control-room", "papers"])
def test_a_faulted_bus_loses_its_load_although_it_has_an_infeed(profile):
    path = DATA / "wrong-answers" / "bus-fault.raw"
    result = gridrisk.assess(path, ["bus:3"], settings={"profile": profile}, max_transitions=1)
    assert (result.immediate.loss_mw, result.unsupplied_mw) == pytest.approx((100, 100))
    assert result.level == "alarm"
    assert "100 MW of load has no supply" in " ".join(result.level_reasons)


def test_load_that_is_dark_as_given_counts_at_its_last_live_value():
    grid = make_grid([0, 50, 30], [(0, 50, 0, 400)], [(0, 1, 0.1, 0)])
    assert assess(grid).unsupplied_mw == 30
    followed = replace(grid.loads, demand_mw=np.array([0, 50, 0.0]), last_live_mw=np.array([0, 50, 33.0]))
    result = assess(replace(grid, loads=followed), 1)
    assert (result.unsupplied_mw, result.immediate.loss_mw) == (83, 50)
    assert [each.element for each in result.unsupplied_loads] == ["load:2", "load:3"]


def test_load_that_an_island_is_too_small_for_is_unsupplied_however_the_outage_was_given():
    grid = with_ac(make_grid([50, 30], [(0, 70, 0, 400), (1, 10, 0, 10)], [(0, 1, 0.1, 0)]))
    saved = replace(grid, branches=replace(grid.branches, in_service=np.array([False])))
    for result in assess(grid, 1), assess(saved):
        assert (result.level, result.unsupplied_mw) == ("alarm", pytest.approx(20))


def test_an_acceptance_does_not_hide_that_relays_should_open_the_branch():
    grid = with_ac(make_grid([0, 90], [(0, 90, 0, 400)], [(0, 1, 0.01, 10), *[(0, 1, 0.01, 200)] * 3]))
    result = assess(replace(grid, accepted_violations=(AcceptedViolation(Element("branch", 0), 2.5),)))
    assert result.level == "alarm"
    assert result.level_reasons[0] == "Relays should open 1-2 (branch:1), at 225%."


def test_the_summary_lists_a_violation_that_counts_before_any_number_of_accepted_ones():
    def low(name, voltage_pu, accepted):
        return VoltageViolation(
            element=name, label=name, voltage_pu=voltage_pu, limit_pu=0.95, accepted=accepted
        )

    voltages = (*(low(f"bus:{n}", 0.9, True) for n in range(40)), low("bus:new", 0.94, False))
    _, table, *_ = violation_blocks(replace(assess(RTS96, profile="papers"), voltages=voltages))
    assert table.rows[0][1:] == ("0.940", "0.950")
