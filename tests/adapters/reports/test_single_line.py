"""Single-line layouts, against the switchgear that they were made from."""

import json
import sys
from dataclasses import replace
from itertools import combinations

import pypowsybl
import pytest

from drawn_grids import NASTY, hub_network
from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.reports.single_line import single_line_layout
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.substations import Substations
from support import make_grid


def layouts(grid, substation):
    substations = Substations(grid)
    row = [name for name, _ in substations.names()].index(substation)
    return [single_line_layout(grid, buses) for buses in substations.voltage_levels(row)]


def of_kind(level, *kinds):
    return [each for each in level["devices"] if each["kind"] in kinds]


def test_every_switch_and_feeder_has_a_place_of_its_own_on_the_wires_of_its_nodes():
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    high, low = layouts(read_grid(network), "substation:S1")
    assert (high["label"], high["nominal_kv"], low["nominal_kv"]) == ("S1VL2", 400, 225)
    for level in high, low:
        switches = network.get_switches().query(f"voltage_level_id == '{level['label']}'")
        drawn = {each["element"]: each["kind"] for each in of_kind(level, "breaker", "disconnector")}
        assert drawn == {f"branch:{name}": kind.lower() for name, kind in switches["kind"].items()}
        assert [each["name"] for each in of_kind(level, "transformer")] == ["TWT"]
        for one, other in combinations([each for each in level["devices"] if each["kind"] != "busbar"], 2):
            assert abs(one["x"] - other["x"]) + abs(one["y"] - other["y"]) >= 20
        for device in of_kind(level, "breaker", "load", "unit", "transformer"):
            touching = {
                wire["node"]
                for wire in level["wires"]
                for x, y in (wire["points"][:2], wire["points"][-2:])
                if abs(x - device["x"]) + abs(y - device["y"]) <= 10
            }
            assert touching == set(device["nodes"])
    assert {"GH1", "GH2", "GH3"} <= {each["name"] for each in of_kind(high, "unit")}
    assert len(of_kind(high, "shunt")) == 1


def test_a_disconnector_stands_on_the_busbar_that_it_leads_to():
    (level,) = layouts(read_grid(hub_network()), "substation:Hub")
    busbars = {each["name"]: each for each in of_kind(level, "busbar")}
    disconnectors = of_kind(level, "disconnector")
    assert len(disconnectors) == 10
    for each in disconnectors:
        busbar = busbars[f"busbar BB{each['element'][-1]}"]
        assert each["y"] == busbar["y"]
        assert busbar["x"] < each["x"] < busbar["x"] + busbar["length"]


def test_names_and_the_state_of_the_switches_do_not_change_the_layout():
    def places(grid, name):
        (level,) = layouts(grid, f"substation:{name}")
        return json.dumps([level["wires"], [(each["x"], each["y"]) for each in level["devices"]]])

    grid = read_grid(hub_network(NASTY))
    switched = replace(grid, branches=replace(grid.branches, in_service=~grid.branches.in_service))
    assert places(switched, NASTY) == places(read_grid(hub_network()), "Hub")


def test_a_bus_without_switchgear_is_a_busbar_with_its_feeders():
    grid = make_grid([10, 0], [(0, 10, 0, 20)], [(0, 1, 0.1, 0), (1, 0, 0.1, 0)])
    (level,) = layouts(grid, "bus:1")
    assert [(each["kind"], each["element"], each.get("end")) for each in level["devices"]] == [
        ("busbar", "bus:1", None),
        ("line", "branch:1", "from"),
        ("line", "branch:2", "to"),
        ("unit", "gen:1", None),
        ("load", "load:1", None),
    ]
    assert level["nominal_kv"] is None


def test_a_bus_with_too_many_feeders_is_refused():
    with pytest.raises(InputError, match="has 1001 nodes, and at most 900"):
        layouts(make_grid([0, 0], [], [(0, 1, 0.1, 0)] * 999), "bus:1")


def test_without_pypowsybl_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"diagram needs pypowsybl: pip install 'gridrisk\[powsybl\]'"):
        layouts(make_grid([0], [], []), "bus:1")
