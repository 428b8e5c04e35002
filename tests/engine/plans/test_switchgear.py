"""A plan's switches, carried out in pypowsybl one by one, are safe and give the flows that it states."""

from dataclasses import asdict, replace
from functools import cache
from itertools import product

import networkx
import numpy as np
import pytest

import gridrisk
from carried_out import bare, carry_out
from gridrisk._summaries.advice import advice_summary
from gridrisk._summaries.blocks import element_text
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.explain.ac_check import AcCheck
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.plans.actions.branches import CloseBranch, OpenBranch
from gridrisk_engine.plans.actions.bus_split import SplitBus
from gridrisk_engine.plans.relief import least_relief
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching, parse_actions
from support import papers
from switchyards import FEEDERS, LAYOUTS, LINES, station

pytestmark = pytest.mark.slow
network_of = cache(station)


def fresh(layout, tee=False):
    network = network_of(layout, tee)
    network.clone_variant("InitialState", "trial")
    network.set_working_variant("trial")
    return network


def situation_of(network, outages=(), **plans):
    grid = gridrisk.read_grid(network)
    grid, elements = process_topology(grid, Names(grid).outages(outages))
    model = SystemModel(grid, papers(plans=plans), outages=elements)
    return Situation(CascadeSimulator(model), model.events_of(elements), elements)


def splits_of(situation, busbar="BB1"):
    bus = situation.names.find(busbar, "bus").row
    yard = situation.switchyard(bus)
    return [SplitBus(bus, yard.moved(each), yard.switching(each)) for each in yard.splits]


def some(actions, count=8):
    return [actions[row] for row in np.random.default_rng(0).permutation(len(actions))[:count]]


def screen_of(situation, loading=0.1):
    """The limit is so low that every action matters."""
    limits = np.full(situation.loading.size, loading)
    redispatch = least_relief(Switching(situation), limits).redispatch
    return FlowScreen(situation, situation.model, situation.present, frozenset(), limits, redispatch)


def assert_safe(network, switches):
    """A disconnector moves only beside a closed path, and no feeder at S is left alone or dark."""
    topology = network.get_node_breaker_topology("S")
    graph = networkx.MultiGraph()
    graph.add_nodes_from(topology.nodes.index)
    table = topology.switches
    graph.add_edges_from((row.node1, row.node2, row.Index) for row in table[~table.open].itertuples())
    nodes = {name: node for node, name in topology.nodes.connectable_id.items() if name in FEEDERS}
    graph.add_edges_from((nodes[line], "the rest") for line in LINES)
    within = graph.subgraph(topology.nodes.index)

    def live():
        supplied = networkx.node_connected_component(graph, "the rest")
        groups = [group & {*nodes.values()} for group in networkx.connected_components(within)]
        return {node for group in groups if len(group) > 1 for node in group & supplied}

    before = live()
    for each in switches:
        row = table.loc[bare(each.element)]
        assert (each.device, each.kind == "close") == (row.kind.lower(), row.open)
        if each.kind == "open":
            graph.remove_edge(row.node1, row.node2, row.name)
        assert each.device == "breaker" or networkx.has_path(within, row.node1, row.node2), each
        if each.kind == "close":
            graph.add_edge(row.node1, row.node2, row.name)
        table.loc[row.name, "open"] = each.kind == "open"
        assert live() >= before, each


def assert_same_flows(network, situation, actions):
    from pypowsybl import loadflow

    carry_out(network, [action.result(situation) for action in actions])
    loadflow.run_dc(network)
    expected_mw = network.get_lines().p1.fillna(0)
    switching = Switching(situation, actions)
    flow_mw = dict(zip(situation.grid.branches.ids, switching.model.flows(switching.point), strict=True))
    assert [flow_mw[line] for line in expected_mw.index] == pytest.approx(list(expected_mw), abs=1e-6), (
        actions
    )


@pytest.mark.parametrize(("layout", "tripped"), list(product(LAYOUTS, [None, "L3"])))
def test_a_splits_switches_are_safe_in_their_order_and_give_its_flows(layout, tripped):
    situation = situation_of(fresh(layout), [f"branch:{tripped}"] if tripped else [])
    splits = [each for each in splits_of(situation) if not Switching(situation, [each]).splits_an_island]
    assert len(splits) >= 4
    for split in some(splits):
        network = fresh(layout)
        assert tripped is None or network.disconnect(tripped)
        assert_safe(network, split.result(situation).switches)
        assert_same_flows(network, situation, [split])


