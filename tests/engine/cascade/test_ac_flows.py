"""The AC flows of the tree's states against lightsim2grid's Newton, and what a failing voltage does."""

from dataclasses import replace

import numpy as np
import pytest

import gridrisk
import weak_corner
from gridrisk_engine.advice.gradient import gradient
from gridrisk_engine.cascade.flow_solver import UNSOLVED, answer_at, points_with
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.model.voltage_collapse import (
    COLLAPSE,
    SHEDDING,
    SPLITTING,
    units_outside_band,
    voltage_protection,
    without_solution,
)
from gridrisk_engine.network.elements import Element, MeasuredFlows
from gridrisk_engine.plans.actions.branches import CloseBranch
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.settings import Settings
from support import RTS96, exhaustive, finish, make_grid, searched, with_ac

INCIDENT = 21, 22, 23


@pytest.fixture(scope="module")
def rts96():
    return gridrisk.read_grid(RTS96)


def default(grid, outages=(), **sections):
    elements = [Element("branch", row) for row in outages]
    return CascadeSimulator(SystemModel(grid, Settings(**sections), None, elements))


def assert_stress_is(state, loading):
    assert state.stress.branches.size
    assert np.abs(state.stress.loading) == pytest.approx(loading[state.stress.branches], abs=1e-3)
    assert np.delete(loading, state.stress.branches).max() < 0.801


def test_every_state_of_a_search_has_the_loadings_of_newtons_method(rts96):
    engine = default(rts96, INCIDENT)
    states = list(searched(engine, INCIDENT, 600).graph.states)[::12]
    system = AcSystem(engine.model)
    assert max(len(state.point.branches_out) for state in states) > 4
    for state in states:
        assert_stress_is(state, system.solve(state.point).loading)


def test_measured_flows_count_in_every_state_as_in_the_present_one(rts96):
    reference = default(rts96).model.reference
    flow_mw = np.where(np.arange(120) == 24, 1.1 * reference.flow_mw, np.nan)
    grid = replace(rts96, measured_flows=MeasuredFlows(flow_mw, np.full(120, np.nan)))
    engine = default(grid)
    state = engine.root((21, 22)).state
    loading = engine.model.present_flows((21, 22)).loading
    assert_stress_is(state, loading)
    assert engine.solver.flows(state.point)[1] == pytest.approx(loading, abs=1e-3)
    assert loading[24] > default(rts96).model.present_flows((21, 22)).loading[24] + 0.02


def test_after_a_plans_switching_the_flows_are_those_of_its_network(rts96):
    in_service = np.arange(120) != 21
    opened = replace(rts96, branches=replace(rts96.branches, in_service=in_service))
    situation = Situation(default(opened, (22, 23)), (22, 23))
    planned = Switching(situation, [CloseBranch(21)]).simulator(None)
    state = planned.step(planned.root((22, 23)).state, planned.model.no_outage).state
    assert state.point.is_switched
    assert_stress_is(state, default(rts96).model.present_flows((22, 23)).loading)


def test_the_operator_brings_the_ac_loadings_near_the_target(rts96):
    engine = default(rts96)
    point = engine.root(INCIDENT).state.point
    relieved = point.with_power(engine.redispatcher.solve(point).target_mw)
    assert AcSystem(engine.model).solve(relieved).loading.max() == pytest.approx(0.95, abs=0.03)


class OneByOne:
    """Leaves every point to Python."""

    def __init__(self, solver):
        self.solver = solver

    def solve(self, cases, is_paused):
        for position, point in points_with(cases, UNSOLVED):
            answer_at(cases, position, *self.solver.solve_alone(OperatingPoint.of_arrays(point)))
        return False


def test_points_that_are_left_to_python_give_the_same_risk(rts96):
    usual, other = default(rts96, INCIDENT), default(rts96, INCIDENT)
    other.solver = OneByOne(other.solver)
    ours, theirs = (searched(each, INCIDENT, 300).estimate().value for each in (usual, other))
    assert ours == pytest.approx(theirs, rel=1e-6)


def test_a_kept_tree_outlasts_an_outage_but_no_change_of_the_ac_data(rts96):
    fingerprint = default(rts96).model.fingerprint
    assert default(rts96, INCIDENT).model.fingerprint == fingerprint
    more_mvar = replace(rts96, ac=replace(rts96.ac, demand_mvar=1.01 * rts96.ac.demand_mvar))
    higher = replace(rts96, branches=replace(rts96.branches, rating_mw=1.01 * rts96.branches.rating_mw))
    others = default(more_mvar), default(higher), default(rts96, ac={"shedding_fraction": 0.2})
    others += default(rts96, ac={"cascades": False}), default(rts96, time={"continuous": False})
    assert fingerprint not in [each.model.fingerprint for each in others]


