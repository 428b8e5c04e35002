"""The rules of the model that the conformance cases do not reach, with values worked out on paper."""

from dataclasses import replace

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.cascade.assumed_trips import AssumedTrips
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from oracle import Oracle
from support import PAPERS, awkward_grid, by_element, individual, make_grid, papers, simulator, with_links

AT_ONCE = {"delay_min": 0, "ramp_fraction_per_min": 1}


def root(grid, events=(), **sections):
    """Outputs, demands, loss and cost after the root interval."""
    engine = simulator(grid, **sections)
    state, loss_mw, cost, *_ = engine.root(events)
    output, demand = by_element(engine.model, state.point.power_mw)
    return [pytest.approx(value, abs=1e-7) for value in (output.tolist(), demand.tolist(), loss_mw, cost)]


def test_a_pump_is_cut_before_any_demand_and_is_no_loss():
    grid = make_grid([0, 60], [(0, 30, 0, 30), (1, 70, 0, 70), (1, -40, -40, 0)], [(0, 1, 0.1, 0)])
    assert root(grid, [0]) == [[0, 70, -10], [0, 60], 0, 0]


def test_load_is_shed_once_the_pumps_are_off():
    grid = make_grid([0, 60], [(0, 50, 0, 50), (1, 50, 0, 50), (1, -40, -40, 0)], [(0, 1, 0.1, 0)])
    assert root(grid, [0]) == [[0, 50, 0], [0, 50], 10, 100_000]


def test_negative_demand_is_curtailed_without_loss_and_never_raised():
    grid = make_grid([-50, 20, 30], [], [(0, 1, 0.1, 0), (1, 2, 0.1, 0)])
    assert root(grid, [1]) == [[], [-20, 20, 0], 30, 300_000]
    grid = make_grid([-10, 50, 0], [(2, 40, 0, 90)], [(0, 1, 0.1, 0), (1, 2, 0.1, 0)])
    assert root(grid, [1]) == [[0], [-10, 10, 0], 40, 400_000]


def test_a_plan_curtails_negative_demand_at_the_price_of_generation():
    grid = make_grid([-120, 120], [(1, 0, 0, 100)], [(0, 1, 0.1, 100)])
    assert root(grid, redispatch=AT_ONCE) == [[25], [-95, 120], 0, 5000]


def test_a_surplus_below_every_minimum_is_taken_in_proportion_to_output():
    grid = make_grid([30, 120], [(0, 100, 40, 200), (0, 50, 20, 200)], [(0, 1, 0.1, 0)])
    assert root(grid, [0]) == [[20, 10], [30, 0], 120, 1_200_000]


def test_a_plan_sheds_load_before_it_takes_a_unit_below_its_minimum():
    # Shedding at the far end of the triangle relieves the branch while the first unit stays at 150 MW.
    branches = [(0, 1, 0.1, 80), (1, 2, 0.1, 0), (0, 2, 0.1, 0)]
    grid = make_grid([0, 120, 80], [(0, 150, 150, 200), (2, 50, 0, 500)], branches)
    assert root(grid, redispatch=AT_ONCE) == [[150, 8], [0, 78, 80], 42, 424_200]


def test_an_infeasible_plan_is_solved_again_with_every_floor_at_zero():
    grid = make_grid([0, 150], [(0, 150, 140, 200), (1, 0, 0, 100)], [(0, 1, 0.1, 100)])
    assert root(grid, redispatch=AT_ONCE) == [[95, 55], [0, 150], 0, 11_000]


def test_flow_limits_turn_soft_when_a_loop_flow_leaves_no_plan():
    # The shifter drives 60 MW round the loop. Each MW sent over it adds half a MW to one branch, and takes
    # half from the other, so no move helps and the plan is to stay.
    branches = [(0, 1, 0.1, 50), (0, 1, 0.1, 50, np.degrees(0.12))]
    grid = make_grid([0, 10], [(0, 10, 0, 100), (1, 0, 0, 100)], branches)
    assert root(grid, redispatch=AT_ONCE) == [[10, 0], [0, 10], 0, 0]
    # With room on the second branch, sending less does help.
    grid.branches.rating_mw[1] = 500
    assert root(grid, redispatch=AT_ONCE) == [[0, 10], [0, 10], 0, 2000]


def test_a_branch_without_reactance_joins_its_buses_until_it_opens():
    grid = make_grid([0, 90], [(0, 90, 0, 100)], [(0, 1, 0, 0), (0, 1, 0.1, 40)])
    assert gridrisk.check(grid).flows_mw == pytest.approx([90, 0])
    assert root(grid, [0]) == [[0], [0, 0], 90, 900_000]


def test_a_bus_that_is_out_takes_all_that_is_on_it():
    grid = make_grid([0, 40, 60], [(0, 50, 0, 200), (2, 50, 0, 200)], [(0, 1, 0.1, 0), (1, 2, 0.1, 0)])
    dead = replace(grid, buses=replace(grid.buses, in_service=np.array([True, True, False])))
    assert root(dead) == [[40, 0], [0, 40, 0], 0, 0]
    assert gridrisk.assess(grid, ["bus:3"], exhaustive=True).immediate.loss_mw == pytest.approx(60)


