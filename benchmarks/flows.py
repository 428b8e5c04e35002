"""The DC flows after each single outage that splits nothing, beside lightsim2grid's contingency analysis."""

import time

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_matpower

from common import INCIDENT, PEGASE1354, PEGASE9241, show
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.islands import find_bridges
from gridrisk_engine.powerflow.topology import TopologyCache
from gridrisk_engine.settings import Settings
from references import tables

MOST_OUTAGES = 2000


def best_of_three(function):
    times_s = []
    for _ in range(3):
        started_s = time.perf_counter()
        result = function()
        times_s.append(time.perf_counter() - started_s)
    return min(times_s), result


def compare(scenario):
    """Each time includes the factorisation, and leaves out reading the file."""
    grid = scenario.grid
    branches = grid.branches
    case = tables(scenario.path)
    model = SystemModel(grid, Settings(profile="papers"))
    bridges = find_bridges(branches.from_bus, branches.to_bus, grid.live_branches, grid.live_demand_mw)[0]
    # lightsim2grid numbers the lines first, and then the transformers.
    order = np.argsort((case["branch"][:, 8] != 0) | (case["branch"][:, 9] != 0), kind="stable")
    theirs_out = np.flatnonzero(~bridges[order])[:MOST_OUTAGES]
    out = order[theirs_out]

    case["gen"][:, 1] = model.given_mw[: model.unit_count]
    other = init_from_matpower({"baseMVA": 100.0} | {name: case[name] for name in ("bus", "gen", "branch")})

    def lightsim2grid():
        analysis = ContingencyAnalysisCPP(other)
        analysis.change_algorithm(AlgorithmType.DC_KLU)
        analysis.add_multiple_n1(theirs_out.tolist())
        analysis.compute(np.ones(other.total_bus(), complex), 1, 1e-8)
        return np.array(analysis.compute_power_flows())

    def in_bulk():
        topology = TopologyCache(grid).without(())
        return topology.after_outages(topology.flows(model.bus, model.given_mw), out)

    def one_by_one():
        network = TopologyCache(grid)
        return [network.without((branch,)).flows(model.bus, model.given_mw) for branch in out.tolist()]

    theirs_s, theirs = best_of_three(lightsim2grid)
    bulk_s, ours = best_of_three(in_bulk)
    single_s, _ = best_of_three(one_by_one)
    times = "; ".join(
        f"{name} {1e6 * taken_s / out.size:.1f} µs"
        for name, taken_s in (("lightsim2grid", theirs_s), ("in bulk", bulk_s), ("one by one", single_s))
    )
    show(
        f"{scenario.path.stem}, {out.size} outages",
        f"{times}; differ by {abs(ours[:, order] - theirs).max():.1e} MW",
    )


def run():
    for scenario in INCIDENT, PEGASE1354, PEGASE9241:
        if scenario.is_here():
            compare(scenario)
