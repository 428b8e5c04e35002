"""Each kind of action: its distribution factors, and the risk under it, against a second implementation."""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pytest

from gridrisk import InputError
from gridrisk_engine.network.controls import BusSplit, Controls, DcLink, PhaseShifter
from gridrisk_engine.network.elements import Element, MeasuredFlows
from gridrisk_engine.plans.actions import ACTIONS
from gridrisk_engine.plans.relief import least_relief
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.plans.risk import PlanRisk
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching, parse_actions, simulator_under
from gridrisk_engine.tasks import AssessmentTask
from oracle_control_room import ControlRoomOracle
from support import exhaustive, finish, make_grid, simulator

DEMAND = [0, 60, 110, 90, 20, -20, 0]
UNITS = [(0, 190, 20, 320), (1, 30, 0, 150), (3, 40, 0, 160)]
BRANCHES = [
    (0, 1, 0.1, 120),
    (0, 2, 0.1, 95),
    (0, 2, 0.15, 90),
    (1, 2, 0.1, 60),
    (1, 3, 0.2, 70, 2),
    (2, 3, 0.1, 60),
    (0, 4, 0.1, 90),
    (4, 5, 0.3, 40),
    (5, 3, 0.1, 90),
    (0, 3, 0.3, 80),
]
SPARE, SHIFTER, OUTAGE = 9, 4, (2,)
SPLIT = BusSplit(1, (Element("branch", 4), Element("gen", 1)))
TAPS = PhaseShifter(
    SHIFTER, math.radians(-6), math.radians(6), (1, 2, 3, 4), tuple(np.radians([-6, -2, 2, 6]))
)
SECTIONS = {
    "time": {"horizon_min": 30, "load_growth_per_hour": 0.1},
    "outages": {"branch_rate_per_year": 200, "rate_at_limit_per_hour": 0.2},
    "redispatch": {"delay_min": 15, "ramp_fraction_per_min": 0.005, "replan": True},
}


def study_grid(demand=DEMAND, units=UNITS, branches=BRANCHES, has_spare=False):
    """Bus 7 has nothing on it. It is the second busbar for the oracle, which cannot add a bus."""
    grid = make_grid(demand, units, branches)
    grid.branches.in_service[SPARE] = has_spare
    controls = Controls((TAPS,), (DcLink("L", 4, 5, -50, 60),), (SPLIT,), closable=(SPARE,))
    return replace(grid, controls=controls, loads=replace(grid.loads, exchanges=(4, 5)))


def changed(rows, row, *values):
    return [values if number == row else each for number, each in enumerate(rows)]


@dataclass
class OraclePlan:
    grid: object = None
    opened: tuple = ()
    closed: tuple = ()
    link_mw: float | None = None
    target: object = None
    switching_actions: int = 1

    def switch(self, oracle, state):
        state.branch_on[list(self.opened)] = False
        state.branch_on[list(self.closed)] = True
        if self.link_mw is not None:
            state.drawn[4:6] = np.array([self.link_mw, -self.link_mw]) * oracle.factors(state.level)[0]
        return ControlRoomOracle(self.grid, oracle.settings) if self.grid else oracle


SPLIT_GRID = study_grid(
    units=changed(UNITS, 1, 6, 30, 0, 150), branches=changed(BRANCHES, 4, 6, 3, 0.2, 70, 2)
)
MOVES = [
    {"kind": "redispatch", "element": "gen:1", "to_mw": 140},
    {"kind": "redispatch", "element": "gen:3", "to_mw": 80},
    {"kind": "shed", "element": "load:3", "to_mw": 100},
]
TARGET = np.array([140, 30, 80, 0, 60, 100, 90, 20, -20, 0.0])
SPLITTING = {"kind": "split", "element": "bus:2", "moved": ["branch:5", "gen:2"]}
PLANS = {
    "split": ([SPLITTING], OraclePlan(SPLIT_GRID)),
    "shift": (
        [{"kind": "shift", "element": "branch:5", "to_tap": 1}],
        OraclePlan(study_grid(branches=changed(BRANCHES, 4, 1, 3, 0.2, 70, -6))),
    ),
    "dc": ([{"kind": "dc", "element": "dc:L", "to_mw": 55}], OraclePlan(link_mw=55)),
    "dc reversed": ([{"kind": "dc", "element": "dc:L", "to_mw": -10}], OraclePlan(link_mw=-10)),
    "an opening that trips": ([{"kind": "open", "element": "branch:2"}], OraclePlan(opened=(1,))),
    "all with a target": (
        [
            SPLITTING,
            {"kind": "close", "element": "branch:10"},
            {"kind": "open", "element": "branch:8"},
            *MOVES,
        ],
        OraclePlan(SPLIT_GRID, (7,), (SPARE,), target=TARGET, switching_actions=3),
    ),
}


