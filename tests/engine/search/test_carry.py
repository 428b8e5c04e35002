"""An estimate that is carried over to a near state of the grid, against exact values."""

from dataclasses import replace

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.explain.report import assessment
from gridrisk_engine.search.reuse.carry import Carry, EarlierEstimate, is_worth_pooling
from gridrisk_engine.search.reuse.loss_paths import LossPaths
from gridrisk_engine.search.reuse.nearness import is_near
from gridrisk_engine.search.reuse.replay import replayed_risk
from gridrisk_engine.search.sampling.batch import BatchMoments
from gridrisk_engine.search.sampling.estimate import CarriedBatches, pooled_estimate
from gridrisk_engine.search.sampling.steps import room_for
from gridrisk_engine.search.tree_search import TreeSearch
from support import DATA, RTS96, Case, exhaustive, finish, make_grid, searched, simulator

PEGASE1354 = gridrisk.read_grid(DATA / "pegase1354.m")
OUTAGES = 1008, 1146


def with_load(grid, factor):
    return replace(grid, loads=replace(grid.loads, demand_mw=factor * grid.loads.demand_mw))


def after_rounds(search, rounds):
    next((None for _ in search.work if search.rounds >= rounds), None)
    return search


def sample_of(search, count, seed=0):
    batch = search.largest_batch()
    return LossPaths(batch, batch.moments.count).sample(count, np.random.default_rng(seed))


def risk_by_general_simulator(engine, root, events):
    state, model = root, engine.model
    probability = 1.0
    for event in events:
        probability *= outage_probabilities(engine.model, state.stress)[0][event]
        state, loss_mw, cost, _ = engine.step(state, event)
    hours_left = (
        model.levels - sum(map(model.ends_interval, events[:-1])) - model.is_continuous / 2
    ) * model.interval_h
    return probability * np.array([loss_mw, cost, loss_mw * hours_left])


