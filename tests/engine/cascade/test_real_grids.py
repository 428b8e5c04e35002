"""Grids as they are: awkward, unrated, or with no dispatch."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, rundcopf
from pypower.totcost import totcost

import gridrisk
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.validation import validated
from gridrisk_engine.opf import redispatch_lp
from gridrisk_engine.opf.dispatch import dispatched, with_derived_ratings
from gridrisk_engine.settings import Settings
from oracle import Oracle
from references import MATPOWER, PGLIB, tables
from support import PAPERS, Case, awkward_grid, make_grid, papers, simulator

UNIT, LINE = (0, 100, 0, 200), (0, 1, 0.1, 0)


def case_file(folder, buses, gens, branches, more=""):
    def table(name, rows):
        return f"mpc.{name} = [\n" + "\n".join(rows) + "\n];\n"

    (folder / "case.m").write_text(
        "mpc.baseMVA = 100;\n"
        + table("bus", [f"{n} {kind} {mw} 0 0 0 1 1 0 0 1 1.1 0.9" for n, kind, mw in buses])
        + table("gen", [f"{bus} {mw} 0 0 0 1 100 {on} 200 0" for bus, mw, on in gens])
        + table("branch", [f"{one} {other} 0 0.1 0 0 0 0 0 0 {on}" for one, other, on in branches])
        + more
    )
    return folder / "case.m"


@pytest.mark.parametrize(
    ("demand", "units", "branches", "flows_mw", "lost_mw", "warning"),
    [
        ([0, 100, 30], [UNIT, (2, 30, 0, 50)], [LINE], [100], 100, "2 islands"),
        ([0, 100, 30], [UNIT], [LINE], [100], 100, "30 MW of demand has no supply"),
        ([100, 5], [UNIT], [(0, 0, 0.1, 0)], [0], 0, "branch:1: joins a bus to itself"),
        ([0, 100], [UNIT], [(0, 1, 0, 0), LINE], [100, 0], 0, "no branch has a rating"),
        ([0, 100], [UNIT], [(0, 1, -0.3, 0), LINE], [-50, 150], 0, "no branch has a rating"),
        ([0, 100], [UNIT], [(*LINE, np.degrees(0.1)), LINE], [0, 100], 0, "--derive-ratings"),
        ([-40, 100], [(1, 60, 0, 100)], [LINE], [40], 35, "load:1: negative demand"),
        ([0, 60], [UNIT, (1, -40, -50, 0)], [LINE], [100], 60, "gen:2: negative output"),
        ([0, 100], [(0, 100, 150, 200)], [LINE], [100], 100, "gen:1: the output is below Pmin"),
        ([0, 100], [(0, 0, 0, 200)], [LINE], [100], 100, "--dispatch opf"),
        ([0, 100], [(0, 900, 0, 900)], [LINE], [100], 100, "differ by 800 MW"),
    ],
)
def test_awkward_grids(demand, units, branches, flows_mw, lost_mw, warning):
    grid = validated(make_grid(demand, units, branches), "")
    result = gridrisk.check(grid)
    assert result.flows_mw == pytest.approx(flows_mw, abs=1e-9)
    assert warning in " ".join(result.warnings)
    assessed = gridrisk.assess(grid, "branch:1", settings=PAPERS, exhaustive=True)
    assert assessed.immediate.loss_mw == pytest.approx(lost_mw)


def test_gaps_no_base_voltage_elements_out_of_service_and_the_slack_bus_lost(tmp_path):
    buses = [(7, 3, 0), (30, 2, 50), (1000, 1, 60), (5, 4, 99)]
    branches = [(7, 30, 1), (30, 1000, 1), (7, 1000, 0), (5, 7, 1)]
    path = case_file(tmp_path, buses, [(7, 40, 1), (30, 70, 1), (1000, 60, 0)], branches)
    result = gridrisk.check(path)
    assert result.flows_mw == pytest.approx([40, 60, 0, 0])
    assert [each.elements for each in result.corrections] == [("bus:5",)]
    assert gridrisk.assess(path, "bus:7", settings=PAPERS).immediate.loss_mw == pytest.approx(40 - 0.05 * 200)


def test_every_bus_isolated(tmp_path):
    path = case_file(tmp_path, [(n, 4, 10) for n in range(1, 9)], [(1, 80, 1)], [(1, 2, 1)])
    assert len(gridrisk.check(path).corrections[0].elements) == 8
    assert gridrisk.assess(path).risk.loss_mw.upper == 0


def test_a_load_fed_only_by_a_dc_line_is_served_and_can_be_lost(tmp_path):
    link = "mpc.dcline = [1 2 1 52 50 0 0 1 1 0 100 0 0 0 0 2 0];"
    path = case_file(tmp_path, [(1, 3, 0), (2, 1, 0), (3, 1, 50)], [(1, 52, 1)], [(2, 3, 1)], link)
    result = gridrisk.check(path)
    assert (result.flows_mw, result.load_mw, result.export_mw) == (pytest.approx([50]), 50, 2)
    assert gridrisk.assess(path, "branch:1").immediate.loss_mw == pytest.approx(50)


@pytest.mark.parametrize("seed", range(150))
def test_balance_bounds_chances_and_kirchhoff_hold_along_random_cascades(seed):
    grid, random = awkward_grid(seed), np.random.default_rng(seed)
    cascade = simulator(grid, outages={"branch_rate_per_year": 9000, "generator_rate_per_year": 9000})
    model, branches = cascade.model, grid.branches
    incidence = np.eye(len(grid.buses.ids))[branches.from_bus] - np.eye(len(grid.buses.ids))[branches.to_bus]
    state, left_mw = cascade.root(()).state, model.demand_mw(model.given_mw)
    for _ in range(5):
        topology, power_mw = model.network.without(state.point.branches_out), state.point.power_mw
        flow_mw, closed = topology.flows(model.bus, power_mw), topology.closed
        assert flow_mw @ incidence == pytest.approx(
            np.bincount(model.bus, power_mw, incidence.shape[1]), abs=1e-6
        )
        drop = (flow_mw * branches.reactance + branches.shift_rad)[closed]
        assert incidence[closed] @ np.linalg.lstsq(incidence[closed], drop)[0] == pytest.approx(
            drop, abs=1e-8
        )
        assert not flow_mw[~closed].any()
        probability = outage_probabilities(model, state.stress)[0]
        assert probability.sum() == pytest.approx(1)
        state, loss_mw, *_ = cascade.step(state, int(random.choice(probability.size, p=probability)))
        assert 0 <= loss_mw <= left_mw + 1e-9
        left_mw -= loss_mw


def highest_loading_after_one_outage(grid):
    """By a factorisation of its own for each outage that splits nothing."""
    highest = 0
    for branch in range(len(grid.branches.ids)):
        in_service = np.arange(len(grid.branches.ids)) != branch
        result = gridrisk.check(replace(grid, branches=replace(grid.branches, in_service=in_service)))
        if result.islands == 1:
            highest = max(highest, (np.abs(result.flows_mw) / grid.branches.rating_mw).max())
    return highest


@pytest.mark.parametrize(
    "path",
    [
        PGLIB / "pglib_opf_case118_ieee.m",
        PGLIB / "api/pglib_opf_case24_ieee_rts__api.m",
        MATPOWER / "case30.m",
    ],
)
def test_the_optimal_dispatch_costs_what_pypowers_does(path):
    case, grid = tables(path), dispatched(gridrisk.read_grid(path), secure=False)
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    case["branch"][:, 11:13] = -360, 360
    expected = rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))["f"]
    assert totcost(case["gencost"], grid.units.output_mw).sum() == pytest.approx(expected, rel=5e-4)
    assert (np.abs(gridrisk.check(grid).flows_mw) <= grid.branches.rating_mw + 1e-5).all()


def test_the_secure_dispatch_is_secure_and_one_that_cannot_be_says_so():
    grid = gridrisk.read_grid(PGLIB / "pglib_opf_case73_ieee_rts.m")
    grid = replace(grid, branches=replace(grid.branches, rating_mw=0.8 * grid.branches.rating_mw))
    assert highest_loading_after_one_outage(dispatched(grid, secure=False)) > 1.03
    assert highest_loading_after_one_outage(secure := dispatched(grid, secure=True)) == pytest.approx(1)
    assert not secure.warnings
    hopeless = dispatched(make_grid([0, 100], [UNIT], [(0, 1, 0.1, 60)] * 2), secure=True)
    assert "branch:1, branch:2: no dispatch keeps it" in hopeless.warnings[0]


def test_derived_ratings_leave_the_margin_after_the_worst_outage():
    grid = with_derived_ratings(gridrisk.read_grid(MATPOWER / "case57.m"), 1.25)
    assert highest_loading_after_one_outage(grid) == pytest.approx(0.8)
    settings = {"network": {"derive_ratings": True, "dispatch": "opf"}}
    assert "rating is derived" in " ".join(gridrisk.check(MATPOWER / "case118.m", settings=settings).warnings)


def test_derived_ratings_allow_for_reactive_flows_where_the_loading_counts_them():
    settings = {"profile": "control-room", "network": {"derive_ratings": True}}
    assert not gridrisk.assess(MATPOWER / "case118.m", settings=settings, max_transitions=1).overloads

    grid = with_derived_ratings(gridrisk.read_grid(MATPOWER / "case118.m"), 1.25, anchor=True)
    model = SystemModel(grid, Settings(profile="control-room"))
    points = [model.given_point.with_branches_out((branch,)) for branch in range(model.branch_count)]
    whole = [point for point in points if model.topology(point).island_count == 1]
    highest = np.max([model.loading(point) for point in whole], axis=0)
    assert np.median(highest) == pytest.approx(0.8)
    assert highest.max() == pytest.approx(0.8)


@pytest.mark.parametrize(("rating_mw", "is_named"), [(20, True), (95, False)])
def test_a_branch_that_relays_open_before_any_outage_is_named(rating_mw, is_named):
    grid = make_grid([0, 100], [UNIT], [(0, 1, 0.1, rating_mw)])
    for profile in "papers", "control-room":
        result = gridrisk.assess(grid, settings={"profile": profile}, max_transitions=1)
        assert [each.element for each in result.assumed_trips] == ["branch:1"] * is_named
        assert (result.assumed_loss_mw, result.unsupplied_mw) == (100 * is_named, 0)
        assert any("(branch:1)" in each and "500" in each for each in result.level_reasons) == is_named


def test_any_grid_can_be_dispatched_and_rated():
    moved = rated = 0
    for seed in range(40):
        given = awkward_grid(seed)
        grid = with_derived_ratings(dispatched(given, secure=True), 1.25)
        assert (grid.units.output_mw <= np.maximum(given.units.max_mw, given.units.output_mw)).all()
        assert (grid.units.output_mw >= np.minimum(given.units.min_mw, 0) - 1e-7).all()
        was_rated = np.isfinite(given.branches.rating_mw)
        assert grid.branches.rating_mw[was_rated].tolist() == given.branches.rating_mw[was_rated].tolist()
        oracle = Oracle(grid, papers())
        assert (oracle.loading(oracle.given())[~was_rated] <= 0.8 + 1e-9).all()
        assert np.isfinite(grid.branches.rating_mw).all()
        moved += not np.allclose(grid.units.output_mw, given.units.output_mw)
        rated += not was_rated.all()
    assert moved > 20
    assert rated > 5


def test_a_programme_that_the_quick_solver_fails_on_is_solved_carefully(monkeypatch):
    case = Case("no-delay")
    point, expected_mw = case.simulator.before_control(case.events)
    monkeypatch.setitem(redispatch_lp._OPTIONS, "simplex_iteration_limit", 0)
    assert Case("no-delay").simulator.redispatcher.solve(point).target_mw == pytest.approx(expected_mw)
    assert not np.allclose(point.power_mw, expected_mw)
