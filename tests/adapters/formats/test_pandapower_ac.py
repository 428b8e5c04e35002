"""pandapower's equipment in AC, against its `runpp`."""

import copy

import numpy as np
import pytest

import gridrisk
from gridrisk import InputError, read_grid
from gridrisk_daemon.state.models import network_digest
from gridrisk_engine.network.set_points import with_shunt_steps, with_taps
from solved_ac import solved

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def pp():
    import pandapower

    return pandapower


@pytest.fixture(scope="module")
def ring(pp):
    net = pp.create_empty_network()
    pp.create_buses(net, 6, [110, 110, 110, 110, 20, 10])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines_from_parameters(net, [0, 1, 2, 0], [1, 2, 3, 3], 40, 0.1, 0.4, 12, 0.5)
    pp.create_transformer3w(net, 2, 4, 5, "63/25/38 MVA 110/20/10 kV", tap_pos=1, tap_changer_type="Ratio")
    pp.create_loads(net, [1, 3, 4, 5], [40, 30, 10, 15], [15, 10, 3, 5])
    return net


def assert_as_runpp(pp, net, grid=None, within_percent=0.05):
    state = solved(grid or read_grid(net))
    pp.runpp(net, numba=False, enforce_q_lims=True, max_iteration=50)
    voltage_pu = [state.voltage_pu[str(bus)] for bus in net.bus.index]
    assert voltage_pu == pytest.approx(list(net.res_bus.vm_pu), abs=2e-5, nan_ok=True)
    lines = net.res_line[net.bus.in_service[net.line.to_bus].to_numpy()]
    for table, results in ("line", lines), ("trafo", net.res_trafo):
        own = [state.percent[f"{table}{index}"] for index in results.index]
        assert own == pytest.approx(list(results.loading_percent), abs=within_percent)
    for index, percent in net.res_trafo3w.loading_percent.items():
        windings = [state.percent[f"trafo3w{index}_{side}"] for side in ("hv", "mv", "lv")]
        assert max(windings) == pytest.approx(percent, abs=0.05)


def _line_to_a_dead_bus(pp, net):
    pp.create_line_from_parameters(net, 2, pp.create_bus(net, 110, in_service=False), 60, 0.1, 0.2, 150, 0.5)


def _series_capacitor(pp, net):
    middle = pp.create_bus(net, 110)
    net.line.loc[0, "to_bus"] = middle
    pp.create_tcsc(net, middle, 1, 1, -10, 0, 170, controllable=False)


def _dc_grid(pp, net):
    ends = [pp.create_bus_dc(net, 150) for _ in "ab"]
    pp.create_line_dc_from_parameters(net, *ends, 10, 0.02, 1)
    modes = {"control_mode_ac": "q_mvar", "control_value_ac": 4, "control_mode_dc": "vm_pu"}
    pp.create_vsc(net, 3, ends[0], 0.1, 5, 0.1, control_value_dc=1, **modes)
    modes = {"control_mode_ac": "vm_pu", "control_value_ac": 1, "control_mode_dc": "p_mw"}
    pp.create_vsc(net, 2, ends[1], 0.1, 5, 0.1, control_value_dc=20, **modes)
    pp.runpp(net, numba=False)