def outcome(search):
    return np.array([search.immediate.loss_mw, search.immediate.cost, *search.evaluation.lower[:2]])


@pytest.mark.parametrize("lead_min", [0, 15])
@pytest.mark.parametrize("name", PLANS)
def test_the_risk_under_a_plan_is_the_oracles(name, lead_min):
    actions, oracle_plan = PLANS[name]
    protection = {"trip_loading": 1.4 if "trips" in name else 2}
    engine = simulator(study_grid(), **SECTIONS, plans={"lead_min": lead_min}, protection=protection)
    expected = ControlRoomOracle(study_grid(), engine.model.settings).risk(OUTAGE, oracle_plan)
    under_plan = simulator_under(plan_request({"actions": actions}), engine, OUTAGE)
    assert outcome(exhaustive(under_plan, OUTAGE)) == pytest.approx(expected, rel=1e-7, abs=1e-6)
    # The plan matters: to the load lost if it acts at once, and in any case to the cost.
    assert abs(expected - outcome(exhaustive(engine, OUTAGE)))[3 if lead_min else 2] > 0.01


def test_a_path_tells_the_plan_and_the_trips_that_it_causes():
    engine = simulator(study_grid(), **SECTIONS, plans={"lead_min": 15}, protection={"trip_loading": 1.4})
    plan = plan_request({"actions": PLANS["an opening that trips"][0]})
    task = AssessmentTask(engine, [Element("branch", 2)], plan=plan, method="exhaustive")
    task.extend()
    timeline = task.result().paths[0].timeline
    assert [(moment.at_min, moment.what) for moment in timeline[:2]] == [(15, "plan"), (15, "relays")]
    assert [each.element for each in timeline[0].elements] == ["branch:2"]


@pytest.mark.parametrize("lead_min", [0, 15, 30, 600])
@pytest.mark.parametrize("delay_min", [0, 30])
def test_the_shared_past_gives_each_plans_whole_risk(lead_min, delay_min):
    sections = SECTIONS | {"time": {"horizon_min": 45, "load_growth_per_hour": 0.1 * bool(delay_min)}}
    sections["redispatch"] = SECTIONS["redispatch"] | {"delay_min": delay_min}
    engine = simulator(study_grid(), **sections, plans={"lead_min": lead_min})
    situation = Situation(engine, OUTAGE)
    request = plan_request({"actions": PLANS["all with a target"][0]})
    under_plan = simulator_under(request, engine, OUTAGE)
    whole = outcome(exhaustive(under_plan, OUTAGE))
    baseline = outcome(exhaustive(engine, OUTAGE))

    risk = PlanRisk(situation, exhaustive=True)
    switching = Switching(situation, parse_actions(request, situation)[:3])
    search = risk.search(switching, under_plan.takeover.target_mw)
    for each in filter(None, [search, *risk.shared_searches]):
        finish(each.work)
    found = risk.outcome(search)
    assert found.risk_mw.estimate == pytest.approx(whole[2], rel=1e-9)
    assert found.total_cost.estimate == pytest.approx(whole[1] + whole[3], rel=1e-9)
    saving = (baseline - whole)[[1, 3]].sum()
    assert found.benefit.estimate == pytest.approx(saving, rel=1e-8, abs=1e-6)
    assert found.beats_baseline == (saving > 1e-3)


def with_couplers(grid):
    """The line to bus 5 becomes a coupler, so that its opening has no LODF."""
    grid.branches.reactance[6] = 0
    return replace(grid, controls=replace(grid.controls, bus_splits=(BusSplit(0, (Element("branch", 6),)),)))


