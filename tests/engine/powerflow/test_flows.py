"""DC flows, islands and bridges, against PYPOWER and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, rundcpf

from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.formats.matpower.statements import evaluate
from gridrisk_engine.network.islands import find_bridges, find_islands
from gridrisk_engine.powerflow.dc import DcPowerFlow
from gridrisk_engine.powerflow.solves_in_lanes import ptdf_rows
from gridrisk_engine.powerflow.topology import TopologyCache, network_without
from oracle import Oracle
from support import DATA, RTS96, awkward_grid, by_element, make_grid, simulator


def flows(grid, out=()):
    model = simulator(grid).model
    topology = model.network.without(out)
    return topology.flows(model.bus, model.balanced(model.given_mw, topology, ()))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(("path", "out"), [(RTS96, (21, 22, 23)), (DATA / "pegase1354.m", (1554, 1555))])
def test_flows_after_outages_match_pypower(path, out):
    grid, case = read_grid(path), evaluate(path.read_text())
    model = simulator(grid).model
    case = {"version": "2", "baseMVA": 100.0} | {name: case[name] for name in ("bus", "gen", "branch")}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 11)))
    case["gen"][:, 1] = model.given_mw[: model.unit_count]
    case["branch"][out, 10] = 0
    solved, success = rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    assert flows(grid, out) == pytest.approx(solved["branch"][:, 13], abs=1e-6)


@pytest.mark.parametrize("count", [5, 30, 70, 120])
def test_many_outages_match_dense_algebra(count):
    grid = read_grid(RTS96)
    model = simulator(grid).model
    out = tuple(sorted(np.random.default_rng(count).choice(120, count, replace=False).tolist()))
    oracle = Oracle(grid, model.settings)
    state = oracle.given()
    state.branch_on[list(out)] = False
    oracle.balance(state, 0.05)
    assert model.network.without(out).island_count == len(oracle.islands(state))
    assert flows(grid, out) == pytest.approx(oracle.flows(state), abs=1e-7)


def test_a_mesh_cut_past_the_rank_limit_matches_a_fresh_factorisation():
    grid = read_grid(DATA / "pegase1354.m")
    out = tuple(range(0, 1991, 9))
    model = simulator(grid).model
    topology = model.network.without(out)
    assert topology.power_flow is not model.network.power_flow
    power_mw = model.balanced(model.given_mw, topology, ())
    oracle = Oracle(grid, model.settings)
    state = replace(oracle.given(), branch_on=topology.closed)
    state.output, state.demand = by_element(model, power_mw)
    assert topology.flows(model.bus, power_mw) == pytest.approx(oracle.flows(state), abs=1e-5)


@pytest.mark.parametrize("out", [(), (0,), (1,), (1, 2), (1, 2, 3), (4,), (0, 5)])
def test_no_reactance_is_the_limit_of_a_small_one(out):
    def grid(x):
        joined = [(1, 2, x, 0), (1, 2, x, 0), (2, 3, x, 0), (1, 3, x, 0)]
        others = [(3, 4, 0.2, 0, 3), (0, 4, 0.3, 0), (1, 3, 0.1, 0, 2)]
        return make_grid([0, 30, 20, 50, 40], [(0, 140, 0, 200)], [(0, 1, 0.1, 0), *joined, *others])

    assert flows(grid(0), out) == pytest.approx(flows(grid(1e-7), out), abs=1e-3)


@pytest.mark.parametrize("out", [(), (21, 22, 51)])
def test_flows_in_bulk_equal_those_of_each_outage_alone(out):
    grid = read_grid(RTS96)
    network = TopologyCache(grid)
    topology = network.without(out)
    bridges = find_bridges(grid.branches.from_bus, grid.branches.to_bus, topology.closed, np.zeros(73))[0]
    others = np.flatnonzero(topology.closed & ~bridges)
    rows = topology.after_outages(flows(grid, out), others, network.power_flow.ptdf_columns(others))
    assert rows == pytest.approx(
        np.array([flows(grid, (*out, branch)) for branch in others.tolist()]), abs=1e-7
    )


def test_reactances_that_cancel_give_flows_that_trip_and_not_a_crash():
    grid = make_grid([0, 50], [(0, 50, 0, 99)], [(0, 1, 0.1, 90), (0, 1, -0.1, 90), (0, 1, 0.2, 90)])
    root = simulator(grid).root([2])
    assert (root.state.point.branches_out, root.loss_mw) == ((0, 1, 2), 50)


@pytest.mark.parametrize("seed", range(30))
def test_sensitivity_is_the_transpose_of_the_flows(seed):
    grid, random = awkward_grid(seed), np.random.default_rng(seed)
    grid.branches.reactance[
        (random.random(len(grid.branches.ids)) < 0.2) & (grid.branches.shift_rad == 0)
    ] = 0
    topology = TopologyCache(grid).without(tuple(range(0, len(grid.branches.ids), 3)))
    bus, closed = np.arange(len(grid.buses.ids)), np.flatnonzero(topology.closed)
    injection, weights = random.normal(size=bus.size), random.normal(size=closed.size)
    injection -= (np.bincount(topology.island, injection) / np.bincount(topology.island))[topology.island]
    change = topology.flows(bus, injection) - topology.flows(bus, 0 * injection)
    leaving = [np.bincount(end, change, bus.size) for end in (grid.branches.from_bus, grid.branches.to_bus)]
    assert leaving[0] - leaving[1] == pytest.approx(injection, abs=1e-8)
    assert topology.sensitivity(bus, closed, weights) @ injection == pytest.approx(
        weights @ change[closed], abs=1e-8
    )


@pytest.mark.parametrize("seed", range(30))
def test_a_bridge_is_a_branch_whose_loss_makes_an_island(seed):
    grid = awkward_grid(seed)
    network, branches, demand = TopologyCache(grid), grid.branches, grid.loads.demand_mw
    bridges, sides = find_bridges(branches.from_bus, branches.to_bus, grid.live_branches, demand)
    for branch, is_bridge in enumerate(bridges):
        island = network.without((branch,)).island
        ends = island[branches.from_bus[branch]], island[branches.to_bus[branch]]
        assert is_bridge == (ends[0] != ends[1])
        assert sides[branch] == pytest.approx([demand[island == end].sum() * is_bridge for end in ends])


@pytest.mark.parametrize("count", [0, 1, 7, 40, 64, 65, 110])
def test_compensation_equals_a_factorisation_without_the_outages(count):
    grid = read_grid(DATA / "pegase1354.m")
    random = np.random.default_rng(count)
    network = TopologyCache(grid)
    topology = network.without(tuple(sorted(random.choice(1991, count, replace=False).tolist())))
    assert topology.power_flow is network.power_flow
    bus = np.arange(1354)
    fresh = DcPowerFlow(grid.branches, bus.size, topology.closed)
    injection = random.normal(0, 100, bus.size)
    injection -= (np.bincount(topology.island, injection) / np.bincount(topology.island))[topology.island]
    change = fresh.flows(bus, injection)
    assert topology.flows(bus, injection) == pytest.approx(change + fresh.loop_flow_mw, abs=1e-7)
    watched = random.choice(np.flatnonzero(topology.closed), 21, replace=False)
    rows = ptdf_rows(topology.network.equations, topology.network.compensation, bus, watched)
    assert rows @ injection == pytest.approx(change[watched], abs=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_islands_equal_those_of_a_search_of_the_whole_graph(seed):
    grid = awkward_grid(seed) if seed % 2 else read_grid(RTS96)
    branches = grid.branches
    bus_count = len(grid.buses.ids)
    random = np.random.default_rng(seed)
    is_live = random.random(len(branches.ids)) < 0.9
    intact = TopologyCache(replace(grid, branches=replace(branches, in_service=is_live))).intact
    for share in random.random(30) ** 2:
        is_opened = is_live & (random.random(is_live.size) < share)
        opened = np.flatnonzero(is_opened)
        closed = is_live & ~is_opened
        island, count, is_tie = find_islands(bus_count, branches.from_bus, branches.to_bus, closed, opened)
        found = network_without(intact, opened).islands
        assert found.island.tolist() == island.tolist()
        assert found.count == count
        assert found.ties.tolist() == opened[is_tie].tolist()


def test_only_an_outage_that_splits_an_island_needs_a_search():
    grid = read_grid(RTS96)
    branches = grid.branches
    network = TopologyCache(grid)
    intact = network.without(()).island
    bridges = find_bridges(branches.from_bus, branches.to_bus, grid.live_branches, np.zeros(73))[0]
    assert bridges.any()
    is_searched = [not np.shares_memory(network.without((branch,)).island, intact) for branch in range(120)]
    assert is_searched == bridges.tolist()
