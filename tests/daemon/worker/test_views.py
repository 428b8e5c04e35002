"""What the console draws, against hand calculations and against the results that it illustrates."""

from dataclasses import replace

import numpy as np
import pytest

from drawn_grids import hub_network
from gridrisk_adapters.events.questions import Replay
from gridrisk_adapters.formats import read_grid
from gridrisk_daemon.worker import views
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.controls import Controls, DcLink
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.plans.switching import simulator_under
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AssessmentTask
from support import INCIDENT, RTS96, make_grid, simulator


def triangle():
    """Bus 1 sends 90 MW to bus 3: 60 MW directly on branch 3, and 30 MW by way of bus 2."""
    branches = [(0, 1, 0.1, 100), (1, 2, 0.1, 100), (0, 2, 0.1, 50)]
    return make_grid([0, 0, 90], [(0, 90, 0, 200), (2, 0, 0, 200)], branches)


def plan_frames(*actions):
    under_plan = simulator_under(plan_request({"actions": actions}), simulator(triangle()), ())
    return views.cascade_frames(under_plan, (), Replay(), triangle())


def test_a_dc_link_is_drawn_between_its_converters_and_is_out_only_after_its_outage():
    grid = make_grid([30, -30, 90], [(0, 90, 0, 200)], [(0, 1, 0.1, 200), (1, 2, 0.1, 200)])
    grid = replace(grid, controls=Controls(dc_links=(DcLink("L", 0, 1),)))
    links = views.diagram(grid)["links"]
    assert (links["element"], links["from"], links["to"]) == (["dc:L"], [0], [1])
    for outages, out, flow_mw in ((), [], 60), ([Element("dc", 0)], [0], 90):
        (frame,) = views.cascade_frames(simulator(grid), outages, Replay(), grid)
        assert (frame["links_out"], frame["flow_mw"][0], frame["lost_mw"]) == (out, flow_mw, 0)


def test_a_plan_is_drawn_before_it_after_its_switching_and_after_its_redispatch():
    frames = plan_frames(
        {"kind": "open", "element": "branch:3"},
        {"kind": "redispatch", "element": "gen:1", "to_mw": 50},
        {"kind": "redispatch", "element": "gen:2", "to_mw": 30},
        {"kind": "shed", "element": "load:3", "to_mw": 80},
    )
    assert [(frame["what"], frame["flow_mw"], frame["out"], frame["lost_mw"]) for frame in frames] == [
        ("present", [30, 30, 60], [], 0),
        ("plan", [90, 90, 0], [2], 0),
        ("redispatch", [50, 50, 0], [2], 10),
    ]
    assert frames[-1]["shed"] == [2]


def test_a_split_bus_is_drawn_with_the_flows_of_its_two_busbars():
    before, after = plan_frames({"kind": "split", "element": "bus:1", "moved": ["branch:3"]})
    assert before["loading"] == [0.3, 0.3, 1.2]
    assert after["loading"] == [0.9, 0.9, 0]


def test_every_element_that_a_plan_can_name_has_a_place():
    drawn = views.diagram(triangle())
    assert drawn["units"]["bus"] == [0, 2]
    assert dict(zip(drawn["loads"]["element"], drawn["loads"]["bus"], strict=True))["load:3"] == 2


@pytest.mark.slow
def test_the_drawn_overloads_are_the_anchored_ones_of_the_assessment():
    grid = read_grid(RTS96)
    outages = Names(grid).outages(INCIDENT)
    anchored = CascadeSimulator(SystemModel(grid, Settings(), outages=outages))
    task = AssessmentTask(anchored, outages, max_transitions=10)
    task.extend()
    expected = {overload.element: overload.loading for overload in task.result().overloads}

    def drawn_overloads(chosen):
        (frame,) = views.cascade_frames(chosen, outages, Replay(), grid)
        rows = np.flatnonzero(np.array(frame["loading"]) > 1).tolist()
        return {grid.name(Element("branch", row)): frame["loading"][row] for row in rows}

    assert expected
    assert drawn_overloads(anchored) == pytest.approx(expected, abs=1e-4)
    assert drawn_overloads(simulator(grid)) != pytest.approx(expected, abs=0.01)