def with_every_split(grid):
    """Every way to move two or three elements of a bus. Those that cut something off must be left out."""
    situation = Situation(simulator(grid), OUTAGE)
    elements = [
        Element(kind, row) for kind in ("branch", "gen", "load") for row in range(len(grid.table(kind).ids))
    ]
    splits = []
    for bus in range(len(grid.buses.ids)):
        here = [element for element in elements if bus in situation.buses_of(element)]
        splits += [BusSplit(bus, moved) for size in (2, 3) for moved in combinations(here, size)]
    return replace(grid, controls=replace(grid.controls, bus_splits=tuple(splits)))


@pytest.mark.parametrize("alter", [lambda grid: grid, with_couplers, with_every_split])
def test_every_kinds_distribution_factors_give_the_exact_flows(alter):
    situation = Situation(simulator(alter(study_grid())), OUTAGE)
    limits = np.full(len(BRANCHES), 0.6)
    relief = least_relief(Switching(situation), limits)
    screen = FlowScreen(situation, situation.model, situation.present, frozenset(), limits, relief.redispatch)
    kinds = set()
    for changes in (changes for kind in ACTIONS for changes in kind.screen(screen)):
        for action, direction, amount in zip(*changes, strict=True):
            switching = Switching(situation, [action])
            for move_mw, flow_mw, sent in zip((0, relief.move_mw), screen.flow_mw, amount, strict=True):
                exact_mw = switching.model.flows(
                    switching.point.with_power(switching.point.power_mw + move_mw)
                )
                assert flow_mw + sent * direction == pytest.approx(exact_mw, abs=1e-7), action
            kinds.add(action.kind)
    assert kinds == {"open", "close", "split", "shift", "dc"}


def test_a_split_sends_the_anchored_flows_round_too():
    """With offsets that circulate, the flows still obey Kirchhoff's current law at both busbars."""
    grid = study_grid()
    plain = simulator(grid).model
    loop_mw = np.array([4, -4, 0, 0, 4, -4, 0, 0, 0, 0.0])
    measured = MeasuredFlows(plain.flows(plain.given_point) + loop_mw, loop_mw)
    situation = Situation(simulator(replace(grid, measured_flows=measured), network={"anchor": True}), OUTAGE)
    assert situation.model.reference.source == "measured"
    switching = Switching(situation, parse_actions(plan_request({"actions": [SPLITTING]}), situation))
    model = switching.model.at(switching.point)
    branches = model.grid.branches
    for flow, injection in (
        (model.flows(switching.point), np.bincount(model.bus, switching.point.power_mw, 8)),
        (model.reactive_flows(switching.point), np.zeros(8)),
    ):
        leaving = np.bincount(branches.from_bus, flow, 8) - np.bincount(branches.to_bus, flow, 8)
        assert leaving == pytest.approx(injection, abs=2e-3)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"kind": "close", "element": "branch:3"}, "action 1: branch:3 has failed or tripped"),
        ({"kind": "close", "element": "branch:1"}, "branch:1 is in service already"),
        ({"kind": "open", "element": "branch:10"}, "branch:10 is out of service already"),
        ({"kind": "open", "element": "branch:99"}, "is not in this grid"),
        ({"kind": "jump", "element": "branch:1"}, "action 1: kind: input should be 'open'"),
        ({"kind": "open", "element": "branch:1", "to_MW": 3}, "action 1: to_MW: extra"),
        ({"kind": "split", "element": "bus:2"}, "needs `moved`"),
        ({"kind": "split", "element": "bus:2", "moved": ["gen:1"]}, "gen:1 is not connected to bus:2"),
        ({"kind": "shift", "element": "branch:5", "to_deg": 7}, "from -6 to 6 degrees"),
        ({"kind": "shift", "element": "branch:5", "to_tap": 9}, "its taps run from 1 to 4"),
        ({"kind": "shift", "element": "branch:5", "to_tap": 1, "to_deg": 2}, "tap 1 is at -6 degrees"),
        ({"kind": "dc", "element": "dc:L", "to_mw": 61}, "from -50 to 60 MW"),
        ({"kind": "dc", "element": "dc:M", "to_mw": 1}, r"not a DC link of this grid \(it has dc:L\)"),
        ({"kind": "redispatch", "element": "gen:1"}, "needs to_mw"),
        ({"kind": "redispatch", "element": "gen:1", "to_mw": float("nan")}, "finite number"),
        ({"kind": "redispatch", "element": "gen:1", "to_mw": 400}, "can only be set from 20 to 320 MW"),
        ({"kind": "redispatch", "element": "gen:1", "to_mw": 150}, "-40 MW out of balance"),
        ({"kind": "redispatch", "element": "load:2", "to_mw": 50}, "is not a unit"),
    ],
)
def test_an_action_that_cannot_be_carried_out_is_refused_with_its_cause(action, message):
    with pytest.raises(InputError, match=f"^plan: .*{message}"):
        simulator_under(plan_request({"actions": [action]}), simulator(study_grid()), OUTAGE)


