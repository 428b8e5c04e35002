"""AC flows against PYPOWER and pandapower, and their sensitivities against differences."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gridrisk import read_grid
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.powerflow.ac_sensitivities import Linearisation
from gridrisk_engine.settings import Settings
from references import MATPOWER, tables
from support import DATA, make_grid, papers, shared, with_ac


def solved(grid, slack, is_limited, more_mva=0):
    """With one slack unit that has no limits, as the other libraries have it."""
    free = slack | (not is_limited)
    ac = replace(
        grid.ac,
        min_mvar=np.where(free, -1e5, grid.ac.min_mvar),
        max_mvar=np.where(free, 1e5, grid.ac.max_mvar),
        shunt_in_demand_mw=grid.ac.shunt_in_demand_mw - more_mva,
        capability_curves=(),
    )
    units = replace(grid.units, slack=tuple(np.flatnonzero(slack)))
    model = SystemModel(replace(grid, units=units, ac=ac), papers())
    model.given_mw = model.measured_mw
    system = AcSystem(model)
    assert not system.given.flow.is_unsolved.any()
    return system.given.flow, system.network


def assert_same_voltages(own, magnitude_pu, angle_degrees, tolerance=1e-6):
    theirs = magnitude_pu * np.exp(1j * np.radians(angle_degrees))
    assert own * np.exp(1j * np.angle(theirs[0] / own[0])) == pytest.approx(theirs, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        *(MATPOWER / f"case{name}.m" for name in ("_ieee30", "57", "118", "300", "1354pegase")),
        DATA / "pegase1354.m",
    ],
    ids=lambda path: path.stem,
)
def test_flows_match_pypower(path):
    grid = read_grid(path)
    case = tables(path)
    slack = case["bus"][grid.units.bus, 1] == 3
    expected, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    flow, _ = solved(grid, slack, is_limited=False)
    assert success
    assert_same_voltages(flow.voltage_pu, *expected["bus"][:, 7:9].T)
    ours = np.column_stack([part for end in (flow.from_mva, flow.to_mva) for part in (end.real, end.imag)])
    assert ours == pytest.approx(expected["branch"][:, 13:17], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "factor"), [("case_ieee30", 1), ("case57", 0.6), ("case118", 1)])
def test_flows_with_reactive_limits_match_pandapower(name, factor):
    import pandapower.networks

    net = getattr(pandapower.networks, name)()
    net.gen.max_q_mvar *= factor
    grid = read_grid(net)
    pandapower.runpp(net, enforce_q_lims=True, tolerance_mva=1e-10, numba=False)
    flow, _ = solved(grid, np.char.startswith(grid.units.ids, "ext_grid"), is_limited=True)
    assert flow.limited.any()
    assert_same_voltages(flow.voltage_pu, net.res_bus.vm_pu.values, net.res_bus.va_degree.values)
    assert flow.from_mva[: len(net.line)] == pytest.approx(
        (net.res_line.p_from_mw + 1j * net.res_line.q_from_mvar).values, abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_area_case_trf3w.raw", "RTS-GMLC.RAW", "cgmes_smallgrid.zip"])
def test_other_formats_give_their_own_librarys_voltages(name):
    import pypowsybl
    from pypowsybl import loadflow

    network = pypowsybl.network.load(shared(f"reference/formats/{name}"))
    units = network.get_generators().index
    network.update_generators(id=units, min_p=[0] * len(units))
    options = {
        "newtonRaphsonConvEpsPerEq": "1e-9",
        "reactiveRangeCheckMode": "TARGET_P",
        "voltageRemoteControl": "false",
    }
    (result,) = loadflow.run_ac(
        network,
        loadflow.Parameters(
            use_reactive_limits=False, provider_parameters=options | {"slackBusPMaxMismatch": "1e-6"}
        ),
    )
    network.update_generators(id=units, target_p=-network.get_generators().p.fillna(0).values)
    grid = read_grid(network)
    buses = network.get_bus_breaker_view_buses()
    flat = replace(grid, ac=replace(grid.ac, start_pu=np.ones(len(grid.buses.ids), complex)))
    flow, _ = solved(
        flat, np.arange(len(grid.units.ids)) == np.argmax(grid.units.output_mw), is_limited=False
    )
    kv = network.get_voltage_levels().nominal_v[buses.voltage_level_id].values
    assert result.status.name == "CONVERGED"
    assert_same_voltages(flow.voltage_pu[: len(buses)], buses.v_mag.values / kv, buses.v_angle.values, 1e-5)


@pytest.mark.parametrize("name", ["_ieee30", "118"])
def test_sensitivities_match_differences(name):
    grid = read_grid(MATPOWER / f"case{name}.m")
    watched = np.array([0, 7, 14, 30])
    slack = grid.units.bus == grid.units.bus.min()
    bus_count = len(grid.buses.ids)
    flow, network = solved(grid, slack, is_limited=True)
    linear = Linearisation(grid, network.branches, grid.live_branches, np.zeros(bus_count, int), flow)
    per_mw, per_mvar, per_set_point, per_tap = linear.sensitivities(watched, watched[:0])

    def nudged(field, rows):
        """The changes of the watched flows and of the units' Mvar, per unit of relative growth."""
        values = getattr(grid.ac, field) * (1 + 1e-6 * rows)
        moved, _ = solved(replace(grid, ac=replace(grid.ac, **{field: values})), slack, is_limited=True)
        mva = [np.maximum(abs(each.from_mva), abs(each.to_mva))[watched] for each in (flow, moved)]
        return 1e6 * (mva[1] - mva[0]), 1e6 * (moved.output_mvar - flow.output_mvar)

    for branch in watched[1], watched[1] + 3:
        change_mva, _ = nudged("tap", np.arange(grid.ac.tap.size) == branch)
        assert per_tap[:, branch] == pytest.approx(change_mva, rel=1e-3, abs=0.01)
    unit = np.flatnonzero((flow.limited[grid.units.bus] == 0) & ~slack)[0]
    bus, set_point_pu = grid.units.bus[[unit]], grid.ac.voltage_pu[unit]
    change_mva, change_mvar = nudged("voltage_pu", grid.units.bus == bus)
    assert set_point_pu * per_set_point[:, bus[0]] == pytest.approx(change_mva, rel=1e-3, abs=0.01)
    assert set_point_pu * linear.stiffness(bus) == pytest.approx(change_mvar[unit], rel=0.02)

    def apparent_mva(bus, injected_mva):
        moved, _ = solved(
            grid, slack, is_limited=True, more_mva=-injected_mva * (np.arange(bus_count) == bus)
        )
        return np.maximum(abs(moved.from_mva), abs(moved.to_mva))[watched]

    for bus, step, sensitivities in (20, 1e-3, per_mw), (16, 1e-3j, per_mvar):
        difference = (apparent_mva(bus, step) - apparent_mva(bus, -step)) / 2e-3
        assert abs(difference).max() > 1e-3
        assert sensitivities[:, bus] == pytest.approx(difference, abs=1e-5)


