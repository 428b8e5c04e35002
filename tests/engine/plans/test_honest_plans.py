"""With default settings, a plan lists all that it relies on, and claims no more than AC flows bear out."""

import math
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, PT, QF, QT, RATE_A
from pypower.idx_gen import GEN_STATUS, PG, PMAX, VG

import gridrisk
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.controls import Controls, PhaseShifter
from gridrisk_engine.network.elements import AcceptedViolation, Element, MeasuredFlows
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.settings import Settings
from planning import plan_stages
from pypower_plans import PlanJudge
from references import tables
from security_cases import TEXAS
from support import RTS96, finish, make_grid, with_ac

SHORT = {"time": {"horizon_min": 10}}
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def planner_for(grid, out=(), starts=(), **sections):
    elements = Names(grid).outages(out)
    model = SystemModel(grid, Settings(**SHORT | sections), outages=elements)
    situation = Situation(CascadeSimulator(model), model.events_of(elements), elements)
    return Planner(situation, exhaustive=True, starts=[plan_request({"actions": each}) for each in starts])


def plans_for(*arguments, **sections):
    planner = planner_for(*arguments, **sections)
    finish(plan_stages(planner))
    return planner.plans()


def steps(plan):
    return [(action.kind, action.element) for action in plan.actions]


def opening(*rows):
    return [{"kind": "open", "element": f"branch:{row}"} for row in rows]


@cache
def texas():
    return gridrisk.read_grid(TEXAS)


def pypower_loading(outages, actions):
    """Each branch's loading after the outages and these actions alone."""
    case = tables(TEXAS)
    case["branch"][np.array(outages) - 1, BR_STATUS] = 0
    for action in actions:
        row = int(action.element.partition(":")[2]) - 1
        if action.kind == "open":
            case["branch"][row, BR_STATUS] = 0
        elif action.kind == "voltage":
            case["gen"][row, VG] = action.to_pu
        elif action.kind == "trip":
            case["gen"][row, GEN_STATUS] = 0
        else:
            assert action.element.startswith("gen:")
            case["gen"][row, PG] += action.to_mw - action.from_mw
    gen = case["gen"]
    # PYPOWER has one slack bus, so a first solution finds the further losses, which all units then share.
    for _ in range(2):
        solved, has_converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        assert has_converged
        is_running = gen[:, GEN_STATUS] > 0
        headroom_mw = (gen[:, PMAX] - gen[:, PG]) * is_running
        gen[:, PG] += (solved["gen"][:, PG] - gen[:, PG]) @ is_running * headroom_mw / headroom_mw.sum()
    branch = solved["branch"]
    mva = np.maximum(np.hypot(branch[:, PF], branch[:, QF]), np.hypot(branch[:, PT], branch[:, QT]))
    return mva / branch[:, RATE_A]


@pytest.mark.slow
@pytest.mark.parametrize(("trip_loading", "trips"), [(2, ["branch:2358", "branch:2348"]), (100, [])])
def test_the_listed_actions_alone_give_what_a_plan_claims_whether_or_not_the_relays_hold(trip_loading, trips):
    sections = {"protection": {"trip_loading": trip_loading}, "plans": {"max_switching_actions": 1}}
    # With a takeover at the end of the horizon, no time goes on the plans' risks.
    planner = planner_for(texas(), ["branch:2300", "branch:2356"], **sections, time={"horizon_min": 5})
    finish(plan_stages(planner))
    plans = [plan for plan in planner.plans() if plan.ac.status == "agrees"][:3]
    assert pypower_loading([2300, 2356], ()).max() > 2.5
    assert max(sum(action.kind == "open" for action in plan.actions) for plan in plans) == len(trips) + 1
    for plan in plans:
        assert steps(plan)[: len(trips)] == [("open", name) for name in trips]
        assert all(name.removeprefix("branch:") in plan.summary for name in trips)
        assert not plan.overloads
        highest = pypower_loading([2300, 2356], plan.actions).max()
        assert highest <= 1
        assert highest == pytest.approx(plan.highest_loading, abs=0.03)


