"""What the console draws, against hand calculations and against the results that it illustrates."""

import numpy as np
import pytest

from gridrisk_adapters.events.questions import Replay
from gridrisk_adapters.formats import read_grid
from gridrisk_daemon.worker import views
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import Names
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
    return views.cascade_frames(under_plan, (), Replay())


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
        (frame,) = views.cascade_frames(chosen, outages, Replay())
        rows = np.flatnonzero(np.array(frame["loading"]) > 1).tolist()
        return {grid.name(Element("branch", row)): frame["loading"][row] for row in rows}

    assert expected
    assert drawn_overloads(anchored) == pytest.approx(expected, abs=1e-4)
    assert drawn_overloads(simulator(grid)) != pytest.approx(expected, abs=0.01)


def test_a_common_mode_outage_is_replayed():
    event = {"at_min": 15, "element": "common-mode:branch:1+branch:3"}
    with_pairs = simulator(triangle(), outages={"common_mode_share": 0.1})
    frames = views.cascade_frames(with_pairs, (), Replay(events=[event], until_min=15))
    (outage,) = [frame for frame in frames if frame["what"] == "outage"]
    assert outage["out"] == [0, 2]
    assert [each["element"] for each in outage["elements"]] == ["branch:1", "branch:3"]
