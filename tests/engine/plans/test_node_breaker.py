"""Advice on a grid with its switchgear: splits are screened exactly, and no step grows with their number."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.controls import BusSplit, Controls
from gridrisk_engine.network.elements import Element
from gridrisk_engine.opf.redispatch_lp import IsolatedHighs
from gridrisk_engine.plans.actions.bus_split import SplitBus
from gridrisk_engine.plans.relief import least_relief
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.powerflow.dc import DcPowerFlow
from gridrisk_engine.powerflow.topology import TopologyCache
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AdviceTask
from support import make_grid, searched, simulator

STATIONS = 8
LINES = 2 * STATIONS


def node_breaker_grid():
    """A ring with chords. Each end of a line, each unit and each load is behind two switches in series.

    The lines are the first rows. The first station also has a switch between two of its bays, which closes a
    loop of switches. Any two or three of a busbar's switches may be moved.
    """
    random = np.random.default_rng(0)
    switches = []
    at_busbar = [[] for _ in range(STATIONS)]
    node_count = STATIONS

    def bay(station):
        nonlocal node_count
        at_busbar[station].append(Element("branch", LINES + len(switches)))
        # The switches point both ways.
        switches.extend([(station, node_count)[:: random.choice([-1, 1])], (node_count, node_count + 1)])
        node_count += 2
        return node_count - 1

    ends = [(station, (station + step) % STATIONS) for step in (1, 3) for station in range(STATIONS)]
    lines = [(bay(one), bay(other), random.uniform(0.1, 0.3), 100) for one, other in ends]
    switches.append((lines[0][0], lines[STATIONS][0]))
    units = [(bay(station), output_mw, 0, 500) for station, output_mw in ((0, 400), (2, 50), (5, 30))]
    load_nodes = [bay(station) for station in range(STATIONS)]
    demand = np.zeros(node_count)
    demand[load_nodes] = 60
    grid = make_grid(demand, units, [*lines, *((*nodes, 0, 0) for nodes in switches)])
    splits = [
        BusSplit(station, moved)
        for station in range(STATIONS)
        for size in (2, 3)
        for moved in combinations(at_busbar[station], size)
    ]
    branches = replace(grid.branches, switches=tuple(range(LINES, LINES + len(switches))))
    return replace(grid, branches=branches, controls=Controls(bus_splits=tuple(splits)))


@pytest.fixture
def solves(monkeypatch):
    """The numbers of factorisations, and of runs of the LP solver, so far."""
    counts = {"factorisations": 0, "runs": 0}

    def count(owner, method, name):
        original = getattr(owner, method)

        def counted(*arguments):
            counts[name] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, method, counted)

    count(DcPowerFlow, "_factorised", "factorisations")
    count(IsolatedHighs, "run", "runs")
    return counts


@pytest.mark.slow
def test_every_split_that_changes_a_line_is_screened_exactly_and_without_a_factorisation(solves, monkeypatch):
    monkeypatch.setattr("gridrisk_engine.plans.actions.bus_split._MOST_OFFERED", 1000)
    grid = node_breaker_grid()
    situation = Situation(simulator(grid), (4,))
    limits = np.full(situation.loading.size, 0.9)
    redispatch = least_relief(Switching(situation), limits).redispatch
    screen = FlowScreen(situation, situation.model, situation.present, frozenset(), limits, redispatch)
    before = solves["factorisations"]
    screened_mw = {
        action: screen.flow_mw[0] + amount[0] * direction
        for changes in SplitBus.screen(screen)
        for action, direction, amount in zip(*changes, strict=True)
    }
    assert solves["factorisations"] == before

    left_out = 0
    for split in grid.controls.bus_splits:
        action = SplitBus(split.bus, split.moved)
        switching = Switching(situation, [action])
        exact_mw = switching.model.flows(switching.point)
        if action in screened_mw:
            assert screened_mw[action] == pytest.approx(exact_mw, abs=1e-6), action
        elif not switching.splits_an_island:
            assert exact_mw[:LINES] == pytest.approx(screen.flow_mw[0, :LINES], abs=1e-6), action
            left_out += 1
    assert len(screened_mw) > 100
    assert left_out


@pytest.mark.slow
def test_advice_pauses_after_a_few_solves_however_many_splits_there_are(solves):
    settings = Settings(
        time={"horizon_min": 10}, search={"tolerance": 0.5}, plans={"max_switching_actions": 2}
    )
    engine = CascadeSimulator(SystemModel(node_breaker_grid(), settings))
    task = AdviceTask(engine, [Element("branch", 4)], budget_s=math.inf)
    most = dict.fromkeys(solves, 0)
    while not task.done:
        before = solves.copy()
        revision = task.revision
        # With no time, it takes one step.
        task.extend(0.0)
        if task.revision != revision:
            task.result()
        most = {name: max(most[name], solves[name] - before[name]) for name in solves}
    assert any(action.kind == "split" for plan in task.result().plans for action in plan.actions)
    assert solves["factorisations"] > 50
    assert solves["runs"] > 10
    assert most["factorisations"] <= 4
    assert most["runs"] == 1


def test_the_cascades_after_an_open_breaker_share_one_factorisation(solves):
    engine = simulator(node_breaker_grid(), time={"horizon_min": 45})
    before = solves["factorisations"]
    search = searched(engine, (LINES + 17,), 200)
    assert search.transitions >= 200
    assert solves["factorisations"] - before <= 3


@pytest.mark.parametrize("lines", [(), (1,), (1, 6, 11), (3, 4, 9, 12)])
def test_flows_after_an_open_breaker_and_further_outages_are_those_of_a_grid_without_them(lines):
    grid = node_breaker_grid()
    model = simulator(grid).model
    out = (*lines, LINES + 9, LINES + 21)
    topology = model.network.without(out)
    without = replace(grid, branches=replace(grid.branches, in_service=topology.closed))
    power_mw = model.balanced(model.given_mw, topology, ())
    expected_mw = TopologyCache(without).without(()).flows(model.bus, power_mw)
    assert topology.flows(model.bus, power_mw) == pytest.approx(expected_mw, abs=1e-7)
    # Anchored offsets are spread by the same outages.
    intact_mw = model.network.without(()).flows(model.bus, power_mw)
    assert topology.rerouted(intact_mw) == pytest.approx(expected_mw, abs=1e-7)