def weak_lines():
    """Once line 1 is out, line 3 carries 50 MW against its 20. Then line 2 carries 75 MW against its 30."""
    branches = [(0, 1, 0.1, 200), (0, 1, 0.1, 30), (0, 1, 0.1, 20), (0, 1, 0.1, 200)]
    return make_grid([0, 150], [(0, 150, 0, 300), (1, 0, 0, 100)], branches)


def test_trips_that_clear_everything_are_a_plan_in_the_order_of_the_relays():
    (plan,) = plans_for(weak_lines(), ["branch:1"], plans={"max_switching_actions": 0})
    assert steps(plan) == [("open", "branch:3"), ("open", "branch:2")]
    assert plan.summary == "Open 1-2 (branch:3) and 1-2 (branch:2) if their relays have not. No load is shed."
    assert (plan.highest_loading, plan.peak_loading, plan.control_cost) == pytest.approx((0.75, 2.5, 0))


def test_a_plan_with_assumed_trips_can_be_given_back_and_has_the_same_risk():
    grid = weak_lines()
    grid.branches.rating_mw[3] = 120
    plans = plans_for(grid, ["branch:1"])
    assert {kind for kind, _ in steps(plans[0])} == {"open", "redispatch"}
    for plan in plans:
        given_back = {"actions": [vars(action) for action in plan.actions]}
        result = gridrisk.assess(grid, ["branch:1"], plan=given_back, settings=SHORT, exhaustive=True)
        assert plan.risk_mw == pytest.approx(result.risk.loss_mw.estimate, rel=1e-6)
        assert plan.total_cost == pytest.approx(result.immediate.cost + result.risk.cost.estimate, rel=1e-6)


def test_a_stored_plans_assumed_trips_do_not_count_against_the_limit_on_switching():
    branches = [(0, 1, 0.1, 20), (0, 1, 0.1, 80), (0, 2, 0.1, 200), (2, 1, 0.1, 200)]
    grid = make_grid([0, 150, 0], [(0, 150, 0, 300), (1, 0, 0, 100)], branches)
    planner = planner_for(grid, starts=[opening(1, 2)], plans={"max_switching_actions": 1})
    work = plan_stages(planner)
    while not planner.revision:
        next(work)
    assert [("open", "branch:1"), ("open", "branch:2")] in map(steps, planner.plans())


def test_what_the_trips_cut_off_is_in_the_summary():
    branches = [(0, 1, 0.1, 200), (0, 1, 0.1, 20), (0, 2, 0.1, 200), (0, 2, 0.1, 20)]
    grid = make_grid([200, 60, 0], [(0, 190, 0, 400), (2, 70, 0, 100)], branches)
    (plan,) = plans_for(grid, ["branch:1", "branch:3"])
    assert plan.summary == (
        "Open 1-3 (branch:4) and 1-2 (branch:2) if their relays have not. "
        "The first 2 openings cut off 60 MW of load and 70 MW of generation. No further load is shed."
    )


@pytest.mark.parametrize("outage", ["branch:4", "bus:4"])
def test_no_plan_acts_in_a_dead_island_or_on_a_faulted_bus(outage):
    """Line 1 is overloaded. Behind line 4 is a loop with a phase shifter, and a spare line beside it."""
    live = [(0, 1, 0.1, 80), (0, 2, 0.1, 200), (2, 1, 0.1, 200), (0, 3, 0.1, 200)]
    behind = [(3, 4, 0.1, 50), (4, 5, 0.1, 50, 3), (4, 5, 0.1, 50), (3, 4, 0.1, 50)]
    grid = make_grid([0, 150, 0, 10, 5, 5], [(0, 170, 0, 300), (1, 0, 0, 100)], live + behind)
    grid.branches.in_service[7] = False
    grid = replace(grid, controls=Controls(phase_shifters=(PhaseShifter(5, -0.2, 0.2),), closable=(7,)))
    shift = {"kind": "shift", "element": "branch:6", "to_deg": 0}
    closing = {"kind": "close", "element": "branch:8"}
    planner = planner_for(grid, [outage], [opening(1, 7), [*opening(1), shift], [*opening(1), closing]])
    used = set()
    for _ in plan_stages(planner):
        used.update(element for plan in planner.plans() for _, element in steps(plan))
    assert used == {"branch:1", "gen:1", "gen:2", "load:2"}
    if outage == "bus:4":
        with pytest.raises(gridrisk.InputError, match="action 1: branch:8 ends at a faulted bus"):
            gridrisk.assess(grid, [outage], plan={"actions": [closing]}, max_transitions=1)


