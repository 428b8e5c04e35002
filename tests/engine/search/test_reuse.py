"""A tree that lives on: warm results must agree with cold ones."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.search.reuse.checkpoint import flatten, restore
from gridrisk_engine.search.tree_search import TreeSearch
from support import RTS96, Case, exhaustive, finish, individual, searched, simulator


def whole(case, events=None, warm_start=None):
    search = TreeSearch(case.simulator, case.events if events is None else events, warm_start=warm_start)
    finish(search.work)
    return search


def truth(case, events=None):
    return pytest.approx(
        exhaustive(case.simulator, case.events if events is None else events).evaluation.lower, rel=1e-9
    )


def with_random_rates(grid, most=3):
    multiplier = np.random.default_rng(0).uniform(0.3, most, len(grid.branches.ids))
    return replace(grid, parameters={("branch", "rate_multiplier"): multiplier})


def scaled(table, column, factor):
    def alter(grid):
        part = getattr(grid, table)
        return replace(grid, **{table: replace(part, **{column: getattr(part, column) * factor})})

    return alter


@pytest.mark.slow
def test_new_rates_reweight_a_whole_tree_and_simulate_nothing():
    after = Case("no-delay", with_random_rates)
    warm = whole(after, warm_start=whole(Case("no-delay")).warm_start())
    assert (warm.reuse, warm.transitions) == ("tree", 1)
    assert warm.evaluation.lower == truth(after)


@pytest.mark.slow
def test_rates_that_were_zero_open_the_tree_again():
    after = Case("no-delay", outages={"generator_rate_per_year": 300})
    warm = whole(after, warm_start=whole(Case("no-delay")).warm_start())
    assert warm.reuse == "tree"
    assert warm.evaluation.lower == truth(after)


@pytest.mark.slow
def test_reweighted_rollouts_still_cover_the_truth():
    before, after = Case("slow-ramp"), Case("slow-ramp", with_random_rates)
    true_mw = exhaustive(after.simulator, after.events).evaluation.lower[0]
    covered = []
    values = []
    for seed in range(30):
        warm_start = searched(before.simulator, before.events, 300, seed).warm_start()
        warm = TreeSearch(after.simulator, after.events, warm_start=warm_start)
        _, low, value, high, _ = np.array(warm.estimate())[:, 0]
        assert (warm.rounds, warm.transitions) == (1, 1)
        covered.append(low <= true_mw <= high)
        values.append(value)
    assert np.mean(covered) >= 0.9
    assert abs(np.mean(values) - true_mw) < 4 * np.std(values) / 30**0.5


def test_rollouts_are_dropped_when_rates_rise_too_far_for_them():
    before, after = Case("slow-ramp"), Case("slow-ramp", lambda grid: with_random_rates(grid, 50))
    warm = TreeSearch(
        after.simulator, after.events, warm_start=searched(before.simulator, before.events, 300).warm_start()
    )
    assert (warm.reuse, warm.batch_moments) == ("tree", [])


def test_reused_rollouts_count_for_less_once_rates_have_risen():
    before = Case("slow-ramp")
    multiplier = {("branch", "rate_multiplier"): np.full(before.model.branch_count, 2.0)}
    after = Case("slow-ramp", lambda grid: replace(grid, parameters=multiplier))
    earlier = searched(before.simulator, before.events, 200)
    warm = TreeSearch(after.simulator, after.events, warm_start=earlier.warm_start())
    # Twice the rates are taken to give twice the error, and so a quarter of the weight.
    assert warm.batch_moments[-1].weight == pytest.approx(earlier.batch_moments[-1].weight / 4)


def test_a_search_that_reuses_rollouts_draws_other_random_numbers():
    case = Case("slow-ramp")
    searches = [TreeSearch(case.simulator, case.events)]
    first_numbers = []
    for _ in range(3):
        search = searches[-1]
        first_numbers.append(copy.deepcopy(search._random).random())
        rounds = search.rounds
        next(None for _ in search.work if search.rounds > rounds)
        searches.append(TreeSearch(case.simulator, case.events, warm_start=search.warm_start()))
        assert searches[-1].batch_moments
    assert len(set(first_numbers)) == 3


def test_rollouts_from_another_root_are_dropped():
    case = Case("calm-start")
    earlier = searched(case.simulator, case.events, 200)
    assert earlier.batch_moments
    warm = TreeSearch(case.simulator, (1,), warm_start=earlier.warm_start())
    assert (warm.reuse, warm.batch_moments) == ("tree", [])


@pytest.mark.slow
def test_hints_outlive_a_switching_that_moves_little_and_bias_nothing():
    def with_unit_out(grid):
        return replace(grid, units=replace(grid.units, in_service=grid.units.output_mw != 0))

    def with_idle_unit(grid):
        output_mw = grid.units.output_mw.copy()
        output_mw[[0, -1]] += output_mw[-1] * np.array([1, -1])
        return replace(grid, units=replace(grid.units, output_mw=output_mw, min_mw=0 * output_mw))

    rates = {"outages": {"generator_rate_per_year": 1000}}
    before = Case("calm-start", with_idle_unit, **rates)
    after = Case("calm-start", lambda grid: with_unit_out(with_idle_unit(grid)), **rates)
    warm_start = searched(before.simulator, before.events, 100).warm_start()
    stopped = np.flatnonzero(before.simulator.model.live & ~after.simulator.model.live)
    assert np.isin(stopped, warm_start.hints.event).any()
    warm = whole(after, warm_start=warm_start)
    assert (warm.reuse, warm.evaluation.lower) == ("sequences", truth(after))


def test_hints_for_other_outages_are_dropped():
    before = Case("calm-start")
    after = Case("calm-start", scaled("loads", "demand_mw", 1.01))
    warm_start = searched(before.simulator, before.events, 100).warm_start()
    assert TreeSearch(after.simulator, after.events, warm_start=warm_start).reuse == "sequences"
    assert TreeSearch(after.simulator, (1,), warm_start=warm_start).reuse == "none"


@pytest.mark.slow
def test_an_outage_that_was_explored_is_a_look_up():
    case = Case("calm-start")
    before = whole(case)
    states = len(before.graph.states)
    warm = TreeSearch(case.simulator, (1,), warm_start=before.warm_start())
    assert (warm.reuse, len(warm.graph.states), warm.root > 0) == ("tree", states, True)
    assert warm.evaluation.lower[0] > 0.9 * exhaustive(case.simulator, (1,)).evaluation.lower[0]
    finish(warm.work)
    assert warm.evaluation.lower == truth(case, (1,))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alter", "sections"),
    [
        (scaled("loads", "demand_mw", 1.01), {}),
        (scaled("branches", "rating_mw", 0.97), {}),
        (scaled("branches", "reactance", np.linspace(1, 1.2, 10)), {}),
        (scaled("units", "max_mw", 1.1), {}),
        (scaled("units", "min_mw", 0.5), {}),
        (lambda grid: individual(grid, 1), {}),
        (lambda grid: grid, {"redispatch": {"delay_min": 15}}),
        (lambda grid: grid, {"redispatch": {"target_loading": 0.9}}),
        (lambda grid: grid, {"redispatch": {"ramp_fraction_per_min": 0.001}}),
        (lambda grid: grid, {"protection": {"reserve_fraction": 0.2}}),
        (lambda grid: grid, {"protection": {"trip_loading": 1.5}}),
        (lambda grid: grid, {"outages": {"onset_loading": 0.6}}),
        (lambda grid: grid, {"costs": {"generation_cost": 50}}),
        (lambda grid: grid, {"time": {"load_growth_per_hour": 0.1}}),
    ],
)
def test_no_value_outlives_the_state_that_it_was_for(alter, sections):
    after = Case("no-delay", alter, **sections)
    warm = whole(after, warm_start=searched(Case("no-delay").simulator, after.events, 200).warm_start())
    assert warm.reuse == "sequences"
    assert warm.evaluation.lower == truth(after)


@pytest.mark.slow
def test_a_replay_finds_the_risk_sooner_than_a_cold_start_and_agrees_with_it():
    grid = gridrisk.read_grid(RTS96)
    events = (21, 22, 23)
    warm_start = searched(simulator(grid), events, 1500).warm_start()
    engine = simulator(scaled("loads", "demand_mw", 1.01)(grid))
    # That is within the first growth of the graph. After it, a cold search has learnt much the same.
    early = [searched(engine, events, 60, warm_start=kept).evaluation.lower[0] for kept in (warm_start, None)]
    assert early[0] > 1.05 * early[1]
    warm, cold = (searched(engine, events, 1500, warm_start=kept).estimate() for kept in (warm_start, None))
    assert (warm.low < cold.high).all() and (cold.low < warm.high).all()


@pytest.mark.slow
def test_a_nearly_full_tree_loses_what_matters_least():
    engine = simulator(gridrisk.read_grid(RTS96), search={"memory_mb": 3})
    events = (21, 22, 23)
    full = searched(engine, events, 3000)
    assert full.graph.fullness > 1
    lower_mw = full.evaluation.lower[0]
    warm = TreeSearch(engine, events, warm_start=full.warm_start())
    assert warm.graph.fullness < 0.55
    assert 0.995 * lower_mw < warm.evaluation.lower[0] < lower_mw
    next(None for _ in warm.work if warm.transitions > 1500)
    assert warm.estimate().value[0] == pytest.approx(201.41, rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["delayed-command", "untidy-input"])
def test_a_checkpoint_brings_the_tree_back(name):
    case = Case(name)
    saved = searched(case.simulator, case.events, 400)
    arrays = flatten(saved.evaluation)
    again = Case(name)
    warm = TreeSearch(again.simulator, again.events, warm_start=restore(arrays, again.simulator))
    assert (warm.reuse, warm.evaluation.lower) == ("tree", pytest.approx(saved.evaluation.lower))
    finish(warm.work)
    assert warm.evaluation.lower[0] == pytest.approx(case.expected["risk_mw"], rel=1e-7)

    changed = Case(name, scaled("loads", "demand_mw", 1.01))
    assert (
        TreeSearch(changed.simulator, changed.events, warm_start=restore(arrays, changed.simulator)).reuse
        == "sequences"
    )
    other = simulator(gridrisk.read_grid(RTS96))
    assert searched(other, (), 20, warm_start=restore(arrays, other)).reuse == "none"