def parsed(action, grid=None, events=OUTAGE):
    situation = Situation(simulator(grid or study_grid()), events)
    return situation, parse_actions(plan_request({"actions": [action]}), situation)


def test_a_dc_link_may_be_set_to_the_end_of_its_range_but_not_once_an_end_is_cut_off():
    assert parsed({"kind": "dc", "element": "dc:L", "to_mw": 60})[1][0].power_mw == 60
    with pytest.raises(InputError, match="has an end that the outages have cut off"):
        parsed({"kind": "dc", "element": "dc:L", "to_mw": 10}, events=(6, 7))


@pytest.mark.parametrize(
    ("drawn_mw", "allowed"), [((20, -19.5), r"0\.5 to inf"), ((-0.5, 0.7), r"-inf to 0"), ((0, 0), "0 to 0")]
)
def test_a_dc_link_of_unknown_range_keeps_its_direction(drawn_mw, allowed):
    grid = study_grid([*DEMAND[:4], *drawn_mw, 0])
    grid = replace(grid, controls=Controls(dc_links=(DcLink("L", 4, 5),)))
    with pytest.raises(InputError, match=f"can only be set from {allowed} MW"):
        parsed({"kind": "dc", "element": "dc:L", "to_mw": -100 if drawn_mw[0] > 0 else 100}, grid)


def test_a_coupler_cannot_shift_the_phase():
    with pytest.raises(InputError, match="branch:7 has no reactance"):
        parsed({"kind": "shift", "element": "branch:7", "to_deg": 1}, with_couplers(study_grid()))


def test_a_load_that_feeds_in_is_re_dispatched_like_a_unit():
    situation, (action,) = parsed({"kind": "redispatch", "element": "load:6", "to_mw": -5})
    assert action.instruction(situation) == "lower load at bus 6 (load:6) to 5 MW"


def test_a_branch_that_is_closed_counts_as_operated():
    situation, actions = parsed({"kind": "close", "element": "branch:10"})
    assert Switching(situation, actions).takeover.operated == (SPARE,)


def screened(kind, grid):
    situation = Situation(simulator(grid), OUTAGE)
    limits = np.full(len(BRANCHES), 0.6)
    relief = least_relief(Switching(situation), limits)
    screen = FlowScreen(situation, situation.model, situation.present, frozenset(), limits, relief.redispatch)
    (action_class,) = (each for each in ACTIONS if each.kind == kind)
    return [action for changes in action_class.screen(screen) for action in changes.actions]


def test_the_screen_offers_a_coupler_with_a_flow_and_tenths_of_a_degree_without_taps():
    assert 6 in [action.branch for action in screened("open", with_couplers(study_grid()))]
    shifter = PhaseShifter(SHIFTER, math.radians(-4.4), math.radians(4.4))
    shifts = screened("shift", replace(study_grid(), controls=Controls((shifter,))))
    assert np.degrees([action.shift_rad for action in shifts[:3]]) == pytest.approx([-4.4, -4.2, -4])


def test_a_large_grid_has_only_so_many_splits_screened(monkeypatch):
    grid = with_every_split(study_grid())
    assert len({action.bus for action in screened("split", grid)}) > 1
    monkeypatch.setattr("gridrisk_engine.plans.actions.bus_split._MOST_BUSES_SCREENED", 1)
    assert len({action.bus for action in screened("split", grid)}) == 1


def test_one_element_takes_one_action_and_a_whole_advice_is_not_a_plan():
    twice = [{"kind": "open", "element": "branch:5"}, {"kind": "shift", "element": "branch:5", "to_tap": 1}]
    with pytest.raises(InputError, match="action 2: branch:5 has an earlier action"):
        simulator_under(plan_request({"actions": twice}), simulator(study_grid()), OUTAGE)
    with pytest.raises(InputError, match="give one of its plans"):
        plan_request({"plans": []})
