"""The DC solver, and the simulator on a second solver that knows only the protocol."""

import numpy as np
import pytest

from gridrisk_adapters.formats import read_grid
from gridrisk_engine.cascade.flow_solver import UNSOLVED, Loadings, answer_at, points_with
from gridrisk_engine.explain.timeline import moments
from gridrisk_engine.model.operating_point import OperatingPoint
from support import RTS96, Case, exhaustive, make_grid, simulator


class DenseSolver:
    """DC flows from the pseudo-inverse of B. Above `most_mw` on any branch, there is no solution."""

    def __init__(self, model, most_mw=np.inf):
        self.model = model
        self.most_mw = most_mw
        self.most_at_once = 0

    def solve(self, cases, is_paused):
        points = points_with(cases, UNSOLVED)
        self.most_at_once = max(self.most_at_once, len(points))
        for position, point in points:
            answer_at(cases, position, *self.solve_alone(OperatingPoint.of_arrays(point)))
        return False

    def solve_alone(self, point):
        model, branches = self.model, self.model.grid.branches
        buses = np.eye(len(model.grid.buses.ids))
        incidence = buses[branches.from_bus] - buses[branches.to_bus]
        incidence[list(point.branches_out)] = 0
        by_angle = incidence / branches.reactance[:, None]
        flow_mw = by_angle @ np.linalg.pinv(incidence.T @ by_angle) @ (point.power_mw @ buses[model.bus])
        answer = Loadings(np.arange(flow_mw.size), flow_mw / model.rating_mw)
        if abs(flow_mw).max() <= self.most_mw:
            return answer
        return answer._replace(voltage_pu=np.ones(len(buses), complex), is_unsolved=np.ones(len(buses), bool))


@pytest.mark.parametrize("name", ["early-relays", "unit-outages"])
def test_another_solver_gives_the_same_risk(name):
    usual, other = Case(name), Case(name)
    other.simulator.solver = solver = DenseSolver(other.model)
    expected = exhaustive(usual.simulator, usual.events).evaluation.lower
    assert expected.all()
    assert exhaustive(other.simulator, other.events).evaluation.lower == pytest.approx(expected, rel=1e-9)
    assert solver.most_at_once > 8


def test_what_is_lost_for_want_of_a_solution_counts_in_the_risk_and_is_told():
    grid = make_grid([0, 100], [(0, 100, 0, 200)], [(0, 1, 0.1, 0), (0, 1, 0.1, 0)])
    engine = simulator(
        grid, ac={"shedding_rounds": 2}, time={"horizon_min": 15}, outages={"branch_rate_per_year": 8760}
    )
    engine.solver = DenseSolver(engine.model, most_mw=70)
    assert exhaustive(engine, ()).evaluation.lower[0] == pytest.approx(100 * -np.expm1(-2 * 0.25))
    told = [
        (moment.what, [each.element for each in moment.elements], moment.loss_mw)
        for moment in moments(engine, engine.root(()).state, 0, 15)
    ]
    assert told == [("outage", ["branch:1"], 0), ("voltage", ["gen:1"], pytest.approx(100))]


@pytest.mark.parametrize("profile", ["papers", "control-room"])
def test_the_lanes_give_the_loadings_of_the_whole_power_flow(profile):
    engine = simulator(read_grid(RTS96), profile=profile, ac={"cascades": False})
    state = engine.root((21, 22, 23)).state
    loading = engine.model.signed_loading(state.point)
    assert state.stress.branches.tolist() == np.flatnonzero(abs(loading) > 0.8).tolist() != []
    assert state.stress.loading == pytest.approx(loading[state.stress.branches], abs=1e-9)


@pytest.mark.parametrize(("flow_mw", "stressed"), [(80 - 1e-5, []), (80 + 1e-5, [0])])
def test_a_branch_is_stressed_from_just_above_the_onset(flow_mw, stressed):
    engine = simulator(make_grid([0, flow_mw], [(0, flow_mw, 0, 200)], [(0, 1, 0.1, 100)]))
    assert engine.root(()).state.stress.branches.tolist() == stressed
