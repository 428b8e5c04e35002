"""Plans hold the interfaces, begin after the protection schemes, and set off no other."""

from dataclasses import replace

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.limits import Interface
from gridrisk_engine.opf.least_cost import least_cost_redispatch
from gridrisk_engine.settings import Settings
from support import make_grid, with_ac

SETTINGS = {"security": {"enabled": False}, "time": {"horizon_min": 15}, "advice": {"budget_s": 1e6}}
SCHEME = "name,when_out,when_flow,above_mw,action,elements,by_mw\n"


def corridor(sent_mw, ratings_mw=(200, 200), resistance_pu=0.0):
    """Unit 1 sends this over some lines to a load, where unit 2 gives 50 MW."""
    units = [(0, sent_mw, 0, 600), (1, 50, 0, 600)]
    grid = make_grid([0, sent_mw + 50], units, [(0, 1, 0.1, each) for each in ratings_mw])
    return with_ac(grid, impedance_pu=[resistance_pu + 0.1j] * len(ratings_mw))


def plans(tmp_path, grid, *outages, **texts):
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    settings = SETTINGS | {"network": {name: tmp_path / name for name in texts}}
    return gridrisk.advise(grid, outages, settings=settings, exhaustive=True).plans


def targets_mw(plan):
    return {each.element: each.to_mw for each in plan.actions if each.kind == "redispatch"}


@pytest.mark.parametrize("limits_mw", [(-np.inf, 100), (160, 400)])
def test_the_least_cost_redispatch_holds_an_interface_on_either_side(limits_mw):
    grid = replace(corridor(150), interfaces=(Interface("west", (0, 1), (1.0, 1.0), *limits_mw),))
    model = SystemModel(grid, Settings())
    low_mw, high_mw = np.array([0, 0, -200.0]), np.array([600, 600, 0.0])
    target_mw = least_cost_redispatch(model, model.given_point, low_mw, high_mw, 0.95).target_mw
    sent_mw = 98 if limits_mw[1] == 100 else 163.2
    assert target_mw == pytest.approx([sent_mw, 200 - sent_mw, -200], abs=1e-3)


@pytest.mark.slow
def test_a_plan_clears_an_interface_in_ac_although_no_branch_is_overloaded(tmp_path):
    grid = corridor(150, resistance_pu=0.05)
    plan = plans(tmp_path, grid, interfaces="name,branches,min_mw\nout,-branch:1 - branch:2,-140\n")[0]
    assert (plan.overloads, plan.ac.status, plan.shed_mw) == ((), "agrees", 0)
    assert 130 < targets_mw(plan)["gen:1"] < 140


@pytest.mark.slow
def test_an_interface_that_nothing_can_hold_stays_in_the_plan(tmp_path):
    (plan, *_) = plans(
        tmp_path, corridor(150), interfaces="name,branches,min_mw\nwest,branch:1 branch:2,300\n"
    )
    assert [(each.element, each.flow_mw) for each in plan.overloads] == [
        ("interface:west", pytest.approx(200))
    ]
    assert "interface:west stays" in plan.summary


@pytest.mark.slow
def test_a_plan_begins_where_a_scheme_leaves_off(tmp_path):
    """The scheme runs unit 1 back from 150 to 130 MW, and the plan takes it on to 95% of the line."""
    schemes = SCHEME + "west,branch:1,,,run back,gen:1,20\n"
    plan = plans(tmp_path, corridor(150, (100, 100)), "branch:1", schemes=schemes)[0]
    lowered = next(each for each in plan.actions if each.element == "gen:1")
    assert (lowered.from_mw, plan.overloads) == (pytest.approx(130), ())
    assert 93 < lowered.to_mw < 100
    assert "once the scheme west has acted" in plan.summary


@pytest.mark.slow
@pytest.mark.parametrize("condition", ["branch:1,,", ",branch:2,60"])
def test_no_plan_sets_a_scheme_off(tmp_path, condition):
    """To open the weak line is the best plan, unless that would make a scheme shed load."""

    def opened_first(**tables):
        found = plans(tmp_path, corridor(150, (45, 200, 200)), **tables)
        assert found
        return {next((each.element for each in plan.actions if each.kind == "open"), None) for plan in found}

    assert "branch:1" in opened_first()
    assert "branch:1" not in opened_first(schemes=SCHEME + f"east,{condition},shed,load:2,50\n")


@pytest.mark.slow
def test_a_preventive_plan_holds_an_interface_after_a_contingency(tmp_path):
    """Without line 1, line 2 carries all that is sent. Its interface may then be at 120% of 100 MW."""
    (table := tmp_path / "interfaces").write_text("name,branches,max_mw\nsouth,branch:2,100\n")
    settings = SETTINGS | {"security": {"enabled": True}, "network": {"interfaces": table}}
    advice = gridrisk.advise(corridor(150, (400, 400)), settings=settings, exhaustive=True)
    assert [each.name for each in advice.not_curable] == ["branch:1"]
    plan = next(each for each in advice.plans if targets_mw(each))
    assert (plan.purpose, plan.security.after) == ("preventive", 0)
    assert 110 < targets_mw(plan)["gen:1"] <= 120