def test_an_input_imbalance_is_reported_and_never_a_cost():
    grid = make_grid([0, 150], [(0, 20, 0, 100)], [(0, 1, 0.1, 0)])
    result = gridrisk.assess(grid, exhaustive=True)
    assert (result.input_imbalance_mw, result.immediate.cost) == (130, 0)
    assert any(warning.startswith("50 MW of demand has no supply") for warning in result.warnings)


def test_no_rating_is_no_limit_and_the_result_says_so():
    grid = make_grid([0, 900], [(0, 900, 0, 900)], [(0, 1, 0.1, 0)])
    result = gridrisk.assess(grid, settings=PAPERS, exhaustive=True)
    assert result.risk.loss_mw.estimate == pytest.approx(900 * -np.expm1(-0.4 / 8760 * 2.5))
    assert "none can overload" in result.warnings[0]


def test_an_outage_of_what_is_already_out_changes_nothing():
    grid = make_grid([0, 50], [(0, 50, 0, 90)], [(0, 1, 0.1, 60), (0, 1, 0.1, 60)])
    grid.branches.in_service[0] = False
    assert (
        gridrisk.assess(grid, ["branch:1"], exhaustive=True).risk
        == gridrisk.assess(grid, exhaustive=True).risk
    )


@pytest.mark.parametrize(("loading", "trips"), [(2 + 5e-7, False), (2 + 2e-6, True)])
def test_relays_act_only_above_the_threshold_plus_eps(loading, trips):
    grid = make_grid([0, 100 * loading], [(0, 100 * loading, 0, 500)], [(0, 1, 0.1, 100)])
    assert (simulator(grid).root(()).loss_mw > 0) == trips


def test_assumed_trips_count_the_load_and_the_generation_that_they_cut_off():
    grid = make_grid([0, 250], [(0, 249.5, 0, 500), (0, 0.5, 0, 1)], [(0, 1, 0.1, 100)])
    trips = AssumedTrips(simulator(grid), ())
    assert (trips.branches, trips.lost_load_mw, trips.lost_generation_mw) == ([0], 250, 250)


def test_a_suggestion_of_no_change_holds_the_plan_back():
    engine = simulator(make_grid([0, 150], [(0, 150, 0, 200), (1, 0, 0, 900)], [(0, 1, 0.1, 100)]))

    def costs(state):
        for _ in range(6):
            state, _, cost, *_ = engine.step(state, engine.model.no_outage)
            yield round(cost)

    assert list(costs(engine.root(()).state)) == [0, 11_000, 0, 0, 0, 0]
    assert list(costs(engine.root((), engine.model.given_mw).state)) == [0, 0, 0, 0, 11_000, 0]


def test_fast_cascades_are_flagged():
    grid = make_grid([0, 150], [(0, 150, 0, 200)], [(0, 1, 0.1, 100)])
    assert "shorter time.interval_min" in gridrisk.assess(grid, settings=PAPERS, exhaustive=True).warnings[0]
    assert not gridrisk.assess(
        grid, settings=PAPERS | {"time": {"interval_min": 1}}, exhaustive=True
    ).warnings


@pytest.mark.parametrize(("interval", "horizon", "levels"), [(20, 50, 3), (0.3, 2.1, 7), (15, 1, 1)])
def test_levels_round_up(interval, horizon, levels):
    assert papers(time={"interval_min": interval, "horizon_min": horizon}).time.levels == levels


@pytest.mark.parametrize("seed", range(300))
def test_random_cascades_on_awkward_grids_match_the_oracle(seed):
    grid, random = awkward_grid(seed), np.random.default_rng(seed)
    has_links = seed >= 150
    grid = with_links(grid, seed) if has_links else grid
    grid = individual(grid, seed) if seed % 3 == 0 else grid
    engine = simulator(
        grid,
        time={"load_growth_per_hour": random.choice([0, 0.3, -0.2])},
        outages={"generator_rate_per_year": 5, "dc_link_rate_per_year": 7},
        protection={"trip_loading": random.choice([1.5, 4]), "dead_islands": has_links and seed % 2 == 0},
        redispatch={
            "delay_min": random.choice([0, 15, 30]),
            "ramp_fraction_per_min": random.choice([0.003, 0.05]),
        },
    )
    model, oracle = engine.model, Oracle(grid, engine.model.settings)
    ours, theirs = engine.root(()), oracle.interval(oracle.given(), 0)
    for _ in range(7):
        output, demand = by_element(model, ours.state.point.power_mw)
        assert [*output, *demand] == pytest.approx([*theirs[0].output, *theirs[0].demand], abs=1e-5)
        drawn_mw = theirs[0].drawn[model.load_rows[: model.link_of_converter.size]]
        assert -ours.state.point.power_mw[model.converters] == pytest.approx(drawn_mw, abs=1e-5)
        assert (ours.loss_mw, ours.cost / 1e4) == pytest.approx((theirs[1], theirs[2] / 1e4), abs=1e-5)
        probability = outage_probabilities(model, ours.state.stress)[0]
        assert probability == pytest.approx(oracle.outage_probabilities(theirs[0]), rel=1e-5)
        assert probability.sum() == pytest.approx(1)
        event = int(random.choice(np.flatnonzero(probability))) if random.random() < 0.4 else model.no_outage
        ours, theirs = engine.step(ours.state, event), oracle.step(theirs[0], event)
