"""Plans that mend voltages, against the exact voltage behind one reactance, and against PYPOWER."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.network.ac_equipment import SwitchedShunt, TapChanger
from gridrisk_engine.network.elements import AcceptedViolation, Element
from planning import curative_plans
from pypower_plans import PlanJudge
from security_cases import TEXAS
from support import make_grid, with_ac

REACTANCE_PU = 0.14
RATIOS = tuple(1 + 0.0125 * np.arange(-4, 5))
TAPS = TapChanger("T", 0, 5, 1, RATIOS, (1.0,) * 9, (1.0,) * 9, (0.0,) * 9)
CAPACITOR = SwitchedShunt("C", 1, 0, (0.0, 10.0, 20.0, 30.0))


def weak_feeder(demand_mw=60, demand_mvar=68, rating_mva=0, shunt=CAPACITOR):
    """Bus 2 is at 0.888 p.u., behind a transformer."""
    grid = make_grid([0, demand_mw], [(0, demand_mw, 0, 2000)], [(0, 1, REACTANCE_PU, rating_mva)])
    grid = with_ac(grid, demand_mvar=[0, demand_mvar])
    return replace(grid, ac=replace(grid.ac, switched_shunts=(shunt,)), tap_changers=(TAPS,))


def exact_voltage_pu(actions, demand_mw=60, demand_mvar=68):
    source_pu, susceptance_pu, share = 1.0, 0.0, 1.0
    for action in actions:
        source_pu *= action.to_pu if action.kind == "voltage" else 1
        source_pu /= RATIOS[action.to_step - 1] if action.kind == "tap" else 1
        susceptance_pu += 0.1 * action.to_step if action.kind == "shunt" else 0
        share *= action.to_mw / action.from_mw if action.kind == "shed" else 1
    # The capacitor and the reactance are a divider, so the load sees a higher source behind more reactance.
    gain = 1 / (1 - REACTANCE_PU * susceptance_pu)
    drop = gain * REACTANCE_PU * share * complex(demand_mw, demand_mvar) / 100
    half = (gain * source_pu) ** 2 / 2 - drop.imag
    return math.sqrt(half + math.sqrt(half**2 - abs(drop) ** 2))


@pytest.mark.parametrize("kind", ["voltage", "tap", "shunt", "shed"])
def test_each_kind_of_action_raises_a_voltage_into_its_band_and_can_be_given_back(kind):
    others = [each for each in ("voltage", "tap", "shunt") if each != kind]
    plan = curative_plans(weak_feeder(), plans={"forbidden_kinds": others})[0]
    assert [action.kind for action in plan.actions] == (["redispatch", "shed"] if kind == "shed" else [kind])
    assert 0.9 < exact_voltage_pu(plan.actions) < 0.925
    assert (plan.allowed_min, plan.clears_within(15), plan.voltages) == (15, True, ())
    given_back = {"actions": [vars(action) for action in plan.actions]}
    result = gridrisk.assess(
        weak_feeder(), plan=given_back, settings={"time": {"horizon_min": 10}}, exhaustive=True
    )
    assert result.immediate.cost + result.risk.cost.estimate == pytest.approx(plan.total_cost)


def test_a_capacitor_that_is_disconnected_is_connected():
    grid = weak_feeder(shunt=replace(CAPACITOR, step=2, in_service=False))
    (action,) = curative_plans(grid, plans={"forbidden_kinds": ["voltage", "tap"]})[0].actions
    assert (action.element, action.label, action.from_step, action.to_step) == (
        "shunt:C",
        "capacitor at bus 2",
        0,
        2,
    )


def test_a_capacitor_and_no_shedding_clears_a_reactive_overload():
    plan = curative_plans(weak_feeder(30, 50, rating_mva=55))[0]
    assert ([action.kind for action in plan.actions], plan.overloads) == (["shunt"], ())
    voltage_pu = exact_voltage_pu(plan.actions, 30, 50)
    assert math.hypot(30, 50 - 10 * plan.actions[0].to_step * voltage_pu**2) / voltage_pu < 55


def test_a_state_without_a_solution_gets_one_with_no_more_shedding_than_it_needs():
    plan = curative_plans(weak_feeder(300, 100))[0]
    assert {"voltage", "tap", "shunt", "shed"} <= {action.kind for action in plan.actions}
    assert 0.9 < exact_voltage_pu(plan.actions, 300, 100) < 0.915


def test_an_accepted_voltage_draws_no_plan():
    grid = replace(weak_feeder(), accepted_violations=(AcceptedViolation(Element("bus", 1), 0.88),))
    assert curative_plans(grid) == ()


def test_many_standing_high_voltages_take_no_action_from_the_plan_for_an_overload():
    """Twenty buses stand at 1 p.u., above bands that end at 0.99."""
    branches = [(0, 1, 0.01, 100), *[(0, bus, 0.01, 0) for bus in range(2, 22)]]
    grid = make_grid([0, 110, *[1] * 20], [(0, 130, 0, 1000), (1, 0, 0, 500)], branches)
    grid = with_ac(grid, max_pu=[1.1, 1.1, *[0.99] * 20], voltage_pu=[1, np.nan])
    plan = curative_plans(grid)[0]
    assert ([action.kind for action in plan.actions], plan.clears_within(15)) == (["redispatch"] * 2, True)
    assert plan.summary.endswith("In all, 20 buses are outside their bands.")
    grid.branches.rating_mw[0] = 200
    (action,) = curative_plans(grid)[0].actions
    assert (action.kind, action.to_pu < 0.99) == ("voltage", True)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ({"kind": "voltage", "element": "gen:1", "to_pu": 230}, "needs to_pu, from 0.8 to 1.2"),
        ({"kind": "tap", "element": "branch:1", "to_step": 0}, "needs a to_step from 1 to 9"),
        ({"kind": "shunt", "element": "shunt:D", "to_step": 1}, "'shunt:D' is not a switched shunt"),
        ({"kind": "shunt", "element": "C"}, "needs a to_step from 0 to 3"),
    ],
)
def test_a_users_action_that_cannot_be_carried_out_is_refused(action, cause):
    with pytest.raises(gridrisk.InputError, match=f"action 1: .*{cause}"):
        gridrisk.assess(weak_feeder(), plan={"actions": [action]}, max_transitions=1)


@cache
def texas():
    return gridrisk.read_grid(TEXAS), PlanJudge(TEXAS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("outages", "sheds"), [((424,), False), ((26, 27), True), ((366, 367), False)])
def test_pypower_finds_a_low_voltage_a_collapse_and_a_wind_farms_overload_cleared(outages, sheds):
    grid, judge = texas()
    names = [f"branch:{number}" for number in outages]
    plan = curative_plans(
        grid, names, time={"horizon_min": 5}, plans={"max_switching_actions": 0}, for_contingency=True
    )[0]
    verdict = judge.after(outages, plan.actions)
    assert (verdict.loading.max() <= 1, verdict.outside_pu.max(), plan.shed_mw > 0) == (True, 0, sheds)
    assert plan.clears_within(15)
    assert len(plan.actions) <= 4