def test_units_share_the_slack_by_their_headroom():
    grid = read_grid(MATPOWER / "case57.m")
    grid = replace(grid, units=replace(grid.units, output_mw=0.9 * grid.units.output_mw))
    model = SystemModel(grid, papers(ac={"reactive_limit_factor": 100}))
    flow = AcSystem(model).given.flow
    scheduled_mw = model.given_mw[: model.unit_count]
    losses_mw = (flow.from_mva + flow.to_mva).real.sum()
    headroom_mw = model.max_mw - scheduled_mw
    assert flow.output_mw - scheduled_mw == pytest.approx(
        losses_mw * headroom_mw / headroom_mw.sum(), abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slack-losses.json", "case1888rte"])
def test_a_slack_unit_supplies_the_losses_as_in_pandapower(name):
    import pandapower.networks

    path = DATA / "wrong-answers" / name
    net = pandapower.from_json(path) if path.exists() else pandapower.networks.case1888rte()
    grid = read_grid(path if path.exists() else net)
    pandapower.runpp(net, enforce_q_lims=True, numba=False)
    loading = SystemModel(grid, Settings()).present_flows(()).loading
    assert 100 * loading[: len(net.line)] == pytest.approx(net.res_line.loading_percent.values, abs=1)


def test_a_unit_at_its_reactive_limit_takes_the_losses_that_the_others_have_no_room_for():
    grid = make_grid([0, 150], [(0, 100, 0, 101), (1, 50, 0, 150)], [(0, 1, 0.1, 0)])
    grid = with_ac(grid, impedance_pu=[0.05 + 0.1j], max_mvar=[900, 0])
    flow = AcSystem(SystemModel(grid, papers())).given.flow
    assert flow.limited.tolist() == [0, 1]
    assert flow.output_mw[0] <= 101 + 1e-3
    assert flow.output_mw.sum() == pytest.approx(150 + (flow.from_mva + flow.to_mva).real.sum())
    assert not flow.uncovered_losses_mw.any()


def test_a_bus_leaves_its_reactive_limit_when_it_can_hold_its_voltage_again():
    grid = make_grid([0, 150], [(0, 140, 0, 900), (1, 10, 0, 10)], [(0, 1, 0.2, 0)] * 2)
    system = AcSystem(SystemModel(with_ac(grid, max_mvar=[900, 12]), papers()))
    weakened = system.solve(system.given.point._replace(branches_out=(0,)))
    restored = system.solve(system.given.point, start=weakened.flow)
    assert weakened.flow.limited.tolist() == [0, 1]
    assert abs(restored.flow.voltage_pu) == pytest.approx([1, 1])
