"""Batches, which share outcomes and solve their own LPs, against single intervals, which the oracle holds."""

from collections import Counter
from dataclasses import replace
from itertools import islice
from unittest.mock import patch

import numpy as np
import pytest

from gridrisk_adapters.formats import read_grid
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.opf import least_cost
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.switching import simulator_under
from gridrisk_engine.search.base import no_prior
from gridrisk_engine.search.graph import nodes as graph_nodes
from gridrisk_engine.search.graph.graph import OUTCOME_COLUMNS, Graph
from support import DATA, RTS96, awkward_grid, individual, simulator, with_links


def compare_cascades(engine, root, seed, width=6):
    """Follow random cascades in batches and one by one. Return how many intervals there were of each kind."""
    random = np.random.default_rng(seed)
    model = engine.model
    graph = Graph(engine, no_prior(engine), merge=False)
    nodes = np.full(width, graph.node_of(root))
    states = [root] * width
    kinds = Counter()
    for _ in range(model.levels):
        events = []
        for state in states:
            # The square root makes rare events common.
            weight = np.sqrt(outage_probabilities(model, state.stress)[0])
            weight[-1] = max(weight[:-1].sum(), 1e-9)
            events.append(int(random.choice(weight.size, p=weight / weight.sum())))
        with (
            patch.object(engine.solver, "solve_alone", wraps=engine.solver.solve_alone) as flows,
            patch.object(engine.redispatcher, "solve", wraps=engine.redispatcher.solve) as lps,
        ):
            simulated = graph.simulate(nodes, np.array(events))
        kinds["left to Python"] += flows.call_count + lps.call_count
        nodes = graph.add(simulated, np.zeros(width))
        expected = [engine.step(state, event) for state, event in zip(states, events, strict=True)]
        for node, outcome, transition in zip(nodes, simulated.outcomes, expected, strict=True):
            assert outcome[0] == pytest.approx(transition.cost, abs=1e-3)
            assert outcome[1:-1] == pytest.approx(transition.causes_mw, abs=1e-6)
            assert_same_state(graph.states[node], transition.state)
            assert (graph.waiting_probability[node] > 0) == engine.is_settled(transition.state)
            kinds.update(kind for kind, loss_mw in enumerate(transition.causes_mw) if loss_mw > 1e-6)
            kinds["switched"] += transition.state.point.is_switched
            kinds["moved"] += transition.cost > 0
            kinds["intervals"] += 1
        states = [transition.state for transition in expected]
    return kinds


def assert_same_point(found, expected):
    assert (found.outages, found.is_switched) == (expected.outages, expected.is_switched)
    np.testing.assert_allclose(found.power_mw, expected.power_mw, rtol=0, atol=1e-6)


