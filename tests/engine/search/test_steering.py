"""What steers a search. A fault here biases no result, so the tests of results cannot see it."""

import math

import numpy as np
import pytest
from numba import njit

from gridrisk_adapters.formats import read_grid
from gridrisk_engine.search.baselines.monte_carlo import MonteCarloSearch
from gridrisk_engine.search.baselines.paper import PaperSearch
from gridrisk_engine.search.graph.evaluation import MONEY
from gridrisk_engine.search.steering import screening
from gridrisk_engine.search.steering.expansion import _requests_of
from gridrisk_engine.search.steering.hints import NO_HINT
from gridrisk_engine.search.steering.impacts import impacts_of
from gridrisk_engine.search.steering.islanding import screen_islanding
from gridrisk_engine.search.steering.proposal import propose_all
from gridrisk_engine.search.steering.severity import LoadedNetwork, overload_severity
from gridrisk_engine.search.tree_search import CostSearch, TreeSearch
from references import MATPOWER
from support import DATA, RTS96, finish, make_grid, searched, simulator


@pytest.mark.parametrize("ends", [(0, 1), (1, 0)])
def test_the_islanding_prior_is_the_simulated_loss(ends, monkeypatch):
    monkeypatch.setattr(screening, "_SMALL_GRID_BRANCHES", 0)
    units = [(0, 70, 0, 400), (1, 10, 0, 100)]
    engine = simulator(make_grid([0, 50, 30], units, [(*ends, 0.1, 0), (1, 2, 0.1, 0)]))
    root = engine.root(()).state
    simulated_mw = [engine.step(root, event).loss_mw for event in range(engine.model.no_outage + 1)]
    assert simulated_mw == pytest.approx([65, 30, 65, 0, 0])
    assert screening.islanding_prior(engine.model, root.point) == pytest.approx(simulated_mw)