def test_the_anchored_gradient_points_the_way_of_the_ac_risk():
    engine = default(
        weak_corner.grid(), (0,), time={"horizon_min": 10, "continuous": False}, redispatch={"delay_min": 0}
    )
    direction = np.array([-1.0, 1, 0, 0])
    target_mw = engine.present((0,)).power_mw + 5 * direction
    slope = finish(gradient(exhaustive(engine, (0,), target_mw), 0)) @ direction
    ahead, behind = (
        exhaustive(engine, (0,), target_mw + step * direction).evaluation.lower[0] for step in (0.5, -0.5)
    )
    assert slope == pytest.approx(ahead - behind, rel=0.3)
    assert slope < -1e-5


def in_a_row(given_pu=(), **settings):
    """Five buses in a row, with a unit at the first and 10 MW of load at each of the others."""
    grid = make_grid([0, 10, 10, 10, 10], [(0, 40, 0, 100)], [(bus, bus + 1, 0.1, 0) for bus in range(4)])
    model = SystemModel(with_ac(grid), Settings(ac=settings))
    return voltage_protection(model, np.array(given_pu, float)), model.given_point.arrays()


@pytest.mark.parametrize(
    ("is_regional", "voltage_pu", "rounds", "expected"),
    [
        (False, [1, 0.95, 0.88, 0.75, 0.7], 0, (SHEDDING, [10, 9, 9, 9], [])),
        (True, [1, 0.95, 0.88, 0.75, 0.7], 0, (SHEDDING, [10, 10, 9, 9], [])),
        (False, [1, 0.99, 0.98, 0.93, 0.92], 4, (SHEDDING, [9, 9, 9, 9], [])),
        (True, [1, 0.99, 0.98, 0.93, 0.92], 4, (SHEDDING, [10, 10, 9, 9], [])),
        (False, [1, 1, 1j, 1j, 1j], 0, (SHEDDING, [9, 9, 9, 9], [])),
        (True, [1, 1, 1j, 1j, 1j], 0, (SPLITTING, [10, 10, 10, 10], [1])),
        (False, [1, 0.95, 0.9, 0.65, 0.6], 5, (SPLITTING, [10, 10, 10, 10], [2])),
        (False, [1, 0.95, 0.88, 0.75, 0.7], 5, (COLLAPSE, [0, 0, 0, 0], [4])),
        (True, [1, 0.95, 0.88, 0.75, 0.7], 5, (SPLITTING, [10, 10, 10, 10], [2])),
        (True, [1, 0.99, 1.1, 1.3, 1.4], 0, (COLLAPSE, [10, 10, 0, 0], [2])),
        (True, [1, 1j, 1j, 0.99j, 0.9j], 5, (SPLITTING, [10, 10, 10, 10], [3])),
        (True, [0.7, 0.7, 0.7, 0.7, 0.7], 5, (COLLAPSE, [0, 0, 0, 0], [4])),
    ],
)
def test_what_an_island_without_a_solution_does_next(is_regional, voltage_pu, rounds, expected):
    rules, point = in_a_row(regional_collapse=is_regional)
    kind, power_mw, elements = without_solution(
        rules, point, np.zeros(5, np.int64), np.array(voltage_pu, complex), np.ones(5, bool), rounds
    )
    assert (kind, (-power_mw[1:]).tolist(), elements.tolist()) == expected


def test_a_load_that_is_low_as_given_is_not_shed_for_a_collapse_elsewhere():
    rules, point = in_a_row([1, 0.88, 1, 1, 1])
    voltage_pu = np.array([1, 0.87, 1, 0.97, 0.92], complex)
    _, power_mw, _ = without_solution(rules, point, np.zeros(5, np.int64), voltage_pu, np.ones(5, bool), 0)
    assert (-power_mw[1:]).tolist() == [10, 10, 10, 9]


@pytest.mark.parametrize(
    ("given_pu", "now_pu", "tripped"),
    [(1, 0.79, [0]), (1, 1.21, [0]), (1, 0.81, []), (1, 0, []), (0.78, 0.75, [])],
)
def test_a_unit_trips_outside_its_band_unless_it_ran_there(given_pu, now_pu, tripped):
    rules, point = in_a_row([given_pu])
    assert units_outside_band(rules, np.full(5, now_pu, complex), point[1]).tolist() == tripped