@pytest.mark.parametrize(("layout", "count"), [("double busbar", 119), ("spare busbar", 119), ("ring", 20)])
def test_every_way_to_part_the_feeders_is_found_once(layout, count):
    """Eight feeders part in 2⁷ − 1 − 8 ways with two or more on each side, and in a ring in 8 · 5 / 2."""
    splits = splits_of(situation_of(fresh(layout)))
    assert len(splits) == len({each.moved for each in splits}) == count


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_line_is_opened_by_its_own_breakers(layout):
    situation = situation_of(fresh(layout))
    opening = OpenBranch(situation.names.find("branch:L2").row)
    switches = opening.result(situation).switches
    assert [each.device for each in switches] == ["breaker"] * (1 + (layout in LAYOUTS[3:]))
    assert_same_flows(fresh(layout), situation, [opening])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_opening_and_a_split_together_give_their_flows_or_are_not_combined(layout):
    situation = situation_of(fresh(layout), ["branch:RL1"])
    opening = OpenBranch(situation.names.find("branch:L2").row)
    for split in some(splits_of(situation), 4):
        switching = Switching(situation, [opening, split])
        assert switching.is_modelled == (layout in LAYOUTS[:3])
        if switching.is_modelled and not switching.splits_an_island:
            network = fresh(layout)
            network.disconnect("RL1")
            assert_same_flows(network, situation, [opening, split])


@pytest.mark.parametrize("is_split_first", [True, False])
def test_a_line_to_a_tee_is_opened_at_one_end_and_stays_charged(is_split_first):
    from pypowsybl import loadflow

    network = fresh("double busbar", tee=True)
    situation = situation_of(network)
    actions = [OpenBranch(row := situation.names.find("branch:L6").row), splits_of(situation)[0]]
    actions = actions[::-1] if is_split_first else actions
    assert_same_flows(network, situation, actions)
    loadflow.run_ac(network)
    switching = Switching(situation, actions)
    found = AcCheck(situation.model, situation.present).of_plan(switching.point, switching.model, None)
    charging_mvar = network.get_lines().q2["L6"]
    assert charging_mvar < -9
    assert found.state.flow.to_mva[row].imag == pytest.approx(charging_mvar, abs=0.05)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_splits_are_screened_exactly_and_the_best_of_many_are_kept(layout, monkeypatch):
    situation = situation_of(fresh(layout), ["branch:RL1"])
    screen = screen_of(situation, 0.15)

    def screened():
        return {
            action: (direction * amount[0], screen.merits(direction[None], amount[None]))
            for changes in SplitBus.screen(screen)
            for action, direction, amount in zip(*changes, strict=True)
        }

    monkeypatch.setattr("gridrisk_engine.plans.actions.bus_split._MOST_OFFERED", 4)
    best = screened()
    monkeypatch.setattr("gridrisk_engine.plans.actions.bus_split._MOST_OFFERED", 1000)
    every = screened()
    assert len(best) <= 4 < len(every)
    for action in some(list(every), 30):
        switching = Switching(situation, [action])
        exact_mw = switching.model.flows(switching.point)
        assert screen.flow_mw[0] + every[action][0] == pytest.approx(exact_mw, abs=1e-6)
    for merit in range(2):
        least = [min(merits[merit][0] for _, merits in each.values()) for each in (best, every)]
        assert least[0] == pytest.approx(least[1], abs=2e-3)


def test_a_network_is_read_although_another_of_its_variants_has_been_solved():
    from pypowsybl import loadflow

    loadflow.run_ac(fresh("ring"))
    assert list(gridrisk.read_grid(fresh("ring")).units.output_mw) == [40, 400, 200]


def test_a_merge_is_screened_exactly():
    network = fresh("double busbar")
    network.update_switches(id="COUPLER", open=True)
    situation = situation_of(network, ["branch:RL1"])
    screen = screen_of(situation)
    (((merge,), direction, amount),) = CloseBranch.screen(screen)
    switching = Switching(situation, [merge])
    assert abs(amount[0, 0]) > 10
    assert screen.flow_mw[0] + amount[0, 0] * direction[0] == pytest.approx(
        switching.model.flows(switching.point), abs=1e-6
    )
    network.disconnect("RL1")
    assert_same_flows(network, situation, [merge])


def operated(situation):
    return {bare(each.element) for split in splits_of(situation) for each in split.result(situation).switches}


def test_no_forbidden_switch_is_operated_and_no_forbidden_busbar_is_made_live():
    network = fresh("double busbar")
    everything = operated(situation_of(network))
    assert everything - operated(situation_of(network, forbidden_elements=["switch:L1.D2"])) == {
        "L1.D1",
        "L1.D2",
    }
    assert not operated(situation_of(network, forbidden_elements=["switch:COUPLER"]))
    situation = situation_of(network, forbidden_elements=["switch:L2.CB"])
    allowed = [
        OpenBranch(situation.names.find(line, "branch").row).is_allowed(situation) for line in LINES[:2]
    ]
    assert allowed == [True, False]
    assert not operated(situation_of(fresh("spare busbar"), forbidden_elements=["bus:BB2"]))