def test_the_papers_severity_is_that_of_its_equations():
    branches = [(0, 1, 0.1, 64), (0, 1, 0.1, 64), (1, 2, 0.1, 0)]
    grid = make_grid([0, 50, 30], [(0, 80, 0, 200)], branches)
    search = PaperSearch(simulator(grid, outages={"branch_rate_per_year": 0}), ())
    # Without one of the pair, the other carries 80 MW at a loading of 1.25.
    rate_per_hour = 0.05 * ((1.25 - 0.8) / 0.2) ** 3
    secondary_mw = (1 - math.exp(-rate_per_hour / 4)) * 0.01 * 80 / 3
    expected_mw = [16 + secondary_mw, 16 + secondary_mw, 2 * 30, 80, 0]
    assert search._severity(search.immediate.state, 80) == pytest.approx(expected_mw, abs=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_the_islanding_of_every_pair_is_the_simulated_loss(seed):
    random = np.random.default_rng(seed)
    bus_count = 12
    ends = [(random.integers(bus), bus) for bus in range(1, bus_count)]
    ends += [random.choice(bus_count, 2, replace=False) for _ in range(5)]
    demand_mw = random.uniform(5, 30, bus_count)
    units = [(bus, demand_mw.sum() / 3, 0, 300) for bus in random.choice(bus_count, 3, replace=False)]
    grid = make_grid(demand_mw, units, [(*each, 0.1, 0) for each in ends])
    engine = simulator(grid, outages={"common_mode_share": 0.1})
    model = engine.model
    root = engine.root((seed,)).state
    reached = [engine.step(root, event) for event in range(model.no_outage)]
    islanding = screen_islanding(model, root.point)
    island_counts = np.array([model.topology(each.state.point).island_count for each in reached])
    assert islanding.shortfall_mw[model.events.first_pair :].any()
    assert islanding.shortfall_mw[:-1] == pytest.approx([each.loss_mw for each in reached], abs=1e-6)
    assert np.array_equal(islanding.splits[:-1], island_counts > model.topology(root.point).island_count)


def test_the_screen_sees_a_double_circuit_whose_loss_trips_a_relay(monkeypatch):
    monkeypatch.setattr(screening, "_SMALL_GRID_BRANCHES", 0)
    # Either circuit of the first two can carry the load. The way round cannot.
    branches = [(0, 1, 0.01, 200), (0, 1, 0.01, 200), (0, 2, 0.1, 40), (2, 1, 0.1, 400)]
    engine = simulator(
        make_grid([0, 100, 0], [(0, 100, 0, 200)], branches), outages={"common_mode_share": 0.1}
    )
    model = engine.model
    root = engine.root(()).state
    screen = screening.ContingencyScreen(model, root)
    finish(screen.refine(100))
    pairs = range(model.events.first_pair, model.no_outage)
    trips = [engine.step(root, event).loss_mw > 0 for event in pairs]
    assert model.events.pairs[trips].tolist() == [[0, 1]]
    assert (screen.at_root()[pairs] > 100).tolist() == trips


def test_an_outage_that_the_screen_misses_is_learnt(monkeypatch):
    monkeypatch.setattr(screening, "_SMALL_GRID_BRANCHES", 0)
    # No single outage of the four circuits to the load does any harm. The other twelve never do.
    branches = [(0, 1, 0.1, 0)] * 4 + [(0, 2, 0.1, 0)] * 12
    grid = make_grid([0, 100, 0], [(0, 100, 0, 200)], branches)
    search = searched(simulator(grid, outages={"branch_rate_per_year": 3000}), (), 1500)
    nothing = np.zeros(search.model.no_outage + 1)
    impacts = search.warm_start().impacts
    impact_mw = impacts_of(
        impacts.counted, np.arange(16), np.empty(0), nothing, nothing, search.model.rating_mw
    )
    assert impact_mw[:4].mean() > 3 * impact_mw[4:].mean()


def flow_at_risk(model, flow_mw):
    loading = np.abs(flow_mw) / model.rating_mw
    chance = np.where(loading > 2, 4.0, np.minimum(0.05 * (np.maximum(loading - 0.8, 0) / 0.2) ** 3, 1))
    return np.abs(flow_mw) * (chance + 0.05 * np.clip(loading - 1, 0, 1))


def test_the_overload_severity_is_that_of_the_flows_after_each_outage():
    model = simulator(read_grid(RTS96), outages={"common_mode_share": 0.1}).model
    point = model.given_point.with_branches_out([21, 22])
    flow_mw = model.flows(point)
    topology = model.topology(point)
    loaded = LoadedNetwork(
        topology.network,
        flow_mw,
        model.rating_mw,
        model.trip_loading,
        model.rate_at_limit_per_hour,
        model.least_rates,
        0.8,
    )
    for outages in np.arange(model.branch_count)[:, None], model.events.pairs:
        points = [point.with_branches_out(each) for each in outages.tolist()]
        is_meshed = topology.closed[outages].all(axis=1) & [
            model.topology(p).island_count == 1 for p in points
        ]
        added_mw = [flow_at_risk(model, model.flows(each)) - flow_at_risk(model, flow_mw) for each in points]
        expected_mw = np.maximum(added_mw, 0).sum(axis=1)[is_meshed]
        branches, *partners = outages[is_meshed].T.copy()
        assert np.count_nonzero(expected_mw > 1) > 10
        found_mw = overload_severity(loaded, branches, partners[0] if partners else branches[:0])
        assert found_mw == pytest.approx(expected_mw, abs=1e-6)


def impact_of_no_outage(search, state):
    graph = search.graph
    node = graph.node_of(state)
    search._proposals.update()
    requests = _requests_of(graph.states.records, np.array([node]), np.array([NO_HINT]))
    propose_all(search._proposals.inputs, requests)
    return first_quiet_impact(requests)


@njit
def first_quiet_impact(requests):
    return requests.proposals[0].impact_mw[-1]


def test_a_waiting_command_is_followed_although_its_overload_has_gone():
    # The loss of one short circuit overloads the other by 40 MW. Without both, the long way carries it all.
    branches = [(0, 1, 0.001, 60), (0, 1, 0.001, 60), (0, 1, 10, 500)]
    grid = make_grid([0, 100], [(0, 100, 0, 200)], branches)
    engine = simulator(grid, outages={"branch_rate_per_year": 0})
    search = TreeSearch(engine, (0,))
    state = engine.step(search.immediate.state, 1).state
    assert state.stress.highest < 1
    assert engine.step(state, engine.model.no_outage).loss_mw == pytest.approx(43, abs=0.1)
    assert impact_of_no_outage(search, state) == pytest.approx(0.3 * 40, abs=0.1)
    # The search keeps the same overload with the command.
    whole = searched(engine, (0,), 10**6)
    assert whole.graph.node_of(state) < whole.evaluation.node_count
    assert impact_of_no_outage(whole, state) == pytest.approx(0.3 * 40, abs=0.1)


def test_a_suggestion_is_followed_for_what_it_costs():
    grid = make_grid([0, 100], [(0, 100, 0, 200), (1, 0, 0, 200)], [(0, 1, 0.1, 0)])
    engine = simulator(grid, outages={"branch_rate_per_year": 0})
    search = TreeSearch(engine, (), suggestion_mw=np.array([50.0, 30.0, -80.0]))
    # It sheds 20 MW, and moves units by 80 MW at a hundredth of that price.
    assert impact_of_no_outage(search, search.immediate.state) == pytest.approx(20.8, abs=0.01)


@pytest.mark.parametrize(("tolerated_cost_mw", "share"), [(0, 1), (0.5, 1), (4, 0.25), (1e6, 0.01)])
def test_moving_units_counts_for_less_where_a_larger_error_in_money_is_tolerated(tolerated_cost_mw, share):
    grid = make_grid([0, 100], [(0, 100, 0, 200), (1, 0, 0, 200)], [(0, 1, 0.1, 0)])
    engine = simulator(grid, outages={"branch_rate_per_year": 0})
    search = TreeSearch(engine, (), suggestion_mw=np.array([50.0, 30.0, -80.0]))
    search._impacts.weigh_cost(1.0, tolerated_cost_mw)
    assert impact_of_no_outage(search, search.immediate.state) == pytest.approx(20 + share * 0.8, abs=0.002)


@pytest.mark.slow
def test_the_interval_in_money_holds_where_cost_hardly_steers():
    grid = read_grid(DATA / "pegase1354.m")
    plain = MonteCarloSearch(simulator(grid), (296, 298))
    next(None for _ in plain.work if plain.transitions > 60_000)
    truth = plain.estimate().value[MONEY]
    searches = [searched(simulator(grid), (296, 298), 2000, seed) for seed in range(8)]
    assert all(search._impacts.cost_share < 0.2 for search in searches)
    low, value, high = np.array([search.estimate() for search in searches])[:, 1:4, MONEY].T
    assert ((low < truth) & (truth < high)).all()
    assert value.mean() == pytest.approx(truth, rel=0.03)


def test_cost_steers_the_search_of_advice_in_full():
    engine = simulator(read_grid(RTS96), costs={"shedding_cost": 10})
    searches = [method(engine, (21, 22, 23)) for method in (TreeSearch, CostSearch)]
    for search in searches:
        next(None for _ in search.work if search.rounds == 2)
    assert [search._impacts.cost_share < 1 for search in searches] == [True, False]


@pytest.mark.slow
def test_a_short_search_finds_the_load_that_commands_shed_for_overloads_that_have_gone():
    # They hold a quarter of the risk, which 250,000 plain cascades put at 164.8 ± 1.7 MW.
    engine = simulator(read_grid(MATPOWER / "case_ACTIVSg2000.m"))
    estimates = [searched(engine, (939, 1381), 3000, seed).estimate() for seed in range(5)]
    assert all(abs(estimate.value[0] - 164.8) < 20 for estimate in estimates)
