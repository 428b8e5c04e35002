"""The daemon's own estimate of drift, against the loadings that the engine finds for both states."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, QF
from pypower.idx_bus import VM
from pypower.idx_gen import PG

from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.drift import LEAST_LOADING_THAT_MATTERS
from gridrisk_daemon.state.held_branches import HeldBranches
from gridrisk_daemon.worker.assessed_flows import assessed_flows
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.limits import Interface
from gridrisk_shared.config.feed import Feed
from pypower_reference import PypowerReference
from references import tables
from servers import event, outage
from states import ANCHORED, GRID, INPUTS, applied, applier_after, at, state
from support import INCIDENT, RTS96

pytestmark = pytest.mark.slow


def flows_of(applier):
    scenario = applier.scenario()
    simulator = CascadeSimulator(SystemModel(scenario.given, applier.inputs.settings))
    return assessed_flows(simulator, scenario.outages)


def watched(applier, **feed):
    assessed = AssessedSnapshot(applier, Feed(**feed), HeldBranches(10))
    assessed.set_flows(flows_of(applier))
    return assessed


def true_drift(then, now):
    before, after = (np.hypot(each.flow_mw, each.flow_mvar) * each.inverse_rating for each in (then, now))
    return np.abs(after - before)[np.maximum(before, after) >= LEAST_LOADING_THAT_MATTERS].max()


def after_the_incident(inputs):
    return applier_after(outage(*INCIDENT, time=at(0)), state(1, demand_mw={"101": 108}), inputs=inputs)


@pytest.mark.parametrize(("inputs", "tolerance"), [(INPUTS, 1e-6), (ANCHORED, 0.2)])
@pytest.mark.parametrize("seed", range(4))
def test_drift_is_the_change_of_the_engines_loadings(inputs, tolerance, seed):
    random = np.random.default_rng(seed)
    applier = after_the_incident(inputs)
    assessed, then = watched(applier), flows_of(applier)
    demand_mw = GRID.loads.demand_mw * random.normal(1, 0.05, len(GRID.loads.ids))
    applied(applier, state(2, demand_mw=dict(zip(GRID.loads.ids, demand_mw.tolist(), strict=True))))
    assert assessed.drift(applier) == pytest.approx(true_drift(then, flows_of(applier)), rel=tolerance)


@pytest.mark.parametrize(
    "report", [{"demand_mvar": {"104": 120}}, {"voltage_pu": dict.fromkeys(["9", "10", "11"], 0.97)}]
)
def test_reactive_reports_count_only_where_flows_are_anchored(report):
    applier = after_the_incident(ANCHORED)
    assessed, then = watched(applier), flows_of(applier)
    applied(applier, state(2, **report))
    truth = true_drift(then, flows_of(applier))
    assert (truth > 0.02, assessed.is_current(applier)) == (True, False)
    assert truth / 2 < assessed.drift(applier) < 2 * truth
    plain = after_the_incident(INPUTS)
    assert watched(plain).is_exact(applied(plain, state(2, **report)))


def test_an_interface_drifts_by_its_own_limit_although_its_branches_are_lightly_loaded():
    def drift(*interfaces):
        applier = applier_after(inputs=replace(INPUTS, grid=replace(GRID, interfaces=interfaces)))
        assessed, then = watched(applier), flows_of(applier)
        applied(applier, state(2, demand_mw={"101": GRID.loads.demand_mw[0] + 3}))
        return assessed.drift(applier), abs(flows_of(applier).flow_mw[0] - then.flow_mw[0])

    flow_mw = flows_of(applier_after()).flow_mw[0]
    found, change_mw = drift(Interface("tie", (0,), (float(np.sign(flow_mw)),), max_mw=abs(flow_mw)))
    assert found == pytest.approx(change_mw / abs(flow_mw), rel=1e-6)
    assert found > 5 * drift()[0]


def test_a_measured_flow_that_moves_is_drift_unless_the_engine_has_rejected_it():
    flow_mw = flows_of(applier_after(inputs=ANCHORED)).flow_mw[24]
    for first_mw, expected in (flow_mw, 15 / 500), (-flow_mw, 0):
        applier = applier_after(state(1, flow_mw={"25": first_mw}), inputs=ANCHORED)
        assessed = watched(applier)
        applied(applier, state(2, flow_mw={"25": first_mw - 15}))
        assert assessed.drift(applier) == pytest.approx(expected, abs=1e-3)


def test_without_ratings_the_totals_still_drift():
    unrated = replace(GRID, branches=replace(GRID.branches, rating_mw=np.full(120, np.inf)))
    applier = applier_after(inputs=replace(INPUTS, grid=unrated))
    assessed = watched(applier)
    applied(applier, event("state", {"demand_mw": {"101": 108 + 0.03 * GRID.loads.demand_mw.sum()}}))
    assert (assessed.drift(applier), assessed.is_current(applier)) == (pytest.approx(0.03), False)


@pytest.mark.parametrize(
    ("feed", "is_current"),
    [({}, True), ({"max_drift": 0}, False), ({"max_drift": 0, "dead_band_mw": 5}, True)],
)
def test_the_released_dead_band_still_holds(feed, is_current):
    applier = applier_after()
    assessed = watched(applier, **feed)
    assert assessed.is_current(applied(applier, event("state", {"demand_mw": {"101": 110}}))) == is_current


def pypower_branches(rows_out):
    case = tables(RTS96)
    case["branch"][rows_out, BR_STATUS] = 0
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"]


@pytest.mark.parametrize(("error", "is_current"), [(0.0, True), (0.1, False)])
def test_flows_that_confirm_an_initial_outage_leave_its_result_current(error, is_current):
    def measured(second, rows_out, factor=1.0):
        branch = pypower_branches(rows_out)
        parts = {"flow_mw": branch[:, PF] * factor, "flow_mvar": branch[:, QF]}
        by_id = {
            name: dict(zip(GRID.branches.ids, each.tolist(), strict=True)) for name, each in parts.items()
        }
        return state(second, demand_mw={"101": 108}, **by_id)

    applier = applier_after(measured(0, []), inputs=ANCHORED)
    intact = flows_of(applier)
    assessed = watched(applied(applier, outage("branch:25", time=at(1))))
    assert true_drift(intact, flows_of(applier)) > 0.1
    applied(applier, measured(2, [24], 1 + error))
    assert not applier.scenario().outages
    assert (assessed.is_current(applier), assessed.is_within_band(applier)) == (is_current, False)


def test_an_outage_that_moves_power_outdates_its_result_once_it_is_measured():
    applier = applier_after(outage("gen:12", time=at(1)), inputs=ANCHORED)
    assessed = watched(applier, max_drift=1)
    applied(applier, state(2, generation_mw={"12": 0}))
    assert (applier.scenario().outages, assessed.is_current(applier)) == ((), False)


@pytest.mark.parametrize(("factor", "is_current"), [(0.9, True), (1.1, False)])
def test_a_new_current_beside_a_measured_flow_counts_only_if_it_is_higher(factor, is_current):
    branches = pypower_branches([])
    row = int((np.abs(branches[:, PF]) / GRID.branches.rating_mw).argmax())
    name = GRID.branches.ids[row]
    flow_mw, flow_mvar = branches[row, [PF, QF]].tolist()
    flows = state(0, demand_mw={"101": 108}, flow_mw={name: flow_mw}, flow_mvar={name: flow_mvar})
    applier = applier_after(flows, inputs=ANCHORED)
    assessed, then = watched(applier), flows_of(applier)
    current_a = factor * np.hypot(flow_mw, flow_mvar) / applier.model.telemetry.mva_per_ampere(row, 0)
    applied(applier, state(1, current_a={name: float(current_a)}))
    assert (true_drift(then, flows_of(applier)) < 0.02) == assessed.is_current(applier) == is_current


def test_the_first_currents_of_a_state_are_no_drift_although_its_voltages_are_not_nominal():
    solved = PypowerReference(RTS96, has_limits=True).solved(())
    branches, voltage_pu = solved["branch"], solved["bus"][:, VM][GRID.branches.from_bus]
    flow_mva = np.hypot(branches[:, PF], branches[:, QF])
    loading = flow_mva / GRID.branches.rating_mw
    row = int((np.abs(1 / voltage_pu - 1) * loading * (loading > LEAST_LOADING_THAT_MATTERS)).argmax())
    assert abs(1 / voltage_pu[row] - 1) * loading[row] > 0.015
    output_mw = dict(zip(GRID.units.ids, solved["gen"][:, PG].tolist(), strict=True))
    applier = applier_after(state(0, generation_mw=output_mw), inputs=ANCHORED)
    assessed = watched(applier)
    current_a = flow_mva[row] / voltage_pu[row] / applier.model.telemetry.mva_per_ampere(row, 0)
    applied(applier, state(1, current_a={GRID.branches.ids[row]: float(current_a)}))
    assert assessed.drift(applier) < 0.005
