"""Load that is dark counts at its last value while it was live, however its outage was reported."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridrisk_adapters.formats import parse_grid
from gridrisk_daemon.state.applier import EventApplier
from servers import event, outage
from states import ANCHORED, applied, at, restarted, state

# Bus 3 hangs on branch 2 with a load, and bus 4 on branch 3 with a load and a unit. Bus 5 is out of service.
CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 1 100 0 0 0 1 1 0 0 1 1.1 0.9; 3 1 50 0 0 0 1 1 0 0 1 1.1 0.9
           4 2 30 0 0 0 1 1 0 0 1 1.1 0.9; 5 4 20 0 0 0 1 1 0 0 1 1.1 0.9];
mpc.gen = [1 170 0 99 -99 1 100 1 300 0; 4 10 0 99 -99 1 100 1 40 0];
mpc.branch = [1 2 0 0.1 0 300 0 0 0 0 1; 2 3 0 0.1 0 200 0 0 0 0 1; 2 4 0 0.1 0 200 0 0 0 0 1
              2 5 0 0.1 0 200 0 0 0 0 1];
"""
INPUTS = replace(ANCHORED, grid=parse_grid(CASE.encode(), "matpower", "case"))
OPEN = {"branch:2": False}
SSH = """<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="cim">
<cim:EnergyConsumer rdf:about="#5a"><cim:Equipment.inService>false</cim:Equipment.inService>
<cim:EnergyConsumer.p>60</cim:EnergyConsumer.p></cim:EnergyConsumer></rdf:RDF>"""


def unsupplied_mw(applier):
    """What the engine is to count by its own rules, from the scenario and its initial outages alone."""
    grid, outages = applier.scenario()[:2]
    live = {"bus": grid.buses.in_service, "branch": grid.branches.in_service, "gen": grid.units.in_service}
    live = {kind: values.copy() for kind, values in live.items()}
    for kind, row in outages:
        live[kind][row] = False
    ends = np.array([grid.branches.from_bus, grid.branches.to_bus])
    ends = ends[:, live["branch"] & live["bus"][ends].all(axis=0)]
    island = connected_components(coo_array((np.ones(ends.shape[1]), ends), (5, 5)), directed=False)[1]
    loads = grid.loads
    fed = [*grid.units.bus[live["gen"] & live["bus"][grid.units.bus]], *loads.bus[loads.demand_mw < 0]]
    is_dark = ~live["bus"][loads.bus] | ~np.isin(island[loads.bus], island[fed]) | (loads.demand_mw == 0)
    return float(loads.last_live_mw[is_dark].sum())


def unsupplied_after(*documents, inputs=INPUTS):
    """It must be the same with a snapshot of the state, and a restart, after each event."""
    applier = EventApplier(inputs)
    for document in documents:
        applier = restarted(applied(applier, document))
    expected_mw = unsupplied_mw(applied(EventApplier(inputs), *documents))
    assert unsupplied_mw(applier) == expected_mw
    return expected_mw


def load(second, demand_mw, bus="3", **data):
    return state(second, demand_mw={bus: demand_mw}, **data)


def trip(second, name="branch:2"):
    return outage(name, time=at(second))


def close(second, name="branch:2"):
    return event("restoration", {"elements": [name]}, time=at(second))


def model(second, change):
    return event("model", {"content": CASE + change}, time=at(second))


