"""Files that were once misread or refused. Most are a ring of three equal branches that carries 90 MW."""

import json

import numpy as np
import pytest

import gridrisk
from gridrisk import InputError, read_grid
from gridrisk_adapters.formats.contingencies import read_contingencies
from gridrisk_engine.network.names import Names
from references import assert_flows, pandapower_flows, powsybl_flows
from support import DATA, PAPERS, shared

SMALL = DATA / "misread-files"
RING = [30, 30, 60]
slow = pytest.mark.slow


def public(name):
    return shared(f"reference/more-formats/{name}")


@pytest.mark.parametrize(
    ("name", "flows_mw", "warning"),
    [
        ("double-quotes.raw", [20, 20, 40], None),
        ("system-breaker.raw", [0.045, 0.045, 89.955], None),
        ("isolated-bus.raw", [0, 0, 90], "bus:B2: out of service"),
        ("negative-to-bus.raw", RING, None),
        ("distributed-generation.raw", RING, "netted off"),
        ("multi-terminal-dc.raw", [20, 20, 40], None),
        ("unit-at-load-bus.raw", RING, "gen:B2-G1: is at a bus of type 1"),
        ("v30.raw", RING, None),
        ("v34.raw", RING, None),
        ("change-case.raw", RING, "IC = 1"),
        ("one-line.rawx", [90], "no branch has a rating"),
        ("parallel.raw", [18, 18, 36, 36], None),
        pytest.param("cgmes3.zip", RING, None, marks=slow),
        pytest.param("controller.json.gz", RING, "controller 0: is not run", marks=slow),
        pytest.param("two-slacks.json.gz", [52.8, 18.6, 71.4], "several slack units", marks=slow),
    ],
)
def test_a_small_file_gives_its_flows_and_says_what_was_done(name, flows_mw, warning):
    result = gridrisk.check(SMALL / name, settings=PAPERS)
    assert result.flows_mw[: len(flows_mw)] == pytest.approx(flows_mw, abs=0.005)
    assert (result.load_mw, result.input_imbalance_mw) == pytest.approx((90, 0), abs=1e-4)
    others = [each for each in result.warnings if "held at its power" not in each and "negative" not in each]
    assert [warning in each for each in others] == ([True] if warning else [])


def test_rating_b_keeps_a_relay_cascade_from_starting(run_here):
    grid = read_grid(SMALL / "ratings.raw")
    assert {name: each[0] for name, each in grid.branches.other_ratings_mw.items()} == {"B": 120, "C": 140}
    run = run_here("simulate", SMALL / "ratings.raw", "--outage", "branch:1-3", "--model", "relay", "--json")
    assert json.loads(run.stdout)["loss_mw"] == 0


def test_a_branch_to_a_missing_bus_is_refused_with_its_line():
    with pytest.raises(InputError, match="line 15: bus 33 is not in the bus data"):
        read_grid(SMALL / "unknown-bus.raw")


def test_a_list_and_a_name_both_find_the_second_circuit():
    grid = read_grid(SMALL / "parallel.raw")
    names = Names(grid)
    (listed,), warnings = read_contingencies(SMALL / "parallel.con", grid)
    assert (listed.outages, listed.changes, warnings) == ((names.find("branch:1-3-2"),), (), [])
    assert grid.name(names.find("branch:3-1-2")) == "branch:L-1-3-2"


@pytest.mark.parametrize(
    ("name", "branches", "load_mw", "most_gap"),
    [
        ("case73.raw", 120, 8550, 0.02),
        ("IEEE 118 Bus.raw", 186, 4242, 0.03),
        ("ieee-14-bus_d_rename_lodf.raw", 20, 259, 0.04),
        ("IEEE 14 bus.rawx", 20, 259, 0.04),
        ("ACTIVSg200.aux", 246, 2178, 0.02),
        ("ieee30cdf.txt", 41, 283.4, 0.06),
        pytest.param("cgmes3_microgrid.zip", 17, 987, 0.12, marks=slow),
    ],
)
def test_a_public_file_is_whole_and_close_to_its_own_solution(name, branches, load_mw, most_gap):
    grid = read_grid(public(name))
    result = gridrisk.check(grid)
    assert (result.branches, result.load_mw) == (branches, pytest.approx(load_mw, abs=0.01))
    assert result.solved_flows.relative_gap < most_gap
    assert grid.source.cautions == ()


@slow
@pytest.mark.parametrize("name", ["case73.raw", "cgmes3_microgrid.zip", "ieee30cdf.txt"])
def test_a_public_file_has_pypowsybls_flows(name):
    import pypowsybl

    grid = read_grid(public(name))
    network = pypowsybl.network.load(public(name))
    if name.endswith(".txt"):
        # Its reader of this format has other IDs, and puts the imbalance on the swing bus.
        pypowsybl.loadflow.run_dc(network, pypowsybl.loadflow.Parameters(distributed_slack=False))
        theirs = np.abs([*network.get_lines().p1, *network.get_2_windings_transformers().p1])
        grid.units.output_mw[0] -= grid.units.output_mw.sum() - grid.loads.demand_mw.sum()
        assert sorted(np.abs(gridrisk.check(grid).flows_mw)) == pytest.approx(sorted(theirs), abs=1e-6)
    else:
        assert_flows(grid, powsybl_flows(network, grid))


def test_ratings_b_and_c_of_a_public_file_are_kept():
    branches = read_grid(public("case73.raw")).branches
    assert [each[0] for each in (branches.rating_mw, *branches.other_ratings_mw.values())] == [175, 193, 200]


def test_a_public_contingency_list_names_its_branches():
    grid = read_grid(public("IEEE 14 bus.rawx"))
    listed, _ = read_contingencies(public("IEEE14.con"), grid)
    ends = "1-2", "1-5", "2-3", "2-4", "2-5", "3-4", "4-5"
    assert [grid.name(*each.outages) for each in listed] == [f"branch:L-{each}-1" for each in ends]


@slow
@pytest.mark.parametrize("name", ["example_2.14.11.json", "example_3.1.2.json"])
def test_an_older_pandapower_file_has_pandapowers_flows(name):
    import pandapower

    assert_flows(read_grid(public(name)), pandapower_flows(pandapower.from_json(str(public(name)))))


@slow
def test_a_pypsa_file_has_the_flows_of_its_linear_power_flow():
    import pypsa

    with pypsa.option_context("general.allow_network_requests", False):
        network = pypsa.Network(public("ac-dc-meshed.nc"))
    network.lpf(network.snapshots[0])
    assert_flows(read_grid(public("ac-dc-meshed.nc")), network.lines_t.p0.iloc[0].to_dict())


@pytest.mark.parametrize("name", ["smallgrid_without_boundary.zip", "microgrid_be_without_boundary.zip"])
def test_a_missing_boundary_is_named(name):
    with pytest.raises(InputError, match=r"boundary set is missing.*2399cbd0-9a39-11e0-aa80-0800200c9a66"):
        read_grid(public(name))
