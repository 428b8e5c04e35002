"""The statistics of the search, against SciPy and against sums over every possible rollout."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.cascade.state_records import state_at
from gridrisk_engine.search.graph.evaluation import MEASURES, MONEY, MW, GraphEvaluation
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.graph.next_events import next_events
from gridrisk_engine.search.sampling.batch import BatchMoments
from gridrisk_engine.search.sampling.control_variates import (
    arrive,
    graph_values,
    reweighed_rollouts,
    start,
    take,
)
from gridrisk_engine.search.sampling.estimate import Estimate, pooled_estimate
from gridrisk_engine.search.sampling.frontier import Frontier
from gridrisk_engine.search.sampling.rollouts import RolloutSampler
from gridrisk_engine.search.sampling.steps import START, new_rollout, new_step, results_of, step_table
from gridrisk_engine.search.sampling.waves import Waves
from gridrisk_engine.search.steering import screening
from gridrisk_engine.search.steering.impacts import LearntImpacts
from gridrisk_engine.search.steering.proposal import ProposalCache
from gridrisk_engine.search.steering.screening import ContingencyScreen
from gridrisk_engine.search.tree_search import TreeSearch
from support import Case, exhaustive, make_grid, searched, simulator

NO_EVENTS = np.empty(0, np.int64)
WIDE_BOUNDS = SimpleNamespace(
    lower=np.zeros(MEASURES),
    upper=np.full(MEASURES, 1e9),
    frontier=0.5,
    model=SimpleNamespace(has_ac_cascades=False),
)


def batch_of(values, centre=0.0, weight=1.0, allowance=0.0):
    batch = BatchMoments(weight, np.full(MEASURES, allowance), np.full(MEASURES, centre))
    batch.add(np.outer(np.subtract(values, centre), np.ones(MEASURES)))
    return batch


def pooled_mw(*batches):
    estimate = pooled_estimate(WIDE_BOUNDS, batches)
    return estimate.low[MW], estimate.value[MW], estimate.high[MW]


def test_a_symmetric_sample_gets_students_interval_however_it_is_batched():
    half = np.random.default_rng(0).normal(0, 5, 25)
    values = 100 + np.concatenate([half, -half])
    low, high = stats.t.interval(0.95, values.size - 1, values.mean(), stats.sem(values))
    assert pooled_mw(batch_of(values)) == pytest.approx((low, 100, high))
    assert pooled_mw(batch_of(values[:7], 80), batch_of(values[7:], 130)) == pytest.approx((low, 100, high))


@pytest.mark.parametrize("side", [-1, 1])
def test_the_interval_is_wider_on_the_side_of_the_tail(side):
    values = 100 + side * np.random.default_rng(0).exponential(5, 50)
    student = stats.t.ppf(0.975, values.size - 1) * stats.sem(values)
    low, value, high = pooled_mw(batch_of(values))
    short, long = (value - low, high - value)[::side]
    assert short == pytest.approx(student)
    assert 1.05 * student < long < 1.5 * student


def test_batches_count_by_their_weights():
    value = pooled_mw(batch_of([10] * 8, weight=1.0), batch_of([20] * 4, weight=6.0))[1]
    assert value == pytest.approx(np.average([10, 20], weights=[8, 24]))


def test_a_sample_without_spread_allows_for_more_of_the_tail_above_it_than_below():
    batch = batch_of([100] * 60, centre=100, allowance=180)
    assert pooled_mw(batch) == pytest.approx((98.5, 100, 104.5))
    assert pooled_estimate(WIDE_BOUNDS, [batch], is_cautious=False).high[MW] == pytest.approx(103)


def test_the_interval_of_a_few_rollouts_is_widened():
    values = 100 + np.array([-5.0, 5.0] * 4)
    student = stats.t.ppf(0.975, 7) * stats.sem(values)
    widened = (25 / 8) ** 0.5 * student
    assert pooled_mw(batch_of(values)) == pytest.approx((100 - widened, 100, 100 + widened))
    plain = pooled_estimate(WIDE_BOUNDS, [batch_of(values)], is_cautious=False)
    assert plain.high[MW] == pytest.approx(100 + student)


def small_mesh(**sections):
    branches = [(0, 1, 0.1, 60), (0, 1, 0.1, 60), (1, 2, 0.1, 35), (0, 2, 0.2, 30)]
    return simulator(make_grid([0, 50, 30], [(0, 80, 0, 200)], branches), **sections)


def compiled_stress(engine, state):
    return state_at(engine.compiled([state]), 0).stress


def take_every_event(engine, values, rollout, steps, parent, visit, state, excluded):
    """Add to a rollout every cascade from a state, each as if it were certain to be drawn."""
    model = engine.model
    for event in np.flatnonzero(outage_probabilities(model, state.stress)[0]).tolist():
        if event in excluded:
            continue
        reached, _, cost, causes_mw = engine.step(state, event)
        stress = compiled_stress(engine, reached)
        step = new_step(parent, event, 1.0, cost, causes_mw, -1, stress, bool(engine.is_settled(reached)))
        reference, _ = take(values, rollout, visit, step)
        steps.append(step)
        if step.weight[:-1].any():
            after = arrive(values, rollout, step, reference, next_events(values.rates, stress, NO_EVENTS))
            summed = [model.no_outage] if after.waits else []
            take_every_event(engine, values, rollout, steps, len(steps) - 1, after, reached, summed)


def expand(graph, node, event):
    simulated = graph.simulate(np.array([node]), np.array([event]))
    return graph.add(simulated, graph.outage_probabilities(node)[[event]])[0]


def partly_explored(engine):
    """Return the evaluation of a few edges, under a prior that is far from the truth."""
    model = engine.model
    prior_mw = np.zeros(model.no_outage + 1)
    prior_mw[[0, 2]] = 7, 19
    graph = Graph(engine, prior_mw)
    root = graph.node_of(engine.root(()).state)
    for event in model.no_outage, 0, 3:
        child = expand(graph, root, event)
        if event == 0:
            for later in model.no_outage, 1:
                expand(graph, child, later)
    return GraphEvaluation(graph, root)


@pytest.mark.parametrize("share", [0, 0.3])
def test_rollouts_that_take_every_event_give_the_exact_risk_whatever_the_prior(share):
    outages = {"branch_rate_per_year": 3000, "common_mode_share": share}
    engine = small_mesh(time={"horizon_min": 60}, outages=outages, redispatch={"delay_min": 15})
    evaluation = partly_explored(engine)
    graph = evaluation.graph
    values = graph_values(evaluation)
    total = evaluation.value[0, evaluation.root].copy()
    waited = False
    for node, state in enumerate(graph.states):
        rollout = new_rollout(node)
        steps = []
        visit = start(values, node, next_events(values.rates, compiled_stress(engine, state), NO_EVENTS))
        take_every_event(
            engine, values, rollout, steps, START, visit, state, graph.event[graph.source == node]
        )
        total += rollout.deviation
        waited |= any(step.waiting_probability for step in steps)
    exact = exhaustive(engine, ()).evaluation.lower
    assert waited
    assert evaluation.value[0, evaluation.root] != pytest.approx(exact, rel=0.01)
    assert total == pytest.approx(exact, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("small_grid_branches", "growth"), [(0, 0), (0, 0.1), (400, 0)])
def test_the_mean_of_many_rollouts_is_the_exact_risk(small_grid_branches, growth, monkeypatch):
    monkeypatch.setattr(screening, "_SMALL_GRID_BRANCHES", small_grid_branches)
    engine = small_mesh(
        time={"horizon_min": 75, "load_growth_per_hour": growth},
        outages={"branch_rate_per_year": 2000, "common_mode_share": 0.3},
    )
    evaluation = searched(engine, (), 12).evaluation
    rollouts = sampled(evaluation, 1500)
    deviations = results_of(rollouts, 0, 1500)[0]
    again = reweighed_rollouts(graph_values(evaluation), rollouts, 1500)
    assert results_of(again, 0, 1500)[0] == pytest.approx(deviations)
    remainder = exhaustive(engine, ()).evaluation.lower - evaluation.value[0, evaluation.root]
    assert (stats.sem(deviations) < 0.1 * remainder).all()
    assert (abs(deviations.mean(axis=0) - remainder) < 3.5 * stats.sem(deviations)).all()


def sampled(evaluation, count):
    graph = evaluation.graph
    screen = ContingencyScreen(graph.model, graph.states[evaluation.root])
    proposals = ProposalCache(graph, evaluation.root, screen, LearntImpacts(graph.model))
    proposals.update()
    sampler = RolloutSampler(Frontier(evaluation, proposals), count, key=0)
    Waves(sampler, graph.simulator, 64, 1).run(60)
    return sampler.rollouts


@pytest.mark.slow
def test_rollouts_start_as_often_as_their_expected_draws_say():
    grid = make_grid([0, 50], [(0, 50, 0, 200)], [(0, 1, 0.1, 40), (0, 1, 0.2, 40)])
    engine = simulator(grid, time={"horizon_min": 30}, outages={"branch_rate_per_year": 9000})
    evaluation = searched(engine, (), 3).evaluation
    steps = step_table(sampled(evaluation, 4000), 4000, evaluation.levels)
    is_first = steps.parent == START
    starts = list(zip(steps.node[is_first].tolist(), steps.event[is_first].tolist(), strict=True))
    counts = Counter(starts)
    stated = dict(zip(starts, steps.expected_draws[is_first], strict=True))
    assert len(stated) >= 3
    assert sum(stated.values()) == pytest.approx(1)
    expected = [counts.total() * stated[start] for start in counts]
    assert stats.chisquare(list(counts.values()), expected).pvalue > 0.01


def test_the_upper_bound_holds_where_all_of_a_growing_load_is_lost():
    grid = make_grid([0, 100], [(0, 100, 0, 200)], [(0, 1, 0.1, 0)])
    time = {"horizon_min": 15, "load_growth_per_hour": 0.4}
    engine = simulator(grid, time=time, outages={"branch_rate_per_year": 1e8})
    assert exhaustive(engine, ()).evaluation.lower[MW] == pytest.approx(110)
    assert TreeSearch(engine, ()).evaluation.upper[MW] == pytest.approx(110)


def test_the_upper_bound_holds_where_only_redispatch_costs_money():
    grid = make_grid([0, 100], [(0, 100, 0, 200), (1, 0, 0, 200)], [(0, 1, 0.1, 90)])
    engine = simulator(
        grid,
        time={"horizon_min": 15},
        redispatch={"delay_min": 15, "ramp_fraction_per_min": 0.001},
        costs={"generation_cost": 1000, "shedding_cost": 1},
    )
    suggestion_mw = engine.model.given_mw.copy()
    suggestion_mw[:2] += -3, 3
    exact = exhaustive(engine, (), suggestion_mw).evaluation.lower[MONEY]
    assert exact > 5000
    assert TreeSearch(engine, (), suggestion_mw=suggestion_mw).evaluation.upper[MONEY] >= exact


@pytest.mark.parametrize("measure", range(MEASURES))
def test_convergence_needs_every_measure(measure):
    case = Case("no-delay")
    search = searched(case.simulator, case.events, 1)
    value = np.full(MEASURES, 100.0)
    high = value + 0.9
    assert search.is_converged(Estimate(value, value, value, high, high))
    high[measure] += 0.2
    assert not search.is_converged(Estimate(value, value, value, high, high))


def test_an_unexplored_graph_is_valued_at_the_prior_of_the_whole_horizon():
    outages = {"branch_rate_per_year": 10, "common_mode_share": 0}
    engine = small_mesh(time={"horizon_min": 60}, outages=outages)
    prior_mw = np.zeros(engine.model.no_outage + 1)
    prior_mw[[0, 2]] = 7, 19
    graph = Graph(engine, prior_mw)
    evaluation = GraphEvaluation(graph, graph.node_of(engine.root(()).state))
    assert evaluation.value[0, evaluation.root, 0] == pytest.approx(26 * 10 / 8760, rel=0.01)


@pytest.mark.parametrize(("count", "unseen"), [(50, 2.0), (100, 1.5)])
def test_a_short_search_in_ac_allows_for_more_unseen_loss(count, unseen):
    in_ac = SimpleNamespace(**vars(WIDE_BOUNDS) | {"model": SimpleNamespace(has_ac_cascades=True)})
    estimate = pooled_estimate(in_ac, [batch_of(np.full(count, 100.0), allowance=500.0)])
    assert estimate.high - estimate.value == pytest.approx(unseen * 500 / count)
