"""The operator's commands at the edges of their rules, with values worked out on paper."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gridrisk_engine.cascade import redispatch
from gridrisk_engine.cascade.execution import execute, execute_adjoint
from gridrisk_engine.cascade.failure_rates import rate_adjoint
from gridrisk_engine.cascade.state_records import state_at
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.opf.simplex_steps import GAVE_UP
from gridrisk_engine.search.base import no_prior
from gridrisk_engine.search.graph.graph import Graph
from support import make_grid, simulator


def behind_one_line(demand_mw=150, min_mw=0):
    """From 150 MW, the operator's target is 95 MW for the first unit and 55 MW for the second."""
    return make_grid([0, demand_mw], [(0, demand_mw, min_mw, 200), (1, 0, 0, 900)], [(0, 1, 0.1, 100)])


@pytest.mark.parametrize(("loading", "is_answered"), [(1, False), (1 + 5e-7, False), (1 + 2e-6, True)])
def test_the_operator_answers_only_above_the_rating_plus_eps(loading, is_answered):
    engine = simulator(behind_one_line(100 * loading))
    state = engine.root(()).state
    assert (bool(state.queue), engine.is_settled(state)) == (is_answered, not is_answered)


@pytest.mark.parametrize(("ramp_mw", "stays"), [(55, False), (54.999, True)])
def test_a_command_stays_only_if_a_goal_is_more_than_one_ramp_away(ramp_mw, stays):
    grid = replace(behind_one_line(), parameters={("gen", "ramp_mw_per_min"): np.full(2, ramp_mw / 15)})
    assert bool(simulator(grid, redispatch={"delay_min": 0}).root(()).state.queue) == stays


def test_a_search_knows_what_is_left_of_a_command():
    engine = simulator(behind_one_line(), redispatch={"delay_min": 15, "ramp_fraction_per_min": 0.005})
    graph = Graph(engine, no_prior(engine))
    root = graph.node_of(engine.root(()).state)
    reached = graph.simulate(np.array([root]), np.array([engine.model.no_outage])).reached
    # Each unit has moved by 15 MW of 55, and each MW costs 100.
    assert state_at(reached, 0).remaining == pytest.approx((0, 8000))


def test_replays_on_tape_count_as_work_but_not_as_transitions():
    engine = simulator(behind_one_line())
    state = engine.root(()).state
    engine.step(state, 0)
    engine.step(state, 0, [])
    engine.present(())
    assert (engine.intervals, engine.counter.intervals) == (2, 3)


def test_highs_goes_through_the_same_relaxations(monkeypatch):
    monkeypatch.setattr(
        redispatch, "solve_relaxed", lambda *given: (given[-1], SimpleNamespace(status=GAVE_UP))
    )
    engine = simulator(behind_one_line(min_mw=140))
    found = engine.redispatcher.solve(engine.model.given_point)
    assert (found.below_minimum, found.soft) == (True, False)
    assert found.target_mw == pytest.approx([95, 55, -150])


def test_a_soft_limit_that_is_exceeded_holds_no_unit_in_place():
    # The shifter overloads the first branch whatever is sent, so the second unit serves all the demand.
    branches = [(0, 1, 0.1, 50), (0, 1, 0.1, 500, np.degrees(0.12))]
    engine = simulator(make_grid([5, 10], [(0, 15, 0, 100), (1, 0, 0, 100)], branches))
    point = engine.model.given_point
    assert engine.redispatcher.solve(point).soft
    slope = engine.redispatcher.adjoint(point, np.array([0.0, 1, 0, 0]))
    assert slope @ [1, 0, -1, 0] == pytest.approx(1)
    assert slope @ [1, 0, 0, -1] == pytest.approx(1)


def test_a_unit_without_room_takes_up_no_change():
    model = simulator(make_grid([150], [(0, 100, 0, 100), (0, 50, 0, 200)], [])).model
    model.merit_order = np.arange(3)
    execution = execute(model, model.given_point, model.given_mw)
    by_power, by_target = execute_adjoint(execution, np.array([0.0, 1, 0]))
    assert (by_power + by_target)[2] == -1


def test_the_rates_that_the_derivative_is_taken_at():
    outages = {"branch_rate_per_year": 8760, "rate_at_limit_per_hour": 2, "generator_rate_per_year": 876}
    engine = simulator(behind_one_line(100), outages=outages)
    rates = rate_adjoint(engine.model, engine.root(()).state.stress, np.zeros(4))[0]
    assert rates == pytest.approx([3, 0.1, 0.1])


@kernel
def answered_mw(states):
    return states.items[0].queue[0].overload_mw


def test_a_search_knows_the_overload_that_a_command_answers():
    grid = make_grid([0, 150, 90], [(0, 240, 0, 300)], [(0, 1, 0.1, 100), (0, 1, 0.1, 100), (0, 2, 0.1, 100)])
    engine = simulator(grid)
    graph = Graph(engine, no_prior(engine))
    root = graph.node_of(engine.root(()).state)
    assert answered_mw(graph.simulate(np.array([root]), np.array([0])).reached) == pytest.approx(50)


def test_a_pump_that_is_out_follows_no_target():
    grid = make_grid([50], [(0, 70, 0, 200), (0, -20, -40, 0)], [])
    engine = simulator(grid, redispatch={"delay_min": 0, "ramp_fraction_per_min": 1})
    engine.model.ramp_mw[1] = 100
    assert engine.root((1,), engine.model.given_mw).state.point.power_mw == pytest.approx([50, 0, -50])


def test_a_feed_that_is_cut_to_nothing_has_a_target_that_does_not_follow_it():
    grid = make_grid([-20, 150], [(0, 130, 0, 200), (1, 0, 0, 900)], [(0, 1, 0.1, 100)])
    engine = simulator(replace(grid, parameters={("gen", "generation_cost"): np.full(2, 500.0)}))
    point = engine.model.given_point
    assert engine.redispatcher.solve(point).target_mw == pytest.approx([95, 55, 0, -150])
    assert not engine.redispatcher.adjoint(point, np.array([0.0, 0, 1, 0])).any()


def test_the_time_of_a_plan_passes_for_its_baseline_too():
    engine = simulator(behind_one_line(50))
    waiting = replace(engine.root(()).state, plan_wait=1)
    assert not engine.is_settled(waiting)
    assert engine.is_settled(engine.step(waiting, engine.model.no_outage).state)
