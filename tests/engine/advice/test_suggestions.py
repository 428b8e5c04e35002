"""A suggestion must be one that an operator can carry out, by their preference, with its reasons."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.advice.practical import PracticalTargets
from gridrisk_engine.network.names import Names
from gridrisk_engine.tasks import AdviceTask
from oracle import Oracle
from support import INCIDENT, PAPERS, RTS96, Case, awkward_grid, finish, make_grid, simulator

pytestmark = pytest.mark.slow


@cache
def advised(name="no-delay", **advice):
    case = Case(name, advice=advice)
    return gridrisk.advise(case.grid, case.outages, settings=case.sections, exhaustive=True, budget_s=600)


def moves(option):
    return {action.element: action.to_mw - action.from_mw for action in option.actions}


def test_a_practical_target_keeps_every_rule():
    has_moves = [practical_target_is_checked(seed) for seed in range(60)]
    # Some limits leave no target, and some small grids need no move. Enough must be left to check.
    assert sum(has_moves[:20]) >= 12
    assert sum(has_moves[20:]) >= 3


def practical_target_is_checked(seed):
    random = np.random.default_rng(seed)
    grid, events = (gridrisk.read_grid(RTS96), (21, 22, 23)) if seed < 20 else (awkward_grid(seed), ())
    most, least, shedding = int(random.integers(4, 12)), random.choice([0, 1, 5, 12.25]), bool(seed % 2)
    fixed = [int(unit) for unit in np.flatnonzero(random.random(len(grid.units.ids)) < 0.1)]
    advice = {
        "max_units": most,
        "min_move_mw": least,
        "allow_shedding": shedding,
        "fixed_units": [str(u + 1) for u in fixed],
    }
    engine = simulator(grid, advice=advice)
    model, present = engine.model, engine.before_control(events)[0]
    target = finish(PracticalTargets(model, present).solve(0.9))
    if target is None:
        assert not (shedding and seed < 20 and most > 7)
        return False
    move = target - present.power_mw
    topology = model.topology(present)
    assert np.count_nonzero(move) <= most
    assert (abs(move[move != 0]) >= least - 1e-6).all()
    assert not move[fixed].any()
    assert shedding or not move[model.first_load :].any()
    assert np.bincount(topology.island[model.bus], move) == pytest.approx(0, abs=1e-6)
    assert (abs(topology.flows(model.bus, target)) <= grid.branches.rating_mw).all()
    output = target[: model.unit_count]
    assert (output <= model.max_mw + 1e-7).all()
    assert (output >= np.minimum(model.min_mw, present.power_mw[: model.unit_count]) - 1e-7).all()
    return bool(move.any())


def test_set_points_are_round_moves_from_the_measured_outputs():
    case, advice = Case("no-delay"), advised()
    assert gridrisk.check(case.grid).input_imbalance_mw > 1
    assert len(advice.suggested.actions) >= 2
    for action in advice.suggested.actions:
        row = Names(case.grid).find(action.element).row
        assert action.from_mw == case.grid.units.output_mw[row]
        assert case.grid.units.min_mw[row] <= action.to_mw <= case.grid.units.max_mw[row]
    assert list(moves(advice.suggested).values()) == pytest.approx(
        np.round(list(moves(advice.suggested).values()), 1)
    )
    slowest = max(
        abs(mw) / (0.02 * case.grid.units.max_mw[int(name[4:]) - 1])
        for name, mw in moves(advice.suggested).items()
    )
    assert advice.suggested.ramp_min == pytest.approx(slowest)


def test_a_fixed_unit_stays_and_shedding_can_be_forbidden():
    mover = advised().suggested.actions[-1].element
    assert all(mover not in moves(option) for option in advised(fixed_units=mover).front)
    assert any(name.startswith("load:") for name in moves(advised("shifter-and-taps").suggested))
    refused = advised("shifter-and-taps", allow_shedding=False)
    assert refused.suggested.actions == ()
    assert refused.summary.startswith(refused.plans[0].summary)
    assert "AC power flow disagrees. No re-dispatch within the limits" in refused.summary
    with pytest.raises(gridrisk.InputError, match=r"advice\.fixed_units: 'gen:9'"):
        advised(fixed_units="gen:9")


def test_the_front_trades_cost_for_risk_and_the_preference_picks_from_it():
    best = advised()
    costs, risks = zip(
        *((option.control_cost, option.risk_mw + option.immediate_mw) for option in best.front), strict=True
    )
    assert len(costs) > 3 and (np.diff(costs) > 0).all() and (np.diff(risks) < 0).all()
    assert best.suggested.total_cost == min(outcome.total_cost for outcome in best.rounds)

    safer = advised(max_risk_mw=0.9 * best.suggested.risk_mw).suggested
    assert safer.risk_mw + safer.immediate_mw <= 0.9 * best.suggested.risk_mw
    assert safer.control_cost > best.suggested.control_cost
    cheaper = advised(max_control_cost=0.7 * best.suggested.control_cost)
    assert max(outcome.control_cost for outcome in cheaper.rounds) <= 0.7 * best.suggested.control_cost
    assert best.suggested.total_cost < cheaper.suggested.total_cost < best.baseline.total_cost
    assert "The ceiling on risk, 0 MW, is not met." in advised(max_risk_mw=0).summary


def test_the_reasons_are_those_of_the_oracle():
    case, advice = Case("no-delay"), advised()
    oracle = Oracle(case.grid, case.model.settings)
    present = oracle.given()
    present.branch_on[list(case.events)] = False
    moved = replace(present, output=present.output.copy())
    for name, move_mw in moves(advice.suggested).items():
        moved.output[int(name[4:]) - 1] += move_mw
    assert advice.suggested.relieves[0].loading_before == pytest.approx(oracle.loading(present).max())
    for relief in advice.suggested.relieves:
        assert relief.loading_after == pytest.approx(oracle.loading(moved)[int(relief.element[7:]) - 1])

    cascade = next(
        each for each in advice.suggested.averts if [event.at_min for event in each.events] == [15]
    )
    event = int(cascade.events[0].element[7:]) - 1
    for suggestion, probability in (
        (None, cascade.probability_before),
        (np.append(moved.output, moved.demand), cascade.probability_after),
    ):
        root = oracle.interval(oracle.given(), 0, case.events, suggestion=suggestion)[0]
        assert probability == pytest.approx(oracle.outage_probabilities(root)[event])
    saving = advice.baseline.total_cost - advice.suggested.total_cost
    assert [advice.benefit.total_cost.estimate, *advice.benefit.total_cost.ci95] == pytest.approx(
        [saving] * 3
    )


def test_it_says_when_the_delay_leaves_most_of_the_risk_out_of_reach():
    late = Case("delayed-command", redispatch={"delay_min": 600})
    advice = gridrisk.advise(late.grid, late.outages, settings=late.sections, exhaustive=True, budget_s=600)
    assert (advice.suggested.actions, advice.out_of_reach_mw) == ((), pytest.approx(advice.baseline.risk_mw))
    assert "The delay of 600 min leaves 100% of the risk out of reach." in advice.summary
    assert advised().out_of_reach_mw == 0


def test_stopped_at_any_time_it_has_only_confirmed_advice_and_that_never_gets_worse():
    case, totals = Case("no-delay", advice={"budget_s": 600}), []
    task = AdviceTask(case.simulator, Names(case.grid).outages(case.outages))
    while not task.done:
        task.extend(0.02)
        if (advice := task.result()).suggested.actions:
            set_points = {action.element: action.to_mw for action in advice.suggested.actions}
            if not totals or set_points != totals[-1][0]:
                exact = gridrisk.assess(
                    case.grid, case.outages, set_points=set_points, settings=case.sections, exhaustive=True
                )
                totals.append((set_points, exact.immediate.cost + exact.risk.cost.estimate))
    assert len(totals) > 1
    assert (np.diff([advice.baseline.total_cost, *(total for _, total in totals)]) < 0).all()


def test_set_points_from_another_state_are_fitted_to_this_one():
    grid = gridrisk.read_grid(RTS96)
    engine = simulator(grid)
    practical = PracticalTargets(engine.model, engine.before_control((21, 22, 23))[0])
    wanted = finish(practical.solve(0.85))
    set_points = {action.element: action.to_mw for action in practical.set_points.actions(wanted, wanted)}
    assert finish(practical.nearest(practical.set_points.towards(set_points))) == pytest.approx(wanted)

    grid.units.output_mw[[11, 32]] += 7, -7
    engine = simulator(grid)
    practical = PracticalTargets(engine.model, engine.before_control((21, 22, 23))[0])
    fitted = finish(practical.nearest(practical.set_points.towards(set_points)))
    assert fitted.sum() == pytest.approx(0, abs=1e-6)
    assert abs(fitted - wanted).sum() < 30


@pytest.mark.parametrize(
    ("set_points", "message"),
    [
        ({"gen:12": 120}, r"island of bus 101 \+51 MW out of balance"),
        ({"gen:12": 500, "gen:33": 0}, "gen:12 can only be set from 69 to 197 MW"),
        ({"load:101": 200}, "load:101 can only be set from 0 to 108 MW"),
        ({"load:111": 5}, "has no demand to cut"),
        ({"branch:1": 5}, "is not a unit or a load"),
        ({"gen:12": float("nan")}, "gen:12 can only be set"),
    ],
)
def test_an_operators_re_dispatch_that_cannot_be_carried_out_is_refused(set_points, message):
    with pytest.raises(gridrisk.InputError, match=message):
        gridrisk.assess(RTS96, INCIDENT, set_points=set_points)


def test_an_operators_re_dispatch_is_priced_like_a_suggestion():
    grid = make_grid([0, 90], [(0, 90, 0, 200), (1, 0, 0, 900)], [(0, 1, 0.1, 100)])
    settings = PAPERS | {"redispatch": {"delay_min": 0}}
    result = gridrisk.assess(
        grid, set_points={"gen:1": 50, "gen:2": 30, "load:2": 80}, settings=settings, exhaustive=True
    )
    assert (result.immediate.loss_mw, result.immediate.cost) == pytest.approx((10, 107_000))