def _capability_curve(pp, net):
    import pandas as pd
    from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

    curve = {"p_mw": [0, 40], "q_min_mvar": [-20, -5], "q_max_mvar": [20, 4]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
    named = {"id_q_capability_characteristic": 0, "curve_style": "straightLineYValues"}
    pp.create_gen(net, 2, 30, 1.03, reactive_capability_curve=True, **named)
    create_q_capability_characteristics_object(net)


EQUIPMENT = {
    "ward": lambda pp, net: pp.create_ward(net, 2, 5, 2, 10, 20),
    "extended ward": lambda pp, net: pp.create_xward(net, 2, 5, 2, 10, 20, 2, 30, 1.03),
    "shunt": lambda pp, net: pp.create_shunt(net, 2, -8, 0.1, vn_kv=120, step=2, max_step=4),
    "SVC": lambda pp, net: pp.create_svc(net, 2, 100, -200, 1.0, 145),
    "SVC at a fixed angle": lambda pp, net: pp.create_svc(net, 2, 100, -200, 1.0, 130, controllable=False),
    "STATCOM": lambda pp, net: pp.create_ssc(net, 2, 0, 5, 1.01),
    "DC line": lambda pp, net: pp.create_dcline(net, 1, 2, 20, 2, 0.5, 1.0, 1.01),
    "DC line at its limit": lambda pp, net: pp.create_dcline(
        net, 1, 2, 20, 2, 0.5, 1.0, 1.05, max_q_to_mvar=10, min_q_to_mvar=-10
    ),
    "loads that follow the voltage": lambda pp, net: pp.create_load(
        net, 2, 30, 20, const_z_p_percent=40, const_i_p_percent=30, const_z_q_percent=90
    ),
    "open line switch": lambda pp, net: pp.create_switch(net, 3, 2, "l", closed=False),
    "transformer of other voltages": lambda pp, net: pp.create_transformer_from_parameters(
        net, 3, 4, 25, 115, 21, 0.3, 12, 14, 0.07
    ),
    "line to a dead bus": _line_to_a_dead_bus,
    "series capacitor": _series_capacitor,
    "DC grid": _dc_grid,
    "capability curve": _capability_curve,
}


@pytest.mark.parametrize("kind", EQUIPMENT)
def test_equipment_acts_as_in_runpp(kind, pp, ring):
    net = copy.deepcopy(ring)
    EQUIPMENT[kind](pp, net)
    assert_as_runpp(pp, net)


def test_the_multi_voltage_example_solves(pp):
    from pandapower.networks import example_multivoltage

    # Flows are rounded to a kW, which shows on its low-voltage cables.
    net = example_multivoltage()
    result = gridrisk.assess(net, max_transitions=1)
    assert_as_runpp(pp, net, within_percent=0.6)
    overloaded = [f"branch:line{index}" for index in net.res_line.query("loading_percent > 100").index]
    assert result.has_solution
    assert sorted(each.element for each in result.overloads if "line" in each.element) == sorted(overloaded)


@pytest.mark.parametrize(("side", "at_star"), [("hv", False), ("mv", False), ("lv", True)])
def test_moved_taps_and_shunts_give_the_network_that_has_them_there(side, at_star, pp, ring):
    import pandas as pd

    net = copy.deepcopy(ring)
    net.trafo3w[["tap_side", "tap_at_star_point", "tap_step_degree"]] = side, at_star, 0.0
    steps = np.arange(-2, 3)
    by_step = {
        "voltage_ratio": 1 + steps / 50,
        "angle_deg": steps,
        "vk_percent": 12 + steps,
        "vkr_percent": 0.3,
    }
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, "step": steps, **by_step})
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 1}
    taps |= {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": 0}
    pp.create_transformer_from_parameters(net, 3, 4, 25, 110, 20, 0.3, 12, 14, 0.07, **taps)
    pp.create_shunt(net, 2, -8, step=1, max_step=4)
    grid = with_shunt_steps(with_taps(read_grid(net), {"trafo0": -2, "trafo3w0": -3}), {"shunt0": 3})
    net.trafo["tap_pos"], net.trafo3w["tap_pos"], net.shunt["step"] = -2.0, -3.0, 3
    assert_as_runpp(pp, net, grid)


def test_sources_of_voltage_leave_the_networks_digest_as_it_was(pp, ring):
    net = copy.deepcopy(ring)
    for kind in "extended ward", "SVC", "DC line":
        EQUIPMENT[kind](pp, net)
    assert network_digest(read_grid(net)) == network_digest(read_grid(ring))


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("line", "x_ohm_per_km", np.nan, "line 0: x_ohm_per_km has no value"),
        ("load", "bus", 77, "load 0: bus is 77, and there is no such bus"),
        ("trafo3w", "sn_lv_mva", 0.0, "trafo3w 0: sn_lv_mva must be positive"),
        ("trafo3w", "vkr_hv_percent", 50.0, "trafo3w 0: vkr_hv_percent is more than vk_hv_percent"),
    ],
)
def test_a_fault_is_named_with_its_row(table, column, value, cause, ring):
    net = copy.deepcopy(ring)
    net[table].loc[0, column] = value
    with pytest.raises(InputError, match=cause):
        read_grid(net)
