"""Dead islands, and the larger system that takes up a deficit."""

from dataclasses import replace

import numpy as np
import pandapower
import pypowsybl
import pytest

import gridrisk
from gridrisk_engine.model.balance import balance, balance_adjoint
from gridrisk_engine.network.elements import CommonModeOutage, Element, MeasuredFlows
from support import exhaustive, make_grid, searched, simulator, with_ac

ROOM = {"profile": "control-room", "time": {"horizon_min": 10}}


def lost_mw(grid, *outages, **settings):
    return gridrisk.assess(grid, outages, settings=settings, max_transitions=1).immediate.loss_mw


def test_embedded_generation_does_not_keep_an_island_alive():
    grid = make_grid([0, 100, -60], [(0, 40, 0, 200)], [(0, 1, 0.1, 0), (1, 2, 0.1, 0)])
    assert lost_mw(grid, "branch:1") == 100
    assert lost_mw(grid, "branch:1", profile="papers") == 40
    with_wind = make_grid([0, 100], [(0, 40, 0, 200), (1, 60, 0, 60)], [(0, 1, 0.1, 0)])
    assert lost_mw(with_ac(with_wind, voltage_pu=[1, np.nan]), "branch:1") == 100
    assert lost_mw(with_ac(with_wind), "branch:1") == 40


@pytest.mark.parametrize("profile", ["control-room", "papers"])
def test_a_busbar_that_fails_in_a_cascade_takes_its_dc_infeed_with_it(profile):
    grid = make_grid([0, 100], [(0, 40, 0, 200)], [(0, 1, 0.1, 0)])
    loads = replace(
        grid.loads, ids=("a", "b"), bus=np.array([1, 1]), demand_mw=np.array([100, -60.0]), exchanges=(1,)
    )
    busbar = CommonModeOutage("busbar", (Element("bus", 1),), 8760.0)
    grid = replace(grid, loads=loads, common_mode_outages=(busbar,))
    no_others = {"branch_rate_per_year": 0, "generator_rate_per_year": 0}
    engine = simulator(grid, profile=profile, time={"interval_min": 60, "horizon_min": 60}, outages=no_others)
    assert exhaustive(engine, ()).estimate().value[0] == pytest.approx(100 * (1 - np.exp(-1)))


def behind_one_line():
    """A ring with a phase shifter and reactive flows, which overload it even without any load."""
    branches = [(0, 1, 0.1, 0), (1, 2, 0.1, 50, 10), (1, 2, 0.1, 50)]
    grid = make_grid([10, 0, 20], [(0, 30, 0, 200)], branches)
    flow_mw = simulator(grid).model.flows(simulator(grid).model.given_point)
    return replace(grid, measured_flows=MeasuredFlows(flow_mw, np.array([0, 20.0, 20.0])))


def test_a_dead_island_has_no_flows_overloads_or_plans():
    settings = ROOM | {"protection": {"trip_loading": 9}}
    assert len(gridrisk.assess(behind_one_line(), settings=settings, max_transitions=1).overloads) == 2
    advice = gridrisk.advise(behind_one_line(), ["branch:1"], settings=settings, budget_s=0.05)
    assert (advice.overloads, advice.assumed_trips, advice.plans, advice.unsupplied_mw) == ((), (), (), 20)
    assert advice.baseline.control_cost == 0


def test_an_island_that_dies_in_a_cascade_is_not_stressed_alone_or_in_a_batch():
    engine = simulator(behind_one_line(), **ROOM, protection={"trip_loading": 9})
    root = engine.root(()).state
    assert engine.step(root, 0).state.stress.highest == 0
    graph = searched(engine, (), 200).evaluation.graph
    states = [graph.states[node] for node in range(len(graph.expected_failures))]
    dead = [state for state in states if 0 in state.point.branches_out]
    assert dead
    assert {state.stress.highest for state in dead} == {0}


def test_an_external_grid_takes_up_a_deficit_whatever_its_limit_for_an_opf():
    net = pandapower.create_empty_network()
    one, two = (pandapower.create_bus(net, 110) for _ in range(2))
    pandapower.create_line_from_parameters(net, one, two, 10, 0.05, 0.3, 10, 1)
    pandapower.create_ext_grid(net, one, min_p_mw=0, max_p_mw=50)
    pandapower.create_gen(net, two, 80)
    pandapower.create_load(net, two, 100, 10)
    result = gridrisk.assess(net, ["gen:gen0"], settings=ROOM, exhaustive=True)
    assert (result.immediate.loss_mw, result.level) == (0, "normal")
    # Only the line can fail.
    assert result.risk.loss_mw.estimate == pytest.approx(100 * 0.4 / 8760 / 6, rel=1e-4)
    assert lost_mw(net, "gen:gen0", protection={"external_support": False}) == pytest.approx(65)
    assert lost_mw(net, "gen:gen0", "gen:ext_grid0") == 100


@pytest.mark.parametrize("export_mw", [50, -50])
def test_a_boundary_line_takes_up_a_deficit(export_mw):
    network = pypowsybl.network.create_empty()
    network.create_substations(id="S")
    network.create_voltage_levels(id="V", substation_id="S", topology_kind="BUS_BREAKER", nominal_v=400)
    network.create_buses(id="B", voltage_level_id="V")
    at_bus = {"voltage_level_id": "V", "bus_id": "B"}
    network.create_loads(id="L", p0=300, q0=0, **at_bus)
    for name, output_mw in ("G", 200 + export_mw), ("H", 100):
        network.create_generators(
            id=name,
            target_p=output_mw,
            min_p=0,
            max_p=output_mw,
            target_v=400,
            voltage_regulator_on=True,
            **at_bus,
        )
    network.create_boundary_lines(id="X", p0=export_mw, q0=0, r=0.1, x=10, g=0, b=0, **at_bus)
    assert lost_mw(network, "gen:G") == 0
    assert lost_mw(network, "gen:G", "branch:X") == pytest.approx(200)
    alone = gridrisk.assess(network, ["gen:G", "gen:H"], max_transitions=1)
    assert (alone.unsupplied_mw, alone.has_solution) == (0, True)


@pytest.mark.parametrize("seed", range(20))
def test_the_derivative_of_balancing_holds_with_dead_islands_and_imports(seed):
    random = np.random.default_rng(seed)
    bus = random.integers(3, size=12)
    power_mw = np.concatenate([random.uniform(5, 50, 7), -random.uniform(20, 120, 5)])
    import_mw = 1e7 * (random.random(7) < 0.3)
    limits = np.zeros(4), np.full(4, 60.0), np.full(4, 18.0), 7, random.random(7) < 0.5, import_mw, bus[:0]
    islands = bus, np.arange(3), 3, limits
    weights, step_mw = random.normal(size=12), 1e-4 * random.normal(size=12)
    change = balance(power_mw + step_mw, *islands) - balance(power_mw - step_mw, *islands)
    assert np.bincount(bus, balance(power_mw, *islands)) == pytest.approx(0, abs=1e-6)
    assert balance_adjoint(weights, power_mw, *islands) @ step_mw == pytest.approx(
        weights @ change / 2, abs=1e-9
    )
