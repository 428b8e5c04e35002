"""The compiled AC solver against exact values, PYPOWER, and lightsim2grid's Newton."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from deep_cascades import (
    balanced,
    deep_states,
    disagreement,
    equipped,
    solvers_of,
    with_one_slack_and_no_limits,
)
from gridrisk import read_grid
from gridrisk_engine.model.ac_solver import AcSolver
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.anchor import at_more_loaded_end
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.ac_equipment import EndLimits
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.second_busbar import with_elements_moved
from gridrisk_engine.network.set_points import with_phase_shift
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.powerflow.ac_batch.cases import SOLVED
from gridrisk_engine.powerflow.ac_batch.flows import flows_of, loadings
from gridrisk_engine.settings import Settings
from references import MATPOWER, tables
from security_cases import STATES, TEXAS
from support import DATA, awkward_grid, make_grid, shared, with_ac

pytestmark = pytest.mark.slow


@cache
def rated(name):
    """A case of MATPOWER with a rating on every branch."""
    grid = read_grid(MATPOWER / f"case{name}.m")
    rating_mw = np.random.default_rng(0).uniform(100, 400, len(grid.branches.ids))
    return replace(grid, branches=replace(grid.branches, rating_mw=rating_mw))


def assert_like_newton(model, points, solvers=None):
    solver, system, start = solvers or solvers_of(model)
    answers = solver.solve(points)
    for point, answer in zip(points, answers, strict=True):
        state = system.solve(point, start)
        assert not answer.is_by_newton
        assert disagreement(answer, state, model) < 1e-3
        is_solved = ~answer.is_unsolved
        assert abs(answer.voltage_pu[is_solved]) == pytest.approx(
            abs(state.flow.voltage_pu[is_solved]), abs=2e-4
        )
        assert answer.case.slack_mw == pytest.approx(state.flow.slack_mw, abs=0.1)
        assert answer.uncovered_losses_mw == pytest.approx(state.flow.uncovered_losses_mw, abs=0.1)
    return answers


def with_power(model, *power_mw):
    return model.given_point.with_power(np.array(power_mw, float))


def test_a_line_carries_up_to_the_nose_of_its_pv_curve():
    """At unity power factor, V⁴ − V² + (X · P)² = 0, which has a root up to P = 1 / (2 X)."""
    model = SystemModel(with_ac(make_grid([0, 50], [(0, 50, 0, 900)], [(0, 1, 0.25, 0)])), Settings())
    loads_mw = 10, 150, 199, 199.9, 200.5, 210, 600
    answers = solvers_of(model)[0].solve([with_power(model, mw, -mw) for mw in loads_mw])
    for mw, answer in zip(loads_mw, answers, strict=True):
        assert answer.is_unsolved.tolist() == [mw > 200] * 2
        if mw < 200:
            exact_pu = np.sqrt(0.5 + np.sqrt(0.25 - (mw / 400) ** 2))
            assert abs(answer.voltage_pu) == pytest.approx([1, exact_pu], abs=1e-4)
        else:
            assert abs(answer.voltage_pu[1]) < 0.8


def test_a_unit_that_would_leave_its_limit_again_is_no_solution():
    """It needs 172 Mvar for 1 p.u. With 157 the equations have roots only above that, at 1.025 and 1.23."""
    grid = make_grid([0, 50], [(0, 50, 0, 900), (1, 0, 0, 0)], [(0, 1, 0.5, 0)])
    for max_mvar, has_solution in (175, True), (157, False):
        model = SystemModel(with_ac(grid, max_mvar=[1e4, max_mvar]), Settings())
        (answer,) = assert_like_newton(model, [with_power(model, 198, 0, -198)])
        assert answer.is_unsolved.any() != has_solution


def test_a_unit_leaves_its_minimum_when_the_others_reach_their_maximum():
    """One unit absorbs at first, beside another whose set-point is more than it can hold."""
    branches = [(0, 1, 0.5, 0), (1, 2, 0.05, 0)]
    grid = make_grid([0, 0, 50], [(0, 50, 0, 900), (1, 0, 0, 0), (2, 0, 0, 0)], branches)
    grid = with_ac(grid, voltage_pu=[1, 1, 1.1], min_mvar=[-1e4, -60, 0], max_mvar=[1e4, 100, 5])
    model = SystemModel(grid, Settings())
    solver, system, _ = solvers_of(model)
    (answer,) = assert_like_newton(model, [with_power(model, 120, 0, 0, -120)], (solver, system, None))
    assert abs(answer.voltage_pu[1]) == pytest.approx(1)
    assert not answer.is_unsolved.any()


def test_losses_that_no_unit_has_room_for_are_given_by_island():
    grid = make_grid([0, 100, 0, 50], [(0, 100, 0, 100), (2, 50, 0, 90)], [(0, 1, 0.1, 0), (2, 3, 0.1, 0)])
    model = SystemModel(with_ac(grid, impedance_pu=[0.05 + 0.1j] * 2), Settings())
    (answer,) = assert_like_newton(model, [model.given_point])
    assert answer.uncovered_losses_mw == pytest.approx([5 / abs(answer.voltage_pu[1]) ** 2, 0], abs=0.02)


@pytest.mark.parametrize("name", ["118", "300"])
def test_outages_match_pypower(name):
    case = tables(MATPOWER / f"case{name}.m")
    model = with_one_slack_and_no_limits(rated(name), case)
    outages = [
        out
        for out in ((7,), (50, 51), (60, 100, 140), (95, 96, 170))
        if model.network.without(out).island_count == 1
    ]
    assert outages
    for out, answer in zip(
        outages, solvers_of(model)[0].solve(list(map(model.after_outages, outages))), strict=True
    ):
        branch = case["branch"].copy()
        branch[out, 10] = 0
        expected, is_solved = runpf(case | {"branch": branch}, ppoption(VERBOSE=0, OUT_ALL=0))
        assert answer.is_unsolved.any() != is_solved
        if is_solved:
            flow_mva = np.hypot(expected["branch"][:, [13, 15]], expected["branch"][:, [14, 16]]).max(axis=1)
            assert answer.loading == pytest.approx(flow_mva / model.grid.branches.rating_mw, abs=5e-4)


def test_the_texas_states_match_pypower_and_openloadflow():
    model = SystemModel(read_grid(TEXAS), Settings())
    points = [balanced(model, model.after_outages(np.array(state["outages"]) - 1)) for state in STATES]
    for state, answer in zip(STATES, assert_like_newton(model, points), strict=True):
        assert answer.is_unsolved.any() == (state["kind"] == "no solution")
        for number, loading in state["overloads"].items():
            assert answer.loading[int(number) - 1] == pytest.approx(loading, rel=0.01)
        lowest_pu = abs(answer.voltage_pu[answer.voltage_pu != 0]).min()
        if answer.is_unsolved.any():
            assert lowest_pu < 0.85
        elif state["lowest_pu"]:
            assert lowest_pu == pytest.approx(state["lowest_pu"], abs=0.005)


def test_deep_cascades_match_newton():
    model = SystemModel(rated("300"), Settings())
    solvers = solvers_of(model)
    answers = assert_like_newton(model, deep_states(model, solvers[0], 120), solvers)
    assert any(answer.is_unsolved.any() for answer in answers)
    assert any(answer.case.is_energised.sum() > 1 for answer in answers)


@pytest.mark.parametrize("name", ["118", "300", "_ACTIVSg500"])
def test_deep_cascades_match_newton_with_all_kinds_of_equipment(name):
    model = SystemModel(equipped(rated(name)), Settings())
    solver, system, start = solvers_of(model)
    points = deep_states(model, solver, 100)
    answers = solver.solve(points)
    errors = [
        disagreement(each, system.solve(point, start), model)
        for each, point in zip(answers, points, strict=True)
    ]
    assert not any(answer.is_by_newton for answer in answers)
    # At the edge of collapse, limits can go round in circles, and the two methods stop at different passes.
    assert sorted(errors)[-2] < 1e-3


def test_deep_cascades_on_the_french_grid_match_newton():
    grid = process_topology(read_grid(shared("reference/french-grid/january.xiidm.gz"))).grid
    model = SystemModel(grid, Settings())
    solvers = solvers_of(model)
    answers = assert_like_newton(model, deep_states(model, solvers[0], 60), solvers)
    assert any(answer.case.is_energised.sum() > 1 for answer in answers)


def test_awkward_grids_match_newton():
    compared = 0
    for seed in range(60):
        grid = awkward_grid(seed)
        # Between series capacitors, or on a branch near its limit, there may be several solutions.
        grid = replace(grid, branches=replace(grid.branches, reactance=abs(grid.branches.reactance) / 5))
        model = SystemModel(with_ac(grid), Settings())
        events = np.flatnonzero(model.live)
        points = [balanced(model, model.after_outages(events[first::3])) for first in (0, 1, 2, events.size)]
        compared += sum(answer.loading.any() for answer in assert_like_newton(model, points))
    assert compared > 40


def test_an_answer_depends_on_its_own_point_alone():
    model = SystemModel(equipped(rated("300")), Settings())
    solver = solvers_of(model)[0]
    points = deep_states(model, solver, 100, seed=1)

    def bits(answers):
        fields = "voltage_pu", "is_unsolved", "uncovered_losses_mw", "loading"
        return [b"".join(getattr(answer, field).tobytes() for field in fields) for answer in answers]

    alone = bits([solver.solve([point])[0] for point in points])
    order = np.random.default_rng(0).permutation(len(points))
    assert bits(solver.solve(points)) == alone
    assert bits(solver.solve([points[each] for each in order], thread_count=3)) == [
        alone[each] for each in order
    ]


def test_a_switched_network_starts_from_the_solution_before_the_switching():
    grid = rated("118")
    is_closed = np.arange(len(grid.branches.ids)) != 95
    impedance_pu = np.where(is_closed, grid.ac.impedance_pu, 0)
    before = replace(
        grid,
        branches=replace(grid.branches, in_service=is_closed),
        ac=replace(grid.ac, impedance_pu=impedance_pu),
    )
    model = SystemModel(before, Settings())
    _, system, start = solvers_of(model)
    after = with_phase_shift(replace(before, branches=grid.branches), 7, 0.3)
    after = with_elements_moved(after, 48, [Element("branch", row) for row in (64, 65, 66)])
    switched = model.with_switching(after).switched
    newton = AcSystem(switched, baseline=system.baseline())
    points = [switched.after_outages(out) for out in ((), (30,), (97, 98))]
    answers = assert_like_newton(switched, points, (AcSolver(newton, start), newton, None))
    assert all(answer.loading[95] > 0.5 and answer.voltage_pu.size == 119 for answer in answers)


def test_a_start_without_a_solution_is_not_used():
    model = SystemModel(read_grid(DATA / "pegase1354.m"), Settings())
    _, system, start = solvers_of(model)
    collapsed = system.solve(model.given_point.with_power(3 * model.given_mw)).flow
    assert collapsed.is_unsolved.all()
    lighter = balanced(model, model.given_point.with_power(0.95 * model.given_mw))
    (answer,) = assert_like_newton(model, [lighter], (AcSolver(system, collapsed), system, start))
    assert not answer.is_unsolved.any()


def test_what_the_lanes_cannot_decide_goes_to_newton():
    model = SystemModel(rated("57"), Settings())
    solver, system, start = solvers_of(model)
    solver.network.start_pu[3] = np.nan
    point = model.after_outages([7])
    (answer,) = solver.solve([point])
    assert answer.is_by_newton
    assert answer.case.status == SOLVED
    assert disagreement(answer, system.solve(point, start), model) < 1e-6


@pytest.mark.parametrize("max_mw", [420, 900])
def test_a_link_follows_the_angles_as_with_newton(max_mw):
    grid = read_grid(DATA / "wrong-answers" / "hvdc-beside-ac.xiidm")
    (link,) = grid.controls.dc_links
    link = replace(link, droop_mw_per_rad=np.degrees(200.0), min_mw=-max_mw, max_mw=max_mw)
    model = SystemModel(replace(grid, controls=replace(grid.controls, dc_links=(link,))), Settings())
    power_mw = model.given_mw.copy()
    power_mw[model.first_load :] *= 1.6
    points = [
        model.given_point.with_power(power_mw),
        *(model.after_outages([out]) for out in np.flatnonzero(model.live)),
    ]
    points = [balanced(model, point) for point in points]
    following = assert_like_newton(model, points)
    held = solvers_of(SystemModel(grid, Settings()))[0].solve(points[:1])
    assert abs(following[0].loading - held[0].loading).max() > 0.01


def test_flows_are_those_of_the_more_loaded_end_with_any_limits():
    grid = rated("118")
    random = np.random.default_rng(0)
    ratios = np.where(random.random((60, 2, 3)) < 0.5, random.uniform(0.8, 1.3, (60, 2, 3)), np.inf)
    ratios[:, 1, 2] = 1.0
    kinds = {"current_limited": tuple(range(60, 120)), "limited_at_from_end": tuple(range(100, 140))}
    grid = replace(
        grid, branches=replace(grid.branches, end_limits=EndLimits(np.arange(60), ratios), **kinds)
    )
    model = SystemModel(grid, Settings())
    solver, system, start = solvers_of(model)
    point = model.after_outages([185])
    (answer,) = assert_like_newton(model, [point])
    flow = system.solve(point, start).flow
    closed = np.arange(185)
    for excess_mva in np.zeros(186, complex), random.normal(0, 20, 186) + 1j * random.normal(0, 20, 186):
        flow_mva, factor = at_more_loaded_end(
            grid, flow.from_mva + excess_mva, flow.from_mva + flow.to_mva, flow.voltage_pu
        )
        loading = abs(flow_mva) / (factor * grid.branches.rating_mw)
        assert loadings(solver.branches, answer.case, excess_mva)[closed] == pytest.approx(
            loading[closed], abs=2e-4
        )
        own_mva, own_factor = flows_of(solver.branches, answer.case, excess_mva, closed)
        assert own_mva == pytest.approx(flow_mva[closed], abs=0.1)
        assert own_factor == pytest.approx(factor[closed], abs=1e-4)
