"""Plans of few calls, made of what each kind of unit can do, and in the time that the limits allow."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

import gridrisk
from gridrisk_adapters.formats.tables.parameters import with_table
from gridrisk_engine.plans.few_calls import made_practical
from gridrisk_engine.plans.relief import relief_without_switching
from gridrisk_engine.plans.situation import Situation
from planning import curative_plans
from support import finish, make_grid, simulator, with_ac

NO_SWITCHING = {"max_switching_actions": 0}


def export(*units, kinds=(), rating_mw=100):
    """These units send all their output over one line, to a bus with a large unit and all the load."""
    sent_mw = sum(unit[0] for unit in units)
    rows = [(1, 1000, 0, 5000), *((0, *unit) for unit in units)]
    grid = make_grid([0, 1000 + sent_mw], rows, [(0, 1, 0.01, rating_mw)])
    return replace(grid, units=replace(grid.units, kinds=("", *kinds) if kinds else ()))


def steps(grid, **sections):
    plan = curative_plans(grid, plans=NO_SWITCHING, outages={"rate_at_limit_per_hour": 0}, **sections)[0]
    return {(action.kind, action.element): round(getattr(action, "to_mw", 0), 1) for action in plan.actions}


@pytest.mark.parametrize("seed", range(6))
def test_the_calls_are_those_that_trying_every_set_of_units_finds(seed):
    random = np.random.default_rng(seed)
    units = [(bus, 100, 100 - random.uniform(8, 60), 100 + random.uniform(8, 60)) for bus in range(6)]
    ring = [(bus, (bus + 1) % 6, random.uniform(0.05, 0.2), 0) for bus in range(6)]
    grid = make_grid(600 * random.dirichlet(np.ones(6)), units, ring)
    model = simulator(grid).model
    flow_mw = model.flows(model.given_point)
    line = int(np.abs(flow_mw).argmax())
    grid.branches.rating_mw[line] = (abs(flow_mw[line]) - 15) / 0.95
    sections = {"costs": {"call_cost": 1000}, "plans": {"min_move_mw": 0}, "protection": {"trip_loading": 99}}
    situation = Situation(simulator(grid, **sections), ())
    relief = finish(made_practical(relief_without_switching(situation, 0.95)[0]))

    # Kirchhoff's laws on a ring: the flows follow the injections, less the mean that closes the loop.
    carried = np.tril(np.ones((6, 6)))
    reactance = grid.branches.reactance
    slope = np.sign(flow_mw[line]) * (carried[line] - reactance @ carried / reactance.sum())
    room_mw = np.array([[unit[3] - 100, 100 - unit[2]] for unit in units])
    costs = []
    for called in (list(each) for count in (2, 3, 4) for each in combinations(range(6), count)):
        signs = np.tile([1, -1], len(called))
        bounds = [(0, each) for each in room_mw[called].ravel()]
        found = linprog(100 * abs(signs), [signs * slope[called].repeat(2)], [-15], [signs], [0], bounds)
        costs += [found.fun + 1000 * len(called)] if found.success else []
    assert relief.control_cost + 1000 * relief.is_ramped.sum() == pytest.approx(min(costs), abs=280)


def test_two_units_of_one_plant_are_one_call():
    (plan,) = curative_plans(export((55, 0, 55), (55, 0, 55)), plans=NO_SWITCHING)
    assert (len(plan.actions), plan.calls) == (3, 2)


def test_a_move_is_at_least_a_thousandth_of_the_demand_up_to_five_mw():
    grid = export((100.5, 0, 500))
    grid.loads.demand_mw[1] += 3999
    grid.units.output_mw[0] += 3999
    grid.units.max_mw[0] = 9000
    assert steps(grid, redispatch={"target_loading": 0.99})["redispatch", "gen:2"] == 95.5


@pytest.mark.parametrize(
    ("kind", "action"), [("wind", "redispatch"), ("solar", "redispatch"), ("thermal", "trip")]
)
def test_a_unit_whose_pmin_is_its_output_is_curtailed_or_shut_down(kind, action):
    assert set(steps(export((110, 110, 110), kinds=[kind]))) == {(action, "gen:2"), ("redispatch", "gen:1")}


def test_a_nuclear_unit_moves_last_and_is_never_shut_down():
    units = (60, 0, 4000), (50, 0, 100)
    assert ("redispatch", "gen:2") not in steps(export(*units, kinds=["nuclear", "thermal"]))
    assert ("redispatch", "gen:2") in steps(export(*units, kinds=["thermal", "nuclear"]))
    assert curative_plans(export((110, 110, 110), kinds=["nuclear"])) == ()


def feeder(unit, kind="", demand_mw=110):
    """A load hangs on a line of 100 MW, with this unit beside it."""
    grid = make_grid([0, demand_mw], [(0, demand_mw - unit[0], 0, 1000), (1, *unit)], [(0, 1, 0.01, 100)])
    return replace(grid, units=replace(grid.units, kinds=("", kind)))


@pytest.mark.parametrize(
    ("unit", "kind", "demand_mw", "expected"),
    [
        ((0, -20, 20), "storage", 110, ("redispatch", "gen:2", 15)),
        ((-30, -30, -30), "hydro", 80, ("redispatch", "gen:2", -15)),
        ((0, 40, 200), "hydro", 110, ("redispatch", "gen:2", 40)),
        ((0, 40, 200), "thermal", 110, ("shed", "load:2", 99.5)),
        ((5, 0, 200), "wind", 115, ("shed", "load:2", 104.5)),
    ],
)
def test_storage_pumps_and_hydro_come_before_shedding_but_wind_and_stopped_units_cannot_rise(
    unit, kind, demand_mw, expected
):
    assert steps(feeder(unit, kind, demand_mw))[expected[:2]] == pytest.approx(expected[2], abs=0.11)


@pytest.mark.parametrize(("allowed_min", "sheds"), [(30, False), (15, True)])
def test_load_is_shed_only_if_the_limits_time_is_too_short_for_the_ramp(allowed_min, sheds):
    """The unit rises by 0.8 MW a minute, from the fifth minute on."""
    plans = curative_plans(feeder((0, 0, 40)), limits={"short_term_min": allowed_min})
    assert (plans[0].shed_mw > 0, plans[0].allowed_min, plans[0].clears_within(allowed_min)) == (
        sheds,
        allowed_min,
        True,
    )
    assert plans[-1].shed_mw == 0
    assert plans[-1].cleared_after_min == pytest.approx(5 + 15 / 0.8, abs=0.2)
    assert any(note.startswith("It takes longer than the 15 min") for note in plans[-1].notes) == sheds


def test_a_trip_can_be_given_back_with_or_without_the_moves_that_make_up_for_it():
    grid = with_ac(export((110, 110, 110), (5, 0, 5)))
    settings = {"time": {"horizon_min": 10}}
    plan = curative_plans(grid, plans=NO_SWITCHING)[0]
    actions = [vars(action) for action in plan.actions]

    def risk_mw(actions):
        return gridrisk.assess(
            grid, plan={"actions": actions}, settings=settings, exhaustive=True
        ).risk.loss_mw.estimate

    assert actions[0]["kind"] == "trip"
    assert risk_mw(actions) == pytest.approx(plan.risk_mw, rel=1e-6)
    assert risk_mw(actions[:1]) != risk_mw([])
    with pytest.raises(gridrisk.InputError, match="90 MW out of balance"):
        risk_mw([actions[0], {"kind": "redispatch", "element": "gen:1", "to_mw": 1200}])


@pytest.mark.parametrize(
    ("grid", "plans", "cause"),
    [
        (
            feeder((0, 0, 99)),
            {"forbidden_elements": ["gen:2", "load:2"]},
            "hold what would relieve 1-2 (branch:1): load",
        ),
        (export((110, 110, 110), kinds=["nuclear"]), {}, "that relieve 1-2 (branch:1) are at the limits"),
    ],
)
def test_advice_without_a_plan_says_what_stays_and_what_stands_in_the_way(grid, plans, cause):
    advice = gridrisk.advise(grid, settings={"time": {"horizon_min": 5}, "plans": plans}, exhaustive=True)
    assert not advice.plans
    assert advice.summary.startswith("No action that is allowed helps. Branch 1-2 (branch:1) stays at 110%.")
    assert cause in advice.summary


def test_a_table_gives_a_units_kind_and_limits(tmp_path):
    table = tmp_path / "units.csv"
    for text in "gen,Fuel\n2,Wind Onshore\n", "gen,Pmin,Pmax\n2,50,400\n":
        table.write_text(text)
        assert steps(with_table(export((110, 110, 110)), table))["redispatch", "gen:2"] == 95
    for text, cause in (
        ("gen,fuel\n2,magic\n", "'magic' is not known"),
        ("gen,min_mw,max_mw\n2,9,8\n", "above max_mw"),
    ):
        table.write_text(text)
        with pytest.raises(gridrisk.InputError, match=cause):
            with_table(export((110, 110, 110)), table)