def test_a_bus_fault_takes_out_one_busbar_and_no_feeder_is_moved_to_it():
    network = fresh("four sections")
    situation = situation_of(network, ["bus:BB4"])
    switches = network.get_node_breaker_topology("S").switches
    node = network.get_busbar_sections(all_attributes=True).node["BB4"]
    at_fault = switches.index[(switches.node1 == node) | (switches.node2 == node)]
    assert operated(situation)
    assert operated(situation).isdisjoint(at_fault)
    # The unit on that busbar is lost, and the two programs share its power differently.
    flow_mw = dict(zip(situation.grid.branches.ids, situation.model.flows(situation.present), strict=True))
    assert [line for line in LINES if abs(flow_mw[line]) < 1e-6] == ["L6"]
    network.update_switches(id=at_fault, open=[True] * len(at_fault))
    for split in some(splits_of(situation)):
        assert_safe(network, split.result(situation).switches)
    assert not operated(situation_of(fresh("spare busbar"), ["bus:BB2"]))


def test_two_splits_do_not_share_one_spare_busbar():
    situation = situation_of(fresh("spare busbar"))
    split = splits_of(situation)[0]
    elsewhere = replace(split, bus=situation.names.find("bus:BL1").row)
    assert Switching(situation, [split]).is_modelled
    assert not Switching(situation, [split, elsewhere]).is_modelled


def test_a_split_that_names_the_disconnectors_as_the_first_release_did_still_moves_their_feeders():
    from pypowsybl import loadflow

    network = fresh("double busbar")
    moved = ["branch:L1.D1", "branch:COUPLER.A"]
    request = plan_request({"actions": [{"kind": "split", "element": "bus:BB1", "moved": moved}]})
    grid = process_topology(gridrisk.read_grid(network), (), request.operated).grid
    situation = Situation(CascadeSimulator(SystemModel(grid, papers())), ())
    switching = Switching(situation, parse_actions(request, situation))
    network.update_switches(id=["L1.D2", "L1.D1", "COUPLER"], open=[False, True, True])
    loadflow.run_dc(network)
    rows = [grid.branches.ids.index(line) for line in LINES]
    assert switching.model.flows(switching.point)[rows] == pytest.approx(list(network.get_lines().p1[LINES]))


def test_a_printed_plan_lists_its_switches_clears_the_overload_and_can_be_given_back():
    from pypowsybl import loadflow

    network = fresh("double busbar")
    network.disconnect("RL1")
    loadflow.run_ac(network)
    limit_a = 0.9 * network.get_lines().i2["L1"]
    network = station("double busbar")
    network.create_loading_limits(
        element_id="L1", side="TWO", name="A", type="CURRENT", value=limit_a, acceptable_duration=-1
    )
    settings = {
        "time": {"horizon_min": 10},
        "plans": {"forbidden_kinds": ["open"], "max_switching_actions": 1},
    }
    advice = gridrisk.advise(network, ["branch:RL1"], settings=settings, exhaustive=True, budget_s=0.1)
    plan = advice.plans[0]
    (split,) = plan.actions
    printed = str(list(advice_summary(advice)))
    places = [
        printed.index(f"{each.kind.capitalize()} the {each.device} {element_text(each)}")
        for each in split.switches
    ]
    assert places == sorted(places)

    given_back = {"actions": [asdict(split)]}
    situation = situation_of(network, ["branch:RL1"])
    assert parse_actions(plan_request(given_back), situation)[0].result(situation) == split
    result = gridrisk.assess(network, ["branch:RL1"], plan=given_back, settings=settings, exhaustive=True)
    assert plan.total_cost == pytest.approx(result.immediate.cost + result.risk.cost.estimate, rel=1e-6)

    network.disconnect("RL1")
    for actions, is_overloaded in ((), True), (plan.actions, False):
        carry_out(network, actions)
        loadflow.run_ac(network)
        assert (network.get_lines().i2["L1"] > limit_a) == is_overloaded


@pytest.mark.parametrize("layout", LAYOUTS)
def test_both_buses_of_a_split_are_named_as_they_will_be_once_it_is_carried_out(layout):
    def names_at_line_ends(grid):
        rows = [grid.branches.ids.index(line) for line in LINES]
        ends = [*grid.branches.from_bus[rows], *grid.branches.to_bus[rows]]
        return [grid.full_name(Element("bus", bus)) for bus in ends]

    situation = situation_of(fresh(layout))
    for split in some(splits_of(situation), 3):
        carry_out(network := fresh(layout), [split.result(situation)])
        expected = names_at_line_ends(situation_of(network).grid)
        switching = Switching(situation, [split])
        assert names_at_line_ends(switching.model.at(switching.point).grid) == expected