@pytest.mark.parametrize(
    "sections", [{}, {"profile": "control-room"}, {"time": {"load_growth_per_hour": 0.02}}]
)
def test_a_drawn_path_and_its_replay_have_the_risk_that_the_general_simulator_gives(sections):
    before = after_rounds(TreeSearch(simulator(PEGASE1354, **sections), OUTAGES), 4)
    after = TreeSearch(simulator(with_load(PEGASE1354, 1.01), **sections), OUTAGES)
    paths, risk, _ = sample_of(before, 25)
    replayed = finish(replayed_risk(after.simulator, after.immediate.state, paths, after.count))
    for search, found in (before, risk), (after, replayed):
        expected = [
            risk_by_general_simulator(search.simulator, search.immediate.state, events[:length].tolist())
            for events, length in zip(paths.events, paths.length, strict=True)
        ]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-18)
    assert not np.allclose(risk, replayed, rtol=1e-3, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calm-start", "slow-ramp"])
def test_the_drawn_paths_stand_for_the_exact_risk_of_each_level(name):
    case = Case(name)
    exact = exhaustive(case.simulator, case.events).evaluation.by_level
    found = []
    for seed in range(40):
        sample = sample_of(after_rounds(TreeSearch(case.simulator, case.events, [seed]), 2), 200, seed)
        is_at_level = sample.paths.last_level == np.arange(case.model.levels)[:, None]
        found.append(is_at_level @ sample.stands_for / 200)
    standard_error = np.std(found, axis=0) / 40**0.5
    assert (np.abs(np.mean(found, axis=0) - exact) <= 4 * standard_error + 1e-3 * exact.sum(axis=0)).all()


def two_feeders(demand_mw):
    """The first pair of circuits is at risk all along. One of the second trips the other above 100 MW."""
    branches = [(0, 1, 0.1, 20)] * 2 + [(0, 2, 0.1, 50)] * 2
    grid = make_grid([0, 41, demand_mw], [(0, 41 + demand_mw, 0, 400)], branches)
    outages = {"branch_rate_per_year": 300, "rate_at_limit_per_hour": 0}
    return simulator(grid, outages=outages, time={"horizon_min": 45}, redispatch={"delay_min": 60})


def test_risk_that_appears_or_vanishes_with_a_relay_is_in_the_ratio():
    searches = [after_rounds(TreeSearch(two_feeders(mw), ()), 9) for mw in (99.9, 100.1)]
    for search in searches:
        # The tree is small enough to be explored in full, so its batch has no rollouts.
        assert search.evaluation.frontier == 0
        search._start_batch(search.evaluation, 1.0, np.zeros(3), room_for(0))
    for before, after in searches, searches[::-1]:
        old_risk = before.evaluation.lower
        new_risk = after.evaluation.lower
        assert abs(np.log(new_risk[0] / old_risk[0])) > 1
        moments = BatchMoments(1.0, np.zeros(3), old_risk, 100)
        start = before.simulator, before.immediate.state
        earlier = EarlierEstimate(*start, before.batches[-1], [moments], old_risk, 0.05, np.zeros(3))
        carry = Carry(earlier, after.simulator, after.immediate.state, np.random.default_rng(0))
        while not carry.is_complete:
            finish(carry.replay(after.batches[-1], after.count))
        carried = carry.batches()
        assert carried.batch_moments[0].centre == pytest.approx(new_risk, rel=0.04)
        assert (np.abs(carried.batch_moments[0].centre / new_risk - 1) < carried.error).all()


@pytest.mark.slow
def test_a_carried_estimate_is_narrow_at_once_and_agrees_with_a_long_cold_search():
    earlier = searched(simulator(PEGASE1354), OUTAGES, 8000)
    engine = simulator(with_load(PEGASE1354, 1.005))
    truth = searched(engine, OUTAGES, 25_000, seed=1).estimate()
    warm = after_rounds(TreeSearch(engine, OUTAGES, warm_start=earlier.warm_start()), 1)
    estimate = warm.estimate()
    assert warm.transitions < 1000
    assert (estimate.half_width < 0.08 * estimate.value).all()
    assert (np.abs(estimate.value - truth.value) < np.hypot(estimate.half_width, truth.half_width)).all()
    # The earlier estimate itself would not do.
    assert abs(earlier.estimate().value[0] - truth.value[0]) > estimate.half_width[0]
    result = assessment(warm)
    assert (result.reused, result.carried_share > 0.9) == ("sequences", True)
    assert assessment(earlier).carried_share == 0


@pytest.mark.slow
def test_precision_builds_up_along_a_noisy_feed():
    random = np.random.default_rng(0)
    warm_start = None
    for _ in range(10):
        grid = with_load(PEGASE1354, random.normal(1, 0.003, PEGASE1354.loads.demand_mw.size))
        search = searched(simulator(grid), OUTAGES, 3000, warm_start=warm_start)
        warm_start = search.warm_start()
    cold = searched(search.simulator, OUTAGES, 3000).estimate()
    assert search.estimate().half_width[0] < 0.8 * cold.half_width[0]
    assert abs(search.estimate().value[0] - cold.value[0]) < cold.half_width[0]


@pytest.mark.slow
def test_a_search_that_has_converged_by_a_carry_goes_on_until_it_can_explain_the_risk():
    earlier = searched(simulator(PEGASE1354), OUTAGES, 8000)
    engine = simulator(with_load(PEGASE1354, 1.002), search={"tolerance": 0.1})
    warm = after_rounds(TreeSearch(engine, OUTAGES, warm_start=earlier.warm_start()), 1)
    assert (warm.was_converged, warm.is_finished()) == (True, False)
    next(None for _ in warm.work if warm.is_finished())
    assert 100 <= warm.batches[-1].size < 400


@pytest.mark.slow
def test_a_carry_is_the_same_on_any_number_of_threads():
    found = []
    for threads in 1, 3:
        warm_start = searched(simulator(PEGASE1354), OUTAGES, 2000).warm_start()
        engine = simulator(with_load(PEGASE1354, 1.003), search={"threads": threads})
        search = after_rounds(TreeSearch(engine, OUTAGES, warm_start=warm_start), 2)
        assert search.carried
        found.append(np.array(search.estimate()).tolist())
    assert found[0] == found[1]


def test_carried_batches_widen_the_interval_by_their_share_of_the_error_and_must_agree():
    search = after_rounds(TreeSearch(simulator(PEGASE1354), OUTAGES), 7)
    evaluation = search.evaluation
    own = search.batch_moments
    same = [moments.scaled(1.0, 3.0) for moments in own]
    plain = pooled_estimate(evaluation, own + same)
    estimate = pooled_estimate(evaluation, own, CarriedBatches(same, np.full(3, 0.04)))
    assert estimate.high - estimate.value == pytest.approx(
        np.hypot(plain.high - plain.value, 0.03 * plain.value)
    )

    assert is_worth_pooling(evaluation, own, CarriedBatches(same, np.full(3, 0.001)))
    assert not is_worth_pooling(evaluation, own, CarriedBatches(same, np.full(3, 0.9)))
    for factor in 0.3, 2.0:
        scaled = [moments.scaled(factor, 1000.0) for moments in own]
        assert not is_worth_pooling(evaluation, own, CarriedBatches(scaled, np.zeros(3)))


def test_scaled_moments_are_those_of_scaled_estimates():
    deviations = np.random.default_rng(0).exponential(1, (20, 3))
    factor = np.array([0.5, 2, 3])
    moments, expected = BatchMoments(2.0, np.ones(3), np.ones(3)), BatchMoments(1.0, factor, factor)
    moments.add(deviations)
    expected.add(deviations * factor)
    for name, value in vars(moments.scaled(factor, 0.5)).items():
        assert value == pytest.approx(getattr(expected, name))


def one_branch(column, factor):
    def alter(grid):
        values = getattr(grid.branches, column).copy()
        values[60] *= factor
        return replace(grid, branches=replace(grid.branches, **{column: values}))

    return alter


def with_weather(grid):
    return replace(grid, parameters={("branch", "rate_multiplier"): np.where(np.arange(120) == 60, 5.0, 1.0)})


@pytest.mark.parametrize(
    ("alter", "sections", "expected"),
    [
        (lambda grid: with_load(grid, 1.002), {"search": {"seed": 5}}, True),
        (one_branch("rating_mw", 1.01), {}, True),
        (lambda grid: with_load(grid, 1.05), {}, False),
        (one_branch("rating_mw", 0.9), {}, False),
        (one_branch("reactance", 1.04), {}, True),
        (one_branch("reactance", 1.2), {}, False),
        (with_weather, {}, False),
        (lambda grid: replace(grid, units=replace(grid.units, max_mw=1.2 * grid.units.max_mw)), {}, False),
        (replace, {"protection": {"reserve_fraction": 0.01}}, False),
    ],
)
def test_only_a_change_like_that_of_one_scan_is_near(alter, sections, expected):
    grid = gridrisk.read_grid(RTS96)
    before, after = simulator(grid), simulator(alter(grid), **sections)
    roots = (engine.root((21, 22, 23)).state for engine in (before, after))
    assert is_near(before.model, next(roots), after.model, next(roots)) == expected


def test_a_state_is_near_although_an_active_flow_beside_a_large_reactive_one_has_turned():
    before, after = (simulator(with_load(PEGASE1354, each), profile="control-room") for each in (1, 0.99))
    old_root, new_root = before.root(OUTAGES).state, after.root(OUTAGES).state
    jump = after.model.signed_loading(new_root.point) - before.model.signed_loading(old_root.point)
    assert np.abs(jump).max() > 0.05
    assert is_near(before.model, old_root, after.model, new_root)
