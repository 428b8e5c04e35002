"""Which measured flows reach the engine."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case30, ppoption, runpf
from pypower.idx_brch import PF, QF
from pypower.idx_bus import PD, QD
from pypower.idx_gen import PG

import gridrisk
from gridrisk_adapters.formats import parse_grid
from servers import event, outage
from states import ANCHORED, INPUTS, applier_after, at, matpower_text, restarted, state

DEMAND = {"demand_mw": {"101": 108}}
FLOW = {"flow_mw": {"25": -300}, "flow_mvar": {"25": 40}}
ROW = 24


def given_after(*documents, inputs=ANCHORED):
    applier = applier_after(*documents, inputs=inputs)
    given = applier.scenario().given
    after_restart = restarted(applier).scenario().given
    assert given.warnings == after_restart.warnings
    if given.measured_flows:
        np.testing.assert_array_equal(given.measured_flows.flow_mw, after_restart.measured_flows.flow_mw)
    return given


@pytest.mark.parametrize(
    "documents",
    [
        [state(1, **DEMAND, **FLOW)],
        [state(1, **FLOW)],
        [state(1, **FLOW), state(10, **DEMAND)],
        [state(1, **DEMAND, **FLOW), outage("branch:22", time=at(2))],
        [outage("branch:22", time=at(2)), state(3, **FLOW), state(4, **DEMAND)],
        [state(1, **DEMAND, **FLOW, in_service={"branch:22": False})],
    ],
)
def test_a_flow_of_the_given_topology_and_time_is_used(documents):
    flows = given_after(*documents).measured_flows
    assert (flows.flow_mw[ROW], flows.flow_mvar[ROW], flows.outdated) == (-300, 40, ())


@pytest.mark.parametrize(
    "documents",
    [
        [state(1, **FLOW), state(17, **DEMAND)],
        [state(1, **FLOW), outage("branch:22", time=at(2)), state(3, **DEMAND)],
        [
            outage("branch:22", time=at(0)),
            state(1, **DEMAND, **FLOW),
            state(2, in_service={"branch:22": True}),
        ],
    ],
)
def test_a_flow_from_long_before_or_from_an_earlier_topology_is_too_old(documents):
    flows = given_after(*documents).measured_flows
    assert (np.isnan(flows.flow_mw[ROW]), flows.outdated) == (True, (ROW,))


@pytest.mark.parametrize(
    ("documents", "cause"),
    [
        ([state(1, **DEMAND), outage("branch:22", time=at(2)), state(3, **FLOW)], "after an outage"),
        ([state(1, **DEMAND), state(3, **FLOW), outage("branch:22", time=at(2))], "after an outage"),
        ([state(1, **DEMAND), state(2, **FLOW, in_service={"branch:22": False})], "after an outage"),
        (
            [state(1, **DEMAND), state(3, **FLOW), *(outage("branch:22", time=at(each)) for each in (4, 2))],
            "after an outage",
        ),
        ([state(1, **DEMAND), state(17, **FLOW)], "over 15 s newer than the injections"),
        ([state(1, **FLOW), state(2, flow_mw={"25": {"validity": "INVALID"}})], "marked INVALID"),
    ],
)
def test_any_other_flow_is_left_out_and_named(documents, cause):
    given = given_after(*documents)
    assert np.isnan(given.measured_flows.flow_mw[ROW])
    assert [each for each in given.warnings if each.startswith("branch:25") and cause in each]


@pytest.mark.parametrize(
    "documents",
    [
        # The trip's clock is slow, or that of the flows is fast, or only the status was changed.
        [state(3, **DEMAND, **FLOW), outage("branch:22", time=at(2))],
        [outage("branch:22", time=at(2)), state(3, **DEMAND, flow_mw={"25": -300, "22": -180})],
        [state(3, complete=True, in_service={"branch:22": False}, flow_mw={"25": -300, "22": -180})],
    ],
)
def test_flows_from_before_an_outage_are_not_taken_for_those_after_it(documents):
    assert np.isnan(given_after(*documents).measured_flows.flow_mw[ROW])
    assert (
        given_after(*documents, state(4, flow_mw={"25": -400, "22": 0.3})).measured_flows.flow_mw[ROW] == -400
    )


def solved(more_mw):
    """IEEE 30 as PYPOWER solves it, with more load at bus 8 that unit 2 supplies."""
    case = case30()
    case["bus"][7, [PD, QD]] *= 1 + more_mw / case["bus"][7, PD]
    case["gen"][1, PG] += more_mw
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]


def by_row(values):
    return {str(row): value for row, value in enumerate(values.tolist(), 1)}


def snapshot_of(case, second):
    powers = {"generation_mw": by_row(case["gen"][:, PG]), "demand_mw": by_row(case["bus"][:, PD])}
    flows = {"flow_mw": by_row(case["branch"][:, PF]), "flow_mvar": by_row(case["branch"][:, QF])}
    return state(second, complete=True, **powers, **flows)


@pytest.mark.parametrize("order", ["in order", "the snapshot is late", "the first snapshot is late"])
def test_older_flows_are_moved_by_what_the_injections_have_changed_since(order):
    before, now = solved(0), solved(15)
    reading = state(5, demand_mw={"8": now["bus"][7, PD]}, generation_mw=by_row(now["gen"][:, PG]))
    documents = {
        "in order": [snapshot_of(before, 1), reading],
        "the snapshot is late": [snapshot_of(solved(-10), -60), reading, snapshot_of(before, 1)],
        "the first snapshot is late": [reading, snapshot_of(before, 1)],
    }
    inputs = replace(ANCHORED, grid=parse_grid(matpower_text(before), "matpower", "case"))
    flows = given_after(*documents[order], inputs=inputs).measured_flows
    assert np.abs(now["branch"][:, PF] - before["branch"][:, PF]).max() > 11
    assert flows.flow_mw == pytest.approx(now["branch"][:, PF], abs=0.8)
    assert flows.flow_mvar == pytest.approx(now["branch"][:, QF], abs=4)


def test_flows_of_many_times_are_each_moved_from_their_own():
    # Bus 104 hangs on branch 8 alone, which so carries its load.
    documents = [outage("branch:4", time=at(0))]
    for second in range(1, 13):
        flows = {str(40 + second): 1} | ({"8": -(74 + second)} if second == 6 else {})
        documents.append(state(second, demand_mw={"104": 74 + second}, flow_mw=flows))
    assert given_after(*documents).measured_flows.flow_mw[7] == pytest.approx(-86)


def test_a_flow_of_the_same_scan_is_not_moved_a_second_time():
    scans = [
        document
        for second, load_mw in ((1, 74), (3, 94))
        for document in (
            state(second, flow_mw={"8": -load_mw}),
            state(second + 0.1, demand_mw={"104": load_mw}),
        )
    ]
    flows = given_after(outage("branch:4", time=at(0)), *scans).measured_flows
    assert flows.flow_mw[7] == pytest.approx(-94, abs=1.1)


def test_flows_count_only_where_they_are_anchored_to_and_end_with_a_complete_snapshot():
    assert applier_after(state(1, **FLOW), inputs=INPUTS).scenario().given.measured_flows is None
    assert given_after(state(1, **FLOW), state(2, complete=True)).measured_flows is None


@pytest.mark.slow
def test_a_measured_flow_is_the_one_that_an_overload_shows():
    rating = event("conditions", {"rating_mw": {"25": 280}})
    given = given_after(rating, state(1, **DEMAND, **FLOW))
    result = gridrisk.assess(given, [], settings={"profile": "control-room"}, max_transitions=1)
    (overload,) = result.overloads
    assert (overload.element, result.flow_source) == ("branch:25", "mixed")
    assert overload.loading == pytest.approx(np.hypot(300, 40) / 280, rel=0.03)