def two_feeders(*accepted, second_mw=50):
    """Line 1 carries 130 MW against its 100. Line 2 has the same rating. Each load has a unit of its own."""
    units = [(0, 130 + second_mw, 0, 500), (1, 0, 0, 100), (2, 0, 0, 100)]
    grid = with_ac(make_grid([0, 130, second_mw], units, [(0, 1, 0.01, 100), (0, 2, 0.01, 100)]))
    return replace(grid, accepted_violations=tuple(AcceptedViolation(*each) for each in accepted))


def test_an_accepted_overload_draws_no_plan_and_no_move_until_it_is_above_what_is_accepted():
    line = Element("branch", 0)
    assert plans_for(two_feeders((line, 1.31))) == ()

    quiet = {"outages": {"rate_at_limit_per_hour": 0}}
    (plan,) = plans_for(two_feeders((line, 1.31), second_mw=110), **quiet)
    assert {element for _, element in steps(plan)} == {"gen:1", "gen:3"}
    assert (plan.overloads, plan.ac.status) == ((), "agrees")
    assert 0.9 < plan.highest_loading <= 1
    assert plan.peak_loading == pytest.approx(1.1, abs=1e-3)
    assert "Branch 1-2 (branch:1) is then at 130%, which is accepted up to 131%." in plan.notes

    (plan,) = plans_for(two_feeders((line, 1.2)), **quiet)
    assert {element for _, element in steps(plan)} == {"gen:1", "gen:2"}
    assert (plan.overloads, plan.ac.status) == ((), "agrees")
    assert plan.highest_loading < 1
    assert any(re.search(r"is then at 1(1.|20)%, which is accepted", note) for note in plan.notes)


@pytest.mark.slow
def test_a_suggestion_leaves_an_accepted_overload_alone():
    grid = two_feeders((Element("branch", 0), 1.31), second_mw=110)
    settings = {
        "time": {"horizon_min": 15},
        "outages": {"rate_at_limit_per_hour": 0},
        "redispatch": {"delay_min": 0},
    }
    advice = gridrisk.advise(grid, settings=settings, exhaustive=True)
    assert {action.element for action in advice.front[0].actions} == {"gen:1", "gen:3"}


def reactive_load(*accepted, reactance_pu=0.01, rating_mva=200):
    """Line 1 is overloaded. Line 2 feeds 60 MW and 80 Mvar."""
    branches = [(0, 1, 0.01, 100), (0, 2, reactance_pu, rating_mva)]
    grid = make_grid([0, 110, 60], [(0, 170, 0, 500), (1, 0, 0, 100)], branches)
    grid = with_ac(grid, demand_mvar=[0, 0, 80])
    return replace(grid, accepted_violations=tuple(AcceptedViolation(*each) for each in accepted))


NO_SHEDDING = {"plans": {"forbidden_kinds": ["shed", "voltage"]}}
PLAIN_DC = {"network": {"anchor": False}}


@pytest.mark.parametrize(("rating_mva", "stated"), [(90, []), (55, ["branch:2"])])
def test_ac_disagrees_with_a_plan_that_omits_or_understates_an_overload_that_is_there_now(rating_mva, stated):
    (plan,) = plans_for(reactive_load(rating_mva=rating_mva), **NO_SHEDDING | PLAIN_DC)
    assert [each.element for each in plan.overloads] == stated
    (finding,) = plan.ac.findings
    assert (plan.ac.status, finding.element) == ("disagrees", "branch:2")
    assert finding.value == pytest.approx(math.hypot(60, 80), rel=0.02)