def test_a_common_mode_outage_is_replayed():
    event = {"at_min": 15, "element": "common-mode:branch:1+branch:3"}
    with_pairs = simulator(triangle(), outages={"common_mode_share": 0.1})
    frames = views.cascade_frames(with_pairs, (), Replay(events=[event], until_min=15), triangle())
    (outage,) = [frame for frame in frames if frame["what"] == "outage"]
    assert outage["out"] == [0, 2]
    assert [each["element"] for each in outage["elements"]] == ["branch:1", "branch:3"]


@pytest.fixture(scope="module")
def hub():
    return read_grid(hub_network())


def hub_frame(hub, outages=(), opened=()):
    """Return the present frame with names for rows. `opened` are switches that the injections reflect."""
    names = Names(hub)
    in_service = hub.branches.in_service & ~hub.marked("branch", [each.row for each in names.outages(opened)])
    given = replace(hub, branches=replace(hub.branches, in_service=in_service))
    grid, outages = process_topology(given, names.outages(outages))
    (frame,) = views.cascade_frames(simulator(grid), outages, Replay(), hub)
    drawn = views.diagram(hub)
    tables = dict.fromkeys(["out", "open_at_from", "open_at_to", "off"], "branches")
    tables |= {"switched": "buses", "dark": "buses", "dead": "busbars", "units_out": "units"}
    named = {key: [drawn[table]["element"][row] for row in frame[key]] for key, table in tables.items()}
    named["flow_mw"] = dict(zip(drawn["branches"]["element"], frame["flow_mw"], strict=True))
    named["open"] = {
        name for name, each in zip(hub.branches.ids, frame["closed"], strict=True) if each == "0"
    }
    return named


def test_a_node_breaker_grid_is_drawn_as_substations_and_lines(hub):
    drawn = views.diagram(hub)
    labels = drawn["buses"]["label"]
    assert sorted(labels) == ["East", "Hub", "South", "West"]
    lines = zip(*(drawn["branches"][key] for key in ("element", "from", "to")), strict=True)
    assert [name[7:9] == labels[one][0] + labels[other][0] for name, one, other in lines] == [True] * 6
    for table in drawn["busbars"], drawn["breakers"]:
        assert [labels[bus][0] for bus in table["bus"]] == [
            name.split(":")[1][0] for name in table["element"]
        ]
    assert (len(drawn["busbars"]["bus"]), len(drawn["breakers"]["bus"])) == (5, 15)


def test_what_is_open_in_the_model_is_not_out(hub):
    frame = hub_frame(hub)
    assert frame["open"] == {"H_WH1_D2", "H_WH2_D2", "H_HE_D2", "H_HS_D1", "W_WE_B", "E_WE_B"}
    assert (frame["out"], frame["switched"], frame["dead"], frame["off"]) == ([], [], [], ["branch:WE"])
    assert (frame["flow_mw"]["branch:HE"], frame["flow_mw"]["branch:HS"]) == (200, 100)


@pytest.mark.parametrize("way", ["outages", "opened"])
def test_a_line_that_breakers_have_cut_off_is_out_or_open_at_one_end(hub, way):
    frame = hub_frame(hub, **{way: ["branch:H_WH1_B"]})
    assert (frame["out"], frame["open_at_from"], frame["open_at_to"]) == (["branch:WH1"], [], ["branch:WH1"])
    assert frame["switched"] == ["substation:Hub"]
    assert "H_WH1_B" in frame["open"]
    assert frame["flow_mw"]["branch:WH2"] == 300

    frame = hub_frame(hub, **{way: ["branch:H_WH1_B", "branch:W_WH1_B"]})
    assert (frame["out"], frame["open_at_from"], frame["open_at_to"]) == (["branch:WH1"], [], [])


def test_an_open_coupler_marks_its_substation_and_takes_no_line_out(hub):
    frame = hub_frame(hub, ["branch:H_COUPLER"])
    assert (frame["out"], frame["switched"], frame["flow_mw"]["branch:HE"]) == ([], ["substation:Hub"], 300)


def test_a_units_breaker_takes_it_out_and_leaves_the_busbars_dead(hub):
    frame = hub_frame(hub, ["branch:W_G_B"])
    assert (frame["units_out"], frame["dark"], len(frame["dead"])) == (["gen:G"], ["substation:East"], 5)


def test_a_busbars_outage_takes_its_lines_out_and_moves_no_switch(hub):
    frame = hub_frame(hub, ["bus:H_BB2"])
    assert (frame["out"], frame["dead"], frame["switched"]) == (["branch:HS"], ["bus:H_BB2"], [])