def assert_same_state(found, expected):
    assert_same_point(found.point, expected.point)
    assert (found.place, found.plan_wait) == (expected.place, expected.plan_wait)
    assert [command[1:] for command in found.queue] == [command[1:] for command in expected.queue]
    for one, other in zip(found.queue, expected.queue, strict=True):
        assert_same_point(one.basis, other.basis)
    assert found.stress.gone.tolist() == expected.stress.gone.tolist()
    assert found.stress.branches.tolist() == expected.stress.branches.tolist()
    np.testing.assert_allclose(found.stress.loading, expected.stress.loading, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_awkward_grids_give_the_same_cascades():
    kinds = Counter()
    for seed in range(160):
        grid = individual(awkward_grid(seed), seed) if seed % 2 else awkward_grid(seed)
        grid = with_links(grid, seed) if seed % 8 == 2 else grid
        engine = simulator(
            grid,
            time={"horizon_min": 75, "load_growth_per_hour": 0.1 * (seed % 5 == 0)},
            redispatch={
                "delay_min": 15 * (seed % 4),
                "replan": seed % 3 == 0,
                "ramp_fraction_per_min": 0.005,
            },
            outages={"generator_rate_per_year": 1, "common_mode_share": 0.2 * (seed % 7 < 3)},
            protection={"trip_loading": 1.3 if seed % 4 < 2 else 3},
        )
        suggestion_mw = engine.before_control(())[1] if seed % 6 == 0 else None
        kinds += compare_cascades(engine, engine.root((), suggestion_mw).state, seed, width=3)
    assert min(kinds[0], kinds[1], kinds[2]) >= 1
    assert kinds["left to Python"] <= 0.02 * kinds["intervals"]


@pytest.mark.parametrize(
    ("path", "events", "profile"),
    [
        (RTS96, (21, 22, 23), "papers"),
        (RTS96, (21, 22, 23), "control-room"),
        (DATA / "pegase1354.m", (1008, 1146), "control-room"),
    ],
)
def test_real_grids_give_the_same_cascades(path, events, profile):
    engine = simulator(read_grid(path), profile=profile, time={"horizon_min": 90})
    kinds = compare_cascades(engine, engine.root(events).state, 0)
    assert kinds["moved"] > 0
    assert kinds["left to Python"] == 0


@pytest.mark.parametrize("profile", ["papers", "control-room"])
def test_relays_trip_alike(profile):
    engine = simulator(read_grid(RTS96), profile=profile, protection={"trip_loading": 1.25})
    kinds = compare_cascades(engine, engine.root((21,)).state, 0, width=40)
    assert kinds[1] >= 1


def test_a_plan_takes_over_and_its_network_is_simulated():
    grid = read_grid(RTS96)
    in_service = np.arange(len(grid.branches.ids)) != 30
    engine = simulator(replace(grid, branches=replace(grid.branches, in_service=in_service)))
    events = (21, 22)
    actions = [{"kind": "close", "element": "branch:31"}, {"kind": "open", "element": "branch:40"}]
    planned = simulator_under(PlanRequest(actions=actions), engine, events)
    kinds = compare_cascades(planned, planned.root(events).state, 0, width=12)
    assert kinds["switched"] > 12


def test_the_outage_of_a_coupler_is_left_to_python():
    grid = read_grid(RTS96)
    reactance = np.where(np.arange(len(grid.branches.ids)) % 9 == 0, 0.0, grid.branches.reactance)
    engine = simulator(replace(grid, branches=replace(grid.branches, reactance=reactance)))
    assert compare_cascades(engine, engine.root(()).state, 0)["left to Python"] > 0


def test_an_lp_that_is_not_proven_is_left_to_python(monkeypatch):
    monkeypatch.setattr(least_cost, "_PRICE_TOLERANCE", -1.0)
    engine = simulator(read_grid(RTS96), time={"horizon_min": 60})
    assert compare_cascades(engine, engine.root((21, 22, 23)).state, 0)["left to Python"] > 0


def test_states_that_differ_only_in_a_wait_share_an_outcome():
    engine = simulator(read_grid(RTS96), time={"interval_min": 5})
    graph = Graph(engine, no_prior(engine))
    sooner = graph.node_of(engine.root((21, 22, 23)).state)
    (later,) = graph.add(graph.simulate(np.array([sooner]), np.array([engine.model.no_outage])), np.ones(1))
    one, other = (
        graph.add(graph.simulate(np.array([node]), np.array([5])), np.ones(1))[0] for node in (sooner, later)
    )
    assert len({sooner, later, one, other}) == 4
    assert np.shares_memory(graph.states[one].stress.loading, graph.states[other].stress.loading)


def test_a_suggestion_that_is_changed_in_place_is_a_new_suggestion():
    cascades = simulator(read_grid(RTS96), redispatch={"delay_min": 0})
    point, target_mw = cascades.before_control((21, 22, 23))
    suggestion_mw = target_mw.copy()
    assert cascades.root((21, 22, 23), suggestion_mw).cost > 0
    suggestion_mw[:] = point.power_mw
    assert cascades.root((21, 22, 23), suggestion_mw).cost == 0


def test_every_exchange_or_shift_between_two_entries_gives_another_key():
    power_mw = np.arange(-20.0, 20.0)
    keys = [OperatingPoint((), (), power_mw).key()]
    for pair in zip(*np.triu_indices(power_mw.size, 1), strict=True):
        entries = list(pair)
        for values in power_mw[entries[::-1]], power_mw[entries] + [-1e-8, 1e-8]:
            changed_mw = power_mw.copy()
            changed_mw[entries] = values
            keys.append(OperatingPoint((), (), changed_mw).key())
    assert len(set(keys)) == len(keys)
    assert OperatingPoint((), (), power_mw + 1e-11).key() == keys[0]


def test_a_batch_that_has_been_paused_ends_as_an_unbroken_one_does():
    engine = simulator(read_grid(RTS96), redispatch={"delay_min": 0})
    graph = Graph(engine, no_prior(engine))
    events = np.arange(30, 60)
    sources = np.full(events.size, graph.node_of(engine.root((21, 22, 23)).state))
    intervals = graph_nodes.intervals_from(graph.states.records, sources, events)
    is_paused = np.ones(1, np.bool_)
    simulation = graph.simulator.simulate_in_steps(intervals, is_paused)
    assert len(list(islice(simulation, 3))) == 3
    is_paused[0] = False
    list(simulation)
    outcomes = np.empty((events.size, OUTCOME_COLUMNS))
    reached = graph_nodes.states_at(graph.states.records, sources)
    graph_nodes.read_outcomes(intervals, engine.model.no_outage, 0, reached, outcomes)
    assert outcomes[:, 0].any()
    assert outcomes.tolist() == graph.simulate(sources, events).outcomes.tolist()