def test_ac_agrees_where_the_measured_flow_shows_that_the_computed_overload_is_not_there():
    measured = MeasuredFlows(np.array([110, 60.0]), np.array([np.nan, 72.0]))
    (plan,) = plans_for(replace(reactive_load(rating_mva=100), measured_flows=measured), **NO_SHEDDING)
    assert (plan.overloads, plan.ac.status) == ((), "agrees")


@pytest.mark.parametrize(("up_to", "is_named"), [(None, True), (0.89, True), (0.85, False)])
def test_a_voltage_that_stays_outside_its_band_is_in_the_summary_unless_it_is_accepted(up_to, is_named):
    accepted = [(Element("bus", 2), up_to)] if up_to else []
    (plan,) = plans_for(reactive_load(*accepted, reactance_pu=0.14), **NO_SHEDDING)
    half = 0.5 - 0.14 * 0.8
    voltage_pu = math.sqrt(half + math.sqrt(half**2 - 0.14**2))
    assert (
        plan.summary.endswith(
            f"The voltage at bus 3 (bus:3) is then {voltage_pu:.3f} p.u., outside its band."
        )
        == is_named
    )
    assert plan.ac.status == "agrees"


@pytest.mark.parametrize(("up_to", "status"), [(0.88, "disagrees"), (0.85, "agrees")])
def test_a_plan_may_lower_a_voltage_as_far_as_is_accepted(up_to, status):
    """The assumed trip of line 2 takes bus 2 from within its band to 0.867 p.u."""
    grid = make_grid([0, 60], [(0, 60, 0, 500)], [(0, 1, 0.14, 200), (0, 1, 0.14, 10)])
    accepted = (AcceptedViolation(Element("bus", 1), up_to),)
    grid = replace(with_ac(grid, demand_mvar=[0, 80]), accepted_violations=accepted)
    (plan,) = plans_for(grid, **NO_SHEDDING)
    assert plan.ac.status == status


@pytest.mark.parametrize(
    ("forbidden", "first"), [([], ["open", "voltage"]), (["voltage"], ["redispatch"] * 2)]
)
def test_a_voltage_that_switching_lowers_is_raised_again_or_puts_that_plan_behind(forbidden, first):
    """Opening line 2 clears its overload, and leaves bus 2 at 0.888 p.u."""
    units = [(0, 60, 0, 500), (1, 0, 0, 100)]
    grid = make_grid([0, 60], units, [(0, 1, 0.14, 200), (0, 1, 0.14, 45)])
    grid = with_ac(grid, demand_mvar=[0, 68], voltage_pu=[1, np.nan])
    sections = {
        "time": {"horizon_min": 5},
        "costs": {"generation_cost": 1000},
        "security": {"enabled": False},
    }
    plan = plans_for(grid, plans={"forbidden_kinds": ["shed", *forbidden]}, **sections)[0]
    assert ([action.kind for action in plan.actions], plan.overloads, plan.ac.status) == (first, (), "agrees")


@pytest.mark.slow
@pytest.mark.parametrize("outages", [(22, 23, 24), (62, 63), (27, 28), (66, 67)])
def test_moves_are_listed_so_that_no_call_raises_the_highest_loading(outages):
    judge = PlanJudge(RTS96)
    planner = planner_for(gridrisk.read_grid(RTS96), [f"branch:{each}" for each in outages])
    finish(planner.relieve())
    (plan,) = planner.plans()
    moves = [action for action in plan.actions if action.kind in ("redispatch", "shed")]
    earlier = plan.actions[: -len(moves)]

    def highest(done):
        return judge.after(outages, [*earlier, *done]).loading.max()

    on_the_way = [highest(moves[:count]) for count in range(len(moves) + 1)]
    assert max(np.diff(on_the_way)) < 0.005
    assert "One at a time" not in " ".join(plan.notes)
    # The order matters: no other first call helps more, and some help far less.
    firsts = [highest([move]) for move in moves if move.kind == "redispatch"]
    assert firsts[0] < min(firsts) + 0.01 < max(firsts)