@pytest.mark.parametrize(
    "documents",
    [
        [trip(1)],
        [trip(1), load(2, 0)],
        [trip(1, "bus:3"), load(2, 0), load(9000, 0)],
        [state(1, in_service=OPEN), load(2, 0)],
        # The meter shows noise, or is frozen.
        [trip(1), load(2, 0.4), load(3, -0.2)],
        [trip(1), load(2, 60), load(3, 61)],
        # The readings come before the breaker's report.
        [load(1, 0), trip(3)],
        [load(1, 0.3), load(2, -0.1), load(3, 1.2), trip(4)],
        [load(3, 0), trip(1)],
        [load(1, 0, complete=True), trip(3)],
        # Snapshots, five minutes apart.
        [load(300, 0, complete=True, in_service=OPEN), load(600, 0, complete=True, in_service=OPEN)],
        [state(300, complete=True, in_service={"bus:3": False})],
        [load(10, 0), load(300, 0, complete=True, in_service=OPEN)],
        # The load itself is disconnected.
        [state(1, in_service={"load:3": False})],
        [load(1, 0, complete=True, in_service={"load:3": False}), load(900, 0.2)],
        # A reclosure fails.
        [trip(1), load(2, 0), close(500), trip(501)],
        # A new model has the load dark, or comes while it is.
        [model(1, "mpc.bus(3, 2) = 4; mpc.bus(3, 3) = 0;"), state(1, complete=True)],
        [
            trip(1),
            load(2, 0),
            model(900, "mpc.branch(2, 11) = 0; mpc.bus(3, 3) = 0;"),
            state(900, complete=True),
        ],
    ],
)
def test_a_dark_load_counts_at_its_last_live_value(documents):
    assert unsupplied_after(load(0, 60, complete=True), *documents) == 60


@pytest.mark.parametrize(
    ("documents", "expected_mw"),
    [
        ([], 0),
        ([trip(1), load(2, 0)], 50),
        ([load(1, 0)], 0),
        ([load(1, 0), trip(500)], 0),
        ([load(1, 2), trip(500), load(501, 0)], 2),
        ([load(0, 0, complete=True), load(300, 0, complete=True, in_service=OPEN)], 0),
        ([trip(1), load(2, 0), close(3)], 0),
        ([trip(1), load(2, 0), close(3), load(4, 20), trip(5), load(6, 0)], 20),
        ([load(1, 25, bus="5")], 0),
        # Bus 4 lives on its own unit, until all there reads 0 or the unit trips.
        ([trip(1, "branch:3"), load(2, 28, bus="4", generation_mw={"2": 28})], 0),
        (
            [
                trip(1, "branch:3"),
                load(2, 0.1, bus="4"),
                state(3, generation_mw={"2": 0.2}),
                load(900, 0, "4"),
            ],
            30,
        ),
        ([trip(1, "branch:3"), load(2, 0, "4", generation_mw={"2": 0}), load(9, 5, "4")], 0),
        ([trip(1, "branch:3"), trip(2, "gen:2"), load(3, 0, "4")], 30),
        ([state(1, generation_mw=dict.fromkeys("12", 0), demand_mw=dict.fromkeys("234", 0))], 180),
    ],
)
def test_only_load_that_has_lost_its_supply_counts(documents, expected_mw):
    assert unsupplied_after(*documents) == expected_mw


def test_a_supplied_load_has_its_present_demand_and_one_that_never_was_has_none():
    given = applied(EventApplier(INPUTS), load(1, 0), load(2, 90, bus="2")).scenario().given
    assert given.loads.last_live_mw.tolist() == [0, 90, 0, 30, 0]


def test_a_load_that_a_steady_state_hypothesis_disconnects_is_dark():
    grid = replace(INPUTS.grid, loads=replace(INPUTS.grid.loads, ids=("1a", "2a", "5a", "4a", "6a")))
    assert unsupplied_after(state(1, cgmes_ssh=SSH), inputs=replace(INPUTS, grid=grid)) == 50


def test_an_island_that_dies_without_switching_changes_more_than_a_reading():
    applier = applied(EventApplier(INPUTS), trip(1, "branch:3"), load(2, 0, "4", generation_mw={"2": 0.6}))
    assert applied(applier, state(3, generation_mw={"2": 0.4})).structure_version == applier.version


def test_a_state_that_the_last_release_stored_counts_a_dark_load_at_the_files_value():
    dump = applied(EventApplier(INPUTS), trip(1), load(2, 0)).dump()
    for key in "doubts", "supply", "complete_s", "flows", "flows_known_s":
        del dump["present"][key]
    restored = EventApplier(INPUTS)
    restored.load(dump)
    assert unsupplied_mw(restored) == 50
