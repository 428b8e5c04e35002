"""Outages that follow each other within an interval, against exact values and the other methods."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from gridrisk_engine.advice.gradient import gradient
from gridrisk_engine.cascade.timing import exposure_share, ramp_share
from gridrisk_engine.explain.frames import frames
from gridrisk_engine.explain.report import assessment
from gridrisk_engine.network.names import Names
from gridrisk_engine.search.baselines.monte_carlo import MonteCarloSearch
from gridrisk_engine.search.baselines.paper import PaperSearch
from gridrisk_engine.search.reuse.checkpoint import flatten, restore
from gridrisk_engine.search.reuse.loss_paths import LossPaths
from gridrisk_engine.search.reuse.replay import replayed_risk
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.studies.samplers import DcSampler
from support import exhaustive, finish, make_grid, searched, simulator


def parallel_lines(count, rating_mw, town_unit_mw=0):
    units = [(0, 100, 0, 200), *[(1, 0, 0, town_unit_mw)] * bool(town_unit_mw)]
    return make_grid([0, 100], units, [(0, 1, 0.1, rating_mw)] * count)


def continuous(grid, horizon_min=30, interval_min=5, **sections):
    time = {"interval_min": interval_min, "horizon_min": horizon_min, "continuous": True}
    return simulator(grid, time=time, **{"redispatch": {"replan": True}} | sections)


@pytest.fixture(scope="module")
def ramping():
    """Four overloaded lines of unlike ratings, and a command that is due after one interval."""
    grid = parallel_lines(5, 1, town_unit_mw=150)
    grid = replace(grid, branches=replace(grid.branches, rating_mw=np.array([20.0, 19, 21, 22, 23])))
    engine = continuous(
        grid,
        horizon_min=20,
        redispatch={"replan": True, "delay_min": 5, "ramp_fraction_per_min": 0.01},
        protection={"reserve_fraction": 0.2},
        outages={"branch_rate_per_year": 500},
    )
    return engine, exhaustive(engine, (0,))


@pytest.mark.parametrize("count", [1, 2, 7, 40])
@pytest.mark.parametrize("expected_failures", [0.0, 1e-9, 0.03, 1.0, 12.0, 55.0, 1e4])
def test_the_exposure_is_the_mean_over_the_time_that_has_passed(expected_failures, count):
    def density(passed):
        return passed ** (count - 1) * math.exp(-0.7 * expected_failures * passed)

    def exposure(passed):
        left = 1 - passed
        return -math.expm1(-expected_failures * left) / expected_failures if expected_failures else left

    end = min(1, 200 / max(expected_failures, 1))
    weighted, whole = (
        quad(each, 0, end, epsabs=0)[0] for each in (lambda s: density(s) * exposure(s), density)
    )
    assert exposure_share(expected_failures, count) == pytest.approx(weighted / whole, rel=1e-6)


@pytest.mark.parametrize("count", range(5))
def test_a_unit_ramps_as_far_in_an_interval_however_many_outages_it_has(count):
    with_outages = sum(ramp_share(earlier, True, True) for earlier in range(count))
    assert with_outages + ramp_share(count, False, True) == pytest.approx(1)


@pytest.mark.parametrize(
    ("rating_mw", "interval_min", "most_error"), [(15, 5, 0.02), (17, 5, 0.05), (17, 1, 0.002)]
)
def test_the_chance_of_a_blackout_is_that_of_the_markov_chain(rating_mw, interval_min, most_error):
    """Six lines fail one after another, until relays open the rest."""
    loadings = [100 / count / rating_mw for count in range(6, 0, -1) if 100 / count / rating_mw <= 2]
    per_hour = np.array([(6 - lost) * 0.05 * ((each - 0.8) / 0.2) ** 3 for lost, each in enumerate(loadings)])
    chain = np.diag(np.append(-per_hour, 0)) + np.diag(per_hour, 1)
    expected_mw = 100 * expm(chain * 0.5)[0, -1]
    sections = {"outages": {"branch_rate_per_year": 0}, "redispatch": {"delay_min": 100, "replan": True}}
    engine = continuous(parallel_lines(6, rating_mw), interval_min=interval_min, **sections)
    assert exhaustive(engine, ()).evaluation.lower[0] == pytest.approx(expected_mw, rel=most_error)
    one_each = simulator(engine.model.grid, time={"interval_min": 5, "horizon_min": 30}, **sections)
    assert exhaustive(one_each, ()).evaluation.lower[0] < 0.9 * expected_mw


def test_the_operator_acts_a_whole_delay_after_the_outage_that_overloads():
    engine = continuous(parallel_lines(3, 42), horizon_min=60)
    model = engine.model
    state = engine.step(engine.root(()).state, 0).state
    shed_mw, waited = [], []
    for _ in range(8):
        waited.append(exposure_share(0, state.stress.failure_count))
        state, loss_mw, *_ = engine.step(state, model.no_outage)
        shed_mw.append(loss_mw)
    assert sum(waited[:7]) * 5 == 30
    # The plant goes down by 4 MW a minute, and is shown where it is in the middle of each interval.
    assert shed_mw == pytest.approx([0] * 6 + [10, 100 - 0.95 * 84 - 10])


def test_an_overload_that_a_finished_command_leaves_is_answered_at_once():
    engine = continuous(parallel_lines(3, 42), redispatch={"delay_min": 10, "replan": True})
    state = engine.root((0,), engine.present((0,)).power_mw).state
    for _ in range(2):
        state = engine.step(state, engine.model.no_outage).state
    assert [(each.is_suggestion, each.wait) for each in state.queue] == [(False, 2)]


def test_the_whole_tree_holds_all_the_probability(ramping):
    _, whole = ramping
    assert whole.evaluation.frontier == 0
    assert whole.evaluation.reach_probability[-1].sum() == pytest.approx(1)
    assert whole.graph.failure_count.max() > 2


@pytest.mark.parametrize("method", [TreeSearch, MonteCarloSearch])
def test_the_estimates_of_a_method_are_unbiased(ramping, method):
    engine, whole = ramping
    values = []
    for seed in range(60):
        search = method(engine, (0,), [seed])
        next(None for _ in search.work if search.rounds)
        moments = search.batch_moments[0]
        values.append(moments.centre + moments.power_sums[0] / moments.count)
    error = np.mean(values, axis=0) - whole.evaluation.lower
    assert (np.abs(error) < 3.5 * np.std(values, axis=0) / 60**0.5).all()
    assert (np.std(values, axis=0) / 60**0.5 < 0.06 * whole.evaluation.lower).all()


def test_the_papers_method_finds_the_same_tree(ramping):
    engine, whole = ramping
    search = PaperSearch(engine, (0,))
    next(None for _ in search.work if search.rounds > 8)
    assert 0.5 < search.evaluation.lower[0] / whole.evaluation.lower[0] <= 1


def test_samples_with_exact_times_agree(ramping):
    engine, whole = ramping
    sampler, random = DcSampler(engine.model), np.random.default_rng(0)
    lost_mw = [sum(each.loss_mw for each in sampler.sample((0,), random)[0]) for _ in range(3000)]
    assert np.mean(lost_mw) == pytest.approx(whole.evaluation.lower[0], abs=3 * np.std(lost_mw) / 3000**0.5)


def test_the_parts_of_a_result_add_up(ramping):
    engine, whole = ramping
    result = assessment(whole)
    risk_mw = result.risk.loss_mw.estimate
    assert sum(each.loss_mw for each in result.breakdown.by_time) == pytest.approx(risk_mw)
    assert sum(each.loss_mw for each in result.breakdown.by_first_outage) == pytest.approx(risk_mw)
    least = result.distribution.tails[0]
    assert least.cvar_mw >= risk_mw
    assert not any("interval" in each for each in result.warnings)
    doubles = [path for path in result.paths if len({each.at_min for each in path.events}) < len(path.events)]
    assert doubles
    for path in doubles:
        names = Names(engine.model.grid)
        outages = [(each.at_min, names.find(each.element)) for each in path.events]
        shown = frames(engine, (0,), outages, path.until_min)
        assert sum(frame.loss_mw for frame in shown) == pytest.approx(path.loss_mw)


def test_the_distribution_has_the_chance_of_a_blackout():
    engine = continuous(
        parallel_lines(6, 15), redispatch={"delay_min": 100}, outages={"branch_rate_per_year": 0}
    )
    result = assessment(exhaustive(engine, ()))
    for each in result.distribution.exceedance:
        assert each.probability == pytest.approx(result.risk.loss_mw.estimate / 100)


def test_a_drawn_path_has_the_probability_that_its_replay_finds(ramping):
    engine, _ = ramping
    search = searched(engine, (0,), 150)
    batch = search.largest_batch()
    sample = LossPaths(batch, batch.moments.count).sample(200, np.random.default_rng(0))
    replayed = finish(replayed_risk(engine, search.immediate.state, sample.paths, lambda _: iter(())))
    assert (sample.paths.length > sample.paths.last_level + 1).any()
    assert replayed == pytest.approx(sample.risk)


def test_a_kept_tree_gives_the_same_risk(ramping):
    engine, _ = ramping
    search = searched(engine, (0,), 300)
    again = TreeSearch(engine, (0,), warm_start=restore(flatten(search.evaluation), engine))
    assert again.evaluation.lower == pytest.approx(search.evaluation.lower)


def test_the_gradient_is_that_of_central_differences(ramping):
    engine, _ = ramping
    target_mw = engine.present((0,)).power_mw + np.array([-21.3, 19.1, 2.2])
    slope = finish(gradient(exhaustive(engine, (0,), target_mw), 1))
    for direction in np.array([[-1.0, 1, 0], [-1, 0, 1]]):
        ahead, behind = (exhaustive(engine, (0,), target_mw + step * direction) for step in (1e-4, -1e-4))
        expected = (ahead.evaluation.lower[1] - behind.evaluation.lower[1]) / 2e-4
        assert abs(expected) > 10
        assert slope @ direction == pytest.approx(expected, rel=1e-5)


def test_with_many_elements_only_what_is_negligible_is_left_out():
    engine = continuous(
        parallel_lines(12, 6),
        horizon_min=5,
        outages={"branch_rate_per_year": 0, "rate_at_limit_per_hour": 1e-3},
    )
    result = assessment(exhaustive(engine, ()))
    per_hour = np.array([count * 1e-3 * ((100 / count / 6 - 0.8) / 0.2) ** 3 for count in range(12, 8, -1)])
    chain = np.diag(np.append(-per_hour, 0)) + np.diag(per_hour, 1)
    low_mw, high_mw = result.risk.loss_mw.ci95
    assert not result.exact
    assert low_mw <= 100 * expm(chain / 12)[0, -1] <= high_mw < low_mw + 0.01
